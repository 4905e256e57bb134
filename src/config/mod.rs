//! A function app's configuration: host.json, each function.json, and the app settings.
//!
//! [`source`] parses the files into a tree of nodes. A [`reader`] turns nodes into typed values, as
//! [`host_json`], [`function_json`] and [`connection`] direct, and collects every [`ConfigError`] on
//! the way. [`validate`] then checks the functions against each other.

mod connection;
mod error;
mod function_json;
mod host_json;
mod reader;
mod source;
#[cfg(test)]
mod tests;
mod validate;

use std::collections::BTreeSet;

use anyhow::{Context, bail};

use self::connection::network;
pub(crate) use self::error::{ConfigError, ConfigErrors};
pub(crate) use self::function_json::bindings::OtherBinding;
pub(crate) use self::function_json::route::RouteTemplate;
use self::function_json::{Definition, Trigger};
pub(crate) use self::function_json::{HttpTrigger, TriggerBinding};
use self::host_json::http_step;
pub(crate) use self::host_json::launch::HostFile;
pub(crate) use self::host_json::options::HostOptions;
use self::host_json::requeue::Section;
use self::reader::Reader;
use self::source::document::Node;
use self::source::files::Documents;
pub(crate) use self::source::files::{Files, LOCAL_SETTINGS};
pub(crate) use self::source::settings::Settings;
use self::validate::topology;
use crate::engine::EngineOptions;
use crate::policy::Policy;
use crate::step::http::HttpTarget;
use crate::storage::azure::Account;
use crate::store::FunctionQueues;
use crate::util::net::Network;

/// The function that serves the poison routes.
pub(crate) const POISON_REPLAY: &str = "PoisonReplay";

/// The function that rescues what the host has poisoned.
pub(crate) const POISON_SWEEP: &str = "PoisonSweep";

pub(crate) struct Config {
    pub(crate) host: HostOptions,
    pub(crate) host_file: HostFile,
    pub(crate) queue_functions: Vec<QueueFunction>,
    pub(crate) other_functions: Vec<OtherFunction>,
    /// Every function's folder, whether or not it could be read.
    pub(crate) folders: Vec<String>,
    /// The app settings that the files name as `%NAME%`.
    pub(crate) named_settings: BTreeSet<String>,
    pub(crate) settings: Settings,
    network: Network,
}

/// A function with a queue trigger.
#[derive(Clone)]
pub(crate) struct QueueFunction {
    pub(crate) name: String,
    pub(crate) binding: TriggerBinding,
    pub(crate) other_bindings: Vec<OtherBinding>,
    pub(crate) connection: String,
    pub(crate) disabled: bool,
    /// Whether its function.json asks for the host's own `retry`.
    pub(crate) has_retry_block: bool,
    pub(crate) queues: FunctionQueues,
    pub(crate) policy: Policy,
    /// Left unread, so that only commands which run the step need its settings.
    http: Option<Node>,
}

impl QueueFunction {
    pub(crate) fn has_http_step(&self) -> bool {
        self.http.is_some()
    }
}

/// A function with any other trigger.
pub(crate) struct OtherFunction {
    pub(crate) name: String,
    pub(crate) binding: TriggerBinding,
    pub(crate) other_bindings: Vec<OtherBinding>,
    pub(crate) disabled: bool,
    pub(crate) http: Option<HttpTrigger>,
    /// The queue function that gets this one's payloads.
    pub(crate) forward_to: Option<String>,
}

impl OtherFunction {
    /// Whether requeue serves it.
    pub(crate) fn is_ours(&self) -> bool {
        self.forward_to.is_some() || self.is_poison_replay() || self.is_poison_sweep()
    }

    pub(crate) fn is_poison_replay(&self) -> bool {
        self.name.eq_ignore_ascii_case(POISON_REPLAY) && self.http.is_some()
    }

    pub(crate) fn is_poison_sweep(&self) -> bool {
        self.name.eq_ignore_ascii_case(POISON_SWEEP) && self.http.is_none()
    }
}

impl Config {
    /// Reads the configuration, or says everything that is wrong with it.
    pub(crate) fn load(files: &Files, environment: Settings) -> Result<Self, ConfigErrors> {
        let (config, errors) = Self::read(files, environment)?;
        errors.into_result(config)
    }

    /// Reads as much as can be read. A value that is at fault takes its default.
    ///
    /// It fails if a file cannot be parsed, because any further fault could be a mere result of that.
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
        // As the file has it: an override on this machine says nothing of what the host in Azure runs.
        let host_file = HostFile::read(&root, files.has_own_extensions());
        settings.override_keys(&mut root);

