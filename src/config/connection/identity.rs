//! Identity-based connections: the settings `X__queueServiceUri`, `X__credential` and their kin.
//!
//! The order follows the host's: the connection's own credential, and else that of
//! `DefaultAzureCredential`, which reads the `AZURE_…` settings.

use std::path::PathBuf;

use url::Url;

use crate::config::connection::{PUBLIC_SUFFIX, endpoint};
use crate::config::{ConfigError, Settings};
use crate::storage::azure::{Endpoints, Secret, Service, TokenSource};
use crate::util::net::{is_local, parse_url};

const PUBLIC_AUTHORITY: &str = "https://login.microsoftonline.com";
const VM_METADATA: &str = "http://169.254.169.254/metadata/identity/oauth2/token";

const TENANT: &str = "AZURE_TENANT_ID";
const CLIENT: &str = "AZURE_CLIENT_ID";
const SECRET: &str = "AZURE_CLIENT_SECRET";
const TOKEN_FILE: &str = "AZURE_FEDERATED_TOKEN_FILE";

/// The keys that name a user-assigned identity, each with its parameter on App Service and on a VM.
const USER_ASSIGNED: [(&str, [&str; 2]); 4] = [
    ("managedIdentityClientId", CLIENT_ID),
    ("clientId", CLIENT_ID),
    ("managedIdentityResourceId", ["mi_res_id", "msi_res_id"]),
    ("managedIdentityObjectId", ["principal_id", "object_id"]),
];
const CLIENT_ID: [&str; 2] = ["client_id"; 2];

/// The settings that share a connection's name.
pub(super) struct Group<'a> {
    settings: &'a Settings,
    name: String,
}

impl<'a> Group<'a> {
    /// The settings under `name`, if they give the address of a queue service.
    pub(super) fn find(settings: &'a Settings, name: String) -> Option<Self> {
        let group = Self { settings, name };
        let keys = ["queueServiceUri", "serviceUri", "accountName"];
        keys.iter()
            .any(|key| settings.get(&group.setting(key)).is_some())
            .then_some(group)
    }

    fn setting(&self, key: &str) -> String {
        format!("{}__{key}", self.name)
    }

