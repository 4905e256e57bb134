//! `requeue package`.

mod build;
mod bundle;
mod elf;

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};

use self::bundle::Bundle;
use super::output::{say, shell_word};
use crate::config::Config;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder to write. The zip goes beside it [default: dist, in the app's folder]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Take this binary, built elsewhere for Linux x86-64, and build nothing
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

impl Args {
    pub(super) fn run(self, root: &Path, config: &Config) -> Result<()> {
        let executable = executable(config)?;
        let out = self.out.unwrap_or_else(|| {
            root.join("dist").components().filter(|part| *part != Component::CurDir).collect()
        });
        let mut bundle = Bundle::new(&out)?;
        let binary = self.binary.map_or_else(|| build::build(root, &executable), Ok)?;
        let bytes = std::fs::read(&binary).with_context(|| format!("could not read {}", binary.display()))?;
        let linking = elf::check(&bytes)
            .with_context(|| format!("{} would not run on Azure Functions", binary.display()))?;

        bundle.add_file(root, Path::new("host.json"))?;
        for folder in &config.folders {
            bundle.add_folder(root, folder)?;
        }
        bundle.add_executable(executable, bytes);
        let zip = bundle.write()?;

        say!("Wrote {} and {}. The binary {linking}.", out.display(), zip.display())?;
        say!("\nThe function app needs these app settings:\n")?;
        let mut connections: BTreeSet<&str> =
            config.enabled().map(|function| function.connection.as_str()).collect();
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
}

/// `defaultExecutablePath`, which `func` gives the run bit only if it equals a zip entry's name.
fn executable(config: &Config) -> Result<String> {
    const KEY: &str = "host.json: customHandler.description.defaultExecutablePath";
    let path =
        config.executable.clone().with_context(|| format!(r#"{KEY} is missing; set it to "handler""#))?;
    let is_plain =
        path.split('/').all(|part| !["", ".", ".."].contains(&part) && !part.contains(['\\', ':', '%']));
    ensure!(
        is_plain && path != "host.json",
        r#"{KEY} is {path:?}, which `func` would not make runnable; write a plain name such as "handler""#
    );
    Ok(path)
}
