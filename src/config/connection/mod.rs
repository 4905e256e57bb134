//! Resolves a trigger's `connection` to a storage account, in the same way as the host.

pub(crate) mod cloud;
pub(crate) mod entra;
mod identity;
pub(crate) mod network;

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use url::Url;

pub(crate) use self::identity::IdentitySettings;
use crate::auth::Secret;
use crate::config::{Config, ConfigError, QueueFunction, Settings};
use crate::net::{Network, is_local, parse_url};
use crate::storage::azure::{Account, Credential, Endpoints, Service};

pub(crate) const PUBLIC_SUFFIX: &str = "core.windows.net";

const COPY_CONNECTION_STRING: &str =
    "copy the whole connection string from the storage account's Access keys page";

/// The app settings that define a connection.
enum ConnectionSettings<'a> {
    /// A connection string, and the name of the setting that contains it.
    String { setting: String, text: &'a str },
    /// An identity-based connection.
    Identity(IdentitySettings<'a>),
}

fn find<'a>(settings: &'a Settings, connection: &str) -> Option<ConnectionSettings<'a>> {
    for name in [format!("AzureWebJobs{connection}"), connection.to_owned()] {
        for setting in [name.clone(), format!("ConnectionStrings__{name}")] {
            if let Some(text) = settings.get(&setting) {
                return Some(ConnectionSettings::String { setting, text });
            }
        }
        if let Some(identity) = IdentitySettings::find(settings, name) {
            return Some(ConnectionSettings::Identity(identity));
        }
    }
    None
}

/// Resolves a connection from the environment alone, for a program that has no function app.
pub(crate) fn account_from_environment(connection: &str) -> Result<Account, ConfigError> {
    // Other errors quote the name, which must therefore not be a connection string or a SAS URL.
    if connection.contains('=') {
        return Err(ConfigError::new(
            "the argument `connection`",
            "it is a connection string, but it must be the name of an environment variable",
            "put the connection string in an environment variable, and pass that variable's name",
        ));
    }
    let settings = Settings::from_environment();
    if find(&settings, connection).is_none() {
        return Err(ConfigError::new(
            connection,
            "there is no environment variable with this name",
            format!(
                "set it to a connection string; for an identity, set {connection}__accountName"
            ),
        ));
    }
    let network = network::read(&settings, None);
    resolve(&settings, connection, &network)
}

pub(super) fn resolve(
    settings: &Settings,
    connection: &str,
    network: &Network,
) -> Result<Account, ConfigError> {
    let (endpoints, credential) = match find(settings, connection) {
        Some(ConnectionSettings::String { setting, text }) => {
            settings.require_resolved(&setting)?;
            let error = |problem| {
                ConfigError::new(
                    format!("the setting {setting}"),
                    problem,
                    COPY_CONNECTION_STRING,
                )
            };
            ConnectionString::parse(text)
                .and_then(|string| string.account())
                .map_err(error)?
        }
        Some(ConnectionSettings::Identity(identity)) => (
            identity.endpoints()?,
            Credential::Token(identity.token_sources()?),
        ),
        None => {
            let fix = format!(
                "{}; for an identity, set {connection}__accountName instead",
                settings.how_to_add(connection)
            );
            return Err(ConfigError::new(
                connection,
                "there is no app setting with this name",
                fix,
            ));
        }
    };
    Ok(Account {
        endpoints,
        credential,
        network: network.clone(),
    })
}

impl Config {
    /// Returns the settings of the function's connection, if it is identity-based.
    pub(crate) fn identity(&self, function: &QueueFunction) -> Option<IdentitySettings<'_>> {
        match find(&self.settings, &function.connection)? {
            ConnectionSettings::Identity(identity) => Some(identity),
            ConnectionSettings::String { .. } => None,
        }
    }
}

/// The values of a connection string, keyed by lowercase name. Errors never include a value.
struct ConnectionString<'a>(BTreeMap<String, &'a str>);

