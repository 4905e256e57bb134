//! The ways to get an access token.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use url::Url;
use url::form_urlencoded::byte_serialize;

use crate::net::Network;
use crate::redact::is_credential_name;

/// A string that is never printed. Its `Debug` output is `<secret>`.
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

/// Everything that decides which token is issued.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Grant {
    /// A Microsoft Entra token. The sources are tried in order until one returns a token.
    Entra {
        sources: Vec<TokenSource>,
        scope: Scope,
    },
    /// The OAuth 2 client credentials grant, at any server.
    ClientCredentials(OAuthClient),
}

/// How to get a token, and the connection settings for its server.
#[derive(Clone, Debug)]
pub(crate) struct TokenRequest {
    pub(crate) grant: Grant,
    pub(crate) network: Network,
}

impl Grant {
    /// Returns whether this machine has anything to ask for a token.
    pub(crate) fn has_source(&self) -> bool {
        !matches!(self, Self::Entra { sources, .. } if sources.is_empty())
    }

    /// Returns the secrets that a token request contains.
    pub(crate) fn secrets(&self) -> Vec<Secret> {
        match self {
            Self::Entra { sources, .. } => sources.iter().filter_map(TokenSource::secret).collect(),
            Self::ClientCredentials(client) => {
                let named = client.parameters.iter();
                let secrets = named.filter(|(name, _)| is_credential_name(name));
                let secrets = secrets.map(|(_, value)| value.clone());
                secrets
                    .chain([client.secret.clone(), client.basic()])
                    .collect()
            }
        }
    }
}

/// What a Microsoft Entra token is for.
#[derive(Clone, Debug, Eq)]
pub(crate) struct Scope {
    /// The form that a tenant's token endpoint takes.
    pub(super) scope: String,
    /// The form that a managed identity and the Azure CLI take.
    pub(super) resource: String,
}

impl Scope {
    const ALL_ROLES: &str = "/.default";

    /// Takes a scope such as `api://orders/.default`, or the resource that it starts with.
    pub(crate) fn new(text: &str) -> Self {
        let (scope, resource) = match text.strip_suffix(Self::ALL_ROLES) {
            Some(resource) => (text.to_owned(), resource),
            None => ([text.trim_end_matches('/'), Self::ALL_ROLES].concat(), text),
        };
        let resource = resource.to_owned();
        Self { scope, resource }
    }
}

impl PartialEq for Scope {
    fn eq(&self, other: &Self) -> bool {
        self.scope == other.scope
    }
}

/// A source of Microsoft Entra tokens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum TokenSource {
    /// A managed identity. `url` selects the identity, and `header` is sent with the request.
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
    /// A workload identity. The federated token in `token_file` is exchanged for an access token at
    /// `url`, the tenant's token endpoint.
    Workload {
        url: Url,
        client_id: String,
        token_file: PathBuf,
    },
    /// The account that is signed in to the Azure CLI with `az login`.
    Cli {
        program: PathBuf,
        tenant: Option<String>,
    },
}

impl TokenSource {
    fn secret(&self) -> Option<Secret> {
        match self {
            Self::Managed {
                header: (_, secret),
                ..
            }
            | Self::ClientSecret { secret, .. } => Some(secret.clone()),
            Self::Workload { .. } | Self::Cli { .. } => None,
        }
    }
}

/// A client of an OAuth 2 authorization server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct OAuthClient {
    pub(crate) token_url: Url,
    pub(crate) id: String,
    pub(crate) secret: Secret,
    pub(crate) authentication: ClientAuthentication,
    /// The other form fields of a token request, such as `grant_type` and `scope`.
    pub(crate) parameters: BTreeMap<String, Secret>,
}

/// Where a token request has the client's id and secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClientAuthentication {
    Body,
    Basic,
}

impl OAuthClient {
    /// Returns the credentials for `Authorization: Basic`. RFC 6749 form-encodes both parts first.
    pub(super) fn basic(&self) -> Secret {
        let [id, secret] = [&self.id, self.secret.expose()]
            .map(|part| byte_serialize(part.as_bytes()).collect::<String>());
        Secret::new(BASE64_STANDARD.encode(format!("{id}:{secret}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scope_and_its_resource_mean_the_same() {
        for (text, scope, resource) in [
            ("api://a/.default", "api://a/.default", "api://a"),
            ("api://a", "api://a/.default", "api://a"),
            ("https://a/", "https://a/.default", "https://a/"),
            ("https://a//.default", "https://a//.default", "https://a/"),
        ] {
            let parsed = Scope::new(text);
            assert_eq!((&*parsed.scope, &*parsed.resource), (scope, resource));
        }
    }
}
