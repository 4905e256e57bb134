//! Where a storage account is, and how to sign in to it.

use std::fmt;
use std::path::PathBuf;

use url::Url;

use crate::util::net::Network;

/// Text that is never printed.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(String);

impl Secret {
    pub(crate) fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub(crate) fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Account {
    pub(crate) endpoints: Endpoints,
    pub(crate) credential: Credential,
    pub(crate) network: Network,
}

/// Each service's address, with no query. Only the queue's is always needed.
#[derive(Clone, Debug)]
pub(crate) struct Endpoints {
    pub(crate) queue: Url,
    pub(crate) blob: Option<Url>,
    pub(crate) table: Option<Url>,
}

impl Endpoints {
    pub(crate) fn of(&self, service: Service) -> Option<&Url> {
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
    /// As in `QueueEndpoint` and `Storage Queue Data Contributor`.
    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Queue => "Queue",
            Self::Blob => "Blob",
            Self::Table => "Table",
        }
    }

    /// As in `queueServiceUri` and `account.queue.core.windows.net`.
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
    /// A token from the first of these that gives one.
    Token(Vec<TokenSource>),
}

impl Credential {
    /// The name and key that every Azurite accepts. They are public.
    pub(crate) fn emulator() -> Self {
        Self::Key {
            account: azure_storage::EMULATOR_ACCOUNT.to_owned(),
            key: Secret::new(azure_storage::EMULATOR_ACCOUNT_KEY),
        }
    }
}

/// A source of Microsoft Entra tokens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum TokenSource {
    /// A managed identity. `url` names which one, and `header` is sent with the request.
    Managed {
        url: Url,
        header: (&'static str, Secret),
    },
    /// An app registration. `url` is its tenant's token endpoint.
    ClientSecret {
        url: Url,
        client_id: String,
        secret: Secret,
    },
    /// A workload identity, which trades the token in `token_file` at its tenant's endpoint, `url`.
    Workload {
        url: Url,
        client_id: String,
        token_file: PathBuf,
    },
    /// Whoever has run `az login`.
    Cli {
        program: PathBuf,
        tenant: Option<String>,
    },
}
