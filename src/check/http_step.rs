//! Finds what is valid in an `http` key, but will probably not do what its author meant.

use http::header::{AUTHORIZATION, HeaderValue};

use super::Findings;
use crate::config::{Config, ConfigError, Node, QueueFunction, Settings, foreign_syntax};
use crate::redact::is_credential_name;
use crate::step::http::{Destination, HttpTarget, SigningSecret};
use crate::text::counted;

/// The fewest bytes in a signing key that Standard Webhooks allows.
const MIN_SIGNING_KEY: usize = 24;

/// An error is what cannot be intended, such as a token that would be sent empty.
pub(super) fn check(config: &Config, function: &QueueFunction, findings: &mut Findings) {
    if let (Some(http), Ok(Some(target))) = (function.http(), &config.http_target(function)) {
        let mut errors = empty_credentials(&config.settings, http, target);
        add_foreign_syntax(&config.settings, http, &mut errors);
        errors.extend(short_signing_secret(http, target));
        findings.errors.extend(errors);
        (findings.notes).extend(notes(http, target).iter().map(ToString::to_string));
    }
}

fn notes(http: &Node, target: &HttpTarget) -> Vec<ConfigError> {
    let mut notes = Vec::new();
    let headers = http.get("headers").map(Node::entries).unwrap_or_default();
    for node in headers.iter().map(|(_, node)| node).chain(http.get("url")) {
        if (node.text())
            .is_some_and(|it| has_name_in_braces(it) && foreign_syntax::find(it).is_none())
        {
            notes.push(node.error(
                "a name in braces is sent as it is",
                "for a value from the message, start it with a slash, as in {/order/id}",
            ));
        }
    }
    if let Some(method) = http.get("method")
        && http.get("sendBody").is_none()
        && !target.sends_any_of_the_message()
    {
        notes.push(method.error(
            "a GET has no body, and no placeholder sends a part of the message, so the API gets none of it",
            r#"add a placeholder such as {/order/id}, or set "sendBody" to true or false"#,
        ));
    }
    notes.extend(unusable_signing_secrets(http, target));
    if let Destination::FromMessage { allowed, .. } = &target.destination {
        let credentials = headers.iter().filter(|(name, node)| {
            is_credential_name(name) && node.text().is_some_and(|it| !it.contains("{/"))
        });
        for (_, node) in credentials.filter(|_| allowed.allows_any()) {
            notes.push(node.error(
                r#"with "*" in allowedHosts, this header goes to any host that a message names"#,
                "if it holds a secret, remove it and use signingSecret",
            ));
        }
        let has_proxy = target.network.https_proxy.is_some() || target.network.http_proxy.is_some();
        if has_proxy && allowed.has_wildcard() {
            notes.push(http.error(
                "a host that matches a wildcard in allowedHosts is called without the proxy, so \
                 that its address can be checked",
                "to use the proxy for a host, list it without a wildcard",
            ));
        }
    }
    if target
        .auth
        .as_ref()
        .is_some_and(|it| !it.grant.has_source())
        && let Some(node) = http.at("auth.managedIdentity")
    {
        notes.push(node.error(
            "there is no managed identity here, so every attempt will fail with the kind `auth`",
            "in Azure, assign one to the app, and elsewhere, install the Azure CLI and run \
             `az login`",
        ));
    }
    notes
}

/// Adds an error for each value under `node` that uses another tool's syntax, itself or in a setting.
fn add_foreign_syntax(settings: &Settings, node: &Node, errors: &mut Vec<ConfigError>) {
    let written = node.text().unwrap_or_default();
    if let Some(foreign) = foreign_syntax::find(written) {
        errors.push(node.error(foreign.problem(), foreign.fix()));
    }
    for name in setting_names(written) {
        if let Some(foreign) = settings.get(name).and_then(foreign_syntax::find) {
            let problem = format!("in the app setting {name}, {}", foreign.problem());
            let fix = "put the value itself in the setting; one that is a whole URL can also have {/order/id}";
            errors.push(node.error(problem, fix));
        }
    }
    // The values in `doneWhen` are the API's, and can be anything.
    for (key, child) in node.entries() {
        if !key.eq_ignore_ascii_case("doneWhen") {
            add_foreign_syntax(settings, child, errors);
        }
    }
}

