//! Reads `tls`.

use std::path::PathBuf;

use super::Machine;
use crate::auth::Grant;
use crate::config::reader::Reader;
use crate::config::source::document::Node;
use crate::net::Network;
use crate::net::tls::{ClientCertificate, Tls, TlsOptions, read_certificates};
use crate::step::http::{Destination, HttpTarget};

#[derive(Default)]
pub(super) struct StepTls<'n> {
    ca_file: Option<(PathBuf, &'n Node)>,
    client_certificate: Option<ClientCertificate>,
}

pub(super) fn read<'n>(reader: &mut Reader<'_>, node: Option<&'n Node>) -> StepTls<'n> {
    let Some(node) = reader.object(node, &["caFile", "clientCertificate"]) else {
        return StepTls::default();
    };
    StepTls {
        ca_file: ca_file(reader, node).zip(node.get("caFile")),
        client_certificate: reader.secret(node.get("clientCertificate"), str::parse),
    }
}

/// Returns the path in the object `tls`.
pub(crate) fn ca_file(reader: &mut Reader<'_>, tls: &Node) -> Option<PathBuf> {
    // An error must not quote PEM text, which could include a key.
    reader.secret(tls.get("caFile"), |text| {
        if text.is_empty() || text.contains("-----BEGIN") {
            return Err("the path of a file in the app's folder, such as ca.pem");
        }
        // The app may be written on Windows and run on Linux.
        Ok(text.replace('\\', "/").into())
    })
}

impl StepTls<'_> {
    /// Returns the machine's network with the step's certificates added.
    pub(super) fn apply(self, reader: &mut Reader<'_>, machine: Machine<'_>) -> Network {
        let mut network = machine.network.clone();
        if self.ca_file.is_none() && self.client_certificate.is_none() {
            return network;
        }
        let private_roots = self.ca_file.and_then(|(path, node)| {
            let fix = "put the CA's certificate there, as PEM or DER; the path starts at the app's folder";
            let read = read_certificates(&machine.root.join(path));
            (reader.errors).collect(read.map_err(|error| node.error(error.to_string(), fix)))
        });
        network.tls = Tls::new(TlsOptions {
            private_roots: private_roots.unwrap_or_default(),
            client_certificate: self.client_certificate,
            ..network.tls.options().clone()
        });
        network
    }
}

/// Rejects `tls` if no request of the step would use it.
pub(super) fn require_https(reader: &mut Reader<'_>, http: &Node, target: &HttpTarget) {
    let token_url = match target.auth.as_ref().map(|auth| &auth.grant) {
        Some(Grant::ClientCredentials(client)) => Some(&client.token_url),
        _ => None,
    };
    if let Some(tls) = http.get("tls")
        && let Destination::Configured(url) = &target.destination
        && !token_url
            .into_iter()
            .chain([url.sample()])
            .any(|it| it.scheme() == "https")
    {
        reader.errors.push(tls.error(
            "the URL starts with http://, so no certificate would be used",
            r#"use an https URL, or set "tls": null for this function"#,
        ));
    }
}