impl<'a> ConnectionString<'a> {
    fn parse(text: &'a str) -> Result<Self, String> {
        let mut values = BTreeMap::new();
        for part in text.split(';').filter(|part| !part.trim().is_empty()) {
            let (name, value) = part
                .split_once('=')
                .ok_or("part of the connection string is not in the form Name=value")?;
            values.insert(name.trim().to_ascii_lowercase(), value.trim());
        }
        Ok(Self(values))
    }

    fn get(&self, name: &str) -> Option<&'a str> {
        self.0
            .get(&name.to_ascii_lowercase())
            .copied()
            .filter(|value| !value.is_empty())
    }

    fn account(&self) -> Result<(Endpoints, Credential), String> {
        if self
            .get("UseDevelopmentStorage")
            .is_some_and(|flag| flag.eq_ignore_ascii_case("true"))
        {
            return self.emulator();
        }
        let credential = self.credential()?;
        let queue = self
            .endpoint(Service::Queue, true)?
            .ok_or("it has neither AccountName nor QueueEndpoint")?;
        // Do not derive Azure endpoints from an emulator's account name.
        let can_derive = !is_local(&queue);
        let blob = self.endpoint(Service::Blob, can_derive)?;
        let table = self.endpoint(Service::Table, can_derive)?;
        Ok((Endpoints { queue, blob, table }, credential))
    }

    fn credential(&self) -> Result<Credential, String> {
        if let Some(signature) = self.get("SharedAccessSignature") {
            return Ok(Credential::Sas(Secret::new(signature)));
        }
        let (Some(account), Some(key)) = (self.get("AccountName"), self.get("AccountKey")) else {
            return Err("it needs AccountName and AccountKey, or SharedAccessSignature".into());
        };
        if BASE64_STANDARD.decode(key).is_err() {
            return Err("its AccountKey is not base64".into());
        }
        Ok(Credential::Key {
            account: account.to_owned(),
            key: Secret::new(key),
        })
    }

    /// Returns the service's explicit endpoint. If there is none and `can_derive` is set, it builds
    /// one from the account name.
    fn endpoint(&self, service: Service, can_derive: bool) -> Result<Option<Url>, String> {
        let name = format!("{}Endpoint", service.title());
        if let Some(explicit) = self.get(&name) {
            return endpoint(explicit)
                .map(Some)
                .ok_or_else(|| format!("its {name} is not an http or https URL"));
        }
        let Some(account) = self.get("AccountName").filter(|_| can_derive) else {
            return Ok(None);
        };
        let protocol = self.get("DefaultEndpointsProtocol").unwrap_or("https");
        let suffix = self.get("EndpointSuffix").unwrap_or(PUBLIC_SUFFIX);
        let derived = endpoint(&format!(
            "{protocol}://{account}.{}.{suffix}",
            service.label()
        ));
        derived.map(Some).ok_or_else(|| {
            "its DefaultEndpointsProtocol, AccountName and EndpointSuffix do not form a \
             valid URL"
                .into()
        })
    }

    fn emulator(&self) -> Result<(Endpoints, Credential), String> {
        let base = self
            .get("DevelopmentStorageProxyUri")
            .unwrap_or("http://127.0.0.1");
        let endpoint_for = |service, port| -> Result<Url, String> {
            if let Some(explicit) = self.endpoint(service, false)? {
                return Ok(explicit);
            }
            let mut url = endpoint(base)
                .ok_or("its DevelopmentStorageProxyUri is not an http or https URL")?;
            let _ = url.set_port(Some(port));
            url.set_path("devstoreaccount1");
            Ok(url)
        };
        let endpoints = Endpoints {
            blob: Some(endpoint_for(Service::Blob, 10_000)?),
            queue: endpoint_for(Service::Queue, 10_001)?,
            table: Some(endpoint_for(Service::Table, 10_002)?),
        };
        Ok((endpoints, Credential::emulator()))
    }
}

/// Parses a service endpoint, and removes any query string and trailing slash.
pub(super) fn endpoint(text: &str) -> Option<Url> {
    let mut url = parse_url(text)?;
    url.set_query(None);
    url.path_segments_mut().ok()?.pop_if_empty();
    Some(url)
}
