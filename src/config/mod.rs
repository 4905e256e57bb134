//! A function app's configuration: host.json, each function.json, and the app settings.
//!
//! Files become a [`document`] tree, which a [`reader`] turns into the types here, collecting every
//! [`Fault`] on the way.

mod connection;
mod document;
mod fault;
mod files;
mod function;
mod host;
mod http;
mod identity;
mod reader;
mod route;
mod section;
mod settings;
#[cfg(test)]
mod tests;
mod topology;
mod values;

use std::collections::BTreeSet;

use anyhow::{Context, bail};

use self::document::Node;
pub(crate) use self::fault::{Fault, Faults};
pub(crate) use self::files::{Files, LOCAL_SETTINGS};
pub(crate) use self::function::{Binding, HttpTrigger};
use self::function::{Definition, Trigger};
pub(crate) use self::host::Host;
pub(crate) use self::http::HttpTarget;
use self::reader::Reader;
use self::section::Section;
pub(crate) use self::settings::Settings;
use crate::engine::Policy;
use crate::storage::azure::Account;
use crate::storage::{QueueName, TableName};

/// The function that serves the poison routes.
pub(crate) const POISON_REPLAY: &str = "PoisonReplay";

/// The function that rescues what the host has poisoned.
pub(crate) const POISON_SWEEP: &str = "PoisonSweep";

pub(crate) struct Config {
    pub(crate) host: Host,
    /// The handler's path in the app.
    pub(crate) executable: Option<String>,
    pub(crate) queue_functions: Vec<QueueFunction>,
    pub(crate) other_functions: Vec<OtherFunction>,
    /// Every function's folder, whether or not it could be read.
    pub(crate) folders: Vec<String>,
    /// The app settings that the files name as `%NAME%`.
    pub(crate) named_settings: BTreeSet<String>,
    pub(crate) settings: Settings,
}

/// A function with a queue trigger.
#[derive(Clone)]
pub(crate) struct QueueFunction {
    pub(crate) name: String,
    pub(crate) binding: Binding,
    pub(crate) connection: String,
    pub(crate) disabled: bool,
    /// Whether its function.json asks for the host's own `retry`.
    pub(crate) has_retry_block: bool,
    pub(crate) queues: Queues,
    pub(crate) policy: Policy,
    /// Left unread, so that only commands which run the step need its settings.
    http: Option<Node>,
}

/// Where a function's messages come from and go to, all in one account.
#[derive(Clone, Debug)]
pub(crate) struct Queues {
    pub(crate) source: QueueName,
    /// `None` if none is configured and the source's name is too long to derive one.
    pub(crate) poison: Option<QueueName>,
    pub(crate) store: PoisonStore,
    pub(crate) result: Option<QueueName>,
}

#[derive(Clone, Debug)]
pub(crate) enum PoisonStore {
    Queue,
    Table(TableName),
}

impl Queues {
    /// Every queue that may hold poison: the configured one, and the host's.
    pub(crate) fn all_poison(&self) -> BTreeSet<QueueName> {
        self.poison.iter().cloned().chain(self.source.poison()).collect()
    }
}

/// A function with any other trigger.
pub(crate) struct OtherFunction {
    pub(crate) name: String,
    pub(crate) binding: Binding,
    pub(crate) disabled: bool,
    pub(crate) http: Option<HttpTrigger>,
    /// The queue function that gets this one's payloads.
    pub(crate) forward_to: Option<String>,
}

impl OtherFunction {
    /// Whether requeue serves it.
    fn is_ours(&self) -> bool {
        self.forward_to.is_some()
            || [POISON_REPLAY, POISON_SWEEP].iter().any(|ours| ours.eq_ignore_ascii_case(&self.name))
    }
}

impl Config {
    /// Reads the configuration, or says everything that is wrong with it.
    pub(crate) fn load(files: &Files, environment: Settings) -> Result<Self, Faults> {
        let (config, faults) = Self::read(files, environment);
        faults.or(config)
    }

