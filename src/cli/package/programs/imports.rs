//! Starts a packaged Python or Node program once, to see whether it has all that it imports.
//!
//! The program gets no app setting, so it may well fail for another reason, which does not count.
//! One that uses requeue's library exits as soon as it would begin to serve.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tokio::time::timeout;

use crate::config::{ConfigError, WrittenCommand};
use crate::redact;
use crate::step::process::find_command;
use crate::text::printable;

const TIME_LIMIT: Duration = Duration::from_secs(10);

/// The starts of the lines with which Python and Node report code that cannot be loaded.
const LOAD_ERRORS: [&str; 7] = [
    "ModuleNotFoundError:",
    "ImportError:",
    "IndentationError:",
    "TabError:",
    "SyntaxError:",
    "Error [ERR_MODULE_NOT_FOUND]:",
    "Error: Cannot find module",
];

/// `folder` has a copy of the package.
pub(super) async fn check(command: &WrittenCommand<'_>, folder: &Path) -> Result<(), ConfigError> {
    let Some(errors) = standard_error(command, folder).await else {
        return Ok(());
    };
    // Node also has a `SyntaxError` for a setting that should be JSON.
    let is_load_error =
        |line: &&str| LOAD_ERRORS.iter().any(|it| line.starts_with(it)) && !line.contains("JSON");
    let Some(line) = errors.lines().find(is_load_error) else {
        return Ok(());
    };
    let line = line.replace(&format!("{}/", folder.display()), "");
    Err(command.node.error(
        format!(
            "the packaged program fails with `{}`",
            printable(&redact::urls(&line))
        ),
        "check that it runs in `requeue dev`, that requirements.txt or the dependencies in \
         package.json have all that it imports, and that no note above names a file that it needs",
    ))
}

/// Returns `None` unless the program has failed in time.
async fn standard_error(command: &WrittenCommand<'_>, folder: &Path) -> Option<String> {
    let settings = [("PORT".to_owned(), "0".to_owned())];
    let mut program = find_command(command.executable, folder, &settings)?;
    let own = program
        .as_std()
        .get_envs()
        .filter_map(|(name, it)| Some((name.to_owned(), it?.to_owned())));
    let own: Vec<_> = own.collect();
    program.env_clear().envs(own).args(&command.arguments);
    program
        .current_dir(folder)
        .stdin(Stdio::null())
        .kill_on_drop(true);
    let output = timeout(TIME_LIMIT, program.output()).await.ok()?.ok()?;
    (!output.status.success()).then(|| String::from_utf8_lossy(&output.stderr).into_owned())
}
