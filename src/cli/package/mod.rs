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
use crate::check::Findings;
use crate::config::Config;
use crate::net::tls::read_certificates;
use crate::step::UserCode;
use crate::text::readable;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The output folder. The zip is written next to it [default: dist, in the app's folder]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Use this prebuilt Linux x86-64 binary instead of building one
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Package the app even if the offline check finds errors in its files
    #[arg(long)]
    skip_check: bool,
}

impl Args {
    pub(super) fn run(self, root: &Path, config: &Config, code: &UserCode) -> Result<()> {
        if !self.skip_check {
            self.check(root, config, code)?;
        }
        let executable = executable_path(config)?;
        let exclusions = Exclusions::read(root)?;
        let out = self.out.unwrap_or_else(|| {
            root.join("dist")
                .components()
                .filter(|part| *part != Component::CurDir)
                .collect()
        });
        let mut bundle = Bundle::new(&out)?;
        let binary = match self.binary {
            Some(binary) => binary,
            None => build::build(root, &executable)?,
        };
        let bytes = std::fs::read(&binary)
            .with_context(|| format!("could not read {}", binary.display()))?;
        let linking = elf::check(&bytes)
            .with_context(|| format!("{} would not run on Azure Functions", binary.display()))?;

        bundle.add_file(root, Path::new("host.json"))?;
        for folder in &config.folders {
            bundle.add_folder(root, folder, &exclusions)?;
        }
        for path in config.ca_files() {
            add_ca_file(&mut bundle, root, &path)?;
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
        let service_bus = config.service_bus_functions();
        let service_bus: BTreeSet<_> = service_bus.map(|(_, it)| it.connection_advice()).collect();
        for name in service_bus.iter().chain(&config.named_settings) {
            say!("  {name}")?;
        }
        say!(
            "\nFor Storage, an identity needs the roles Storage Blob Data Owner, Storage Queue Data \
             Contributor\nand Storage Table Data Contributor. Outside Azure's public cloud, set \
             __blobServiceUri,\n__queueServiceUri and __tableServiceUri in place of __accountName."
        )?;
        // The package has no local.settings.json, so `func` needs `--custom` to know the runtime.
        Ok(say!(
            "\nPublish it with:\n\n  cd {} && func azure functionapp publish <APP_NAME> --custom",
            shell_word(&out)
        )?)
    }

    /// Runs the offline check without this machine's settings, which the app will not have in
    /// Azure.
    fn check(&self, root: &Path, config: &Config, code: &UserCode) -> Result<()> {
        let mut program = super::check::program(root, code);
        program.may_be_other_binary |= self.binary.is_some() && code.steps.is_empty();
        let mut findings = Findings::default();
        findings.add_files(config, program);
        let without_rust_step = config
            .enabled()
            .filter(|it| code.steps.get(&it.name).is_none());
        for process in without_rust_step.filter_map(|it| it.process()) {
            findings.errors.push(process.error(
                "the package would not have this program, its files or its runtime",
                "package with --skip-check, and copy them into the folder before you publish it",
            ));
        }
        for text in &findings.notes {
            note(text);
        }
        findings
            .errors
            .into_result(())
            .context("nothing was packaged (--skip-check overrides this)")
    }
}

/// Adds a `tls.caFile`, without which the app would not start.
fn add_ca_file(bundle: &mut Bundle, root: &Path, path: &Path) -> Result<()> {
    let shown = path.display();
    if path.has_root() {
        note(&format!(
            "left out the caFile {shown}, so it must exist where the app runs"
        ));
        return Ok(());
    }
    let path: PathBuf = path
        .components()
        .filter(|it| *it != Component::CurDir)
        .collect();
    ensure!(
        path.components()
            .all(|it| matches!(it, Component::Normal(_))),
        "the caFile {shown} is outside the app's folder; move it there"
    );
    let file = root.join(&path);
    read_certificates(&file).context("the caFile cannot be packaged")?;
    ensure!(
        !readable(&std::fs::read(file)?).contains("PRIVATE KEY"),
        "the caFile {shown} contains a private key; keep only the certificates in it"
    );
    bundle.add_file(root, &path)
}

/// Returns `defaultExecutablePath`. `func` sets the executable bit only if this path exactly
/// matches a zip entry's name.
fn executable_path(config: &Config) -> Result<String> {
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
        "{KEY} is {path:?}, which `func` would not make executable; write a plain name such as \
         \"handler\""
    );
    Ok(path)
}
