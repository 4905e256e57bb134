//! Says how to fix a TLS handshake of the HTTP step, because rustls only names the cause.

use std::error::Error;
use std::{io, iter};

use rustls::{AlertDescription as Alert, CertificateError};

pub(crate) fn hint(error: &(dyn Error + 'static)) -> Option<&'static str> {
    // The source of an I/O error is not the error that it wraps, but that error's source.
    let mut causes = iter::successors(Some(error), |&cause| {
        match cause.downcast_ref::<io::Error>() {
            Some(wrapper) => wrapper.get_ref().map(|inner| inner as _),
            None => cause.source(),
        }
    });
    Some(match causes.find_map(|cause| cause.downcast_ref())? {
        rustls::Error::InvalidCertificate(
            CertificateError::UnknownIssuer | CertificateError::BadSignature,
        ) => "if a private CA issued the server's certificate, put the CA's in tls.caFile",
        rustls::Error::InvalidCertificate(CertificateError::Other(cause))
            if cause.to_string().contains("CaUsedAsEndEntity") =>
        {
            "the server's own certificate must have CA:FALSE, even if it is self-signed"
        }
        rustls::Error::AlertReceived(Alert::CertificateRequired) => {
            "the server needs a client certificate, so set tls.clientCertificate"
        }
        rustls::Error::AlertReceived(
            Alert::BadCertificate
            | Alert::CertificateExpired
            | Alert::CertificateRevoked
            | Alert::CertificateUnknown
            | Alert::DecryptError
            | Alert::UnknownCA
            | Alert::UnsupportedCertificate,
        ) => "the server did not accept the client's certificate, so check tls.clientCertificate",
        rustls::Error::InvalidMessage(_) => "the server probably serves only http on this port",
        _ => return None,
    })
}
