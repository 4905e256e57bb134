//! A function's state and counts, and access to its flow control.

use futures::future::try_join_all;
use serde::Serialize;

use super::{Error, ParkedMessages};
use crate::flow::{Control, Status};
use crate::storage::{QueueName, TableName};

#[derive(Debug, Serialize)]
pub(crate) struct Statuses {
    pub(crate) functions: Vec<FunctionStatus>,
}

/// A function's queues, its state, and its approximate counts.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct FunctionStatus {
    pub(crate) name: String,
    queue: QueueName,
    poison_queue: Option<QueueName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    poison_table: Option<TableName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    state_table: Option<TableName>,
    pub(crate) queued: usize,
    pub(crate) parked: usize,
    /// `None` if the state table could not be read, which must not hide the parked messages.
    #[serde(flatten)]
    pub(crate) flow: Option<Status>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) state_error: Option<String>,
}

impl Statuses {
    pub(crate) async fn read(functions: &[ParkedMessages]) -> Result<Self, Error> {
        let functions = try_join_all(functions.iter().map(ParkedMessages::status)).await?;
        Ok(Self { functions })
    }
}

impl ParkedMessages {
    /// Returns the function's flow control, or an error that says how to turn it on.
    pub(crate) fn control(&self) -> Result<&Control, Error> {
        self.control.as_ref().ok_or_else(|| {
            Error::Invalid(format!(
                "{} has no state table, so it cannot be paused or resumed; add \
                 \"stateTable\": \"requeue\" under requeue.defaults in host.json, and deploy it",
                self.function
            ))
        })
    }

    /// Returns the approximate number of parked messages.
    pub(crate) async fn count(&self) -> Result<usize, Error> {
        let mut parked = 0;
        for queue in self.store.all_poison_queues() {
            parked += queue.count().await?;
        }
        for partition in self.store.poison_partitions() {
            parked += partition.count().await?;
        }
        Ok(parked)
    }

    async fn status(&self) -> Result<FunctionStatus, Error> {
        let queues = self.store.queues();
        let flow = match &self.control {
            Some(control) => control.status().await,
            None => Ok(Status::default()),
        };
        Ok(FunctionStatus {
            name: self.function.clone(),
            queue: queues.source.clone(),
            poison_queue: queues.poison.clone(),
            poison_table: queues.poison_table.clone(),
            state_table: queues.state_table.clone(),
            queued: self.store.source_queue().count().await?,
            parked: self.count().await?,
            state_error: flow.as_ref().err().map(ToString::to_string),
            flow: flow.ok(),
        })
    }
}