    /// Reads as much as can be read. A value that is at fault takes its default.
    pub(crate) fn read(files: &Files, mut settings: Settings) -> (Self, Faults) {
        let mut faults = Faults::default();
        if let Some(local) = files.local_settings.as_ref().and_then(|file| faults.keep(file.parse())) {
            faults.keep(settings.add_local(&local));
        }
        let mut root = faults.keep(files.host.parse()).unwrap_or_default();
        // As the file has it: an override on this machine says nothing of what the host in Azure runs.
        let executable = root
            .at("customHandler.description.defaultExecutablePath")
            .and_then(Node::text)
            .map(str::to_owned);
        settings.override_keys(&mut root);

        let mut reader = Reader::new(&settings, faults);
        let host = Host::read(&mut reader, &root);
        let folders: Vec<String> = files.functions.keys().cloned().collect();
        let section = Section::read(&mut reader, &root, &folders);
        let (mut queue_functions, mut other_functions) = (Vec::new(), Vec::new());
        for (name, file) in &files.functions {
            let Some(definition) = Definition::read(&mut reader, name, file, &host) else { continue };
            match definition.trigger {
                Trigger::Queue { queue, connection } => {
                    let options = section.queue_function(&mut reader, name, queue, &host);
                    queue_functions.push(QueueFunction {
                        name: name.clone(),
                        binding: definition.binding,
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
                    disabled: definition.disabled,
                    http,
                    forward_to: section.forward_to(&mut reader, name),
                }),
            }
        }
        let (mut faults, named_settings) = reader.finish();
        let config =
            Self { host, executable, queue_functions, other_functions, folders, named_settings, settings };
        topology::check(&config, &mut faults);
        (config, faults)
    }

    pub(crate) fn queue_function(&self, name: &str) -> Option<&QueueFunction> {
        self.queue_functions.iter().find(|function| function.name.eq_ignore_ascii_case(name))
    }

    /// The queue function that a user has named, or else the only one.
    pub(crate) fn choose(&self, name: Option<&str>) -> anyhow::Result<&QueueFunction> {
        let names = self.queue_function_names();
        match (name, self.queue_functions.as_slice()) {
            (Some(name), _) => self
                .queue_function(name)
                .with_context(|| format!("there is no queue function `{name}`; there are: {names}")),
            (None, [only]) => Ok(only),
            (None, []) => {
                bail!("the app has no queue function; add a folder whose function.json has a queueTrigger")
            }
            (None, _) => bail!("the app has several queue functions; choose with --function: {names}"),
        }
    }

    pub(crate) fn other_function(&self, name: &str) -> Option<&OtherFunction> {
        self.other_functions.iter().find(|function| function.name.eq_ignore_ascii_case(name))
    }

    pub(crate) fn enabled(&self) -> impl Iterator<Item = &QueueFunction> {
        self.queue_functions.iter().filter(|function| !function.disabled)
    }

    /// The queue functions' names, for an error that lists them.
    pub(crate) fn queue_function_names(&self) -> String {
        fault::list(self.queue_functions.iter().map(|function| &function.name))
    }

    /// The account that a function's `connection` names.
    pub(crate) fn account(&self, function: &QueueFunction) -> Result<Account, Fault> {
        connection::resolve(&self.settings, &function.connection)
            .map_err(|fault| fault.within(format!("{}/function.json: connection", function.name)))
    }

    /// The HTTP step's target, with its app settings looked up. `None` if there is no `http`.
    pub(crate) fn http_target(&self, function: &QueueFunction) -> Result<Option<HttpTarget>, Faults> {
        let mut reader = Reader::new(&self.settings, Faults::default());
        let target = function.http.as_ref().and_then(|node| HttpTarget::read(&mut reader, node));
        reader.finish().0.or(target)
    }
}
