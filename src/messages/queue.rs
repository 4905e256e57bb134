//! One queue of a [`MessageStore`](super::MessageStore). The methods are those of [`QueueStorage`].

use std::time::Duration;

use crate::storage::{QueueMessage, QueueName, QueueStorage, Receipt, Result};

/// One of a function's queues.
#[derive(Clone)]
pub(crate) struct QueueHandle<'a> {
    pub(super) storage: &'a dyn QueueStorage,
    pub(super) name: QueueName,
}

impl QueueHandle<'_> {
    pub(crate) fn name(&self) -> &QueueName {
        &self.name
    }

    /// Sends text that is already encoded.
    pub(crate) async fn send(&self, text: &str, delay: Duration) -> Result<()> {
        self.storage.send(&self.name, text, delay).await.map(drop)
    }

    pub(crate) async fn receive(
        &self,
        max: u8,
        timeout: Duration,
    ) -> Result<Vec<(QueueMessage, Receipt)>> {
        self.storage.receive(&self.name, max, timeout).await
    }

    pub(crate) async fn peek(&self) -> Result<Vec<QueueMessage>> {
        self.storage.peek(&self.name).await
    }

    pub(crate) async fn update(
        &self,
        receipt: &Receipt,
        text: Option<&str>,
        timeout: Duration,
    ) -> Result<Option<Receipt>> {
        (self.storage.update(&self.name, receipt, text, timeout)).await
    }

    pub(crate) async fn delete(&self, receipt: &Receipt) -> Result<bool> {
        self.storage.delete(&self.name, receipt).await
    }

    pub(crate) async fn count(&self) -> Result<usize> {
        self.storage.count(&self.name).await
    }
}
