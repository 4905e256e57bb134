//! `requeue package`.

mod bundle;
mod elf;
mod exclusions;
mod handler;
mod programs;

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use indicatif::DecimalBytes;

use self::bundle::Bundle;
use self::exclusions::Exclusions;
use self::programs::Programs;
use super::output::{note, say, shell_word};
use crate::check::{self, Findings};
use crate::config::{Config, ConfigError, Files, Settings};
use crate::net::tls::read_certificates;
use crate::step::UserCode;
use crate::text::{printable, readable};

const REFUSAL: &str = "nothing was packaged (--skip-check overrides this)";

#[derive(clap::Args)]
pub(super) struct Args {
    /// The output folder. The zip is written next to it [default: dist, in the app's folder]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Use this prebuilt Linux x86-64 binary instead of building one
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Take a step's Python or Node for Linux x86-64 from this folder, which has `bin`, instead of
    /// downloading it. Repeat it for an app that has both
    #[arg(long, value_name = "DIR")]
    runtime: Vec<PathBuf>,
    /// Package the app even if it has errors in its files, or a command that the package lacks
    #[arg(long)]
    skip_check: bool,
}

impl Args {
    pub(super) async fn run(self, root: &Path, code: &UserCode) -> Result<()> {
        let settings = Settings::from_environment().without_host_overrides();
        let config = &check::load(&Files::open(root)?, settings)?;
        let executable = executable_path(config)?;
        let exclusions = Exclusions::read(root)?;
        let out = self.out.clone().unwrap_or_else(|| {
            root.join("dist")
                .components()
                .filter(|part| *part != Component::CurDir)
                .collect()
        });
        let mut bundle = Bundle::new(&out)?;

        let programs = Programs::of(config, &code.steps);
        bundle.add_file(root, Path::new("host.json"))?;
        for folder in config.folders.iter().map(Path::new) {
            // It is needed even if it is ignored, or links to an excluded file.
            bundle.add_file(root, &folder.join("function.json"))?;
        }
        if programs.is_empty() {
            add_function_folders(&mut bundle, config, &exclusions)?;
        } else {
            programs.add_sources(&mut bundle, &exclusions)?;
        }
        if !self.skip_check {
            self.check(config, code, programs.missing_from(&bundle))?;
        }
        for path in config.ca_files() {
            add_ca_file(&mut bundle, root, &path)?;
        }
        // In a function's folder, a file of that name is the handler for this machine.
        let is_replaced = executable.contains('/') && bundle.get(Path::new(&executable)).is_some();
        ensure!(
            is_replaced || !bundle.has(Path::new(&executable)),
            "the app has a file or a folder called {executable}, which is the name of the handler \
             in host.json's defaultExecutablePath; rename either, or list it in .funcignore"
        );
        programs.add_runtimes(&mut bundle, &self.runtime).await?;
        if !self.skip_check {
            (programs.require_modules(&bundle).await).context(REFUSAL)?;
        }

        let binary = match self.binary {
            Some(binary) => binary,
            None => handler::find_or_build(root, &executable).await?,
        };
        let bytes = bundle::read(&binary)?;
        let linking = elf::check(&bytes)
            .with_context(|| format!("{} would not run on Azure Functions", binary.display()))?;
        bundle.add(Path::new(&executable), bytes);
        let zip = bundle.write()?;
        say!(
            "Wrote {} and {} ({}). The binary {linking}.",
            out.display(),
            zip.display(),
            DecimalBytes(zip.metadata()?.len())
        )?;
        print_next_steps(config, &out)
    }

    /// Runs the offline check without this machine's settings, which the app will not have in
    /// Azure. `missing` has the errors of the commands that could not run there.
    fn check(&self, config: &Config, code: &UserCode, missing: Vec<ConfigError>) -> Result<()> {
        let mut program = super::check::program(&config.root, code);
        program.may_be_other_binary |= self.binary.is_some() && code.steps.is_empty();
        let mut findings = Findings::default();
        findings.add_files(config, program);
        findings.errors.extend(missing);
        for text in &findings.notes {
            note(text);
        }
        findings.errors.into_result(()).context(REFUSAL)
    }
}

fn print_next_steps(config: &Config, out: &Path) -> Result<()> {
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
    for name in config.settings_for_code() {
        say!("  {} (if a step's code reads it)", printable(name))?;
    }
    say!(
        "\nFor Storage, an identity needs the roles Storage Blob Data Owner, Storage Queue Data \
         Contributor\nand Storage Table Data Contributor. Outside Azure's public cloud, set \
         __blobServiceUri,\n__queueServiceUri and __tableServiceUri in place of __accountName."
    )?;
    // The package has no local.settings.json, so `func` needs `--custom` to know the runtime.
    Ok(say!(
        "\nPublish it with:\n\n  cd {} && func azure functionapp publish <APP_NAME> --custom",
        shell_word(out)
    )?)
}

fn add_function_folders(
    bundle: &mut Bundle,
    config: &Config,
    exclusions: &Exclusions,
) -> Result<()> {
    for folder in config.folders.iter().map(Path::new) {
        bundle.add_tree(&config.root.join(folder), folder, |path, is_folder| {
            Ok(path != Path::new("function.json")
                && exclusions.allows(&folder.join(path), is_folder)?)
        })?;
    }
    Ok(())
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
