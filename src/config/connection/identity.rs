//! Identity-based connections, which use settings such as `X__queueServiceUri` and `X__credential`.
//!
//! Credentials are chosen in the same order as in the host: first the connection's own credential,
//! and then `DefaultAzureCredential`, which reads the `AZURE_…` settings.

use url::Url;

use crate::auth::TokenSource;
use crate::config::connection::entra::{
    AZURE_CLIENT_ID, AZURE_FEDERATED_TOKEN_FILE, AZURE_TENANT_ID, BY_CLIENT_ID, BY_OBJECT_ID,
    BY_RESOURCE_ID, EntraSettings, IdParameter,
};
use crate::config::connection::{PUBLIC_SUFFIX, endpoint};
use crate::config::{ConfigError, Settings};
use crate::net::is_secure;
use crate::storage::azure::{Endpoints, Service};

/// The connection keys that specify a user-assigned identity.
const USER_ASSIGNED_KEYS: [(&str, IdParameter); 4] = [
    ("managedIdentityClientId", BY_CLIENT_ID),
    ("clientId", BY_CLIENT_ID),
    ("managedIdentityResourceId", BY_RESOURCE_ID),
    ("managedIdentityObjectId", BY_OBJECT_ID),
];

/// The app settings that have a connection's name as their prefix.
pub(crate) struct IdentitySettings<'a> {
    entra: EntraSettings<'a>,
    pub(crate) name: String,
}

impl<'a> IdentitySettings<'a> {
    /// Returns the settings with the prefix `name`, if they specify a Queue Storage endpoint.
    pub(super) fn find(settings: &'a Settings, name: String) -> Option<Self> {
        let identity = Self {
            entra: EntraSettings(settings),
            name,
        };
        let has_endpoint = ["queueServiceUri", "serviceUri", "accountName"]
            .iter()
            .any(|key| settings.get(&identity.setting_name(key)).is_some());
        if has_endpoint { Some(identity) } else { None }
    }

    pub(crate) fn setting_name(&self, key: &str) -> String {
        format!("{}__{key}", self.name)
    }

