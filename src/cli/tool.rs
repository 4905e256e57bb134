//! Commands for the other programs that requeue calls, such as installers.
//!
//! The integration tests include this file, so it must not depend on the rest of the crate.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Stdio;

use tokio::process::Command;

/// Returns a command that runs in `folder`, has no input, and is killed on drop.
pub(super) fn tool(program: impl AsRef<OsStr>, folder: &Path) -> Command {
    let mut command = Command::new(program);
    command
        .current_dir(folder)
        .stdin(Stdio::null())
        .kill_on_drop(true);
    command
}

pub(super) fn npm(folder: &Path) -> Command {
    let mut npm = tool(if cfg!(windows) { "npm.cmd" } else { "npm" }, folder);
    npm.args(["--no-audit", "--no-fund", "--loglevel=error"]);
    npm
}
