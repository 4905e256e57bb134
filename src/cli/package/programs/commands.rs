//! Checks that a command can run from the package alone.

use std::path::Path;

use anyhow::{Result, bail, ensure};

use crate::cli::language::{Language, node};
use crate::cli::package::bundle::Bundle;
use crate::cli::package::elf::Needs;
use crate::config::{ConfigError, WrittenCommand};
use crate::step::process::PACKAGED_RUNTIME;
use crate::text::printable;

const INCLUDE: &str = "keep it in the app's folder, write its path from there, and check that \
                       neither .funcignore nor a name that starts with a dot leaves it out";
const START_DIRECTLY: &str = "start the command with python or node, as in [\"python\", \"-m\", \
                              \"uvicorn\", …], or with the path of a program for Linux x86-64 in \
                              the app's folder";
const LIST_IT: &str = "list it in requirements.txt, or under dependencies in package.json, or \
                       check that .funcignore does not leave it out";

const SCRIPT_EXTENSIONS: [&str; 8] = ["py", "js", "mjs", "cjs", "ts", "mts", "cts", "sh"];

/// The options with which Node loads a module before the script.
const NODE_PRELOADS: [&str; 4] = ["--import", "--loader", "--require", "-r"];

/// Checks the program and the files that a command names. `bundle` has the app's own files.
pub(super) fn check(
    command: &WrittenCommand<'_>,
    root: &Path,
    bundle: &Bundle,
) -> Result<(), ConfigError> {
    let name = command.executable;
    let language = Language::of(name);
    if language.is_none() {
        let program = bundle.get(Path::new(name));
        let program = program.ok_or_else(|| missing(command, name, START_DIRECTLY))?;
        check_program(program).map_err(|cause| {
            let problem = format!("{name} would not start on Azure: {cause}");
            command.node.error(printable(&problem), START_DIRECTLY)
        })?;
    }
    for (option, value) in values(command) {
        let path = Path::new(value);
        let has_extension = |known: &&str| path.extension().is_some_and(|it| it == *known);
        let is_script = SCRIPT_EXTENSIONS.iter().any(has_extension) && !value.contains([' ', '%']);
        // Any other argument may be no path at all, or one that only Azure has.
        let is_file = is_script || (path.is_relative() && root.join(path).exists());
        if !is_file || module(language, option, value).is_some() {
            continue;
        }
        if !bundle.has(path) {
            return Err(missing(command, value, INCLUDE));
        }
        let mut folders = path
            .ancestors()
            .skip(1)
            .filter(|it| it.file_name().is_some());
        if language == Some(Language::Node)
            && let Some(folder) = folders.find(|it| node::has_dependencies(&root.join(it)))
        {
            let dependencies = format!("the dependencies in {}/package.json", folder.display());
            return Err(missing(
                command,
                &dependencies,
                "move that file to the app's folder",
            ));
        }
    }
    Ok(())
}

/// Checks the modules that a command names. `bundle` also has the runtime and the dependencies.
pub(super) fn check_modules(
    command: &WrittenCommand<'_>,
    bundle: &Bundle,
) -> Result<(), ConfigError> {
    let language = Language::of(command.executable);
    let mut modules = values(command).filter_map(|(option, it)| module(language, option, it));
    let is_there = |module: &String| match language {
        Some(Language::Node) => bundle.has(&Path::new("node_modules").join(module)),
        _ => bundle
            .files()
            .any(|(file, _)| is_in_python_module(file, module)),
    };
    match modules.find(|it| !is_there(it)) {
        Some(module) => Err(missing(command, &format!("the module {module}"), LIST_IT)),
        None => Ok(()),
    }
}

fn missing(command: &WrittenCommand<'_>, what: &str, fix: &str) -> ConfigError {
    let problem = format!("the package would not have {}", printable(what));
    command.node.error(problem, fix)
}

/// Returns each argument with the word before it. `--name=value` counts as two words.
fn values<'a>(command: &WrittenCommand<'a>) -> impl Iterator<Item = (&'a str, &'a str)> {
    let pairs = command.words().zip(command.words().skip(1));
    pairs.map(|(before, it)| {
        let split = it.split_once('=').filter(|_| it.starts_with("--"));
        split.unwrap_or((before, it))
    })
}

/// Returns the Python module as a path, or the npm package, that an argument stands for.
fn module(language: Option<Language>, option: &str, value: &str) -> Option<String> {
    if value.contains(['%', ':']) {
        return None;
    }
    if language? != Language::Node {
        return (option == "-m").then(|| value.replace('.', "/"));
    }
    let is_bare = NODE_PRELOADS.contains(&option) && !value.starts_with(['.', '/']);
    let in_modules = value.trim_start_matches("./").strip_prefix("node_modules/");
    let specifier = in_modules.or(is_bare.then_some(value))?;
    let depth = if specifier.starts_with(['@', '.']) {
        2
    } else {
        1
    };
    Some(
        specifier
            .split('/')
            .take(depth)
            .collect::<Vec<_>>()
            .join("/"),
    )
}

fn is_in_python_module(file: &str, module: &str) -> bool {
    let in_library = file
        .strip_prefix(PACKAGED_RUNTIME)
        .and_then(|it| it.splitn(4, '/').nth(3));
    let file = in_library.map_or(file, |it| it.split_once("-packages/").map_or(it, |it| it.1));
    (file.strip_prefix(module)).is_some_and(|rest| rest.starts_with(['/', '.']))
}

fn check_program(bytes: &[u8]) -> Result<()> {
    let Some(script) = bytes.strip_prefix(b"#!") else {
        return Needs::of_program(bytes).map(drop);
    };
    let script = String::from_utf8_lossy(script);
    let (first, rest) = script.split_once('\n').unwrap_or((&script, ""));
    ensure!(!first.ends_with('\r'), "its lines end with CRLF");
    let mut words = first
        .split_whitespace()
        .filter_map(|it| it.rsplit('/').next());
    ensure!(
        matches!(words.find(|it| *it != "env"), Some("sh" | "bash")),
        "its `#!` line names an interpreter that is not there"
    );
    let code = rest.lines().filter(|it| !it.trim_start().starts_with('#'));
    let needs_runtime = |it: &&str| Language::of(it).is_some() || ["npm", "npx", "uv"].contains(it);
    if let Some(name) = code.flat_map(str::split_whitespace).find(needs_runtime) {
        bail!("it runs {name}, and only a command's first word brings a runtime");
    }
    Ok(())
}