    /// One of the connection's own settings.
    fn get(&self, key: &str) -> Result<Option<&'a str>, ConfigError> {
        self.global(&self.setting(key))
    }

    fn global(&self, name: &str) -> Result<Option<&'a str>, ConfigError> {
        self.settings.require_resolved(name)?;
        Ok(self.settings.get(name).map(str::trim))
    }

    fn error(&self, key: &str, problem: impl Into<String>, fix: impl Into<String>) -> ConfigError {
        ConfigError::new(format!("the setting {}", self.setting(key)), problem, fix)
    }

    pub(super) fn endpoints(&self) -> Result<Endpoints, ConfigError> {
        let missing = || self.error("queueServiceUri", "it is not set", "add it");
        let queue = self.endpoint(Service::Queue)?.ok_or_else(missing)?;
        Ok(Endpoints {
            blob: self
                .endpoint(Service::Blob)?
                .or_else(|| sibling(&queue, Service::Blob)),
            table: self
                .endpoint(Service::Table)?
                .or_else(|| sibling(&queue, Service::Table)),
            queue,
        })
    }

    fn endpoint(&self, service: Service) -> Result<Option<Url>, ConfigError> {
        let own = format!("{}ServiceUri", service.label());
        let (key, text) = match (
            self.get(&own)?,
            self.get("serviceUri")?,
            self.get("accountName")?,
        ) {
            (Some(uri), ..) => (own.as_str(), uri.to_owned()),
            (None, Some(uri), _) if service == Service::Queue => ("serviceUri", uri.to_owned()),
            (None, _, Some(account)) => {
                let suffix = self.get("endpointSuffix")?.unwrap_or(PUBLIC_SUFFIX);
                (
                    "accountName",
                    format!("https://{account}.{}.{suffix}", service.label()),
                )
            }
            _ => return Ok(None),
        };
        let fix = format!(
            "the address must be like https://<account>.{}.{PUBLIC_SUFFIX}",
            service.label()
        );
        endpoint(&text)
            .filter(is_private)
            .map(Some)
            .ok_or_else(|| self.error(key, "this gives no https URL", fix))
    }

    /// The sources of a token, in the order that they are tried.
    pub(super) fn identities(&self) -> Result<Vec<TokenSource>, ConfigError> {
        match self
            .get("credential")?
            .map(str::to_ascii_lowercase)
            .as_deref()
        {
            Some("managedidentity") => Ok(vec![self.named_managed()?]),
            Some("workloadidentity") => Ok(vec![self.named_workload()?]),
            Some(_) => Err(self.error(
                "credential",
                "requeue does not have this credential",
                "write managedidentity or workloadidentity, or remove it",
            )),
            None => match self.get("clientSecret")? {
                Some(secret) => {
                    let needed = |key| {
                        self.get(key)?.ok_or_else(|| {
                            self.error(key, "a clientSecret needs this too", "add it")
                        })
                    };
                    Ok(vec![self.client_secret(
                        needed("tenantId")?,
                        needed("clientId")?,
                        secret,
                    )?])
                }
                None => self.default_identities(),
            },
        }
    }

    /// `credential=managedidentity`. The host does not read `AZURE_CLIENT_ID` for the platform's identity.
    fn named_managed(&self) -> Result<TokenSource, ConfigError> {
        let assigned = self.user_assigned()?;
        if self.platform_endpoint().is_none() {
            // On Kubernetes, a managed identity is reached through the workload's token.
            let client = match assigned {
                Some((CLIENT_ID, client)) => Some(client),
                Some(_) => None,
                None => self.global(CLIENT)?,
            };
            if let (Some(tenant), Some(client), Some(file)) =
                (self.global(TENANT)?, client, self.global(TOKEN_FILE)?)
            {
                return self.workload(tenant, client, file);
            }
        }
        self.managed(assigned)
    }

    /// `credential=workloadidentity`.
    fn named_workload(&self) -> Result<TokenSource, ConfigError> {
        let needed = |key, global| {
            let missing = || {
                self.error(
                    key,
                    "a workload identity needs this",
                    format!("add it, or set {global}"),
                )
            };
            self.get(key)?.or(self.global(global)?).ok_or_else(missing)
        };
        self.workload(
            needed("tenantId", TENANT)?,
            needed("clientId", CLIENT)?,
            needed("tokenFilePath", TOKEN_FILE)?,
        )
    }

    /// What `DefaultAzureCredential` would use.
    fn default_identities(&self) -> Result<Vec<TokenSource>, ConfigError> {
        let client = self.global(CLIENT)?;
        if let (Some(tenant), Some(client)) = (self.global(TENANT)?, client) {
            if let Some(secret) = self.global(SECRET)? {
                return Ok(vec![self.client_secret(tenant, client, secret)?]);
            }
            if let Some(file) = self.global(TOKEN_FILE)? {
                return Ok(vec![self.workload(tenant, client, file)?]);
            }
        }
        let tenant = self
            .get("tenantId")?
            .or(self.global(TENANT)?)
            .map(str::to_owned);
        let assigned = self
            .user_assigned()?
            .or(client.map(|client| (CLIENT_ID, client)));
        Ok(
            match self
                .find_cli()
                .map(|program| TokenSource::Cli { program, tenant })
            {
                // A developer's machine has no metadata address, and would wait for it.
                Some(cli) if self.platform_endpoint().is_none() => vec![cli],
                cli => [self.managed(assigned)?].into_iter().chain(cli).collect(),
            },
        )
    }

    /// A credential that is set up for this connection, and that [`Self::identities`] passes over.
    pub(super) fn unsupported(&self) -> Option<ConfigError> {
        let is_set = |name: &str| self.settings.get(name).is_some();
        if is_set(&self.setting("credential")) || is_set(&self.setting("clientSecret")) {
            return None;
        }
        let certificate = [
            self.setting("clientCertificate"),
            "AZURE_CLIENT_CERTIFICATE_PATH".to_owned(),
        ];
        if let Some(name) = certificate
            .iter()
            .find(|name| is_set(name))
            .filter(|_| !is_set(SECRET))
        {
            return Some(ConfigError::new(
                format!("the setting {name}"),
                "requeue cannot sign in with a certificate, so it does not use the identity that the host does",
                "use a managed identity, a workload identity or a client secret",
            ));
        }
        let given = [SECRET, TOKEN_FILE].into_iter().find(|name| is_set(name))?;
        let missing = [TENANT, CLIENT].into_iter().find(|name| !is_set(name))?;
        Some(ConfigError::new(
            format!("the setting {given}"),
            format!("it is ignored without {missing}"),
            "add that, or remove this",
        ))
    }

    /// The user-assigned identity that the connection names, with the parameters that ask for it.
    fn user_assigned(&self) -> Result<Option<([&'static str; 2], &'a str)>, ConfigError> {
        let mut found = None;
        for (key, parameters) in USER_ASSIGNED {
            match (self.get(key)?, found) {
                (Some(id), None) => found = Some((key, parameters, id)),
                (Some(_), Some((first, earlier, _))) if earlier != parameters => {
                    return Err(self.error(
                        first,
                        format!("{key} names an identity too"),
                        "keep one of the two",
                    ));
                }
                _ => {}
            }
        }
        Ok(found.map(|(_, parameters, id)| (parameters, id)))
    }

    fn platform_endpoint(&self) -> Option<(&str, &str)> {
        self.settings
            .get("IDENTITY_ENDPOINT")
            .zip(self.settings.get("IDENTITY_HEADER"))
    }

    fn managed(&self, assigned: Option<([&str; 2], &str)>) -> Result<TokenSource, ConfigError> {
        let (address, version, header, which) = match self.platform_endpoint() {
            Some((address, secret)) => (
                address,
                "2019-08-01",
                ("x-identity-header", Secret::new(secret)),
                assigned.map(|([key, _], id)| (key, id)),
            ),
            None => (
                VM_METADATA,
                "2018-02-01",
                ("metadata", Secret::new("true")),
                assigned.map(|([_, key], id)| (key, id)),
            ),
        };
        let mut url = parse_url(address).ok_or_else(|| {
            ConfigError::new(
                "the setting IDENTITY_ENDPOINT",
                "this is not a URL",
                "leave it to the platform to set",
            )
        })?;
        url.query_pairs_mut()
            .append_pair("api-version", version)
            .extend_pairs(which);
        Ok(TokenSource::Managed { url, header })
    }

    fn client_secret(
        &self,
        tenant: &str,
        client: &str,
        secret: &str,
    ) -> Result<TokenSource, ConfigError> {
        Ok(TokenSource::ClientSecret {
            url: self.token_endpoint(tenant)?,
            client_id: client.to_owned(),
            secret: Secret::new(secret),
        })
    }

    fn workload(
        &self,
        tenant: &str,
        client: &str,
        token_file: &str,
    ) -> Result<TokenSource, ConfigError> {
        Ok(TokenSource::Workload {
            url: self.token_endpoint(tenant)?,
            client_id: client.to_owned(),
            token_file: token_file.into(),
        })
    }

    fn token_endpoint(&self, tenant: &str) -> Result<Url, ConfigError> {
        let authority = self
            .global("AZURE_AUTHORITY_HOST")?
            .unwrap_or(PUBLIC_AUTHORITY);
        let url = endpoint(authority).filter(is_private).and_then(|mut url| {
            url.path_segments_mut()
                .ok()?
                .pop_if_empty()
                .extend([tenant, "oauth2", "v2.0", "token"]);
            Some(url)
        });
        url.ok_or_else(|| {
            ConfigError::new(
                "the setting AZURE_AUTHORITY_HOST",
                "this is no https URL",
                format!("write one like {PUBLIC_AUTHORITY}"),
            )
        })
    }

    fn find_cli(&self) -> Option<PathBuf> {
        let program = if cfg!(windows) { "az.cmd" } else { "az" };
        std::env::split_paths(self.settings.get("PATH")?)
            .map(|folder| folder.join(program))
            .find(|path| path.is_file())
    }
}

/// Another service of the account whose queues are at `account.queue.suffix`.
fn sibling(queue: &Url, service: Service) -> Option<Url> {
    let (account, suffix) = queue.domain()?.split_once(".queue.")?;
    let mut url = queue.clone();
    url.set_host(Some(&format!("{account}.{}.{suffix}", service.label())))
        .ok()?;
    Some(url)
}

/// Whether a token or a secret can be sent to `url` without being overheard.
fn is_private(url: &Url) -> bool {
    url.scheme() == "https" || is_local(url)
}
