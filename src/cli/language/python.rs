//! Python's library and dependencies, which uv installs if it is there, and otherwise pip.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fmt::{self, Write as _};
use std::io::{Cursor, Write};
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};
use tokio::process::Command;
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use super::{Library, Receipt, VERSION, library_files, run, succeeds};
use crate::cli::output::note;
use crate::cli::tool::tool;
use crate::step::process::VENV_PROGRAMS;
use crate::text::decode_lossy;

pub(in crate::cli) const REQUIREMENTS: &str = "requirements.txt";

/// The names of Python's executable on Linux, macOS and Windows.
pub(in crate::cli) const NAMES: [&str; 3] = ["python3", "python", "py"];

pub(super) const FILES: [(&str, &str); 8] = library_files!("python/src/requeue":
    "__init__.py", "_app.py", "_event_loop.py", "_http.py", "_job.py", "_outcome.py",
    "_protocol.py", "py.typed"
);

/// A minor version of Python 3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::cli) struct Version(pub(in crate::cli) u8);

impl Version {
    /// Parses a name such as `python3.13`.
    pub(in crate::cli) fn of_name(name: &str) -> Option<Self> {
        name.strip_prefix("python3.")?.parse().ok().map(Self)
    }

    /// Reads the app's `.python-version`, as uv and pyenv do.
    pub(in crate::cli) fn of_app(root: &Path) -> Result<Option<Self>> {
        let file = root.join(".python-version");
        if !file.is_file() {
            return Ok(None);
        }
        let line = lines(&file).into_iter().next();
        let minor = line.and_then(|it| it.strip_prefix("3.")?.split('.').next()?.parse().ok());
        let minor =
            minor.context(".python-version has no version of Python 3; write one, such as 3.13")?;
        Ok(Some(Self(minor)))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "3.{}", self.0)
    }
}

/// Returns a wheel. Its name is not that of the wheel with the command, which it would replace.
pub(in crate::cli) fn library() -> Result<Library> {
    let name = format!("requeue_functions_library-{VERSION}");
    let metadata = format!(
        "Metadata-Version: 2.1\nName: requeue-functions-library\nVersion: {VERSION}\n\
         Requires-Python: >=3.10\n"
    );
    let format =
        "Wheel-Version: 1.0\nGenerator: requeue\nRoot-Is-Purelib: true\nTag: py3-none-any\n";
    let sources = FILES.map(|(file, text)| (format!("requeue/{file}"), text));
    let info = [("METADATA", metadata.as_str()), ("WHEEL", format)]
        .map(|(file, text)| (format!("{name}.dist-info/{file}"), text));

    let mut wheel = ZipWriter::new(Cursor::new(Vec::new()));
    let mut record = String::new();
    for (path, text) in sources.into_iter().chain(info) {
        let hash = BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(text));
        writeln!(record, "{path},sha256={hash},{}", text.len())?;
        wheel.start_file(path, SimpleFileOptions::default())?;
        wheel.write_all(text.as_bytes())?;
    }
    let path = format!("{name}.dist-info/RECORD");
    wheel.start_file(&path, SimpleFileOptions::default())?;
    writeln!(wheel, "{record}{path},,")?;
    Ok(Library {
        path: format!("vendor/{name}-py3-none-any.whl"),
        bytes: wheel.finish()?.into_inner(),
    })
}

/// Returns `requirements.txt`, and the files that it includes, directly or not.
pub(in crate::cli) fn requirement_files(root: &Path) -> BTreeSet<PathBuf> {
    const INCLUDES: [&str; 4] = ["--requirement", "--constraint", "-r", "-c"];

    let (mut found, mut unread) = (BTreeSet::new(), vec![root.join(REQUIREMENTS)]);
    // A file can include itself under another name.
    let mut seen = BTreeSet::new();
    while let Some(file) = unread.pop() {
        if file.canonicalize().is_ok_and(|real| !seen.insert(real)) {
            continue;
        }
        found.insert(file.clone());
        for line in lines(&file) {
            let rest = INCLUDES.iter().find_map(|it| line.strip_prefix(it));
            let name = rest.and_then(|it| it.trim_start_matches('=').split_whitespace().next());
            unread.extend(name.map(|it| file.with_file_name(it)));
        }
    }
    found
}

/// Returns a file's lines, without blank ones and comments.
fn lines(file: &Path) -> Vec<String> {
    let text = decode_lossy(&fs::read(file).unwrap_or_default());
    let lines = text.split(['\n', '\r']).map(str::trim);
    (lines.filter(|it| !it.is_empty() && !it.starts_with('#')))
        .map(str::to_owned)
        .collect()
}

/// Installs the requirements in `.venv`, which it creates if necessary.
pub(super) async fn install_here(root: &Path, version: Option<Version>) -> Result<()> {
    let receipt = Receipt::new(&root.join(".venv"), requirement_files(root));
    if !root.join(REQUIREMENTS).is_file() || receipt.is_current() {
        return Ok(());
    }
    note(&format!("installing {REQUIREMENTS} in .venv"));
    let python = venv_python(root);
    let mut install = if let Some(uv) = find_uv(root).await {
        if !python.is_file() {
            let version = version.map(|it| format!("--python={it}"));
            run(tool(&uv, root).args(["venv", ".venv"]).args(version)).await?;
        }
        let mut install = tool(uv, root);
        install.args(["pip", "install", "--python"]).arg(&python);
        install
    } else {
        create_venv_with_pip(root, version).await?;
        pip_install(&python, root)
    };
    (run(install.args(["--requirement", REQUIREMENTS])).await)
        .with_context(|| format!("could not install {REQUIREMENTS}"))?;
    receipt.save();
    Ok(())
}

