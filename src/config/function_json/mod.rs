//! Reads a function.json file.

pub(super) mod bindings;
pub(super) mod route;

use crate::config::function_json::route::RouteTemplate;
use crate::config::reader::Reader;
use crate::config::reader::values::{flag, text};
use crate::config::source::document::Node;
use crate::config::{ConfigErrors, HostOptions, OtherBinding};
use crate::storage::QueueName;

pub(super) struct Definition {
    pub(super) binding: TriggerBinding,
    pub(super) trigger: Trigger,
    pub(super) other_bindings: Vec<OtherBinding>,
    pub(super) disabled: bool,
    pub(super) has_retry_block: bool,
}

pub(super) enum Trigger {
    Queue {
        queue: QueueName,
        connection: String,
    },
    /// It has the binding, which is read only if requeue serves the function.
    ServiceBus(Node),
    Other(Option<HttpTrigger>),
}

/// How the host passes a trigger's payload to the handler.
#[derive(Clone, Debug)]
pub(crate) struct TriggerBinding {
    /// The binding's name, which is its key in an invocation's `Data`.
    pub(crate) name: String,
    /// Whether `dataType` is `binary`. Anything else is string mode.
    pub(crate) binary: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct HttpTrigger {
    pub(crate) route: RouteTemplate,
    pub(crate) anonymous: bool,
    /// The name of the HTTP output binding. Without one, the client never receives the response.
    pub(crate) output: Option<String>,
    /// Whether the host may forward requests directly, instead of wrapping them in an invocation.
    pub(crate) forwarded: bool,
}

impl HttpTrigger {
    /// Returns whether requests may arrive wrapped in an invocation. A trigger without an output
    /// binding is served both ways.
    pub(crate) fn is_wrapped(&self) -> bool {
        !self.forwarded || self.output.is_none()
    }
}

impl Definition {
    pub(super) fn read(
        reader: &mut Reader<'_>,
        name: &str,
        root: &Node,
        host: &HostOptions,
    ) -> Option<Self> {
        let disabled = is_disabled(reader, name, root, host);
        if disabled {
            // The host ignores a disabled function's settings, so discard any errors in them.
            let mut scratch_reader = Reader::new(reader.settings, ConfigErrors::default());
            return Self::read_bindings(&mut scratch_reader, name, root, host, disabled);
        }
        Self::read_bindings(reader, name, root, host, disabled)
    }

    fn read_bindings(
        reader: &mut Reader<'_>,
        name: &str,
        root: &Node,
        host: &HostOptions,
        disabled: bool,
    ) -> Option<Self> {
        let bindings = reader.required(
            root,
            "bindings",
            "add a list of bindings with the function's trigger",
        );
        let bindings = reader.list(bindings)?;
        let Some(trigger) = bindings
            .iter()
            .find(|binding| enum_value(binding, "type").ends_with("trigger"))
        else {
            return reader.reject(root.error(
                "the function has no trigger binding",
                r#"add one, such as {"type": "queueTrigger", …}"#,
            ));
        };
        let binding_name = reader.required(trigger, "name", r#"add "name": "message""#);
        let binding = TriggerBinding {
            name: reader.value(binding_name, text)?,
            binary: enum_value(trigger, "dataType") == "binary",
        };
        let trigger = match enum_value(trigger, "type").as_str() {
            "queuetrigger" => {
                let queue =
                    reader.required(trigger, "queueName", "add the name of the queue to read");
                let connection = reader
                    .secret(trigger.get("connection"), connection_name)
                    .filter(|name| !name.is_empty());
                let connection = connection.unwrap_or_else(|| "AzureWebJobsStorage".to_owned());
                Trigger::Queue {
                    queue: reader.value(queue, str::parse)?,
                    connection,
                }
            }
            "httptrigger" => {
                let output = bindings
                    .iter()
                    .find(|binding| enum_value(binding, "type") == "http");
                let template = reader
                    .value(trigger.get("route"), text)
                    .unwrap_or_else(|| name.to_owned());
                let methods = reader
                    .values(trigger.get("methods"), text)
                    .unwrap_or_default();
                Trigger::Other(Some(HttpTrigger {
                    route: RouteTemplate::new(&host.route_prefix, &template, methods),
                    anonymous: enum_value(trigger, "authLevel") == "anonymous",
                    output: output.map(|output| {
                        reader
                            .value(output.get("name"), text)
                            .unwrap_or_else(|| "$return".to_owned())
                    }),
                    // The host wraps the requests of a function that has any other binding.
                    forwarded: host.forwards_http
                        && bindings.len() == 1 + usize::from(output.is_some()),
                }))
            }
            "servicebustrigger" => Trigger::ServiceBus((*trigger).clone()),
            _ => Trigger::Other(None),
        };
        let is_http = matches!(trigger, Trigger::Other(Some(_)));
        let others = bindings.iter().filter(|binding| {
            let kind = enum_value(binding, "type");
            let is_http_response = is_http && kind == "http";
            !kind.ends_with("trigger") && !is_http_response
        });
        let other_bindings = others
            .map(|binding| OtherBinding::read(binding, reader.settings))
            .collect();
        Some(Self {
            binding,
            trigger,
            other_bindings,
            disabled,
            has_retry_block: root.get("retry").is_some(),
        })
    }
}

/// Returns the value of an enum-like key in lowercase, or an empty string if the key is missing.
pub(super) fn enum_value(binding: &Node, key: &str) -> String {
    binding
        .get(key)
        .and_then(Node::text)
        .unwrap_or_default()
        .trim()
        .to_ascii_lowercase()
}

pub(super) fn connection_name(name: &str) -> Result<String, &'static str> {
    if name.contains('=') {
        Err("the name of an app setting, and put the connection string in that setting")
    } else {
        text(name)
    }
}

fn is_disabled(reader: &Reader<'_>, name: &str, root: &Node, host: &HostOptions) -> bool {
    let is_true = |text: &str| flag(text.trim()) == Ok(true);
    let is_set = |setting: &str| reader.settings.get(setting).is_some_and(is_true);
    let disabled_by_setting = is_set(&format!("AzureWebJobs.{name}.Disabled"))
        || is_set(&format!("AzureWebJobs_{name}_Disabled"));
    let disabled_in_file = root
        .get("disabled")
        .and_then(Node::text)
        .is_some_and(|value| is_true(value) || is_set(value));
    let is_allowed = host
        .allowed_functions
        .as_ref()
        .is_none_or(|names| names.iter().any(|listed| listed.eq_ignore_ascii_case(name)));
    disabled_by_setting || disabled_in_file || !is_allowed
}
