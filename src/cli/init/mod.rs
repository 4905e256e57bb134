//! The `requeue init` command.

mod source;

use std::env::consts::EXE_SUFFIX;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use self::source::CrateSource;
use super::output::{say, shell_word};
use crate::config::TRIGGER_ROLE;

const IGNORED_BY_GIT: &str = "/target\n/dist\n/dist.zip\n\
                              local.settings.json\n__azurite_*\n__*storage__\n";
const IGNORED_BY_FUNC: &str = ".git*\n.vscode\nCargo.*\ndist\ndist.zip\n\
                               local.settings.json\nsrc\ntarget\n__azurite_*\n__*storage__\n";

/// The dependencies in Cargo.toml.template. The new package must not share a name with one.
const DEPENDENCIES: [&str; 7] = [
    "anyhow", "axum", "requeue", "reqwest", "serde", "tokio", "tracing",
];

/// The parts that `--service-bus` adds. The connection string is that of Microsoft's emulator.
const SERVICE_BUS_FUNCTION: &str = ",\n      \"Orders\": { \"retryVia\": \"ProcessQueue\" }";
const SERVICE_BUS_SETTING: &str = ",\n    \"ServiceBus\": \"Endpoint=sb://localhost;\
    SharedAccessKeyName=RootManageSharedAccessKey;SharedAccessKey=SAS_KEY_VALUE;\
    UseDevelopmentEmulator=true;\"";

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder in which to create the app
    dir: PathBuf,
    /// Where the crate gets requeue from [default: the source that this binary was built from]
    #[arg(long, value_name = "PATH|GIT_URL")]
    source: Option<String>,
    /// Also add a Service Bus trigger, which runs the step and retries through the Storage queue
    #[arg(long)]
    service_bus: bool,
}

impl Args {
    pub(super) fn run(self) -> Result<()> {
        let source = match &self.source {
            Some(source) => CrateSource::parse(source)?,
            None => CrateSource::of_this_binary()?,
        };
        let files = files(
            &crate_name(&self.dir)?,
            &source,
            EXE_SUFFIX,
            self.service_bus,
        );
        let existing: Vec<&str> = files
            .iter()
            .map(|(name, _)| *name)
            .filter(|name| self.dir.join(name).symlink_metadata().is_ok())
            .collect();
        ensure!(
            existing.is_empty(),
            "{} already has {}, so nothing was written; choose another folder",
            self.dir.display(),
            existing.join(", ")
        );
        for (name, text) in files {
            let path = self.dir.join(name);
            create(&path, &text).with_context(|| format!("could not write {}", path.display()))?;
        }
        say!(
            "Created a function app. Its step is in src/main.rs, and its retry policy is in
host.json. The step posts each message to the URL in the environment variable API_URL, or else to
http://127.0.0.1:8080/, and retries until that URL responds.

  cd {}
  cargo test                            # tests the step, and needs no Storage
  npx azurite --inMemoryPersistence     # a Storage emulator; leave it running

Then, in a second terminal in that folder, run it without the Functions host:

  cargo run -- send hello
  cargo run -- work

or under the host, with Azure Functions Core Tools:

  cargo build && func start

Before you deploy: `cargo run -- check`, then `cargo run -- package`.",
            shell_word(&self.dir)
        )?;
        if self.service_bus {
            say!(
                "
Under the host, the function Orders runs the same step for the Service Bus queue `orders`, and a
message that fails is retried through ProcessQueue. Name your own queue or subscription in
Orders/function.json. Set ServiceBus in local.settings.json to its namespace's connection string, with
the Manage right. Or replace it with ServiceBus__fullyQualifiedNamespace, for an identity with the
role {TRIGGER_ROLE}. With less, Azure cannot scale the app by the backlog."
            )?;
        }
        Ok(())
    }
}

fn create(path: &Path, text: &str) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    File::create_new(path)?.write_all(text.as_bytes())
}

/// host.json names the Linux binary that is deployed, and a local setting names the one that
/// `cargo build` writes. The host does not append `exe_suffix` itself.
fn files(
    name: &str,
    source: &CrateSource,
    exe_suffix: &str,
    service_bus: bool,
) -> Vec<(&'static str, String)> {
    let manifest = include_str!("Cargo.toml.template")
        .replace("{name}", name)
        .replace("{source}", &source.to_string());
    let (function, setting) = if service_bus {
        (SERVICE_BUS_FUNCTION, SERVICE_BUS_SETTING)
    } else {
        ("", "")
    };
    let mut files = vec![
        (
            "host.json",
            include_str!("host.json.template").replace("{more}", function),
        ),
        (
            "local.settings.json",
            include_str!("local.settings.json.template")
                .replace("{exe}", exe_suffix)
                .replace("{more}", setting),
        ),
        (
            "ProcessQueue/function.json",
            include_str!("../../../ProcessQueue/function.json").to_owned(),
        ),
        (
            "PoisonReplay/function.json",
            include_str!("../../../PoisonReplay/function.json").to_owned(),
        ),
        (
            "PoisonSweep/function.json",
            include_str!("../../../PoisonSweep/function.json").to_owned(),
        ),
        (".funcignore", IGNORED_BY_FUNC.to_owned()),
        (".gitignore", IGNORED_BY_GIT.to_owned()),
        ("Cargo.toml", manifest),
        ("src/main.rs", include_str!("main.rs.template").to_owned()),
    ];
    if service_bus {
        let trigger = include_str!("service-bus-function.json.template");
        files.push(("Orders/function.json", trigger.to_owned()));
    }
    files
}

/// Derives a valid package name from the folder's name.
fn crate_name(dir: &Path) -> Result<String> {
    let folder = std::path::absolute(dir)?
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase();
    let words: Vec<&str> = folder
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect();
    let name = words.join("-");
    let is_usable = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && !DEPENDENCIES.contains(&name.as_str());
    Ok(if is_usable {
        name
    } else {
        format!("app-{name}").trim_end_matches('-').to_owned()
    })
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::config::EXECUTABLE_OVERRIDE;

    #[test]
    fn the_local_host_runs_what_cargo_builds_and_azure_does_not() {
        for (suffix, local) in [
            (".exe", "target/debug/handler.exe"),
            ("", "target/debug/handler"),
        ] {
            let files = files("app", &CrateSource::Path(".".into()), suffix, true);
            let [host, settings] =
                [0, 1].map(|index| serde_json::from_str::<Value>(&files[index].1).unwrap());
            assert_eq!(
                host["customHandler"]["description"]["defaultExecutablePath"],
                "handler"
            );
            assert_eq!(settings["Values"][EXECUTABLE_OVERRIDE], local);
        }
    }
}
