//! The `requeue check` command.

mod online;
mod programs;

use std::io;
use std::path::Path;

use anyhow::{Result, ensure};

use super::language::Language;
use super::output::say;
use crate::check::{Findings, Program};
use crate::config::{Config, Files, Settings, has_crate};
use crate::step::UserCode;
use crate::text::counted;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Check only the files and settings, without calling Storage or a token server, or starting a
    /// step's program
    #[arg(long)]
    offline: bool,
}

/// The result of one check, with the text to print for it.
enum CheckResult {
    Passed(String),
    Failed(String),
}

impl CheckResult {
    fn is_failure(&self) -> bool {
        matches!(self, Self::Failed(_))
    }
}

impl Args {
    pub(super) async fn run(self, root: &Path, code: &UserCode) -> Result<()> {
        let files = Files::open(root)?;
        let mut findings = Findings::default();
        let config = match Config::read(&files, Settings::from_environment()) {
            Ok((config, errors)) => {
                let program = program(root, code);
                findings.errors = errors;
                findings.add_files(&config, program);
                findings.add_settings(&config, program);
                Some(config)
            }
            Err(errors) => {
                findings.errors = errors;
                None
            }
        };

        let mut results = Vec::new();
        for error in findings.errors.as_slice() {
            results.push(CheckResult::Failed(error.to_string()));
        }
        if results.is_empty() {
            results.push(CheckResult::Passed("the configuration".to_owned()));
        }
        if !self.offline
            && let Some(config) = &config
        {
            let (services, programs) = tokio::join!(
                online::check(config, &code.steps),
                programs::check(config, &code.steps)
            );
            let mut languages = Language::all_in(config).into_iter();
            if programs.iter().any(CheckResult::is_failure)
                && languages.any(|it| it.awaits_installation(root))
            {
                let hint = "the step's dependencies may be missing; `requeue dev` installs them";
                findings.notes.push(hint.to_owned());
            }
            results.extend(services.into_iter().chain(programs));
        }

        let printed = print_report(&results, &findings.notes);
        // Failed checks take priority over a printing error. Otherwise, a closed pipe would make
        // a failed check look successful.
        let failures = results.iter().filter(|result| result.is_failure()).count();
        ensure!(failures == 0, "found {}", counted(failures, "fault"));
        Ok(printed?)
    }
}

fn print_report(results: &[CheckResult], notes: &[String]) -> io::Result<()> {
    for result in results {
        match result {
            CheckResult::Passed(subject) => say!("ok     {subject}")?,
            CheckResult::Failed(error) => say!("fault  {error}")?,
        }
    }
    for note in notes {
        say!("note   {note}")?;
    }
    Ok(())
}

/// Returns what this process knows about the program that will serve the app in `root`.
pub(super) fn program<'a>(root: &Path, code: &'a UserCode) -> Program<'a> {
    // If this binary has no steps, the app's own crate may define some that it cannot see.
    let may_be_other_binary = code.steps.is_empty() && has_crate(root);
    Program {
        may_be_other_binary,
        ..Program::from(code)
    }
}
