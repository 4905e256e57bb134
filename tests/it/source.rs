//! Rules about the source code that the compiler does not enforce.

use std::collections::BTreeSet;
use std::path::Path;

use walkdir::WalkDir;

/// The top-level modules, lowest layer first. A module may import only from earlier layers.
const LAYERS: &[&[&str]] = &[
    &["budget", "text", "time"],
    &["logging", "net", "policy", "redact", "system"],
    &["auth"],
    &["storage"],
    &["envelope"],
    &["messages"],
    &["telemetry"],
    &["step"],
    &["flow"],
    &["engine"],
    &["operations"],
    &["console"],
    &["config"],
    &["check"],
    &["startup"],
    &["host", "worker"],
    &["cli"],
    &["app", "producer", "testing"],
    &["simulation"],
];

/// Returns the path under `src/` and the text of each source file, except for files of tests.
fn sources() -> Vec<(String, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut sources = Vec::new();
    for entry in WalkDir::new(&root) {
        let path = entry.unwrap().into_path();
        if path.extension().is_some_and(|it| it == "rs") && !path.ends_with("tests.rs") {
            let name = path.strip_prefix(&root).unwrap().to_str().unwrap();
            let text = std::fs::read_to_string(&path).unwrap();
            sources.push((name.replace('\\', "/"), text));
        }
    }
    sources
}

fn layer(module: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| layer.contains(&module))
}

/// Returns the first segment of each path that starts at the crate's root, whether it does so with
/// `crate::` or with `super::`.
fn imports(file: &str, text: &str) -> BTreeSet<String> {
    let depth = file.trim_end_matches("/mod.rs").split('/').count();
    let (code, _unit_tests) = text.split_once("mod tests {").unwrap_or((text, ""));
    let lines = code.lines().filter(|line| !line.trim().starts_with("//"));
    let code = lines.collect::<String>();
    let code = code.replace(&"super::".repeat(depth), "crate::");

    let mut imports = BTreeSet::new();
    for rest in code.split("crate::").skip(1) {
        let paths = match rest.strip_prefix('{') {
            Some(group) => group.split_once(';').unwrap().0.split(',').collect(),
            None => vec![rest],
        };
        for path in paths {
            let is_name = |c: &char| c.is_alphanumeric() || *c == '_';
            imports.insert(path.trim().chars().take_while(is_name).collect());
        }
    }
    imports.remove("");
    imports
}

/// Returns the imports that are not from a lower layer. A re-export at the root has no layer, so
/// it is never allowed.
fn violations(file: &str, text: &str) -> Vec<String> {
    let module = file.split(['/', '.']).next().unwrap();
    let own = layer(module).unwrap_or_else(|| panic!("add `{module}` to LAYERS"));
    let mut imports = imports(file, text);
    imports.retain(|it| it != module && layer(it).is_none_or(|layer| layer >= own));
    imports.into_iter().collect()
}

#[test]
fn modules_import_only_from_lower_layers() {
    for (file, text) in sources() {
        if !["lib.rs", "main.rs"].contains(&file.as_str()) {
            let violations = violations(&file, &text);
            assert!(violations.is_empty(), "src/{file} imports {violations:?}");
        }
    }
}

#[test]
fn every_form_of_upward_import_is_found() {
    for (file, code, expected) in [
        ("engine/gate.rs", "use crate::config::Config;", "config"),
        (
            "engine/gate.rs",
            "use crate::{step,\n config::A};",
            "config",
        ),
        ("engine/gate.rs", "super::super::console::f();", "console"),
        ("step/mod.rs", "use super::engine::Engine;", "engine"),
        ("policy.rs", "use crate::App;", "App"),
    ] {
        assert_eq!(violations(file, code), [expected], "{code}");
    }
}

/// `unreachable_pub` ensures that an item with a plain `pub` is part of the public API.
#[test]
fn every_public_item_has_an_example() {
    let mut items = 0;
    for (file, text) in sources() {
        let mut first_fence = None;
        for line in text.lines().map(str::trim) {
            if line.starts_with("///") || line.starts_with("#[") {
                first_fence = first_fence.or(line.strip_prefix("/// ```"));
                continue;
            }
            if let Some(item) = line.strip_prefix("pub ")
                && !item.starts_with("use ")
                && !item.starts_with("mod ")
            {
                let is_compiled = matches!(first_fence, Some("" | "no_run"));
                assert!(is_compiled, "src/{file}: `{line}` has no example");
                items += 1;
            }
            first_fence = None;
        }
    }
    assert!(items > 50, "only {items} public items were found");
}