        let mut reader = Reader::new(&settings, ConfigErrors::default());
        let host = HostOptions::read(&mut reader, &root);
        let folders: Vec<String> = functions.keys().cloned().collect();
        let section = Section::read(&mut reader, &root, &folders);
        let (mut queue_functions, mut other_functions) = (Vec::new(), Vec::new());
        for (name, file) in &functions {
            let Some(definition) = Definition::read(&mut reader, name, file, &host) else {
                continue;
            };
            match definition.trigger {
                Trigger::Queue { queue, connection } => {
                    let options = section.queue_function(&mut reader, name, queue, &host);
                    queue_functions.push(QueueFunction {
                        name: name.clone(),
                        binding: definition.binding,
                        other_bindings: definition.other_bindings,
                        connection,
                        disabled: definition.disabled,
                        has_retry_block: definition.has_retry_block,
                        queues: options.queues,
                        policy: options.policy,
                        http: options.http,
                    });
                }
                Trigger::Other(http) => other_functions.push(OtherFunction {
                    name: name.clone(),
                    binding: definition.binding,
                    other_bindings: definition.other_bindings,
                    disabled: definition.disabled,
                    http,
                    forward_to: section.forward_to(&mut reader, name),
                }),
            }
        }
        let (mut errors, named_settings) = reader.finish();
        let network = network::read(&settings, files.root.as_deref());
        let config = Self {
            host,
            host_file,
            queue_functions,
            other_functions,
            folders,
            named_settings,
            settings,
            network,
        };
        topology::check(&config, &mut errors);
        Ok((config, errors))
    }

    /// Whether the function has a folder, and a function.json that could not be understood.
    pub(crate) fn is_unread(&self, name: &str) -> bool {
        self.folders
            .iter()
            .any(|folder| folder.eq_ignore_ascii_case(name))
            && self.queue_function(name).is_none()
            && self.other_function(name).is_none()
    }

    /// The function of this app whose poison queue `function` reads.
    pub(crate) fn poison_owner(&self, function: &QueueFunction) -> Option<&QueueFunction> {
        let mut neighbours = self
            .queue_functions
            .iter()
            .filter(|it| it.connection.eq_ignore_ascii_case(&function.connection));
        neighbours.find(|owner| owner.queues.all_poison().contains(&function.queues.source))
    }

    pub(crate) fn queue_function(&self, name: &str) -> Option<&QueueFunction> {
        self.queue_functions
            .iter()
            .find(|function| function.name.eq_ignore_ascii_case(name))
    }

    /// The queue function that a user has named, or else the only one.
    pub(crate) fn choose(&self, name: Option<&str>) -> anyhow::Result<&QueueFunction> {
        let names = self.queue_function_names();
        match (name, self.queue_functions.as_slice()) {
            (Some(name), _) => self.queue_function(name).with_context(|| {
                format!("there is no queue function `{name}`; there are: {names}")
            }),
            (None, [only]) => Ok(only),
            (None, []) => {
                bail!(
                    "the app has no queue function; add a folder whose function.json has a queueTrigger"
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

    pub(crate) fn enabled(&self) -> impl Iterator<Item = &QueueFunction> {
        self.queue_functions
            .iter()
            .filter(|function| !function.disabled)
    }

    /// The queue functions' names, for an error that lists them.
    pub(crate) fn queue_function_names(&self) -> String {
        error::list(self.queue_functions.iter().map(|function| &function.name))
    }

    pub(crate) fn engine_options(&self, function: &QueueFunction) -> EngineOptions {
        EngineOptions {
            function: function.name.clone(),
            policy: function.policy.clone(),
            max_dequeue_count: self.host.max_dequeue_count,
            function_timeout: self.host.function_timeout,
        }
    }

    /// The account that a function's `connection` names.
    pub(crate) fn account(&self, function: &QueueFunction) -> Result<Account, ConfigError> {
        connection::resolve(&self.settings, &function.connection, &self.network)
            .map_err(|error| error.within(format!("{}/function.json: connection", function.name)))
    }

    /// The HTTP step's target, with its app settings looked up. `None` if there is no `http`.
    pub(crate) fn http_target(
        &self,
        function: &QueueFunction,
    ) -> Result<Option<HttpTarget>, ConfigErrors> {
        let mut reader = Reader::new(&self.settings, ConfigErrors::default());
        let target = function
            .http
            .as_ref()
            .and_then(|node| http_step::read(&mut reader, node, self.network.clone()));
        reader.finish().0.into_result(target)
    }

    /// The empty settings that the HTTP step would send in place of a token or a key.
    pub(crate) fn empty_credentials(&self, function: &QueueFunction) -> Vec<ConfigError> {
        match (&function.http, self.http_target(function)) {
            (Some(node), Ok(Some(target))) => {
                http_step::empty_credentials(&self.settings, node, &target)
            }
            _ => Vec::new(),
        }
    }

    /// A credential that the host would use for the function's connection, and requeue cannot.
    pub(crate) fn unsupported_credential(&self, function: &QueueFunction) -> Option<ConfigError> {
        connection::unsupported_credential(&self.settings, &function.connection)
    }

    /// The certificate and proxy settings that cannot be used.
    pub(crate) fn network_errors(&self) -> Vec<ConfigError> {
        network::errors(&self.settings, &self.network)
    }
}
