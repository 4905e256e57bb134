//! Finds HTTP functions that are reachable without their key, or are not reachable at all.

use super::Findings;
use crate::config::Config;

pub(super) fn check(config: &Config, findings: &mut Findings) {
    for unprotected in config.unprotected() {
        if unprotected.function.is_ours() {
            findings.errors.push(unprotected.error());
        } else {
            findings.notes.push(unprotected.error().to_string());
        }
    }
    for ours in config.http_functions().filter(|it| it.function.is_ours()) {
        let name = &ours.function.name;
        let file = format!("{name}/function.json");
        for first in config.http_functions().filter(|other| other.shadows(ours)) {
            let first = &first.function.name;
            findings.note(
                &file,
                format!(
                    "its route overlaps the route of {first}, and the host sends a request that \
                     matches both to {first}, whose name sorts first"
                ),
                format!("change one of the routes, or give {first} a name that sorts after {name}"),
            );
        }
        let allows_forwarding = ["POST", "PUT", "PATCH", "DELETE"]
            .iter()
            .any(|method| ours.http.route.allows(method));
        if ours.function.forward_to.is_some() && !allows_forwarding {
            findings.error(
                &file,
                "forwardTo responds with 405 to all of this function's methods",
                r#"add "post" to its methods"#,
            );
        }
        if ours.http.output.is_none() {
            findings.note(
                &file,
                "it has no http output binding, so its callers receive only a success \
                 status or 500",
                r#"add {"name": "res", "type": "http", "direction": "out"} to its bindings"#,
            );
        }
    }
}
