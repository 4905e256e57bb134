//! Reads a function's `process` key, which names the program that has its step.

use std::path::Path;
use std::time::Duration;

use crate::config::reader::values::{positive_duration, text};
use crate::config::reader::{Parsed, Reader};
use crate::config::source::document::Node;
use crate::step::process::Program;

const KEYS: &[&str] = &["command", "startTimeout"];

const WRITE_A_LIST: &str =
    r#"write the program and each argument as a list, as in "command": ["python3", "steps.py"]"#;

/// Checks the values that are the same on every machine. It reads no app setting and no file.
pub(crate) fn validate(reader: &mut Reader<'_>, process: &Node) {
    reader.without_settings(|reader| {
        resolve(reader, process, Path::new(""));
    });
}

/// `process` includes the defaults, which may have the command.
pub(crate) fn require_command(reader: &mut Reader<'_>, process: Option<&Node>) {
    if let Some(process) = process {
        reader.required(process, "command", WRITE_A_LIST);
    }
}

/// `root` is the app's folder.
pub(crate) fn resolve(reader: &mut Reader<'_>, process: &Node, root: &Path) -> Option<Program> {
    reader.object(Some(process), KEYS);
    let start_timeout = reader.value(process.get("startTimeout"), positive_duration);
    let command = process.get("command")?;
    if command.text().is_some() {
        let problem = "this is not a list, and no shell is there to split it";
        return reader.reject(command.error(problem, WRITE_A_LIST));
    }
    let items = reader.list(Some(command))?;
    let Some((first, rest)) = items.split_first() else {
        return reader.reject(command.error("the list is empty", WRITE_A_LIST));
    };
    let executable = reader.value(Some(first), executable);
    let arguments = rest.iter().filter_map(|it| reader.secret(Some(it), text));
    Some(Program {
        arguments: arguments.collect(),
        executable: executable?,
        name: first.text()?.trim().to_owned(),
        folder: root.to_owned(),
        settings: reader.settings.iter().cloned().collect(),
        secrets: reader.settings.secrets(),
        start_timeout: start_timeout.unwrap_or(Duration::from_secs(30)).into(),
    })
}

fn executable(text: &str) -> Parsed<String> {
    if text.is_empty() {
        return Err("a program's name or path");
    }
    Ok(text.to_owned())
}
