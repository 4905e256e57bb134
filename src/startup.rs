//! Joins the configuration, the steps and Storage. Nothing here makes a Storage call.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::config::{Config, ConfigError, ConfigErrors, QueueFunction};
use crate::engine::Engine;
use crate::poison::ParkedMessages;
use crate::step::{self, Step};
use crate::storage::Storage;
use crate::storage::azure::{Account, Azure};
use crate::store::MessageStore;
use crate::util::random::Random;
use crate::util::time::Clock;

/// The steps that a program has registered, each with its function's name.
#[derive(Default)]
pub(crate) struct Steps(pub(crate) Vec<(String, Step)>);

impl Steps {
    /// The function's step: the program's own, else the HTTP step, else none.
    pub(crate) fn find(
        &self,
        config: &Config,
        function: &QueueFunction,
    ) -> Result<Option<Step>, ConfigErrors> {
        match self.own(function) {
            Some(step) => Ok(Some(step.clone())),
            None => Ok(config.http_target(function)?.map(step::http::step)),
        }
    }

    /// The step that the program has registered for the function.
    pub(crate) fn own(&self, function: &QueueFunction) -> Option<&Step> {
        self.0
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(&function.name))
            .map(|(_, step)| step)
    }

    /// Finds the steps that have no function, or share one.
    pub(crate) fn check(&self, config: &Config, faults: &mut ConfigErrors) {
        for (index, (name, _)) in self.0.iter().enumerate() {
            let place = format!("App::step(\"{name}\", …)");
            if !config
                .folders
                .iter()
                .any(|folder| folder.eq_ignore_ascii_case(name))
                || config.other_function(name).is_some()
            {
                let fix = format!(
                    "add {name}/function.json with a queueTrigger, or name one of: {}",
                    config.queue_function_names()
                );
                faults.push(ConfigError::new(
                    place,
                    "there is no queue function of this name",
                    fix,
                ));
            } else if self.0[..index]
                .iter()
                .any(|(earlier, _)| earlier.eq_ignore_ascii_case(name))
            {
                faults.push(ConfigError::new(
                    place,
                    "this function has a step already",
                    "keep one",
                ));
            }
        }
    }
}

pub(crate) fn no_step(function: &QueueFunction) -> ConfigError {
    let name = &function.name;
    let fix = format!(
        "set requeue.functions.{name}.http.url in host.json, or run a program that calls App::step(\"{name}\", …)"
    );
    ConfigError::new(
        format!("{name}/function.json"),
        "this queue function has no step",
        fix,
    )
}

pub(crate) fn require_poison_queue(function: &QueueFunction) -> Result<(), ConfigError> {
    if function.queues.poison.is_some() {
        return Ok(());
    }
    Err(ConfigError::new(
        format!("{}/function.json: queueName", function.name),
        format!(
            "{} has over 56 characters, so `-poison` cannot be added to name its poison queue",
            function.queues.source
        ),
        format!(
            "shorten it, or set requeue.functions.{}.poison.queue in host.json",
            function.name
        ),
    ))
}

/// Makes depots. Those with one connection share its pool and its tokens.
pub(crate) struct StoreFactory<'a> {
    config: &'a Config,
    connect: fn(&Account) -> Azure,
    accounts: BTreeMap<String, Arc<dyn Storage>>,
}

impl<'a> StoreFactory<'a> {
    pub(crate) fn new(config: &'a Config) -> Self {
        Self {
            config,
            connect: Azure::new,
            accounts: BTreeMap::new(),
        }
    }

    /// For commands that have no time limit.
    pub(crate) fn patient(config: &'a Config) -> Self {
        Self {
            connect: Azure::patient,
            ..Self::new(config)
        }
    }

    pub(crate) fn of(&mut self, function: &QueueFunction) -> Result<MessageStore, ConfigError> {
        let account = self.config.account(function)?;
        let storage = self
            .accounts
            .entry(function.connection.clone())
            .or_insert_with(|| Arc::new((self.connect)(&account)));
        Ok(MessageStore {
            storage: Arc::clone(storage),
            queues: function.queues.clone(),
            encoding: self.config.host.encoding,
            clock: Clock::system(),
            random: Random::System,
        })
    }

    /// Every function's parked messages. A disabled function's are left out if its connection is.
    pub(crate) fn poison(&mut self) -> Result<Vec<ParkedMessages>, ConfigErrors> {
        let (mut all, mut faults) = (Vec::new(), ConfigErrors::default());
        for function in &self.config.queue_functions {
            match require_poison_queue(function).and_then(|()| self.of(function)) {
                Ok(store) => all.push(ParkedMessages::new(&function.name, store)),
                Err(_) if function.disabled => {}
                Err(fault) => faults.push(fault),
            }
        }
        faults.or(all)
    }
}

/// All that the handler and the worker run.
pub(crate) struct Components {
    pub(crate) engines: Vec<Arc<Engine>>,
    /// The target's depot, by the name of the function that forwards to it.
    pub(crate) forwards: BTreeMap<String, MessageStore>,
    pub(crate) poison: Vec<ParkedMessages>,
}

impl Components {
    pub(crate) fn assemble(config: &Config, steps: &Steps) -> Result<Self, ConfigErrors> {
        let (mut stores, mut faults) = (StoreFactory::new(config), ConfigErrors::default());
        steps.check(config, &mut faults);
        let mut components = Self {
            engines: Vec::new(),
            forwards: BTreeMap::new(),
            poison: faults.keep(stores.poison()).unwrap_or_default(),
        };
        for function in config.enabled() {
            let step = steps
                .find(config, function)
                .and_then(|step| step.ok_or_else(|| no_step(function).into()));
            if let (Some(step), Some(store)) = (faults.keep(step), faults.keep(stores.of(function)))
            {
                components
                    .engines
                    .push(Arc::new(Engine::new(function, &config.host, step, store)));
            }
        }
        for function in config
            .other_functions
            .iter()
            .filter(|function| !function.disabled)
        {
            let target = function
                .forward_to
                .as_deref()
                .and_then(|target| config.queue_function(target));
            if let Some(store) = target.and_then(|target| faults.keep(stores.of(target))) {
                components.forwards.insert(function.name.clone(), store);
            }
        }
        faults.or(components)
    }
}
