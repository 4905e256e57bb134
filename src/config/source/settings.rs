//! App settings, which come from the environment and, with lower priority, local.settings.json.

use std::collections::BTreeMap;

use crate::config::source::document::{Node, Value};
use crate::config::{ConfigError, LOCAL_SETTINGS};
use crate::redact::{Secrets, is_credential_name};

const OVERRIDE_PREFIX: &str = "azurefunctionsjobhost__";

#[derive(Clone, Default)]
pub(crate) struct Settings {
    /// Each setting's original name and its value, keyed by normalized name.
    values: BTreeMap<String, (String, String)>,
    /// Whether local.settings.json is encrypted, so that only `func` can read it.
    pub(crate) encrypted: bool,
    /// The names in local.settings.json.
    pub(crate) local_names: Vec<String>,
    ignores_overrides: bool,
}

/// Normalizes a setting's name. Names are case-insensitive, and `:` is equivalent to `__`.
fn normalize(name: &str) -> String {
    name.to_ascii_lowercase().replace(':', "__")
}

/// Returns whether a deployment has to provide a setting. Azure provides the others, or they only
/// mean something on this machine.
pub(crate) fn is_deployed(name: &str) -> bool {
    const PREFIXES: [&str; 5] = [
        OVERRIDE_PREFIX,
        "azurewebjobs.",
        "azurewebjobsstorage",
        "functions_",
        "website_",
    ];

    let name = normalize(name);
    name != "home" && !PREFIXES.iter().any(|it| name.starts_with(it))
}

/// Returns the name of the service if `text` contains a Key Vault or App Configuration reference.
pub(crate) fn unresolved_reference(text: &str) -> Option<&'static str> {
    let text = text.to_ascii_lowercase();
    if text.contains("@microsoft.keyvault(") {
        Some("Key Vault")
    } else if text.contains("@microsoft.appconfiguration(") {
        Some("App Configuration")
    } else {
        None
    }
}

impl Settings {
    pub(crate) fn from_environment() -> Self {
        std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .collect()
    }

    /// Keeps the settings from overriding host.json, which is then read as Azure will read it.
    pub(crate) fn without_host_overrides(mut self) -> Self {
        self.ignores_overrides = true;
        self
    }

    /// Returns a setting's value, unless it is missing or empty.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.get_even_if_empty(name)
            .filter(|value| !value.trim().is_empty())
    }

    pub(crate) fn get_even_if_empty(&self, name: &str) -> Option<&str> {
        self.values
            .get(&normalize(name))
            .map(|(_, value)| value.as_str())
    }

    /// Returns each setting's name, as it is written, and its value.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &(String, String)> {
        self.values.values()
    }

    /// Rejects a setting that contains a reference that Azure should have replaced with its value.
    pub(crate) fn require_resolved(&self, name: &str) -> Result<(), ConfigError> {
        match self.get(name).and_then(unresolved_reference) {
            Some(service) => Err(ConfigError::new(
                format!("the setting {name}"),
                format!(
                    "it contains an unresolved {service} reference, which Azure passes \
                     unchanged when it cannot resolve it"
                ),
                format!(
                    "check the reference, and that the app's identity can read from {service} \
                     and is allowed through its firewall; outside Azure, set the value directly"
                ),
            )),
            None => Ok(()),
        }
    }

    /// Returns the name and error of each setting that [`Self::require_resolved`] would reject.
    pub(crate) fn unresolved(&self) -> impl Iterator<Item = (&str, ConfigError)> {
        self.values
            .values()
            .filter_map(|(name, _)| Some((name.as_str(), self.require_resolved(name).err()?)))
    }

    /// Returns the values that their names mark as secrets, also within a connection string.
    pub(crate) fn secrets(&self) -> Secrets {
        let mut secrets = Secrets::default();
        for (name, value) in self.values.values() {
            let parts = value.split(';').filter_map(|part| part.split_once('='));
            for (name, value) in parts.chain([(name.as_str(), value.as_str())]) {
                if is_credential_name(name.trim()) || name == "IDENTITY_HEADER" {
                    secrets.add_guess(value.trim());
                }
            }
        }
        secrets
    }

    /// Returns the suggested fix for a missing setting.
    pub(crate) fn how_to_add(&self, name: &str) -> String {
        if self.encrypted {
            format!(
                "set {name} in the environment, or run `func settings decrypt`, because \
                 {LOCAL_SETTINGS} is encrypted"
            )
        } else {
            format!("add {name} to the app settings, or under Values in {LOCAL_SETTINGS}")
        }
    }

    /// Adds the settings from local.settings.json that are not set in the environment.
    pub(crate) fn add_local(&mut self, file: &Node) -> Result<(), ConfigError> {
        self.encrypted = file
            .get("IsEncrypted")
            .and_then(Node::text)
            .is_some_and(|flag| flag.eq_ignore_ascii_case("true"));
        if self.encrypted {
            return Ok(());
        }
        for (section, prefix) in [("Values", ""), ("ConnectionStrings", "ConnectionStrings__")] {
            let Some(section) = file.get(section) else {
                continue;
            };
            if !section.is_object() {
                return Err(
                    section.error("this is not an object", r#"write it as {"NAME": "value"}"#)
                );
            }
            for (name, node) in section.entries() {
                // `func` can also write a connection string as an object that includes a provider
                // name.
                match &node.get("ConnectionString").unwrap_or(node).value {
                    Value::Text(value) | Value::Literal(value) => {
                        self.local_names.push(format!("{prefix}{name}"));
                        self.add(format!("{prefix}{name}"), value.clone());
                    }
                    Value::Null => {}
                    _ => {
                        return Err(node.error(
                            "a setting's value must be a string",
                            "join nested names with `__`, as in A__B",
                        ));
                    }
                }
            }
        }
        Ok(())
    }

    /// Applies each `AzureFunctionsJobHost__a__b` setting as an override of a host.json key.
    pub(crate) fn apply_host_overrides(&self, host: &mut Node) {
        for (key, (name, value)) in &self.values {
            if self.ignores_overrides || !key.starts_with(OVERRIDE_PREFIX) {
                continue;
            }
            let joined = name.replace(':', "__");
            let path: Vec<&str> = joined.split("__").skip(1).collect();
            // An empty value unsets the key, except that an empty route prefix is a valid value.
            let value = if value.is_empty() && !key.ends_with("routeprefix") {
                Value::Null
            } else {
                Value::Text(value.clone())
            };
            let location = format!(
                "the setting {name}, overriding host.json: {}",
                path.join(".")
            );
            host.set(&path, Node { value, location });
        }
    }

    fn add(&mut self, name: String, value: String) {
        self.values.entry(normalize(&name)).or_insert((name, value));
    }
}

impl<N: Into<String>, V: Into<String>> FromIterator<(N, V)> for Settings {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(pairs: I) -> Self {
        let mut settings = Self::default();
        for (name, value) in pairs {
            settings.add(name.into(), value.into());
        }
        settings
    }
}
