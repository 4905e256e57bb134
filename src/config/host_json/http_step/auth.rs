//! Reads `auth`.

use std::sync::Arc;

use url::Url;

use super::Machine;
use crate::auth::{ClientAuthentication, Grant, OAuthClient, Scope, Secret, TokenCache};
use crate::config::connection::entra::EntraSettings;
use crate::config::reader::{Parsed, Reader};
use crate::config::source::document::Node;
use crate::util::net::{Network, is_secure, parse_url};

const OAUTH_KEYS: &[&str] = &[
    "tokenUrl",
    "clientId",
    "clientSecret",
    "clientAuthentication",
    "scope",
    "audience",
];

pub(super) enum Auth {
    ManagedIdentity {
        scope: Scope,
        client_id: Option<String>,
    },
    OAuth(OAuthClient),
}

pub(super) fn read(reader: &mut Reader<'_>, node: Option<&Node>) -> Option<Auth> {
    let node = reader.object(node, &["managedIdentity", "oauth2"])?;
    let managed_identity = managed_identity(reader, node.get("managedIdentity"));
    let client = oauth_client(reader, node.get("oauth2"));
    managed_identity.or(client.map(Auth::OAuth))
}

impl Auth {
    /// Returns the cache of the step's tokens. `network` has the step's own certificates, which a
    /// private token server needs as much as its API does.
    pub(super) fn cache(
        self,
        reader: &mut Reader<'_>,
        machine: Machine<'_>,
        network: &Network,
    ) -> Option<Arc<TokenCache>> {
        Some(match self {
            Self::OAuth(client) => machine
                .tokens
                .get(Grant::ClientCredentials(client), network),
            Self::ManagedIdentity { scope, client_id } => {
                let source = EntraSettings(reader.settings).for_step(client_id.as_deref());
                let sources = reader.errors.collect(source)?.into_iter().collect();
                machine
                    .tokens
                    .get(Grant::Entra { sources, scope }, machine.network)
            }
        })
    }
}

fn managed_identity(reader: &mut Reader<'_>, node: Option<&Node>) -> Option<Auth> {
    let node = reader.object(node, &["scope", "clientId"])?;
    let scope = reader.value(node.get("scope"), scope);
    let client_id = reader.value(node.get("clientId"), not_empty);
    Some(Auth::ManagedIdentity {
        scope: scope?,
        client_id,
    })
}

fn oauth_client(reader: &mut Reader<'_>, node: Option<&Node>) -> Option<OAuthClient> {
    let node = reader.object(node, OAUTH_KEYS)?;
    let token_url = reader.secret(node.get("tokenUrl"), token_url);
    let id = reader.value(node.get("clientId"), not_empty);
    let secret = reader.secret(node.get("clientSecret"), not_empty);
    let authentication = reader.value(node.get("clientAuthentication"), client_authentication);
    let scope = reader.value(node.get("scope"), not_empty);
    let audience = reader.value(node.get("audience"), not_empty);
    Some(OAuthClient {
        token_url: token_url?,
        id: id?,
        secret: Secret::new(secret?),
        authentication: authentication.unwrap_or(ClientAuthentication::Body),
        scope,
        audience,
    })
}

fn not_empty(text: &str) -> Parsed<String> {
    match text {
        "" => Err("a value that is not empty"),
        _ => Ok(text.to_owned()),
    }
}

fn scope(text: &str) -> Parsed<Scope> {
    // The Azure CLI would take a leading dash for a flag.
    if !text.starts_with(char::is_alphanumeric) || text.contains(char::is_whitespace) {
        return Err("one scope, such as api://orders/.default");
    }
    Ok(Scope::new(text))
}

fn token_url(text: &str) -> Parsed<Url> {
    let url = parse_url(text).filter(is_secure);
    url.ok_or("an https URL, because the secret is sent to it")
}

fn client_authentication(text: &str) -> Parsed<ClientAuthentication> {
    match text.to_ascii_lowercase().as_str() {
        "body" => Ok(ClientAuthentication::Body),
        "basic" => Ok(ClientAuthentication::Basic),
        _ => Err("body or basic"),
    }
}
