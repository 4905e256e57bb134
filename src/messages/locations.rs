//! The names of a function's queues and tables.

use crate::storage::{QueueName, TableName};

/// Where a function's messages come from and go to. All are in one storage account.
#[derive(Clone, Debug)]
pub(crate) struct FunctionQueues {
    /// The queue that triggers the function.
    pub(crate) source: QueueName,
    /// `None` if none is configured and the name of `source` is too long for the `-poison` suffix.
    pub(crate) poison: Option<QueueName>,
    /// If it is set, messages are parked in this table instead of on the poison queue.
    pub(crate) poison_table: Option<TableName>,
    /// The table for flow control, which has the shared state and the held messages.
    pub(crate) state_table: Option<TableName>,
    pub(crate) result: Option<QueueName>,
    /// An earlier name of `source`, from `--former-queue`.
    pub(crate) former: Option<QueueName>,
}

impl FunctionQueues {
    /// Returns every queue that may contain the function's poison messages. The host's poison
    /// queues come first, because their messages expire.
    pub(crate) fn all_poison(&self) -> Vec<QueueName> {
        let mut all = Vec::new();
        let host_queues = self.source_names().filter_map(QueueName::poison);
        for queue in host_queues.chain(self.poison.clone()) {
            if !all.contains(&queue) {
                all.push(queue);
            }
        }
        all
    }

    /// Returns the source queue's current name, and then its former name if it has one.
    pub(crate) fn source_names(&self) -> impl Iterator<Item = &QueueName> {
        [&self.source].into_iter().chain(&self.former)
    }

    /// Returns whether messages and blobs from `queue` belong to this function.
    pub(crate) fn owns(&self, queue: &QueueName) -> bool {
        self.source_names().any(|name| name == queue)
    }
}
