//! Finds the storage account that a trigger's `connection` names, as the host does.

mod identity;
pub(super) mod network;

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use url::Url;

use crate::config::connection::identity::Group;
use crate::config::{ConfigError, Settings};
use crate::storage::azure::{Account, Credential, Endpoints, Secret, Service};
use crate::util::net::{Network, is_local, parse_url};

pub(super) const PUBLIC_SUFFIX: &str = "core.windows.net";

const COPY_AGAIN: &str =
    "copy the whole connection string from the storage account's Access keys page";

/// Where the settings describe a connection.
enum Described<'a> {
    /// In the connection string that this setting holds.
    String {
        setting: String,
        text: &'a str,
    },
    TokenSource(Group<'a>),
}

fn find<'a>(settings: &'a Settings, connection: &str) -> Option<Described<'a>> {
    [format!("AzureWebJobs{connection}"), connection.to_owned()]
        .into_iter()
        .find_map(|name| {
            let string = [name.clone(), format!("ConnectionStrings__{name}")]
                .into_iter()
                .find_map(|setting| {
                    Some(Described::String {
                        text: settings.get(&setting)?,
                        setting,
                    })
                });
            string.or_else(|| Group::find(settings, name).map(Described::TokenSource))
        })
}

pub(super) fn resolve(
    settings: &Settings,
    connection: &str,
    network: &Network,
) -> Result<Account, ConfigError> {
    let (endpoints, credential) = match find(settings, connection) {
        Some(Described::String { setting, text }) => {
            settings.require_resolved(&setting)?;
            let error =
                |problem| ConfigError::new(format!("the setting {setting}"), problem, COPY_AGAIN);
            ConnectionString::parse(text)
                .and_then(|string| string.account())
                .map_err(error)?
        }
        Some(Described::TokenSource(group)) => {
            (group.endpoints()?, Credential::Token(group.identities()?))
        }
        None => {
            let fix = format!(
                "{}; for an identity, set {connection}__accountName instead",
                settings.how_to_add(connection)
            );
            return Err(ConfigError::new(
                connection,
                "there is no app setting of this name",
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

pub(super) fn unsupported_credential(settings: &Settings, connection: &str) -> Option<ConfigError> {
    match find(settings, connection)? {
        Described::TokenSource(group) => group.unsupported(),
        Described::String { .. } => None,
    }
}

/// The parts of a connection string, by their names in lower case. No error repeats a value.
struct ConnectionString<'a>(BTreeMap<String, &'a str>);

impl<'a> ConnectionString<'a> {
    fn parse(text: &'a str) -> Result<Self, String> {
        let parts = text
            .split(';')
            .filter(|part| !part.trim().is_empty())
            .map(|part| {
                let (name, value) = part
                    .split_once('=')
                    .ok_or("a part of the connection string is not Name=value")?;
                Ok((name.trim().to_ascii_lowercase(), value.trim()))
            });
        parts.collect::<Result<_, String>>().map(Self)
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
        // An emulator's account must not be looked for in the cloud.
        let derive = !is_local(&queue);
        let (blob, table) = (
            self.endpoint(Service::Blob, derive)?,
            self.endpoint(Service::Table, derive)?,
        );
        Ok((Endpoints { queue, blob, table }, credential))
    }

    fn credential(&self) -> Result<Credential, String> {
        match (
            self.get("SharedAccessSignature"),
            self.get("AccountName"),
            self.get("AccountKey"),
        ) {
            (Some(signature), ..) => Ok(Credential::Sas(Secret::new(signature))),
            (None, Some(account), Some(key)) if BASE64_STANDARD.decode(key).is_ok() => {
                Ok(Credential::Key {
                    account: account.to_owned(),
                    key: Secret::new(key),
                })
            }
            (None, Some(_), Some(_)) => Err("its AccountKey is not base64".into()),
            _ => Err("it needs AccountName and AccountKey, or SharedAccessSignature".into()),
        }
    }

    fn endpoint(&self, service: Service, derive: bool) -> Result<Option<Url>, String> {
        let name = format!("{}Endpoint", service.title());
        if let Some(given) = self.get(&name) {
            return endpoint(given)
                .map(Some)
                .ok_or_else(|| format!("its {name} is not an http or https URL"));
        }
        let Some(account) = self.get("AccountName").filter(|_| derive) else {
            return Ok(None);
        };
        let protocol = self.get("DefaultEndpointsProtocol").unwrap_or("https");
        let suffix = self.get("EndpointSuffix").unwrap_or(PUBLIC_SUFFIX);
        let derived = endpoint(&format!(
            "{protocol}://{account}.{}.{suffix}",
            service.label()
        ));
        derived.map(Some).ok_or_else(|| {
            "its DefaultEndpointsProtocol, AccountName and EndpointSuffix make no URL".into()
        })
    }

    fn emulator(&self) -> Result<(Endpoints, Credential), String> {
        let base = self
            .get("DevelopmentStorageProxyUri")
            .unwrap_or("http://127.0.0.1");
        let at = |service, port| -> Result<Url, String> {
            if let Some(given) = self.endpoint(service, false)? {
                return Ok(given);
            }
            let mut url = endpoint(base)
                .ok_or("its DevelopmentStorageProxyUri is not an http or https URL")?;
            let _ = url.set_port(Some(port));
            url.set_path("devstoreaccount1");
            Ok(url)
        };
        let endpoints = Endpoints {
            blob: Some(at(Service::Blob, 10_000)?),
            queue: at(Service::Queue, 10_001)?,
            table: Some(at(Service::Table, 10_002)?),
        };
        Ok((endpoints, Credential::emulator()))
    }
}

/// A service's address, without any query or final slash.
pub(super) fn endpoint(text: &str) -> Option<Url> {
    let mut url = parse_url(text)?;
    url.set_query(None);
    url.path_segments_mut().ok()?.pop_if_empty();
    Some(url)
}
