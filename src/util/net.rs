//! Pooled HTTP clients, and their root certificate and proxy settings.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;
use std::{fmt, fs, io};

use reqwest::{Certificate, Client, NoProxy, Proxy};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use url::{Host, Url};

use super::text::{self, with_causes};

/// Azure's load balancers silently drop a connection that has been idle for four minutes.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// Some firewalls reject a request that has no `User-Agent`.
const USER_AGENT: &str = concat!("requeue/", env!("CARGO_PKG_VERSION"));

/// The certificate and proxy settings for outgoing connections.
#[derive(Clone, Default)]
pub(crate) struct Network {
    /// The root certificates in this file and in `certificate_folders` replace the system's. The
    /// built-in roots are always trusted.
    pub(crate) certificate_file: Option<PathBuf>,
    pub(crate) certificate_folders: Vec<PathBuf>,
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
    fn roots(&self) -> impl Iterator<Item = Certificate> {
        let mut roots = match &self.certificate_file {
            // An unusable file was already reported when the settings were read.
            Some(file) => read_certificates(file).unwrap_or_default(),
            None if self.certificate_folders.is_empty() => {
                rustls_native_certs::load_native_certs().certs
            }
            None => Vec::new(),
        };
        for folder in &self.certificate_folders {
            roots.extend(rustls_native_certs::load_certs_from_paths(None, Some(folder)).certs);
        }
        roots
            .into_iter()
            .filter(is_usable)
            .filter_map(|root| Certificate::from_der(&root).ok())
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum CertificateError {
    #[error("{} cannot be read: {}", .0.display(), .1)]
    Unreadable(PathBuf, io::Error),
    #[error("{} contains no certificate", .0.display())]
    Empty(PathBuf),
}

/// Reads the certificates in a file: one in DER format, or any number in PEM format in any text
/// encoding.
pub(crate) fn read_certificates(
    file: &Path,
) -> Result<Vec<CertificateDer<'static>>, CertificateError> {
    let bytes =
        fs::read(file).map_err(|error| CertificateError::Unreadable(file.to_owned(), error))?;
    // Only a comment can be in a legacy code page, so lossy decoding cannot alter a certificate.
    let text =
        text::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
    // If several files were concatenated, each may start with its own byte-order mark.
    let pem = text
        .replace('\u{FEFF}', "\n")
        .lines()
        .map(str::trim)
        .collect::<Vec<_>>()
        .join("\n");
    let candidates = CertificateDer::pem_slice_iter(pem.as_bytes())
        .flatten()
        .chain([bytes.into()]);
    let certificates: Vec<_> = candidates.filter(is_usable).collect();
    if certificates.is_empty() {
        Err(CertificateError::Empty(file.to_owned()))
    } else {
        Ok(certificates)
    }
}

/// Returns whether rustls can parse a root certificate. A single invalid root would prevent the
/// client from being built.
fn is_usable(root: &CertificateDer<'_>) -> bool {
    rustls::RootCertStore::empty().add(root.clone()).is_ok()
}

/// A connection pool for one server. It is built on first use, so that start-up does not wait for
/// the system's certificates, and it follows no redirects.
#[derive(Debug)]
pub(crate) struct LazyClient {
    tls: bool,
    local: bool,
    network: Network,
    client: OnceLock<Result<Client, String>>,
}

impl LazyClient {
    pub(crate) fn new(url: &Url, network: &Network) -> Self {
        Self {
            tls: url.scheme() == "https",
            local: is_local(url),
            network: network.clone(),
            client: OnceLock::new(),
        }
    }

    pub(crate) fn client(&self) -> Result<&Client, String> {
        let built = self.client.get_or_init(|| self.build().map_err(describe));
        built.as_ref().map_err(Clone::clone)
    }

    fn build(&self) -> reqwest::Result<Client> {
        let network = &self.network;
        let mut builder = Client::builder()
            .user_agent(USER_AGENT)
            .redirect(reqwest::redirect::Policy::none())
            .pool_idle_timeout(POOL_IDLE_TIMEOUT);
        let proxy = if self.tls {
            &network.https_proxy
        } else {
            &network.http_proxy
        };
        if self.local {
            builder = builder.no_proxy();
        } else if let Some(proxy) = proxy {
            let exceptions = network.no_proxy.as_deref().and_then(NoProxy::from_string);
            builder = builder.proxy(Proxy::all(proxy.clone())?.no_proxy(exceptions));
        }
        if self.tls {
            for root in network.roots() {
                builder = builder.add_root_certificate(root);
            }
        }
        builder.build()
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

/// Returns the reason that a request failed. It omits the URL, which may contain a secret.
pub(crate) fn describe(error: reqwest::Error) -> String {
    with_causes(&error.without_url())
}
