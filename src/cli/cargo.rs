//! Builds an app's crate.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use tokio::process::Command;

/// Returns a command that builds the binaries of the crate in `root`.
pub(super) fn command(root: &Path, subcommand: &str) -> Command {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    let flags = ["--bins", "--message-format=json-render-diagnostics"];
    cargo.current_dir(root).arg(subcommand).args(flags);
    cargo
}

/// Runs a [`command`], and returns the binary. Of several, it returns the one named `executable`.
pub(super) async fn build(cargo: &mut Command, executable: &str) -> Result<PathBuf> {
    #[derive(Deserialize)]
    struct Artifact {
        executable: PathBuf,
    }

    cargo.stdin(Stdio::null()).stdout(Stdio::piped());
    let cargo = (cargo.kill_on_drop(true).spawn())
        .context("the app has a Cargo.toml, and cargo could not be run; install Rust")?;
    let output = cargo.wait_with_output().await?;
    ensure!(
        output.status.success(),
        "the build failed; see cargo's output above"
    );
    let built: Vec<PathBuf> = String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(|line| serde_json::from_str(line).ok())
        .map(|artifact: Artifact| artifact.executable)
        .collect();
    let is_match =
        |path: &&PathBuf| built.len() == 1 || path.file_stem() == Path::new(executable).file_stem();
    let found = built.iter().find(is_match).cloned();
    found.with_context(|| {
        let count = built.len();
        format!("the crate has {count} binaries, and none is called {executable}; rename one")
    })
}
