//! `requeue check`.

mod online;

use std::path::Path;

use anyhow::{Result, ensure};

use super::output::say;
use crate::audit::{Findings, Program};
use crate::config::{Config, Files, Settings};
use crate::startup::UserCode;
use crate::util::text::counted;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Check the files and settings only, and make no call to Storage
    #[arg(long)]
    offline: bool,
}

impl Args {
    pub(super) async fn run(self, root: &Path, code: &UserCode) -> Result<()> {
        let (config, offline) =
            match Config::read(&Files::open(root)?, Settings::from_environment()) {
                Ok((config, errors)) => {
                    let (program, mut findings) = (
                        program(root, code),
                        Findings {
                            errors,
                            notes: Vec::new(),
                        },
                    );
                    findings.add_files(&config, program);
                    findings.add_settings(&config, program);
                    (Some(config), findings)
                }
                Err(errors) => (
                    None,
                    Findings {
                        errors,
                        notes: Vec::new(),
                    },
                ),
            };
        let mut findings: Vec<Result<String, String>> = offline
            .errors
            .as_slice()
            .iter()
            .map(|error| Err(error.to_string()))
            .collect();
        if findings.is_empty() {
            findings.push(Ok("the configuration".to_owned()));
        }
        if let Some(config) = config.filter(|_| !self.offline) {
            findings.extend(online::check(&config).await);
        }

        let failed = findings.iter().filter(|finding| finding.is_err()).count();
        let printed = (|| {
            for finding in &findings {
                match finding {
                    Ok(what) => say!("ok     {what}")?,
                    Err(error) => say!("fault  {error}")?,
                }
            }
            offline
                .notes
                .iter()
                .try_for_each(|note| say!("note   {note}"))
        })();
        // Before any error from printing, so that a closed pipe cannot pass for a clean check.
        ensure!(failed == 0, "found {}", counted(failed, "fault"));
        Ok(printed?)
    }
}

/// What this process knows of the program that will serve the app in `root`.
pub(super) fn program<'a>(root: &Path, code: &'a UserCode) -> Program<'a> {
    // A program with no steps of its own cannot know those of the app's crate.
    let may_be_another = code.steps.is_empty() && root.join("Cargo.toml").is_file();
    Program {
        may_be_another,
        ..Program::from(code)
    }
}
