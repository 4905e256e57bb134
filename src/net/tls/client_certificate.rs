//! Parses a client certificate and its private key from the text of an app setting.

use std::str::FromStr;
use std::sync::Arc;

use memchr::memmem;
use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::roots::is_usable;

#[derive(Clone)]
pub(crate) struct ClientCertificate(pub(super) Arc<CertifiedKey>);

impl PartialEq for ClientCertificate {
    fn eq(&self, other: &Self) -> bool {
        self.0.cert == other.0.cert
    }
}

impl FromStr for ClientCertificate {
    /// A description of the expected value.
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if !text.contains("-----BEGIN") {
            return Err(
                "the PEM text of the certificate and its private key, and not a path; \
                 `openssl pkcs12 -in client.pfx -nodes` converts a PFX file",
            );
        }
        if text.contains("ENCRYPTED ") || text.contains(",ENCRYPTED") {
            return Err("a private key without a password; `openssl pkey -in key.pem` removes it");
        }
        let pem = with_line_breaks(text);
        let mut chain = CertificateDer::pem_slice_iter(pem.as_bytes())
            .collect::<Result<Vec<_>, _>>()
            .ok()
            .filter(|chain| !chain.is_empty() && chain.iter().all(is_usable))
            .ok_or(
                "the whole certificate, from BEGIN CERTIFICATE to END CERTIFICATE, with its key",
            )?;
        let key = PrivateKeyDer::from_pem_slice(pem.as_bytes())
            .map_err(|_| "the private key too, after the certificate")?;
        let key = any_supported_type(&key).map_err(|_| {
            "a key of a supported type: RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519"
        })?;
        // rustls's own check rejects version 1 certificates, which `openssl x509 -req` can write.
        let own = key
            .public_key()
            .and_then(|key| chain.iter().position(|it| memmem::find(it, &key).is_some()))
            .ok_or("the private key that belongs to this certificate")?;
        chain[..=own].rotate_right(1);
        Ok(Self(Arc::new(CertifiedKey::new(chain, key))))
    }
}

/// Restores the line breaks that the Azure portal turns into spaces, and that a shell leaves as `\n`.
fn with_line_breaks(pem: &str) -> String {
    let pem = pem.replace(r"\r", " ").replace(r"\n", " ");
    let lines = pem.split("-----").map(|part| {
        if part.starts_with("BEGIN ") || part.starts_with("END ") {
            format!("-----{part}-----\n")
        } else {
            part.split_whitespace().chain(["\n"]).collect()
        }
    });
    lines.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn generate() -> (String, String) {
        let made = rcgen::generate_simple_self_signed(["client".to_owned()]).unwrap();
        (made.cert.pem(), made.signing_key.serialize_pem())
    }

    #[test]
    fn pem_is_read_however_a_setting_has_kept_it() {
        let ((certificate, key), (issuer, _)) = (generate(), generate());
        let pem = format!("{certificate}{issuer}{key}");
        let expected: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes())
            .flatten()
            .collect();
        for text in [
            format!("Bag Attributes\n  localKeyID: 01\n{key}subject=CN = a\n{issuer}{certificate}"),
            pem.replace('\n', "\r\n"),
            pem.replace('\n', " "),
            pem.replace('\n', r"\n"),
            pem.replace('\n', ""),
            format!("\u{FEFF}{pem}"),
            pem,
        ] {
            assert_eq!(text.parse::<ClientCertificate>().unwrap().0.cert, expected);
        }
    }

    #[test]
    fn each_mistake_has_its_own_fix() {
        let ((certificate, key), (_, other_key)) = (generate(), generate());
        let encrypted = key.replace("PRIVATE", "ENCRYPTED PRIVATE");
        for (text, fix) in [
            ("client.pem".to_owned(), "not a path"),
            (certificate.clone(), "the private key too"),
            (key.clone(), "the whole certificate"),
            (
                format!("{}{key}", &certificate[..200]),
                "the whole certificate",
            ),
            (format!("{certificate}{other_key}"), "that belongs to"),
            (format!("{certificate}{encrypted}"), "without a password"),
        ] {
            let error = text.parse::<ClientCertificate>().err().unwrap();
            assert!(error.contains(fix), "{error}");
        }
    }
}
