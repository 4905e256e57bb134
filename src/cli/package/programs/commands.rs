//! Checks that a command can run from the package alone.

use std::path::Path;

use crate::cli::language::Language;
use crate::cli::package::bundle::Bundle;
use crate::cli::package::elf::Needs;
use crate::config::{ConfigError, WrittenCommand};
use crate::text::printable;

const INCLUDE: &str = "keep it in the app's folder, write its path from there, and check that \
                       neither .funcignore nor a name that starts with a dot leaves it out";
const START_DIRECTLY: &str = "start the command with python or node, as in [\"python\", \"-m\", \
                              \"uvicorn\", …], or with the path of a program for Linux x86-64 in \
                              the app's folder";

const SCRIPT_EXTENSIONS: [&str; 8] = ["py", "js", "mjs", "cjs", "ts", "mts", "cts", "sh"];

pub(super) fn check(
    command: &WrittenCommand<'_>,
    root: &Path,
    bundle: &Bundle,
) -> Result<(), ConfigError> {
    let error = |problem: String, fix| command.node.error(printable(&problem), fix);
    let name = command.executable;
    if Language::of(name).is_none() {
        let program = (bundle.get(Path::new(name)))
            .ok_or_else(|| error(format!("the package would not have {name}"), START_DIRECTLY))?;
        check_program(program).map_err(|cause| {
            error(
                format!("{name} would not start on Azure: {cause}"),
                START_DIRECTLY,
            )
        })?;
    }
    for (index, argument) in command.arguments.iter().enumerate() {
        let is_module = index > 0 && command.arguments[index - 1] == "-m";
        let value = argument
            .strip_prefix("--")
            .and_then(|it| it.split_once('='));
        let mut path = value.map_or(*argument, |(_, value)| value).to_owned();
        if is_module {
            let folder = path.replace('.', "/");
            path = if root.join(&folder).is_dir() {
                folder
            } else {
                folder + ".py"
            };
        }
        let file = root.join(&path);
        let is_script = Path::new(&path)
            .extension()
            .is_some_and(|it| SCRIPT_EXTENSIONS.iter().any(|known| it == *known));
        // Any other argument may be no path at all, or one that only Azure has.
        let is_needed = (is_script && !is_module && !path.contains([' ', '%']))
            || (file.exists() && Path::new(&path).is_relative());
        // The dependencies are added later.
        let is_dependency = path.trim_start_matches("./").starts_with("node_modules/");
        if is_needed && !is_dependency && !bundle.has(Path::new(&path)) {
            return Err(error(format!("the package would not have {path}"), INCLUDE));
        }
    }
    Ok(())
}

fn check_program(bytes: &[u8]) -> anyhow::Result<()> {
    let Some(script) = bytes.strip_prefix(b"#!") else {
        return Needs::of_program(bytes).map(drop);
    };
    let line = script.split(|it| *it == b'\n').next().unwrap_or_default();
    anyhow::ensure!(!line.ends_with(b"\r"), "its lines end with CRLF");
    let line = String::from_utf8_lossy(line);
    let mut words = line
        .split_whitespace()
        .filter_map(|it| it.rsplit('/').next());
    anyhow::ensure!(
        matches!(words.find(|it| *it != "env"), Some("sh" | "bash")),
        "its `#!` line names an interpreter that is not there"
    );
    Ok(())
}
