//! Which of the HTTP step's keys go together. A function can inherit some from the defaults, so
//! these rules apply to the two after they are merged.

use crate::config::reader::Reader;
use crate::config::reader::values::flag;
use crate::config::source::document::Node;

/// Pairs of keys of which a function has only one.
const ALTERNATIVES: [[&str; 2]; 3] = [
    ["http", "process"],
    ["http.url", "http.urlFrom"],
    ["http.auth.managedIdentity", "http.auth.oauth2"],
];

/// Removes from the defaults what a function's `own` keys replace instead of adding to.
pub(crate) fn remove_replaced(defaults: &mut Node, own: &Node) {
    let replacements = ALTERNATIVES.iter().flat_map(|&[a, b]| [(a, b), (b, a)]);
    for (key, replaced) in replacements.chain([("http.doneWhen", "http.doneWhen")]) {
        if own.at(key).is_some() && defaults.at(replaced).is_some() {
            defaults.set(&replaced.split('.').collect::<Vec<_>>(), Node::default());
        }
    }
}

/// Checks a function's keys. `merged` includes the defaults, and `own` does not.
pub(crate) fn check(reader: &mut Reader<'_>, merged: &Node, own: Option<&Node>) {
    let Some(http) = merged.get("http").filter(|it| it.is_object()) else {
        return;
    };
    for [first, second] in ALTERNATIVES {
        if let (Some(_), Some(node)) = (merged.at(first), merged.at(second)) {
            let problem = format!("a function cannot have both {first} and {second}");
            reader
                .errors
                .push(node.error(problem, "remove one of the two"));
        }
    }
    if let Some(url_from) = http.get("urlFrom") {
        let fix = r#"urlFrom needs a list such as ["*.example.com"], or ["*"] for any public host"#;
        reader.required(http, "allowedHosts", fix);
        if merged.get("breaker").is_some() && merged.at("perKey.breaker").is_none() {
            reader.errors.push(url_from.error(
                "urlFrom cannot have only one breaker, because one dead receiver would stop them all",
                r#"add "perKey": {"breaker": {}} for a breaker for each receiver, or set "breaker": null for this function"#,
            ));
        }
        if reader.value(merged.get("adaptiveRate"), flag) == Some(true) {
            reader.errors.push(url_from.error(
                "urlFrom cannot have adaptiveRate, because one busy receiver would slow them all",
                r#"set "adaptiveRate": false for this function, and true in its perKey"#,
            ));
        }
    } else {
        reader.required(http, "url", r#"add "url": "https://…", or "%SETTING%""#);
        if let Some(node) = own.and_then(|own| own.at("http.allowedHosts")) {
            let error = node.error("this key needs urlFrom", "add urlFrom, or remove it");
            reader.errors.push(error);
        }
    }
    if http.get("signingSecret").is_some() {
        for header in ["webhook-id", "webhook-timestamp", "webhook-signature"] {
            reject_header(reader, http, header, "signingSecret");
        }
    }
    if let Some(auth) = http.get("auth").filter(|it| it.is_object()) {
        check_auth(reader, http, auth);
    }
}

/// Rejects a header that the key `owner` sets.
fn reject_header(reader: &mut Reader<'_>, http: &Node, header: &str, owner: &str) {
    for key in ["headers", "propertyHeaders"] {
        if let Some(node) = http.get(key).and_then(|headers| headers.get(header)) {
            let fix = "remove one of the two, or set it to null if it is a default";
            let problem = format!("`{owner}` sets this header itself");
            reader.errors.push(node.error(problem, fix));
        }
    }
}

fn check_auth(reader: &mut Reader<'_>, http: &Node, auth: &Node) {
    reject_header(reader, http, "Authorization", "auth");
    match (auth.get("managedIdentity"), auth.get("oauth2")) {
        (Some(identity), _) if identity.is_object() => {
            reader.required(
                identity,
                "scope",
                r#"add "scope": "api://<the API's id>/.default""#,
            );
        }
        (_, Some(client)) if client.is_object() => {
            for (key, example) in [
                ("tokenUrl", "https://…"),
                ("clientId", "%CLIENT_ID%"),
                ("clientSecret", "%CLIENT_SECRET%"),
            ] {
                reader.required(client, key, &format!(r#"add "{key}": "{example}""#));
            }
        }
        (None, None) => reader.errors.push(auth.error(
            "this does not say how to get a token",
            "add managedIdentity or oauth2, or remove auth",
        )),
        _ => {}
    }
}
