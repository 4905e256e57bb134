//! HTTP functions that can be reached without their key, or cannot be reached at all.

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
                format!("its route overlaps that of {first}, and the host gives a request that matches both to {first}, whose name sorts first"),
                format!("change one of the routes, or give {first} a name that sorts after {name}"),
            );
        }
        if ours.function.forward_to.is_some()
            && !["POST", "PUT", "PATCH", "DELETE"]
                .iter()
                .any(|method| ours.http.route.allows(method))
        {
            findings.error(
                &file,
                "forwardTo answers 405 to all of its methods",
                r#"add "post" to its methods"#,
            );
        }
        if ours.http.output.is_none() {
            findings.note(
                &file,
                "it has no http output, so its callers get no answer but success or 500",
                r#"add {"name": "res", "type": "http", "direction": "out"} to its bindings"#,
            );
        }
    }
}