async fn create_venv_with_pip(root: &Path, version: Option<Version>) -> Result<()> {
    let python = venv_python(root);
    if !python.is_file() {
        let preferred = version.map(|it| format!("python{it}"));
        let names = preferred.iter().map(String::as_str).chain(NAMES);
        let is_recent = ["-c", "import sys; sys.exit(sys.version_info < (3, 10))"];
        let found = first_that_runs(names.map(PathBuf::from), root, &is_recent).await;
        let found = found.context("the step needs Python 3.10 or later; install it, or uv")?;
        run(tool(found, root).args(["-m", "venv", "--without-pip", ".venv"])).await?;
    }
    if !succeeds(tool(&python, root).args(["-m", "pip", "--version"])).await {
        (run(tool(&python, root).args(["-m", "ensurepip"])).await)
            .context("could not put pip in .venv; install uv, or Debian's python3-venv")?;
    }
    Ok(())
}

/// Fails unless `requirements.txt` lists what a package can carry.
pub(in crate::cli) fn check_requirements(root: &Path) -> Result<()> {
    ensure!(
        root.join(REQUIREMENTS).is_file(),
        "a Python step needs {REQUIREMENTS}, even if it is empty; list the step's dependencies \
         there, or run `uv export --no-dev --no-emit-project -o {REQUIREMENTS}`"
    );
    let mut lines = requirement_files(root)
        .into_iter()
        .flat_map(|it| lines(&it));
    ensure!(
        !lines.any(|it| it.starts_with("-e") || it.starts_with("--editable")),
        "{REQUIREMENTS} has an editable requirement, which only points at a folder of this machine; \
         remove its `-e`"
    );
    Ok(())
}

/// Installs the requirements in `target`, as wheels for Linux x86-64 with glibc 2.`glibc`.
pub(in crate::cli) async fn install_for_linux(
    root: &Path,
    target: &Path,
    version: Version,
    glibc: u32,
) -> Result<()> {
    let root = &std::path::absolute(root)?;
    note(&format!(
        "installing {REQUIREMENTS} for Python {version} on Linux"
    ));
    let mut install = if let Some(uv) = find_uv(root).await {
        let mut uv = tool(uv, root);
        let platform = format!("--python-platform=x86_64-manylinux_2_{glibc}");
        uv.args(["pip", "install", "--link-mode=copy", &platform]);
        uv
    } else {
        let pythons = [venv_python(root)]
            .into_iter()
            .chain(NAMES.map(PathBuf::from));
        let Some(python) = first_that_runs(pythons, root, &["-m", "pip", "--version"]).await else {
            bail!("neither uv nor pip was found; install one");
        };
        let is_same = format!(
            "import sys; sys.exit((sys.platform, sys.version_info[1]) != ('linux', {}))",
            version.0
        );
        if !succeeds(tool(&python, root).args(["-c", &is_same])).await {
            note(
                "pip chooses conditional dependencies for this machine's system and Python, which \
                 are not the package's; install uv, which has no such limit",
            );
        }
        let mut pip = pip_install(&python, root);
        // pip does not take a tag to include the older ones.
        let tags = (5..=glibc).rev().map(|it| format!("_2_{it}"));
        for tag in tags.chain(["2014", "2010", "1"].map(String::from)) {
            pip.arg(format!("--platform=manylinux{tag}_x86_64"));
        }
        pip.args(["--implementation=cp", "--no-compile", "--no-user"]);
        pip
    };
    install
        .args(["--only-binary=:all:", "--requirement", REQUIREMENTS])
        .arg(format!("--python-version={version}"))
        .arg("--target")
        .arg(target);
    run(&mut install).await.with_context(|| {
        format!(
            "could not install {REQUIREMENTS} for Azure, where each dependency needs a wheel for \
             Python {version} on Linux x86-64; for one that has none, build it with `pip wheel`, \
             and list that file"
        )
    })
}

fn venv_python(root: &Path) -> PathBuf {
    (root.join(VENV_PROGRAMS).join("python")).with_extension(env::consts::EXE_EXTENSION)
}

fn pip_install(python: &Path, root: &Path) -> Command {
    let mut pip = tool(python, root);
    pip.args(["-m", "pip", "install", "--disable-pip-version-check"]);
    pip
}

/// uv names itself in `UV` for the programs that it runs.
async fn find_uv(root: &Path) -> Option<PathBuf> {
    let names = env::var_os("UV").into_iter().chain([OsString::from("uv")]);
    first_that_runs(names.map(PathBuf::from), root, &["--version"]).await
}

async fn first_that_runs(
    programs: impl Iterator<Item = PathBuf>,
    root: &Path,
    arguments: &[&str],
) -> Option<PathBuf> {
    for program in programs {
        if succeeds(tool(&program, root).args(arguments)).await {
            return Some(program);
        }
    }
    None
}