    /// Returns the value of the setting `<connection>__<key>`.
    fn get(&self, key: &str) -> Result<Option<&'a str>, ConfigError> {
        self.entra.get(&self.setting_name(key))
    }

    fn error(&self, key: &str, problem: impl Into<String>, fix: impl Into<String>) -> ConfigError {
        ConfigError::new(
            format!("the setting {}", self.setting_name(key)),
            problem,
            fix,
        )
    }

    pub(crate) fn endpoints(&self) -> Result<Endpoints, ConfigError> {
        let Some(queue) = self.endpoint(Service::Queue)? else {
            return Err(self.error("queueServiceUri", "it is not set", "add it"));
        };
        let other = |service: Service| {
            // `accountName` assumes the public cloud, and the queue's endpoint may say otherwise.
            let is_named = self
                .get(&format!("{}ServiceUri", service.label()))?
                .is_some();
            let sibling = sibling_endpoint(&queue, service).filter(|_| !is_named);
            sibling.map_or_else(|| self.endpoint(service), |url| Ok(Some(url)))
        };
        Ok(Endpoints {
            blob: other(Service::Blob)?,
            table: other(Service::Table)?,
            queue,
        })
    }

    fn endpoint(&self, service: Service) -> Result<Option<Url>, ConfigError> {
        let label = service.label();
        let specific_key = format!("{label}ServiceUri");
        let specific_uri = self.get(&specific_key)?;
        let service_uri = self.get("serviceUri")?;
        let account = self.get("accountName")?;
        let (key, text) = if let Some(uri) = specific_uri {
            (specific_key.as_str(), uri.to_owned())
        } else if service == Service::Queue
            && let Some(uri) = service_uri
        {
            ("serviceUri", uri.to_owned())
        } else if let Some(account) = account {
            let suffix = self.get("endpointSuffix")?.unwrap_or(PUBLIC_SUFFIX);
            ("accountName", format!("https://{account}.{label}.{suffix}"))
        } else {
            return Ok(None);
        };
        match endpoint(&text) {
            Some(url) if is_secure(&url) => Ok(Some(url)),
            _ => Err(self.error(
                key,
                "this does not produce an https URL",
                format!(
                    "the endpoint must have the form https://<account>.{label}.{PUBLIC_SUFFIX}"
                ),
            )),
        }
    }

    /// Returns the token sources in the order in which they are tried.
    pub(super) fn token_sources(&self) -> Result<Vec<TokenSource>, ConfigError> {
        if let Some(credential) = self.get("credential")? {
            return match credential.to_ascii_lowercase().as_str() {
                "managedidentity" => Ok(vec![self.explicit_managed_identity()?]),
                "workloadidentity" => Ok(vec![self.explicit_workload_identity()?]),
                _ => Err(self.error(
                    "credential",
                    "requeue does not support this credential type",
                    "use managedidentity or workloadidentity, or remove the setting",
                )),
            };
        }
        let Some(secret) = self.get("clientSecret")? else {
            return self.default_token_sources();
        };
        let required = |key| {
            let missing = || self.error(key, "it is required with clientSecret", "add it");
            self.get(key)?.ok_or_else(missing)
        };
        let tenant = required("tenantId")?;
        let client = required("clientId")?;
        Ok(vec![self.entra.client_secret(tenant, client, secret)?])
    }

    /// Returns the token source for `credential=managedidentity`. The host does not read
    /// `AZURE_CLIENT_ID` for the platform's managed identity.
    fn explicit_managed_identity(&self) -> Result<TokenSource, ConfigError> {
        let assigned = self.user_assigned()?;
        if self.entra.platform_endpoint().is_none() {
            // On Kubernetes, a managed identity is accessed through the workload identity token.
            let client = match assigned {
                Some((BY_CLIENT_ID, client)) => Some(client),
                Some(_) => None,
                None => self.entra.get(AZURE_CLIENT_ID)?,
            };
            let tenant = self.entra.get(AZURE_TENANT_ID)?;
            let token_file = self.entra.get(AZURE_FEDERATED_TOKEN_FILE)?;
            if let (Some(tenant), Some(client), Some(file)) = (tenant, client, token_file) {
                return self.entra.workload(tenant, client, file);
            }
        }
        self.entra.managed(assigned)
    }

    /// Returns the token source for `credential=workloadidentity`.
    fn explicit_workload_identity(&self) -> Result<TokenSource, ConfigError> {
        let required = |key, global| {
            let missing = || {
                self.error(
                    key,
                    "it is required for a workload identity",
                    format!("add it, or set {global}"),
                )
            };
            self.get(key)?
                .or(self.entra.get(global)?)
                .ok_or_else(missing)
        };
        self.entra.workload(
            required("tenantId", AZURE_TENANT_ID)?,
            required("clientId", AZURE_CLIENT_ID)?,
            required("tokenFilePath", AZURE_FEDERATED_TOKEN_FILE)?,
        )
    }

    /// Returns the token sources that `DefaultAzureCredential` would use.
    fn default_token_sources(&self) -> Result<Vec<TokenSource>, ConfigError> {
        if let Some(source) = self.entra.environment(None)? {
            return Ok(vec![source]);
        }
        let client = self.entra.get(AZURE_CLIENT_ID)?;
        let tenant = self
            .get("tenantId")?
            .or(self.entra.get(AZURE_TENANT_ID)?)
            .map(str::to_owned);
        let assigned = self
            .user_assigned()?
            .or(client.map(|client| (BY_CLIENT_ID, client)));
        let Some(program) = self.entra.find_azure_cli() else {
            return Ok(vec![self.entra.managed(assigned)?]);
        };
        let cli = TokenSource::Cli { program, tenant };
        if self.entra.platform_endpoint().is_none() {
            // A developer's machine has no IMDS endpoint, so a request to it would only time out.
            return Ok(vec![cli]);
        }
        Ok(vec![self.entra.managed(assigned)?, cli])
    }

    /// Returns the query parameter and the id of the connection's user-assigned identity.
    fn user_assigned(&self) -> Result<Option<(IdParameter, &'a str)>, ConfigError> {
        let mut first = None;
        for (key, parameter) in USER_ASSIGNED_KEYS {
            let Some(id) = self.get(key)? else {
                continue;
            };
            let Some((first_key, first_parameter, _)) = first else {
                first = Some((key, parameter, id));
                continue;
            };
            if parameter != first_parameter {
                return Err(self.error(
                    first_key,
                    format!("{key} also specifies an identity"),
                    "keep one of the two",
                ));
            }
        }
        Ok(first.map(|(_, parameter, id)| (parameter, id)))
    }
}

/// Derives another service's endpoint from a queue endpoint of the form `account.queue.suffix`.
fn sibling_endpoint(queue: &Url, service: Service) -> Option<Url> {
    let (account, suffix) = queue.domain()?.split_once(".queue.")?;
    let mut url = queue.clone();
    url.set_host(Some(&format!("{account}.{}.{suffix}", service.label())))
        .ok()?;
    Some(url)
}
