//! Pooled HTTP clients with their proxy and [`tls`] settings, and what the HTTP [`server`]s share.

pub(crate) mod server;
pub(crate) mod tls;

use std::fmt;
use std::sync::OnceLock;
use std::time::Duration;

use reqwest::{Client, ClientBuilder, NoProxy, Proxy};
use url::{Host, Url};

use self::tls::Tls;
use crate::text::with_causes;

/// Azure's load balancers silently drop a connection that has been idle for four minutes.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// Some firewalls reject a request that has no `User-Agent`.
pub(crate) const USER_AGENT: &str = concat!("requeue/", env!("CARGO_PKG_VERSION"));

/// The certificate and proxy settings for outgoing connections.
#[derive(Clone, Default)]
pub(crate) struct Network {
    pub(crate) tls: Tls,
    pub(crate) https_proxy: Option<Url>,
    pub(crate) http_proxy: Option<Url>,
    pub(crate) no_proxy: Option<String>,
}

/// Omits every field, because a proxy URL may contain a password.
impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Network").finish_non_exhaustive()
    }
}

impl Network {
    /// Starts to build a client for the server of `url`. The client follows no redirects.
    pub(crate) fn client_builder(&self, url: &Url) -> Result<ClientBuilder, String> {
        let mut builder = Client::builder()
            .user_agent(USER_AGENT)
            .redirect(reqwest::redirect::Policy::none())
            // A sloppy header must not turn work that was accepted into a failure.
            .http1_allow_spaces_after_header_name_in_responses(true)
            .http1_allow_obsolete_multiline_headers_in_responses(true)
            .http1_ignore_invalid_headers_in_responses(true)
            .pool_idle_timeout(POOL_IDLE_TIMEOUT);
        let proxy = if url.scheme() == "https" {
            builder = builder.use_preconfigured_tls(self.tls.config()?);
            &self.https_proxy
        } else {
            &self.http_proxy
        };
        if is_local(url) {
            builder = builder.no_proxy();
        } else if let Some(proxy) = proxy {
            let exceptions = self.no_proxy.as_deref().and_then(NoProxy::from_string);
            let proxy = Proxy::all(proxy.clone()).map_err(describe)?;
            builder = builder.proxy(proxy.no_proxy(exceptions));
        }
        Ok(builder)
    }
}

/// A connection pool for one server. It is built on first use, so that start-up does not wait for
/// the system's certificates.
pub(crate) struct LazyClient {
    url: Url,
    network: Network,
    client: OnceLock<Result<Client, String>>,
}

impl LazyClient {
    pub(crate) fn new(url: &Url, network: &Network) -> Self {
        Self {
            url: url.clone(),
            network: network.clone(),
            client: OnceLock::new(),
        }
    }

    pub(crate) fn client(&self) -> Result<&Client, String> {
        let build = || {
            self.network
                .client_builder(&self.url)?
                .build()
                .map_err(describe)
        };
        self.client
            .get_or_init(build)
            .as_ref()
            .map_err(Clone::clone)
    }
}

/// Omits every field, because a URL may contain a secret.
impl fmt::Debug for LazyClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LazyClient").finish_non_exhaustive()
    }
}

/// Parses an `http` or `https` URL.
pub(crate) fn parse_url(text: &str) -> Option<Url> {
    Url::parse(text.trim())
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// Returns whether `url` has a loopback or link-local host, which a proxy cannot reach.
pub(crate) fn is_local(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback() || address.is_link_local(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Returns whether it is safe to send a token or a secret to `url`.
pub(crate) fn is_secure(url: &Url) -> bool {
    url.scheme() == "https" || is_local(url)
}

/// Returns whether a status from Azure is worth retrying. Storage throttles with 503 `ServerBusy` and 500
/// `OperationTimedOut`. The other statuses come from gateways.
pub(crate) fn is_transient(status: u16) -> bool {
    matches!(status, 408 | 429 | 500 | 502 | 503 | 504)
}

/// Returns the reason that a request failed. It omits the URL, which may contain a secret.
pub(crate) fn describe(error: reqwest::Error) -> String {
    with_causes(&error.without_url())
}
