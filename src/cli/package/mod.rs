//! `requeue package`.

mod build;
mod bundle;
mod elf;
mod exclusions;

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};

use self::bundle::Bundle;
use self::exclusions::Exclusions;
use super::output::{note, say, shell_word};
use crate::audit::Findings;
use crate::config::Config;
use crate::startup::UserCode;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder to write. The zip goes beside it [default: dist, in the app's folder]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Take this binary, built elsewhere for Linux x86-64, and build nothing
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Package the app even if the offline check finds faults in its files
    #[arg(long)]
    skip_check: bool,
}

impl Args {
    pub(super) fn run(self, root: &Path, config: &Config, code: &UserCode) -> Result<()> {
        if !self.skip_check {
            self.check(root, config, code)?;
        }
        let (executable, exclusions) = (executable(config)?, Exclusions::read(root)?);
        let out = self.out.unwrap_or_else(|| {
            root.join("dist")
                .components()
                .filter(|part| *part != Component::CurDir)
                .collect()
        });
        let mut bundle = Bundle::new(&out)?;
        let binary = self
            .binary
            .map_or_else(|| build::build(root, &executable), Ok)?;
        let bytes = std::fs::read(&binary)
            .with_context(|| format!("could not read {}", binary.display()))?;
        let linking = elf::check(&bytes)
            .with_context(|| format!("{} would not run on Azure Functions", binary.display()))?;

        bundle.add_file(root, Path::new("host.json"))?;
        for folder in &config.folders {
            bundle.add_folder(root, folder, &exclusions)?;
        }
        bundle.add_executable(executable, bytes);
        let zip = bundle.write()?;

        say!(
            "Wrote {} and {}. The binary {linking}.",
            out.display(),
            zip.display()
        )?;
        say!("\nThe function app needs these app settings:\n")?;
        let mut connections: BTreeSet<&str> = config
            .enabled()
            .map(|function| function.connection.as_str())
            .collect();
        connections.insert("AzureWebJobsStorage");
        for name in connections {
            say!("  {name} (or {name}__accountName, for an identity)")?;
        }
        for name in &config.named_settings {
            say!("  {name}")?;
        }
        // Without local.settings.json, `func` cannot tell what kind of app it is.
        Ok(say!(
            "\nPublish it with:\n\n  cd {} && func azure functionapp publish <APP_NAME> --custom",
            shell_word(&out)
        )?)
    }

    /// The offline check, less this machine's settings, which the app in Azure will not have.
    fn check(&self, root: &Path, config: &Config, code: &UserCode) -> Result<()> {
        let mut program = super::check::program(root, code);
        program.may_be_other_binary |= self.binary.is_some() && code.steps.is_empty();
        let mut findings = Findings::default();
        findings.add_files(config, program);
        for text in &findings.notes {
            note(text);
        }
        findings
            .errors
            .into_result(())
            .context("nothing was packaged (--skip-check overrides this)")
    }
}

/// `defaultExecutablePath`, which `func` gives the run bit only if it equals a zip entry's name.
fn executable(config: &Config) -> Result<String> {
    const KEY: &str = "host.json: customHandler.description.defaultExecutablePath";
    let path = config
        .host_file
        .executable
        .clone()
        .with_context(|| format!(r#"{KEY} is missing; set it to "handler""#))?;
    let is_plain = path
        .split('/')
        .all(|part| !["", ".", ".."].contains(&part) && !part.contains(['\\', ':', '%']));
    ensure!(
        is_plain && path != "host.json",
        r#"{KEY} is {path:?}, which `func` would not make runnable; write a plain name such as "handler""#
    );
    Ok(path)
}
