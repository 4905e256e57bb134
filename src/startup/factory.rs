//! Builds the parts of each function, and what they share.

use std::collections::BTreeMap;

use crate::auth::TokenCaches;
use crate::check::{missing_step, require_poison_queue};
use crate::config::{Config, ConfigError, ConfigErrors, QueueFunction, account_from_environment};
use crate::engine::EngineOptions;
use crate::messages::{FunctionQueues, MessageStore};
use crate::operations::FunctionMessages;
use crate::step::Step;
use crate::step::http::HttpStep;
use crate::step::process::{ProcessStep, Processes};
use crate::storage::azure::{Account, Azure};
use crate::storage::{Encoding, QueueName, Storage};
use crate::system::System;

/// What it builds shares tokens, stores with the same `connection` share a connection pool, and
/// steps with the same command share a process.
pub(crate) struct Factory<'a> {
    config: &'a Config,
    pub(crate) tokens: TokenCaches,
    connect: fn(&Account, &TokenCaches) -> Azure,
    accounts: BTreeMap<String, Storage>,
    processes: Processes,
}

impl<'a> Factory<'a> {
    /// Uses Storage timeouts that are short enough for an invocation.
    pub(crate) fn new(config: &'a Config) -> Self {
        Self {
            config,
            tokens: TokenCaches::default(),
            connect: Azure::new,
            accounts: BTreeMap::new(),
            processes: Processes::default(),
        }
    }

    /// Uses long Storage timeouts, for commands that have no time limit.
    pub(crate) fn with_long_timeouts(config: &'a Config) -> Self {
        Self {
            connect: Azure::with_long_timeouts,
            ..Self::new(config)
        }
    }

    pub(crate) fn store(&mut self, function: &QueueFunction) -> Result<MessageStore, ConfigError> {
        let account = self.config.account(function)?;
        let storage = self
            .accounts
            .entry(function.connection.clone())
            .or_insert_with(|| (self.connect)(&account, &self.tokens).into());
        Ok(store_on(
            storage.clone(),
            self.config,
            function,
            System::default(),
        ))
    }

    /// Returns the step that host.json gives the function.
    pub(crate) fn step(
        &mut self,
        function: &QueueFunction,
        returns_body: bool,
    ) -> Result<Step, ConfigErrors> {
        match self.process_step(function, returns_body)? {
            Some(step) => Ok(Step::new(step)),
            None => self.http_step(function, returns_body).map(Step::new),
        }
    }

    /// Returns `None` if the function has no `process` key.
    pub(crate) fn process_step(
        &mut self,
        function: &QueueFunction,
        returns_body: bool,
    ) -> Result<Option<ProcessStep>, ConfigErrors> {
        let program = self.config.program(function)?;
        let timeout = function.policy.timeout;
        Ok(program.map(|it| ProcessStep::new(self.processes.get(it), timeout, returns_body)))
    }

    pub(crate) fn http_step(
        &self,
        function: &QueueFunction,
        returns_body: bool,
    ) -> Result<HttpStep, ConfigErrors> {
        let target = self.config.http_target(function)?;
        let target = target.ok_or_else(|| missing_step(function))?;
        Ok(HttpStep::new(target, &self.tokens, returns_body))
    }

    pub(crate) fn messages(
        &mut self,
        function: &QueueFunction,
    ) -> Result<FunctionMessages, ConfigError> {
        let options = engine_options(self.config, function);
        Ok(FunctionMessages::new(
            &options,
            self.store(function)?,
            System::default(),
        ))
    }

    /// Returns the messages of every function. A disabled function is left out if its connection is
    /// not configured.
    pub(crate) fn all_messages(&mut self) -> Result<Vec<FunctionMessages>, ConfigErrors> {
        let mut all = Vec::new();
        let mut errors = ConfigErrors::default();
        for function in &self.config.queue_functions {
            match require_poison_queue(function).and_then(|()| self.messages(function)) {
                Ok(messages) => all.push(messages),
                Err(_) if function.disabled => {}
                Err(error) => errors.push(error),
            }
        }
        errors.into_result(all)
    }
}

pub(crate) fn engine_options(config: &Config, function: &QueueFunction) -> EngineOptions {
    EngineOptions {
        function: function.name.as_str().into(),
        policy: function.policy.clone(),
        intake: function.intake.clone(),
        output_bindings: Some(function.output_bindings().collect()),
        max_dequeue_count: config.host.max_dequeue_count,
        function_timeout: config.host.function_timeout,
    }
}

/// Returns a function's store on any `storage`, whatever its `connection` is.
pub(crate) fn store_on(
    storage: impl Into<Storage>,
    config: &Config,
    function: &QueueFunction,
    system: System,
) -> MessageStore {
    let queues = function.queues.clone();
    MessageStore::new(storage.into(), queues, config.host.encoding, system)
}

/// Returns a store that can only send to `queue`, for a program that has no function app.
pub(crate) fn standalone_store(
    connection: &str,
    queue: QueueName,
) -> Result<MessageStore, ConfigError> {
    let account = account_from_environment(connection)?;
    let storage = Azure::with_long_timeouts(&account, &TokenCaches::default()).into();
    let queues = FunctionQueues {
        source: queue,
        poison: None,
        poison_table: None,
        state_table: None,
        result: None,
        former: None,
    };
    // The app's `messageEncoding` is unknown, but a base64 envelope is read under either setting.
    Ok(MessageStore::new(
        storage,
        queues,
        Encoding::Base64,
        System::default(),
    ))
}
