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

use azure_storage::StorageCredentials;

pub(crate) use self::account::{Account, Credential, Endpoints, Secret, Service, TokenSource};
use self::blob::AzureBlobs;
use self::queue::AzureQueues;
use self::service::Client;
use self::table::AzureTables;
use super::Storage;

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
    pub(crate) fn with_long_timeouts(account: &Account) -> Self {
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

impl From<Azure> for Storage {
    fn from(azure: Azure) -> Self {
        Self {
            queues: Arc::new(azure.queues),
            blobs: Arc::new(azure.blobs),
            tables: Arc::new(azure.tables),
        }
    }
}
