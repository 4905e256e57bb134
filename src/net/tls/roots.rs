//! Reads root certificates from a file.

use std::path::{Path, PathBuf};
use std::{fs, io};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::text;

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
    let text = text::decode_lossy(&bytes);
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

/// Returns whether rustls can parse a certificate, of any X.509 version.
pub(super) fn is_usable(certificate: &CertificateDer<'_>) -> bool {
    rustls::RootCertStore::empty()
        .add(certificate.clone())
        .is_ok()
}
