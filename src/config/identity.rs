//! Identity-based connections: the settings `X__queueServiceUri`, `X__credential` and their kin.

use std::path::PathBuf;

use url::Url;

use super::connection::{PUBLIC_SUFFIX, endpoint};
use super::{Fault, Settings};
use crate::storage::azure::{Account, Credential, Endpoints, Identity, Secret, Service};
use crate::support::net::{is_local, parse_url};

const PUBLIC_AUTHORITY: &str = "https://login.microsoftonline.com";
const VM_METADATA: &str = "http://169.254.169.254/metadata/identity/oauth2/token";

/// The account that the settings under `name` describe, if there are any.
pub(super) fn resolve(settings: &Settings, name: &str) -> Result<Option<Account>, Fault> {
    let group = Group { settings, name };
    let Some(queue) = group.endpoint(Service::Queue)? else { return Ok(None) };
    let endpoints = Endpoints {
        blob: group.endpoint(Service::Blob)?.or_else(|| sibling(&queue, Service::Blob)),
        table: group.endpoint(Service::Table)?.or_else(|| sibling(&queue, Service::Table)),
        queue,
    };
    Ok(Some(Account { endpoints, credential: Credential::Token(group.identities()?) }))
}

/// Another service of the account whose queues are at `account.queue.suffix`.
fn sibling(queue: &Url, service: Service) -> Option<Url> {
    let (account, suffix) = queue.domain()?.split_once(".queue.")?;
    let mut url = queue.clone();
    url.set_host(Some(&format!("{account}.{}.{suffix}", service.label()))).ok()?;
    Some(url)
}

/// The settings that share a connection's name.
struct Group<'a> {
    settings: &'a Settings,
    name: &'a str,
}

impl Group<'_> {
    fn get(&self, key: &str) -> Option<&str> {
        self.settings.get(&format!("{}__{key}", self.name)).map(str::trim)
    }

    fn fault(&self, key: &str, problem: &str, mend: &str) -> Fault {
        Fault::new(format!("the setting {}__{key}", self.name), problem, mend)
    }

    fn endpoint(&self, service: Service) -> Result<Option<Url>, Fault> {
        let own = format!("{}ServiceUri", service.label());
        let (key, text) = match (self.get(&own), self.get("serviceUri"), self.get("accountName")) {
            (Some(uri), ..) => (own.as_str(), uri.to_owned()),
            (None, Some(uri), _) if service == Service::Queue => ("serviceUri", uri.to_owned()),
            (None, _, Some(account)) => {
                let suffix = self.get("endpointSuffix").unwrap_or(PUBLIC_SUFFIX);
                ("accountName", format!("https://{account}.{}.{suffix}", service.label()))
            }
            _ => return Ok(None),
        };
        let mend = format!("the address must be like https://<account>.{}.{PUBLIC_SUFFIX}", service.label());
        endpoint(&text)
            .filter(is_private)
            .map(Some)
            .ok_or_else(|| self.fault(key, "this gives no https URL", &mend))
    }

    /// The sources of a token, in the order that they are tried.
    fn identities(&self) -> Result<Vec<Identity>, Fault> {
        match self.get("credential") {
            Some(kind) if kind.eq_ignore_ascii_case("managedidentity") => return Ok(vec![self.managed()?]),
            Some(_) => {
                return Err(self.fault(
                    "credential",
                    "unknown credential",
                    "write managedidentity, or remove it",
                ));
            }
            None => {}
        }
        if let Some(secret) = self.get("clientSecret") {
            return Ok(vec![self.client_secret(secret)?]);
        }
        let cli = self
            .find_cli()
            .map(|program| Identity::Cli { program, tenant: self.get("tenantId").map(str::to_owned) });
        Ok(match cli {
            // A developer's machine has no metadata address, and would wait for it.
            Some(cli) if self.platform_endpoint().is_none() => vec![cli],
            cli => [self.managed()?].into_iter().chain(cli).collect(),
        })
    }

    fn platform_endpoint(&self) -> Option<(&str, &str)> {
        self.settings.get("IDENTITY_ENDPOINT").zip(self.settings.get("IDENTITY_HEADER"))
    }

    fn managed(&self) -> Result<Identity, Fault> {
        let (address, version, resource_key, header) = match self.platform_endpoint() {
            Some((address, secret)) => {
                (address, "2019-08-01", "mi_res_id", ("x-identity-header", Secret::new(secret)))
            }
            None => (VM_METADATA, "2018-02-01", "msi_res_id", ("metadata", Secret::new("true"))),
        };
        let mut url = parse_url(address).ok_or_else(|| {
            Fault::new(
                "the setting IDENTITY_ENDPOINT",
                "this is not a URL",
                "leave it to the platform to set",
            )
        })?;
        let which = match (self.get("clientId"), self.get("managedIdentityResourceId")) {
            (Some(_), Some(_)) => {
                return Err(self.fault(
                    "clientId",
                    "managedIdentityResourceId names an identity too",
                    "keep one of the two",
                ));
            }
            (Some(client), None) => Some(("client_id", client)),
            (None, resource) => resource.map(|resource| (resource_key, resource)),
        };
        url.query_pairs_mut().append_pair("api-version", version).extend_pairs(which);
        Ok(Identity::Managed { url, header })
    }

    fn client_secret(&self, secret: &str) -> Result<Identity, Fault> {
        let needed =
            |key| self.get(key).ok_or_else(|| self.fault(key, "a clientSecret needs this too", "add it"));
        let (tenant, client_id) = (needed("tenantId")?, needed("clientId")?);
        let authority = self.settings.get("AZURE_AUTHORITY_HOST").unwrap_or(PUBLIC_AUTHORITY);
        let url = endpoint(authority).filter(is_private).and_then(|mut url| {
            url.path_segments_mut().ok()?.extend([tenant, "oauth2", "v2.0", "token"]);
            Some(url)
        });
        let no_url = || {
            Fault::new(
                "the setting AZURE_AUTHORITY_HOST",
                "this is no https URL",
                format!("write one like {PUBLIC_AUTHORITY}"),
            )
        };
        Ok(Identity::ClientSecret {
            url: url.ok_or_else(no_url)?,
            client_id: client_id.to_owned(),
            secret: Secret::new(secret),
        })
    }

    fn find_cli(&self) -> Option<PathBuf> {
        let program = if cfg!(windows) { "az.cmd" } else { "az" };
        std::env::split_paths(self.settings.get("PATH")?)
            .map(|folder| folder.join(program))
            .find(|path| path.is_file())
    }
}

/// Whether a token or a secret can be sent to `url` without being overheard.
fn is_private(url: &Url) -> bool {
    url.scheme() == "https" || is_local(url)
}
