//! App settings: the environment, then local.settings.json.

use std::collections::BTreeMap;

use crate::config::source::document::{Node, Value};
use crate::config::{ConfigError, LOCAL_SETTINGS};

const OVERRIDE_PREFIX: &str = "azurefunctionsjobhost__";

#[derive(Clone, Default)]
pub(crate) struct Settings {
    /// Each setting's own name and its value, by the form of the name that is compared.
    values: BTreeMap<String, (String, String)>,
    /// Whether local.settings.json is encrypted, so that only `func` can read it.
    pub(crate) encrypted: bool,
}

/// Names match in any letter case, and `:` is the same as `__`.
fn compared(name: &str) -> String {
    name.to_ascii_lowercase().replace(':', "__")
}

/// The service that `text` refers to, if it holds a reference in place of a value.
pub(crate) fn unresolved_reference(text: &str) -> Option<&'static str> {
    let text = text.to_ascii_lowercase();
    [
        ("@microsoft.keyvault(", "Key Vault"),
        ("@microsoft.appconfiguration(", "App Configuration"),
    ]
    .into_iter()
    .find_map(|(start, service)| text.contains(start).then_some(service))
}

impl Settings {
    pub(crate) fn from_environment() -> Self {
        std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
            .collect()
    }

    /// A setting's value, unless it is empty.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.get_even_if_empty(name)
            .filter(|value| !value.trim().is_empty())
    }

    pub(crate) fn get_even_if_empty(&self, name: &str) -> Option<&str> {
        self.values
            .get(&compared(name))
            .map(|(_, value)| value.as_str())
    }

    /// Refuses a setting that Azure should have replaced with the value that it refers to.
    pub(crate) fn require_resolved(&self, name: &str) -> Result<(), ConfigError> {
        match self.get(name).and_then(unresolved_reference) {
            Some(service) => Err(ConfigError::new(
                format!("the setting {name}"),
                format!(
                    "it still holds its {service} reference, which is what Azure passes when it cannot resolve one"
                ),
                format!(
                    "check the reference, and that the app's identity can read from {service} and get through its firewall; \
                     outside Azure, set the value itself"
                ),
            )),
            None => Ok(()),
        }
    }

    /// Each setting that [`Self::require_resolved`] would refuse, with its name.
    pub(crate) fn unresolved(&self) -> impl Iterator<Item = (&str, ConfigError)> {
        self.values
            .values()
            .filter_map(|(name, _)| Some((name.as_str(), self.require_resolved(name).err()?)))
    }

    /// The mend for a setting that is missing.
    pub(crate) fn how_to_add(&self, name: &str) -> String {
        if self.encrypted {
            format!(
                "set {name} in the environment, or run `func settings decrypt`, as {LOCAL_SETTINGS} is encrypted"
            )
        } else {
            format!("add {name} to the app settings, or under Values in {LOCAL_SETTINGS}")
        }
    }

    /// Adds what local.settings.json has and the environment lacks.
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
            if !matches!(section.value, Value::Object(_)) {
                return Err(
                    section.error("this is not an object", r#"write it as {"NAME": "value"}"#)
                );
            }
            for (name, node) in section.entries() {
                // `func` also writes a connection string as an object, beside its provider's name.
                match &node.get("ConnectionString").unwrap_or(node).value {
                    Value::Text(value) => self.add(format!("{prefix}{name}"), value.clone()),
                    Value::Null => {}
                    _ => {
                        return Err(node.error(
                            "a setting must be text",
                            "join nested names with `__`, as in A__B",
                        ));
                    }
                }
            }
        }
        Ok(())
    }

    /// Lays each `AzureFunctionsJobHost__a__b` setting over host.json.
    pub(crate) fn override_keys(&self, host: &mut Node) {
        for (_, (name, value)) in self
            .values
            .iter()
            .filter(|(key, _)| key.starts_with(OVERRIDE_PREFIX))
        {
            let joined = name.replace(':', "__");
            let path: Vec<&str> = joined.split("__").skip(1).collect();
            let value = if value.is_empty() && !joined.to_ascii_lowercase().ends_with("routeprefix")
            {
                Value::Null
            } else {
                Value::Text(value.clone())
            };
            host.set(
                &path,
                Node {
                    value,
                    location: format!("the setting {name}, over host.json: {}", path.join(".")),
                },
            );
        }
    }

    fn add(&mut self, name: String, value: String) {
        self.values.entry(compared(&name)).or_insert((name, value));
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
