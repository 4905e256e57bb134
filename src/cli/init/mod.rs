//! The `requeue init` command.

mod source;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use self::source::CrateSource;
use super::output::{say, shell_word};

const IGNORED_BY_GIT: &str = "/target\n/dist\n/dist.zip\n/handler\n/handler.exe\n\
                              local.settings.json\n__azurite_*\n__*storage__\n";
const IGNORED_BY_FUNC: &str = ".git*\n.vscode\nCargo.*\ndist\ndist.zip\n\
                               local.settings.json\nsrc\ntarget\n__azurite_*\n__*storage__\n";

/// The dependencies in Cargo.toml.template. The new package must not share a name with one.
const DEPENDENCIES: [&str; 7] = [
    "anyhow", "axum", "requeue", "reqwest", "serde", "tokio", "tracing",
];

/// The parts of a new app that depend on the developer's operating system.
struct Platform {
    copy_handler: &'static str,
    /// Further entries under `Values` in local.settings.json.
    more_settings: &'static str,
}

impl Platform {
    const UNIX: Self = Self {
        copy_handler: "cp target/debug/handler .",
        more_settings: "",
    };

    /// host.json names the Linux binary that is deployed, and the host does not append `.exe`, so
    /// a local setting overrides the name.
    const WINDOWS: Self = Self {
        copy_handler: r"copy target\debug\handler.exe .",
        more_settings: ",\n    \"AzureFunctionsJobHost__customHandler__description__\
                        defaultExecutablePath\": \"handler.exe\"",
    };

    const CURRENT: Self = if cfg!(windows) {
        Self::WINDOWS
    } else {
        Self::UNIX
    };
}

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder in which to create the app
    dir: PathBuf,
    /// Where the crate gets requeue from [default: the source that this binary was built from]
    #[arg(long, value_name = "PATH|GIT_URL")]
    source: Option<String>,
}

impl Args {
    pub(super) fn run(self) -> Result<()> {
        let source = match &self.source {
            Some(source) => CrateSource::parse(source)?,
            None => CrateSource::of_this_binary()?,
        };
        let files = files(&crate_name(&self.dir)?, &source, &Platform::CURRENT);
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
        Ok(say!(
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

  cargo build
  {}
  func start

Before you deploy: `cargo run -- check`, then `cargo run -- package`.",
            shell_word(&self.dir),
            Platform::CURRENT.copy_handler
        )?)
    }
}

fn create(path: &Path, text: &str) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    File::create_new(path)?.write_all(text.as_bytes())
}

fn files(name: &str, source: &CrateSource, platform: &Platform) -> [(&'static str, String); 9] {
    let manifest = include_str!("Cargo.toml.template")
        .replace("{name}", name)
        .replace("{source}", &source.to_string());
    [
        ("host.json", include_str!("host.json.template").to_owned()),
        (
            "local.settings.json",
            include_str!("local.settings.json.template").replace("{more}", platform.more_settings),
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
    ]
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

    #[test]
    fn on_windows_the_local_host_runs_the_exe_and_azure_does_not() {
        const OVERRIDE: &str =
            "AzureFunctionsJobHost__customHandler__description__defaultExecutablePath";
        for (platform, local) in [
            (Platform::WINDOWS, Some("handler.exe")),
            (Platform::UNIX, None),
        ] {
            let [(_, host), (_, settings), ..] =
                files("app", &CrateSource::Path(".".into()), &platform);
            let [host, settings] =
                [host, settings].map(|text| serde_json::from_str::<Value>(&text).unwrap());
            assert_eq!(
                host["customHandler"]["description"]["defaultExecutablePath"],
                "handler"
            );
            assert_eq!(settings["Values"][OVERRIDE].as_str(), local);
        }
    }
}
