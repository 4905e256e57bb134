//! The certificates that a client trusts, and the one that it presents.

mod client_certificate;
mod hint;
mod roots;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, RootCertStore};

pub(crate) use self::client_certificate::ClientCertificate;
pub(crate) use self::hint::hint;
pub(crate) use self::roots::read_certificates;

#[derive(Clone, Default, PartialEq)]
pub(crate) struct TlsOptions {
    /// The root certificates in this file and in `certificate_folders` replace the system's. The
    /// built-in roots are always trusted.
    pub(crate) certificate_file: Option<PathBuf>,
    pub(crate) certificate_folders: Vec<PathBuf>,
    /// These are trusted in addition to all the others.
    pub(crate) private_roots: Vec<CertificateDer<'static>>,
    pub(crate) client_certificate: Option<ClientCertificate>,
}

/// A TLS configuration that is built on first use, and that its clones share.
#[derive(Clone, Default)]
pub(crate) struct Tls {
    options: TlsOptions,
    config: Arc<OnceLock<Result<ClientConfig, rustls::Error>>>,
}

impl Tls {
    pub(crate) fn new(options: TlsOptions) -> Self {
        let config = Arc::default();
        Self { options, config }
    }

    pub(crate) fn options(&self) -> &TlsOptions {
        &self.options
    }

    pub(super) fn config(&self) -> Result<ClientConfig, String> {
        let built = self.config.get_or_init(|| self.options.build());
        built.clone().map_err(|error| error.to_string())
    }
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.options == other.options
    }
}

impl TlsOptions {
    fn build(&self) -> Result<ClientConfig, rustls::Error> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(self.roots());
        let mut config = match &self.client_certificate {
            Some(ClientCertificate(key)) => {
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(Arc::clone(key))))
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"http/1.1".into()];
        Ok(config)
    }

    fn roots(&self) -> RootCertStore {
        let mut found = match &self.certificate_file {
            // An unusable file was already reported when the settings were read.
            Some(file) => read_certificates(file).unwrap_or_default(),
            None if self.certificate_folders.is_empty() => {
                rustls_native_certs::load_native_certs().certs
            }
            None => Vec::new(),
        };
        for folder in &self.certificate_folders {
            found.extend(rustls_native_certs::load_certs_from_paths(None, Some(folder)).certs);
        }
        let mut roots: RootCertStore = webpki_roots::TLS_SERVER_ROOTS.iter().cloned().collect();
        roots.add_parsable_certificates(found.into_iter().chain(self.private_roots.clone()));
        roots
    }
}

/// Chooses the cryptography as reqwest does: the program's own, if it has installed one, or ring.
fn provider() -> Arc<CryptoProvider> {
    #[allow(
        deprecated,
        reason = "it lacks post-quantum key exchange, but reqwest links it anyway"
    )]
    let ring = || Arc::new(rustls::crypto::ring::default_provider());
    CryptoProvider::get_default().map_or_else(ring, Arc::clone)
}
