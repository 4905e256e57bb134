//! A function app's configuration: host.json, each function.json, and the app settings.
//!
//! [`source`] parses the files into a tree of nodes. [`host_json`], [`function_json`] and
//! [`connection`] convert the nodes and settings into typed values, and a [`reader`] collects every
//! [`ConfigError`] in the nodes.
//!
//! An error here is about what is written: an unknown key, an invalid value, or keys that exclude or
//! require each other within a step or a trigger. [`crate::check`] judges whether the app can work.

pub(crate) mod connection;
mod error;
mod function_json;
mod host_json;
mod reader;
mod service_bus;
mod source;
mod steps;
mod telemetry;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context, bail};

pub(crate) use self::connection::account_from_environment;
use self::connection::network;
pub(crate) use self::error::{ConfigError, ConfigErrors};
pub(crate) use self::function_json::bindings::OtherBinding;
pub(crate) use self::function_json::route::RouteTemplate;
use self::function_json::{Definition, Trigger};
pub(crate) use self::function_json::{HttpTrigger, TriggerBinding};
pub(crate) use self::host_json::launch::{EXECUTABLE_OVERRIDE, HostFile};
pub(crate) use self::host_json::options::{HostOptions, TelemetryMode};
use self::host_json::requeue::Section;
use self::reader::Reader;
pub(crate) use self::reader::foreign_syntax;
pub(crate) use self::service_bus::{Mode, ServiceBusFunction, TRIGGER_ROLE};
pub(crate) use self::source::document::Node;
use self::source::files::Documents;
pub(crate) use self::source::files::{Files, LOCAL_SETTINGS, has_crate};
pub(crate) use self::source::settings::{Settings, is_deployed};
pub(crate) use self::steps::WrittenCommand;
use crate::engine::{Intake, OutputBinding};
use crate::messages::FunctionQueues;
use crate::net::Network;
use crate::policy::Policy;
use crate::storage::azure::Account;
use crate::telemetry::TelemetryOptions;

/// The function that serves the poison routes.
pub(crate) const POISON_REPLAY: &str = "PoisonReplay";

/// The function that keeps the messages that the host moved to the poison queue from expiring.
pub(crate) const POISON_SWEEP: &str = "PoisonSweep";

pub(crate) struct Config {
    pub(crate) host: HostOptions,
    pub(crate) host_file: HostFile,
    pub(crate) queue_functions: Vec<QueueFunction>,
    pub(crate) other_functions: Vec<OtherFunction>,
    /// Every function's folder, whether or not it could be read.
    pub(crate) folders: Vec<String>,
    /// The app settings that the files reference as `%NAME%`.
    pub(crate) named_settings: BTreeSet<String>,
    pub(crate) settings: Settings,
    /// The app's folder.
    pub(crate) root: PathBuf,
    pub(crate) network: Network,
}

/// A function with a queue trigger.
#[derive(Clone)]
pub(crate) struct QueueFunction {
    pub(crate) name: String,
    pub(crate) binding: TriggerBinding,
    pub(crate) other_bindings: Vec<OtherBinding>,
    pub(crate) connection: String,
    pub(crate) disabled: bool,
    /// Whether its function.json configures the host's own `retry` policy.
    pub(crate) has_retry_block: bool,
    pub(crate) queues: FunctionQueues,
    pub(crate) policy: Policy,
    pub(crate) intake: Intake,
    /// Its keys in host.json, merged with the defaults.
    pub(crate) keys: Node,
}

impl QueueFunction {
    /// Returns the `http` key. It is resolved on demand, so that only commands that run the step need
    /// its app settings.
    pub(crate) fn http(&self) -> Option<&Node> {
        self.keys.get("http").filter(|it| it.is_object())
    }

    /// Returns the `process` key, which is resolved in the same way. No function has both.
    pub(crate) fn process(&self) -> Option<&Node> {
        self.keys.get("process").filter(|it| it.is_object())
    }

    /// Returns whether host.json gives the function a step.
    pub(crate) fn has_configured_step(&self) -> bool {
        self.http().is_some() || self.process().is_some()
    }

    /// Returns the output bindings that the function's step can write to.
    pub(crate) fn output_bindings(&self) -> impl Iterator<Item = OutputBinding> {
        self.other_bindings.iter().filter_map(|binding| {
            Some(OutputBinding {
                name: binding.name.clone(),
                kind: binding.output_kind()?,
            })
        })
    }
}

