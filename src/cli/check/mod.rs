//! `requeue check`.

mod offline;
mod online;

use std::path::Path;

use anyhow::{Result, ensure};

use super::output::say;
use crate::config::{Config, Files, Settings};
use crate::startup::Steps;
use crate::support::text::counted;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Check the files and settings only, and make no call to Storage
    #[arg(long)]
    offline: bool,
}

impl Args {
    pub(super) async fn run(self, root: &Path, steps: &Steps) -> Result<()> {
        let (config, mut faults) = Config::read(&Files::open(root)?, Settings::from_environment());
        // A program with no steps of its own cannot know those of the app's crate.
        let may_have_steps = steps.0.is_empty() && root.join("Cargo.toml").is_file();
        let notes = offline::check(&config, steps, may_have_steps, &mut faults);
        let mut findings: Vec<Result<String, String>> =
            faults.as_slice().iter().map(|fault| Err(fault.to_string())).collect();
        if findings.is_empty() {
            findings.push(Ok("the configuration".to_owned()));
        }
        if !self.offline {
            findings.extend(online::check(&config).await);
        }

        let failed = findings.iter().filter(|finding| finding.is_err()).count();
        let printed = (|| {
            for finding in &findings {
                match finding {
                    Ok(what) => say!("ok     {what}")?,
                    Err(fault) => say!("fault  {fault}")?,
                }
            }
            notes.iter().try_for_each(|note| say!("note   {note}"))
        })();
        // Before any error from printing, so that a closed pipe cannot pass for a clean check.
        ensure!(failed == 0, "found {}", counted(failed, "fault"));
        Ok(printed?)
    }
}
