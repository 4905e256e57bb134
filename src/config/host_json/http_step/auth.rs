//! Reads `auth`.

use std::collections::BTreeMap;

use url::Url;

use super::Machine;
use crate::auth::{ClientAuthentication, Grant, OAuthClient, Scope, Secret, TokenRequest};
use crate::config::connection::entra::EntraSettings;
use crate::config::reader::{Parsed, Reader};
use crate::config::source::document::Node;
use crate::net::{Network, is_secure, parse_url};

const OAUTH_KEYS: &[&str] = &[
    "tokenUrl",
    "clientId",
    "clientSecret",
    "clientAuthentication",
    "scope",
    "audience",
    "resource",
    "parameters",
];

/// The parameters of a token request that have keys of their own.
const OWN_KEYS: [(&str, &str); 5] = [
    ("client_id", "clientId"),
    ("client_secret", "clientSecret"),
    ("scope", "scope"),
    ("audience", "audience"),
    ("resource", "resource"),
];

const NO_SCOPE: &str = "add a scope, or remove the key";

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
    /// `network` has the step's own certificates, which a private token server needs as much as its
    /// API does.
    pub(super) fn resolve(
        self,
        reader: &mut Reader<'_>,
        machine: Machine<'_>,
        network: &Network,
    ) -> Option<TokenRequest> {
        let (grant, network) = match self {
            Self::OAuth(client) => (Grant::ClientCredentials(client), network.clone()),
            Self::ManagedIdentity { scope, client_id } => {
                let source = EntraSettings(reader.settings).for_app(client_id.as_deref());
                let sources = reader.errors.collect(source)?.into_iter().collect();
                (Grant::Entra { sources, scope }, machine.network.clone())
            }
        };
        Some(TokenRequest { grant, network })
    }
}

fn managed_identity(reader: &mut Reader<'_>, node: Option<&Node>) -> Option<Auth> {
    let node = reader.object(node, &["scope", "clientId"])?;
    let scope = match reader.one_or_more(node.get("scope"), NO_SCOPE).as_deref() {
        Some([_, second, ..]) => reader.reject(second.error(
            "a managed identity's token has one scope, which covers all of its roles",
            "keep only the one that ends with /.default",
        )),
        scopes => reader.value(scopes.and_then(<[_]>::first).copied(), scope),
    };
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
    let parameters = parameters(reader, node);
    Some(OAuthClient {
        token_url: token_url?,
        id: id?,
        secret: Secret::new(secret?),
        authentication: authentication.unwrap_or(ClientAuthentication::Body),
        parameters,
    })
}

/// Returns the form fields of a token request, other than those that identify the client.
fn parameters(reader: &mut Reader<'_>, client: &Node) -> BTreeMap<String, Secret> {
    let mut parameters = BTreeMap::new();
    let mut add = |name: &str, value: Option<String>| {
        parameters.extend(value.map(|value| (name.to_owned(), Secret::new(value))));
    };
    add("grant_type", Some("client_credentials".to_owned()));
    if let Some(scopes) = reader.one_or_more(client.get("scope"), NO_SCOPE) {
        let scopes = scopes
            .into_iter()
            .filter_map(|it| reader.value(Some(it), not_empty));
        add("scope", Some(scopes.collect::<Vec<_>>().join(" ")));
    }
    for key in ["audience", "resource"] {
        add(key, reader.value(client.get(key), not_empty));
    }
    let Some(extra) = reader.any_object(client.get("parameters")) else {
        return parameters;
    };
    for (name, node) in extra.entries() {
        match OWN_KEYS.iter().find(|(parameter, _)| parameter == name) {
            Some((_, key)) if client.get(key).is_some() => {
                let problem = format!("`{key}` already sets this parameter");
                reader
                    .errors
                    .push(node.error(problem, "remove one of the two"));
            }
            _ => add(name, reader.secret(extra.get(name), not_empty)),
        }
    }
    parameters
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