/// A function with any other trigger.
pub(crate) struct OtherFunction {
    pub(crate) name: String,
    pub(crate) binding: TriggerBinding,
    pub(crate) other_bindings: Vec<OtherBinding>,
    pub(crate) disabled: bool,
    pub(crate) has_retry_block: bool,
    pub(crate) http: Option<HttpTrigger>,
    pub(crate) is_service_bus: bool,
    /// It is set if the function is enabled, and has `retryVia` or `parkIn`.
    pub(crate) service_bus: Option<ServiceBusFunction>,
    /// The queue function that receives this function's payloads.
    pub(crate) forward_to: Option<String>,
}

impl OtherFunction {
    /// Returns whether requeue serves this function itself.
    pub(crate) fn is_ours(&self) -> bool {
        self.forward_to.is_some()
            || self.service_bus.is_some()
            || self.is_poison_replay()
            || self.is_poison_sweep()
    }

    pub(crate) fn runs_step(&self) -> bool {
        let service_bus = self.service_bus.as_ref();
        service_bus.is_some_and(|it| it.handover.mode == Mode::RetryVia)
    }

    pub(crate) fn is_poison_replay(&self) -> bool {
        self.name.eq_ignore_ascii_case(POISON_REPLAY) && self.http.is_some()
    }

    pub(crate) fn is_poison_sweep(&self) -> bool {
        self.name.eq_ignore_ascii_case(POISON_SWEEP) && self.http.is_none()
    }
}

impl Config {
    /// Reads as much of the configuration as possible, using the default for each invalid value.
    ///
    /// It fails if a file cannot be parsed, because any other error could be a consequence of that.
    pub(crate) fn read(
        files: &Files,
        mut settings: Settings,
    ) -> Result<(Self, ConfigErrors), ConfigErrors> {
        let Documents {
            host: mut root,
            local_settings,
            functions,
        } = files.parse()?;
        if let Some(local) = &local_settings {
            settings.add_local(local)?;
        }
        // Read this before applying overrides, because an override on this machine does not affect
        // what the host runs in Azure.
        let host_file = HostFile::read(&root, files.has_own_extensions());
        settings.apply_host_overrides(&mut root);

        let mut reader = Reader::new(&settings, ConfigErrors::default());
        let host = HostOptions::read(&mut reader, &root);
        let folders: Vec<String> = functions.keys().cloned().collect();
        let section = Section::read(&mut reader, &root, &folders);
        let mut queue_functions = Vec::new();
        let mut other_functions = Vec::new();
        for (name, file) in &functions {
            let Some(definition) = Definition::read(&mut reader, name, file, &host) else {
                continue;
            };
            let (http, service_bus_trigger) = match definition.trigger {
                Trigger::Queue { queue, connection } => {
                    let options = section.queue_function(&mut reader, name, queue);
                    queue_functions.push(QueueFunction {
                        name: name.clone(),
                        binding: definition.binding,
                        other_bindings: definition.other_bindings,
                        connection,
                        disabled: definition.disabled,
                        has_retry_block: definition.has_retry_block,
                        queues: options.queues,
                        policy: options.policy,
                        intake: options.intake,
                        keys: options.keys,
                    });
                    continue;
                }
                Trigger::ServiceBus(trigger) => (None, Some(trigger)),
                Trigger::Other(http) => (http, None),
            };
            let is_service_bus = service_bus_trigger.is_some();
            let (forward_to, handover) = section.other_function(&mut reader, name, is_service_bus);
            let service_bus = (handover.zip(service_bus_trigger))
                .filter(|_| !definition.disabled)
                .map(|(handover, trigger)| {
                    ServiceBusFunction::read(&mut reader, name, handover, &trigger, &root)
                });
            other_functions.push(OtherFunction {
                name: name.clone(),
                binding: definition.binding,
                other_bindings: definition.other_bindings,
                disabled: definition.disabled,
                has_retry_block: definition.has_retry_block,
                http,
                is_service_bus,
                service_bus,
                forward_to,
            });
        }
        for function in &mut queue_functions {
            service_bus::adapt_intake(function, &other_functions);
        }
        let (errors, named_settings) = reader.finish();
        let network = network::read(&settings, files.root.as_deref());
        let config = Self {
            host,
            host_file,
            queue_functions,
            other_functions,
            folders,
            named_settings,
            settings,
            root: files.root.clone().unwrap_or_default(),
            network,
        };
        Ok((config, errors))
    }

