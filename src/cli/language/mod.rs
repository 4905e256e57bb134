//! What `init`, `dev` and `package` know of the two languages that have a library.

pub(super) mod node;
pub(super) mod python;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};
use tokio::process::Command;

use crate::config::Config;
use crate::redact;
use crate::step::process::PACKAGED_RUNTIME;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Whether this machine can run what is built for Azure.
pub(super) const IS_LINUX_X64: bool = cfg!(all(target_os = "linux", target_arch = "x86_64"));

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Language {
    /// It has the version, if the command names one.
    Python(Option<python::Version>),
    Node,
}

impl Language {
    /// Returns the language whose interpreter is the first word of a command.
    pub(super) fn of(executable: &str) -> Option<Self> {
        match executable {
            "node" => Some(Self::Node),
            "python" | "python3" => Some(Self::Python(None)),
            _ => python::Version::of_name(executable).map(|it| Self::Python(Some(it))),
        }
    }

    /// Returns the languages of the app's commands.
    pub(super) fn all_in(config: &Config) -> BTreeSet<Self> {
        let commands = config.commands();
        commands.filter_map(|it| Self::of(it.executable)).collect()
    }

    /// Returns whether the app in `root` lists dependencies, and has no folder for them yet.
    pub(super) fn awaits_installation(self, root: &Path) -> bool {
        let (list, folder) = match self {
            Self::Python(_) => (python::REQUIREMENTS, ".venv"),
            Self::Node => (node::MANIFEST, "node_modules"),
        };
        root.join(list).is_file() && !root.join(folder).exists()
    }

    /// Installs the dependencies of the app in `root` for this machine, unless that has been done.
    pub(super) async fn install_here(self, root: &Path) -> Result<()> {
        let root = std::path::absolute(root)?;
        match self {
            Self::Python(version) => python::install_here(&root, version).await,
            Self::Node => node::install_here(&root).await,
        }
    }
}

/// A language's library, as the archive that an app's dependency file names. An app has its own
/// copy, so that it depends on no registry and on no folder of the machine that created it.
pub(super) struct Library {
    /// The path within the app.
    pub(super) path: String,
    pub(super) bytes: Vec<u8>,
}

/// Returns the name and text of these files in a folder of `libraries/`.
macro_rules! library_files {
    ($folder:literal: $($name:literal),+) => {
        [$(($name, include_str!(concat!("../../../libraries/", $folder, "/", $name)))),+]
    };
}
use library_files;

/// Returns whether a folder has what a tool has installed or built, rather than the app's source.
pub(super) fn is_generated(folder: &Path) -> bool {
    let name = folder.file_name().unwrap_or_default();
    let has = |file: &str| folder.join(file).exists();
    let zip = folder.with_file_name(format!("{}.zip", name.display()));
    let is_package = has("host.json") && (has(PACKAGED_RUNTIME) || zip.exists());
    // These mark a virtual environment, a conda environment and Cargo's output.
    let is_marked = ["pyvenv.cfg", "conda-meta", "CACHEDIR.TAG"]
        .into_iter()
        .any(has);
    name == "node_modules" || name == "__pycache__" || is_package || is_marked
}

/// Records which dependency files an installation is of.
struct Receipt {
    path: PathBuf,
    hash: String,
}

impl Receipt {
    fn new(installation: &Path, sources: impl IntoIterator<Item = PathBuf>) -> Self {
        let mut hash = Sha256::new();
        for source in sources {
            hash.update(fs::read(source).unwrap_or_default());
        }
        Self {
            path: installation.join(".requeue-installed"),
            hash: format!("{:x}", hash.finalize()),
        }
    }

    fn is_current(&self) -> bool {
        fs::read_to_string(&self.path).is_ok_and(|it| it == self.hash)
    }

    /// Without it, the installation is only repeated.
    fn save(&self) {
        let _ = fs::write(&self.path, &self.hash);
    }
}

async fn succeeds(command: &mut Command) -> bool {
    (command.output().await).is_ok_and(|it| it.status.success())
}

/// Runs a tool, whose output is shown only if it fails.
async fn run(command: &mut Command) -> Result<()> {
    let program = Path::new(command.as_std().get_program());
    let name = program
        .file_stem()
        .unwrap_or_default()
        .display()
        .to_string();
    let output =
        (command.output().await).with_context(|| format!("could not run {name}; install it"))?;
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(
        output.status.success(),
        "{name} failed:\n{}",
        redact::urls(printed.trim())
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn knows_an_interpreter_only_by_its_bare_name() {
        let named = Language::Python(Some(python::Version(12)));
        assert_eq!(Language::of("python3.12"), Some(named));
        assert_eq!(Language::of("python3"), Some(Language::Python(None)));
        for other in [".venv/bin/python", "python2.7", "python3.x", "nodemon"] {
            assert_eq!(Language::of(other), None, "{other}");
        }
    }

    #[test]
    fn the_binary_has_every_file_of_each_library() {
        for (folder, embedded) in [
            ("python/src/requeue", &python::FILES[..]),
            ("typescript/dist", &node::FILES[..]),
        ] {
            let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
                .join("libraries")
                .join(folder);
            let files = folder.read_dir().unwrap().map(Result::unwrap);
            let files = files.filter(|it| it.path().is_file());
            let mut names: Vec<_> = files.map(|it| it.file_name()).collect();
            names.sort();
            assert_eq!(names, embedded.iter().map(|it| it.0).collect::<Vec<_>>());
        }
    }
}
