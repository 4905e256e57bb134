//! Implements the Storage traits over the REST API. Version 0.21 of the Azure SDK only signs the
//! requests, and none of its types is exposed outside this module.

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

use std::sync::Arc;
use std::time::Duration;

use azure_storage::StorageCredentials;

pub(crate) use self::account::{Account, Credential, Endpoints, Service};
use self::blob::AzureBlobs;
use self::identity::Identity;
use self::queue::AzureQueues;
use self::service::Client;
use self::table::AzureTables;
use super::Storage;
use crate::auth::TokenCaches;

/// A client for one storage account. Creating it does not open a connection.
pub(crate) struct Azure {
    queues: AzureQueues,
    blobs: AzureBlobs,
    tables: AzureTables,
}

impl Azure {
    /// Creates a client with the short timeouts that an invocation needs. A request times out after
    /// 4 s without a response, and a call, including its retries, after 10 s.
    pub(crate) fn new(account: &Account, tokens: &TokenCaches) -> Self {
        Self::with_read_timeout(account, tokens, Duration::from_secs(4))
    }

    /// Creates a client that tolerates a stall in Storage, which would otherwise abort a long scan.
    pub(crate) fn with_long_timeouts(account: &Account, tokens: &TokenCaches) -> Self {
        Self::with_read_timeout(account, tokens, Duration::from_secs(60))
    }

    fn with_read_timeout(account: &Account, tokens: &TokenCaches, read_timeout: Duration) -> Self {
        let mut identity = None;
        let credentials = match &account.credential {
            Credential::Key { account, key } => {
                StorageCredentials::access_key(account.clone(), key.expose().to_owned())
            }
            // If the SDK cannot parse the SAS, requests are sent unsigned, for Storage to reject.
            Credential::Sas(token) => StorageCredentials::sas_token(token.expose())
                .unwrap_or_else(|_| StorageCredentials::anonymous()),
            Credential::Token(sources) => {
                let identity = identity.insert(Arc::new(Identity::new(sources, account, tokens)));
                StorageCredentials::token_credential(identity.clone())
            }
        };
        let client = |service| {
            Client::new(
                service,
                account,
                credentials.clone(),
                identity.clone(),
                read_timeout,
            )
        };
        Self {
            queues: AzureQueues(client(Service::Queue)),
            blobs: AzureBlobs(client(Service::Blob)),
            tables: AzureTables(client(Service::Table)),
        }
    }
}

impl From<Azure> for Storage {
    fn from(azure: Azure) -> Self {
        Self {
            queues: Arc::new(azure.queues),
            blobs: Arc::new(azure.blobs),
            tables: Arc::new(azure.tables),
        }
    }
}
