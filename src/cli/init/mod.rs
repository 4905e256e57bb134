//! The `requeue init` command.

mod files;
mod kind;
mod source;

use std::env;
use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use self::files::NewApp;
use self::kind::Kind;
use super::output::{say, shell_word};
use crate::config::{LOCAL_SETTINGS, Settings, TRIGGER_ROLE, has_crate};
use crate::step::process::find_executable;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder in which to create the app
    dir: PathBuf,
    /// The kind of step. Without it, a terminal is asked, and a script gets a Rust crate, with no
    /// README or Azure template
    #[arg(long, value_name = "KIND")]
    step: Option<Kind>,
    /// Where a Rust crate gets requeue from [default: the source that this binary was built from]
    #[arg(long, value_name = "PATH|GIT_URL")]
    source: Option<String>,
    /// Also add a Service Bus trigger, which runs the step and retries through the Storage queue
    #[arg(long)]
    service_bus: bool,
}

impl Args {
    pub(super) fn run(self) -> Result<()> {
        let can_ask = io::stdin().is_terminal() && io::stderr().is_terminal();
        let chosen = match self.step {
            None if can_ask && self.source.is_none() => Some(Kind::ask()?),
            given => given,
        };
        let app = NewApp {
            name: package_name(&self.dir)?,
            kind: chosen.unwrap_or(Kind::Rust),
            source: self.source.as_deref(),
            has_service_bus: self.service_bus,
        };
        ensure!(
            app.kind == Kind::Rust || app.source.is_none(),
            "--source is only for --step rust; remove it"
        );
        let mut files = app.files(env::consts::EXE_SUFFIX)?;
        if chosen.is_some() {
            files.extend(app.readme_and_infrastructure());
        }
        write(&self.dir, &files)?;
        Ok(self.print_next_steps(app.kind, chosen.is_some())?)
    }

    fn print_next_steps(&self, kind: Kind, has_template: bool) -> io::Result<()> {
        let temporary = temporary_path();
        let requeue = temporary.as_deref().map_or("requeue".into(), shell_word);
        say!(
            "Created a function app. Its retry policy is in host.json.\n{}\n\n  cd {}\n  \
             {requeue} dev\n\nThen, in a second terminal in that folder:\n\n  \
             {requeue} send '{{\"cents\": 100}}'\n",
            kind.about().replace('`', ""),
            shell_word(&self.dir)
        )?;
        if has_template {
            say!("README.md says how to test it, and `azd up` deploys it.")?;
        } else {
            say!(
                "Test it with `cargo test`. Before you deploy: `cargo run -- check`, then `cargo run -- package`."
            )?;
        }
        if temporary.is_some() {
            say!(
                "\nThe command `requeue` is not on your PATH, where the app expects it. To put it \
                 there, install\nthe same package with `uv tool install` or `npm install --global`."
            )?;
        }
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

/// Gives a fresh clone of an app the local.settings.json that git has ignored, unless the
/// environment has a connection. Returns whether it did.
pub(super) fn restore_local_settings(root: &Path) -> Result<bool> {
    let is_connection = |name: &str| name.to_ascii_lowercase().starts_with("azurewebjobsstorage");
    let is_connected = Settings::from_environment()
        .iter()
        .any(|it| is_connection(&it.0));
    if is_connected || !root.join("host.json").is_file() || root.join(LOCAL_SETTINGS).exists() {
        return Ok(false);
    }
    let text = files::local_settings(has_crate(root), env::consts::EXE_SUFFIX, "");
    write(root, &[(LOCAL_SETTINGS.to_owned(), text.into())])?;
    Ok(true)
}

/// Writes all of the files, or none if one exists.
fn write(dir: &Path, files: &[(String, Vec<u8>)]) -> Result<()> {
    let existing: Vec<&str> = files
        .iter()
        .map(|(name, _)| name.as_str())
        .filter(|name| dir.join(name).symlink_metadata().is_ok())
        .collect();
    ensure!(
        existing.is_empty(),
        "{} already has {}, so nothing was written; choose another folder",
        dir.display(),
        existing.join(", ")
    );
    for (name, bytes) in files {
        let path = dir.join(name);
        create(&path, bytes).with_context(|| format!("could not write {}", path.display()))?;
    }
    Ok(())
}

fn create(path: &Path, bytes: &[u8]) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    File::create_new(path)?.write_all(bytes)
}

/// Returns this binary's path if the user's shell will not find `requeue`. `uvx` and `npx` put a
/// folder of their cache on `PATH`, for one command only.
fn temporary_path() -> Option<PathBuf> {
    let is_cache = |folder: &PathBuf| {
        let mut parts = folder.iter().map(|it| it.to_string_lossy());
        parts.any(|it| {
            it == "_npx" || it.starts_with("archive-v") || it.starts_with("environments-v")
        })
    };
    let path = env::var_os("PATH").unwrap_or_default();
    let is_installed = (env::split_paths(&path).filter(|it| !is_cache(it)))
        .any(|folder| find_executable("requeue", &folder, None).is_some());
    env::current_exe().ok().filter(|_| !is_installed)
}

/// Derives a name that Cargo, npm and azd accept from the folder's name.
fn package_name(dir: &Path) -> Result<String> {
    /// The dependencies of a new app, which must not share a name with one.
    const DEPENDENCIES: [&str; 8] = [
        "anyhow",
        "axum",
        "requeue",
        "requeue-functions",
        "reqwest",
        "serde",
        "tokio",
        "tracing",
    ];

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
