//! Builds the message store of each function.

use std::collections::BTreeMap;

use crate::config::{Config, ConfigError, ConfigErrors, QueueFunction, account_from_environment};
use crate::poison::FunctionMessages;
use crate::storage::azure::{Account, Azure};
use crate::storage::{Encoding, QueueName, Storage};
use crate::store::{FunctionQueues, MessageStore};

/// Builds message stores. Stores with the same `connection` share a connection pool and tokens.
pub(crate) struct StoreFactory<'a> {
    config: &'a Config,
    connect: fn(&Account) -> Azure,
    accounts: BTreeMap<String, Storage>,
}

impl<'a> StoreFactory<'a> {
    /// Uses Storage timeouts that are short enough for an invocation.
    pub(crate) fn new(config: &'a Config) -> Self {
        Self {
            config,
            connect: Azure::new,
            accounts: BTreeMap::new(),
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
            .or_insert_with(|| (self.connect)(&account).into());
        Ok(self.config.store(function, storage.clone()))
    }

    /// Returns the parked messages of every function. A disabled function is left out if its
    /// connection is not configured.
    pub(crate) fn all_parked(&mut self) -> Result<Vec<FunctionMessages>, ConfigErrors> {
        let mut all = Vec::new();
        let mut errors = ConfigErrors::default();
        for function in &self.config.queue_functions {
            match require_poison_queue(function).and_then(|()| self.store(function)) {
                Ok(store) => all.push(FunctionMessages::new(&function.name, store)),
                Err(_) if function.disabled => {}
                Err(error) => errors.push(error),
            }
        }
        errors.into_result(all)
    }
}

/// Returns a store that can only send to `queue`, for a program that has no function app.
pub(crate) fn standalone_store(
    connection: &str,
    queue: QueueName,
) -> Result<MessageStore, ConfigError> {
    let storage = Azure::with_long_timeouts(&account_from_environment(connection)?).into();
    let queues = FunctionQueues {
        source: queue,
        poison: None,
        poison_table: None,
        state_table: None,
        result: None,
        former: None,
    };
    // The app's `messageEncoding` is unknown, but a base64 envelope is read under either setting.
    Ok(MessageStore::new(storage, queues, Encoding::Base64))
}

pub(crate) fn require_poison_queue(function: &QueueFunction) -> Result<(), ConfigError> {
    if function.queues.poison.is_some() {
        return Ok(());
    }
    let (name, queue) = (&function.name, &function.queues.source);
    Err(ConfigError::new(
        format!("{name}/function.json: queueName"),
        format!(
            "{queue} has over 56 characters, so `-poison` cannot be added to name its poison queue"
        ),
        format!("shorten the name, or set requeue.functions.{name}.poison.queue in host.json"),
    ))
}