    /// Returns whether the function has a folder, but its function.json is invalid.
    pub(crate) fn is_invalid_function(&self, name: &str) -> bool {
        self.folders
            .iter()
            .any(|folder| folder.eq_ignore_ascii_case(name))
            && self.queue_function(name).is_none()
            && self.other_function(name).is_none()
    }

    /// Returns the function in this app whose poison queue `function` reads, if there is one.
    pub(crate) fn poison_owner(&self, function: &QueueFunction) -> Option<&QueueFunction> {
        let mut same_connection = self
            .queue_functions
            .iter()
            .filter(|it| it.connection.eq_ignore_ascii_case(&function.connection));
        same_connection.find(|owner| owner.queues.all_poison().contains(&function.queues.source))
    }

    pub(crate) fn queue_function(&self, name: &str) -> Option<&QueueFunction> {
        self.queue_functions
            .iter()
            .find(|function| function.name.eq_ignore_ascii_case(name))
    }

    /// Returns the queue function called `name`, or the app's only one if `name` is `None`.
    pub(crate) fn choose(&self, name: Option<&str>) -> anyhow::Result<&QueueFunction> {
        let names = self.queue_function_names();
        match (name, self.queue_functions.as_slice()) {
            (Some(name), _) => self.queue_function(name).with_context(|| {
                match self.target_of(name) {
                    Some(target) => format!(
                        "`{name}` has a Service Bus trigger, and its messages belong to the queue \
                     function {target}; use that name"
                    ),
                    None => format!("there is no queue function `{name}`; use one of: {names}"),
                }
            }),
            (None, [only]) => Ok(only),
            (None, []) => {
                bail!(
                    "the app has no queue function; add a folder whose function.json has a \
                     queueTrigger"
                )
            }
            (None, _) => {
                bail!("the app has several queue functions; choose with --function: {names}")
            }
        }
    }

    pub(crate) fn other_function(&self, name: &str) -> Option<&OtherFunction> {
        self.other_functions
            .iter()
            .find(|function| function.name.eq_ignore_ascii_case(name))
    }

    /// Returns the enabled functions that have `retryVia` or `parkIn`.
    pub(crate) fn service_bus_functions(
        &self,
    ) -> impl Iterator<Item = (&OtherFunction, &ServiceBusFunction)> {
        let functions = self.other_functions.iter();
        functions.filter_map(|function| Some((function, function.service_bus.as_ref()?)))
    }

    /// Returns the queue function in the `retryVia` or `parkIn` of the function `name`.
    pub(crate) fn target_of(&self, name: &str) -> Option<&str> {
        let service_bus = self.other_function(name)?.service_bus.as_ref()?;
        Some(&service_bus.handover.target)
    }

    /// Returns the `connection` of each queue function and each Service Bus function.
    pub(crate) fn connections(&self) -> impl Iterator<Item = &str> {
        let queues = self.queue_functions.iter().map(|it| &it.connection);
        let service_bus = self.service_bus_functions().map(|(_, it)| &it.connection);
        queues.chain(service_bus).map(String::as_str)
    }

    pub(crate) fn enabled(&self) -> impl Iterator<Item = &QueueFunction> {
        self.queue_functions
            .iter()
            .filter(|function| !function.disabled)
    }

    pub(crate) fn enabled_others(&self) -> impl Iterator<Item = &OtherFunction> {
        self.other_functions.iter().filter(|it| !it.disabled)
    }

    /// Returns the queue functions' names as a list for an error message.
    pub(crate) fn queue_function_names(&self) -> String {
        error::list(self.queue_functions.iter().map(|function| &function.name))
    }

    /// Resolves a function's `connection` to a storage account.
    pub(crate) fn account(&self, function: &QueueFunction) -> Result<Account, ConfigError> {
        connection::resolve(&self.settings, &function.connection, &self.network)
            .map_err(|error| error.within(format!("{}/function.json: connection", function.name)))
    }

    /// Returns where to export telemetry to, if anywhere, and what is wrong with the settings.
    pub(crate) fn telemetry(&self) -> (Option<TelemetryOptions>, ConfigErrors) {
        let mut errors = ConfigErrors::default();
        let options = (self.host.telemetry_mode == TelemetryMode::OpenTelemetry)
            .then(|| telemetry::read(&self.settings, &self.network, &mut errors));
        (options.flatten(), errors)
    }
}