/// Returns a note for each receiver's secret that is invalid, or one if there is no such secret.
fn unusable_signing_secrets(http: &Node, target: &HttpTarget) -> Vec<ConfigError> {
    let mut notes = Vec::new();
    for secret in &target.signing_secrets {
        let (SigningSecret::Named { settings, .. }, Some(node)) =
            (secret, http.get("signingSecret"))
        else {
            continue;
        };
        if settings.is_empty() {
            notes.push(node.error(
                "no app setting has this prefix, so every attempt will fail with the kind `auth`",
                "add one for each receiver, in exactly the letter case of the name and the message",
            ));
        }
        for (name, _) in settings.iter().filter(|(_, keys)| keys.is_none()) {
            notes.push(node.error(
                format!("the app setting {name} is not a valid secret"),
                "write `whsec_` followed by the key in base64",
            ));
        }
    }
    notes
}

fn short_signing_secret(http: &Node, target: &HttpTarget) -> Option<ConfigError> {
    let keys = target
        .signing_secrets
        .iter()
        .flat_map(SigningSecret::all_keys);
    let shortest = keys.map(Vec::len).min()?;
    let node = http
        .get("signingSecret")
        .filter(|_| shortest < MIN_SIGNING_KEY)?;
    Some(node.error(
        format!(
            "a key has only {}, so its signatures could be forged; Standard Webhooks needs {MIN_SIGNING_KEY} or more",
            counted(shortest, "byte")
        ),
        r#"make one with `echo "whsec_$(openssl rand -base64 32)"`"#,
    ))
}

/// Returns the names of the settings that the text references.
fn setting_names(text: &str) -> impl Iterator<Item = &str> {
    text.split('%').skip(1).step_by(2)
}

/// Returns whether the text has something like `{id}` or `{order.id}`.
fn has_name_in_braces(text: &str) -> bool {
    let mut names = text.split('{').skip(1).filter_map(|it| it.split_once('}'));
    names.any(|(name, _)| {
        name.starts_with(|c: char| c.is_alphabetic() || c == '$')
            && name
                .chars()
                .all(|c| c.is_alphanumeric() || "$_./".contains(c))
    })
}

/// Returns whether the `Authorization` header, or a key in the query string, is present but empty.
fn has_empty_credential(target: &HttpTarget) -> bool {
    let has_no_token = |value: &HeaderValue| {
        ["", "basic", "bearer"]
            .iter()
            .any(|scheme| value.as_bytes().eq_ignore_ascii_case(scheme.as_bytes()))
    };
    let is_key = |name: &str| {
        ["code", "key", "sig", "token"]
            .iter()
            .any(|word| name.to_lowercase().ends_with(word))
    };
    let authorization = target.headers.iter().find(|it| it.name() == AUTHORIZATION);
    let has_empty_key = match &target.destination {
        Destination::Configured(url) => {
            (url.sample().query_pairs()).any(|(name, value)| value.is_empty() && is_key(&name))
        }
        Destination::FromMessage { .. } => false,
    };
    has_empty_key || authorization.is_some_and(|it| it.fixed_value().is_some_and(has_no_token))
}

/// Returns an error for each token or key that would be sent empty. An empty setting is allowed in
/// a URL's host or path, because that is a common way to omit a prefix or a suffix.
fn empty_credentials(settings: &Settings, http: &Node, target: &HttpTarget) -> Vec<ConfigError> {
    let mut errors = Vec::new();
    for (node, text) in credential_templates(http) {
        for name in setting_names(text) {
            if settings.get_even_if_empty(name).is_some() && settings.get(name).is_none() {
                let problem = format!(
                    "the app setting {name} is empty, so the API will probably reject every \
                     message"
                );
                errors
                    .push(node.error(problem, "set it to a value, or remove this reference to it"));
            }
        }
    }
    if errors.is_empty() && has_empty_credential(target) {
        let problem = "the Authorization header or a key in the URL's query string is empty, so \
            the API will probably reject every message";
        errors.push(http.error(problem, "put the token or key in its app setting"));
    }
    errors
}

/// Returns the unexpanded text that may contain a credential: each header's value, and the URL's
/// user information and query string.
fn credential_templates(http: &Node) -> Vec<(&Node, &str)> {
    let mut templates = Vec::new();
    for (_, header) in http.get("headers").map(Node::entries).unwrap_or_default() {
        if let Some(value) = header.text() {
            templates.push((header, value));
        }
    }
    if let Some(node) = http.get("url")
        && let Some(url) = node.text()
    {
        let (address, query) = url.split_once('?').unwrap_or((url, ""));
        let (user_info, _) = address.split_once('@').unwrap_or_default();
        templates.push((node, user_info));
        templates.push((node, query));
    }
    templates
}
