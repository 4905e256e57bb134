//! Azure Storage, through the 0.21 SDK. No SDK type leaves this module.

mod account;
mod advice;
mod blob;
mod error;
mod identity;
mod probe;
mod queue;
mod service;
mod table;
#[cfg(test)]
mod tests;
mod transport;
mod workarounds;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use azure_storage::StorageCredentials;
use bytes::Bytes;

pub(crate) use self::account::{Account, Credential, Endpoints, Secret, Service, TokenSource};
use self::blob::AzureBlobs;
use self::queue::AzureQueues;
use self::service::Client;
use self::table::AzureTables;
use super::{
    BlobName, Cursor, QueueMessage, QueueName, Receipt, Result, Row, RowPage, Storage, TableName,
};

/// A storage account. Making one opens no connection.
pub(crate) struct Azure {
    queues: AzureQueues,
    blobs: AzureBlobs,
    tables: AzureTables,
}

impl Azure {
    /// Gives up on a try after 4 s of silence, and on a call after 10 s, as an invocation must.
    pub(crate) fn new(account: &Account) -> Self {
        Self::with_patience(account, Duration::from_secs(4))
    }

    /// Waits out a stall, which would otherwise undo a long walk through a store.
    pub(crate) fn patient(account: &Account) -> Self {
        Self::with_patience(account, Duration::from_secs(60))
    }

    fn with_patience(account: &Account, patience: Duration) -> Self {
        let mut tokens = None;
        let credentials = match &account.credential {
            Credential::Key { account, key } => {
                StorageCredentials::access_key(account.clone(), key.expose().to_owned())
            }
            // A signature that the SDK cannot parse is left for Storage to refuse.
            Credential::Sas(token) => StorageCredentials::sas_token(token.expose())
                .unwrap_or_else(|_| StorageCredentials::anonymous()),
            Credential::Token(identities) => StorageCredentials::token_credential(
                tokens
                    .insert(Arc::new(identity::Tokens::new(
                        identities,
                        &account.network,
                    )))
                    .clone(),
            ),
        };
        let client = |service| {
            Client::new(
                service,
                account,
                credentials.clone(),
                tokens.clone(),
                patience,
            )
        };
        Self {
            queues: AzureQueues::new(client(Service::Queue)),
            blobs: AzureBlobs(client(Service::Blob)),
            tables: AzureTables(client(Service::Table)),
        }
    }
}

#[async_trait]
impl Storage for Azure {
    async fn put(&self, queue: &QueueName, text: &str, delay: Duration) -> Result<()> {
        self.queues.put(queue, text, delay).await
    }

    async fn get(
        &self,
        queue: &QueueName,
        max: u8,
        lease: Duration,
    ) -> Result<Vec<(QueueMessage, Receipt)>> {
        self.queues.get(queue, max, lease).await
    }

    async fn peek(&self, queue: &QueueName) -> Result<Vec<QueueMessage>> {
        self.queues.peek(queue).await
    }

    async fn hide(
        &self,
        queue: &QueueName,
        lease: &Receipt,
        duration: Duration,
    ) -> Result<Option<Receipt>> {
        self.queues.hide(queue, lease, duration).await
    }

    async fn delete(&self, queue: &QueueName, lease: &Receipt) -> Result<bool> {
        self.queues.delete(queue, lease).await
    }

    async fn count(&self, queue: &QueueName) -> Result<usize> {
        self.queues.count(queue).await
    }

    async fn put_blob(&self, name: &BlobName, bytes: Bytes) -> Result<()> {
        self.blobs.put(name, bytes).await
    }

    async fn get_blob(&self, name: &BlobName) -> Result<Option<Bytes>> {
        self.blobs.get(name).await
    }

    async fn delete_blob(&self, name: &BlobName) -> Result<()> {
        self.blobs.delete(name).await
    }

    async fn insert_row(&self, table: &TableName, partition: &QueueName, row: &Row) -> Result<()> {
        self.tables.insert(table, partition, row).await
    }

    async fn rows(
        &self,
        table: &TableName,
        partition: &QueueName,
        from: Option<&Cursor>,
    ) -> Result<RowPage> {
        self.tables.page(table, partition, from).await
    }

    async fn count_rows(&self, table: &TableName, partition: &QueueName) -> Result<usize> {
        self.tables.count(table, partition).await
    }

    async fn delete_row(
        &self,
        table: &TableName,
        partition: &QueueName,
        key: &str,
    ) -> Result<bool> {
        self.tables.delete(table, partition, key).await
    }
}
