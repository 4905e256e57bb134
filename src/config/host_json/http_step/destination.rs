//! Reads `url`, or `urlFrom` and `allowedHosts`.

use super::headers::parts;
use crate::config::reader::{Parsed, Piece, Reader};
use crate::config::source::document::Node;
use crate::net::is_secure;
use crate::step::http::{AllowedHosts, Destination, Part, UrlTemplate};

pub(super) fn read(reader: &mut Reader<'_>, http: &Node) -> Option<Destination> {
    let auth = http.get("auth");
    let url = http
        .get("url")
        .and_then(|node| configured(reader, node, auth.is_some()));
    let field = reader.value(http.get("urlFrom"), str::parse);
    let allowed = http
        .get("allowedHosts")
        .and_then(|it| allowed_hosts(reader, it));
    if let Some(url) = url {
        return Some(Destination::Configured(url));
    }
    let (field, allowed) = (field?, allowed?);
    if let Some(auth) = auth.filter(|_| allowed.allows_any()) {
        return reader.reject(auth.error(
            r#"with "*" in allowedHosts, any message could have the token sent to its own host"#,
            r#"list the hosts that may get the token, or set "auth": null for this function"#,
        ));
    }
    Some(Destination::FromMessage {
        field,
        allowed,
        needs_https: auth.is_some(),
    })
}

fn configured(reader: &mut Reader<'_>, node: &Node, has_auth: bool) -> Option<UrlTemplate> {
    let url = reader.pieces(node, template)?;
    if has_auth && !is_secure(url.sample()) {
        let problem = "the token from `auth` would be sent unencrypted";
        return reader.reject(node.error(problem, "use an https URL"));
    }
    if has_auth && url.has_user() {
        let problem = "a user name in the URL and `auth` both set the Authorization header";
        return reader.reject(node.error(problem, "remove one of the two"));
    }
    Some(url)
}

fn template(pieces: &[Piece]) -> Parsed<UrlTemplate> {
    // A setting that is the whole URL can have placeholders. In any other, a brace could be part of
    // a secret.
    let [Piece::Setting(url)] = pieces else {
        return UrlTemplate::new(&parts(pieces)?);
    };
    let from_setting = |part| match part {
        Part::Text(text) => Part::Setting(text),
        other => other,
    };
    UrlTemplate::new(
        &Part::split(url)?
            .into_iter()
            .map(from_setting)
            .collect::<Vec<_>>(),
    )
}

fn allowed_hosts(reader: &mut Reader<'_>, node: &Node) -> Option<AllowedHosts> {
    let fix = r#"add a host such as "*.example.com", or "*" for any public host"#;
    let items = reader.one_or_more(Some(node), fix)?.into_iter();
    let patterns = items.filter_map(|item| reader.value(Some(item), str::parse));
    Some(AllowedHosts::new(patterns.collect()))
}
