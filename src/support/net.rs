//! Pooled HTTP clients.

use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use reqwest::{Certificate, Client};
use url::{Host, Url};

use super::text::with_causes;

/// Azure's load balancers silently drop a connection that has been idle for four minutes.
const IDLE: Duration = Duration::from_secs(60);

/// The system's roots, or those in `SSL_CERT_FILE`. They are trusted beside the built-in ones.
static SYSTEM_ROOTS: LazyLock<Vec<Certificate>> = LazyLock::new(|| {
    let found = rustls_native_certs::load_native_certs().certs;
    found
        .into_iter()
        // One root that rustls cannot parse would otherwise fail the whole client.
        .filter(|root| rustls::RootCertStore::empty().add(root.clone()).is_ok())
        .filter_map(|root| Certificate::from_der(&root).ok())
        .collect()
});

/// A connection pool for one server. It is built on first use, so that start-up reads no
/// certificates, and it follows no redirects.
#[derive(Debug)]
pub(crate) struct Pool {
    tls: bool,
    local: bool,
    client: OnceLock<Result<Client, String>>,
}

impl Pool {
    pub(crate) fn new(url: &Url) -> Self {
        Self { tls: url.scheme() == "https", local: is_local(url), client: OnceLock::new() }
    }

    pub(crate) fn client(&self) -> Result<&Client, String> {
        let built = self.client.get_or_init(|| self.build().map_err(describe));
        built.as_ref().map_err(Clone::clone)
    }

    fn build(&self) -> reqwest::Result<Client> {
        let mut builder =
            Client::builder().redirect(reqwest::redirect::Policy::none()).pool_idle_timeout(IDLE);
        if self.local {
            builder = builder.no_proxy();
        }
        if self.tls {
            builder =
                SYSTEM_ROOTS.iter().cloned().fold(builder, reqwest::ClientBuilder::add_root_certificate);
        }
        builder.build()
    }
}

/// Reads an `http` or `https` URL.
pub(crate) fn parse_url(text: &str) -> Option<Url> {
    Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// Whether `url` is on this machine or its link, where no proxy can reach.
pub(crate) fn is_local(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback() || address.is_link_local(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Says why a request failed, without its URL, which may hold a secret.
pub(crate) fn describe(error: reqwest::Error) -> String {
    with_causes(&error.without_url())
}
