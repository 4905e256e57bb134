//! A storage account's endpoints and credentials.

use url::Url;

use crate::auth::{Secret, TokenSource};
use crate::net::Network;

#[derive(Clone, Debug)]
pub(crate) struct Account {
    pub(crate) endpoints: Endpoints,
    pub(crate) credential: Credential,
    pub(crate) network: Network,
}

/// The URL of each service, without a query string. Only the queue endpoint is required.
#[derive(Clone, Debug)]
pub(crate) struct Endpoints {
    pub(crate) queue: Url,
    pub(crate) blob: Option<Url>,
    pub(crate) table: Option<Url>,
}

impl Endpoints {
    pub(crate) fn get(&self, service: Service) -> Option<&Url> {
        match service {
            Service::Queue => Some(&self.queue),
            Service::Blob => self.blob.as_ref(),
            Service::Table => self.table.as_ref(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Service {
    Queue,
    Blob,
    Table,
}

impl Service {
    /// Returns the capitalized name, as in `QueueEndpoint` and `Storage Queue Data Contributor`.
    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Queue => "Queue",
            Self::Blob => "Blob",
            Self::Table => "Table",
        }
    }

    /// Returns the lowercase name, as in `queueServiceUri` and `account.queue.core.windows.net`.
    pub(crate) fn label(self) -> String {
        self.title().to_ascii_lowercase()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Credential {
    Key {
        account: String,
        key: Secret,
    },
    Sas(Secret),
    /// A Microsoft Entra token. The sources are tried in order until one returns a token.
    Token(Vec<TokenSource>),
}

impl Credential {
    /// Returns Azurite's well-known account name and key, which are public.
    pub(crate) fn emulator() -> Self {
        Self::Key {
            account: azure_storage::EMULATOR_ACCOUNT.to_owned(),
            key: Secret::new(azure_storage::EMULATOR_ACCOUNT_KEY),
        }
    }
}
