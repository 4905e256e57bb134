//! Adds Python or Node to a package, with the app's dependencies.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::download::{Build, DEFAULT_PYTHON};
use crate::cli::language::{node, python};
use crate::cli::output::note;
use crate::cli::package::bundle::{self, Bundle};
use crate::cli::package::elf::{MAX_GLIBC, Needs};
use crate::config::Config;
use crate::step::process::PACKAGED_RUNTIME;

/// The parts of Python's standard library that a step has no use for, by the start of their names.
const UNUSED_PYTHON: [&str; 12] = [
    "__pycache__",
    "_test",
    "_tkinter",
    "config-3.",
    "dist-packages",
    "ensurepip",
    "idlelib",
    "lib2to3",
    "site-packages",
    "sitecustomize.py",
    "tkinter",
    "turtle",
];

/// `folders` are those of `--runtime`.
pub(super) async fn add_node(
    bundle: &mut Bundle,
    config: &Config,
    folders: &[PathBuf],
) -> Result<()> {
    let root = &config.root;
    let has_manifest = root.join(node::MANIFEST).is_file();
    ensure!(
        has_manifest || !root.join("node_modules").exists(),
        "the app has node_modules, but no package.json; list the step's dependencies in one"
    );
    let folder = match folders.iter().find(|it| it.join("bin/node").is_file()) {
        Some(folder) => std::path::absolute(folder)?,
        None if folders.is_empty() => Build::node().folder(&config.network).await?,
        None => bail!("no --runtime folder has bin/node; name an unpacked Node for Linux x86-64"),
    };
    let executable = folder.join("bin/node");
    let bytes = read_interpreter(&executable)?;
    if has_manifest {
        add_node_modules(bundle, root, &executable).await?;
    }
    bundle.add(&in_runtime("bin/node"), bytes);
    if let Ok(license) = fs::read(folder.join("LICENSE")) {
        bundle.add(&in_runtime("LICENSE-node"), license);
    }
    add_shared_libraries(bundle, &folder);
    Ok(())
}

async fn add_node_modules(bundle: &mut Bundle, root: &Path, node: &Path) -> Result<()> {
    if let Some(lock) = node::other_lock(root) {
        note(&format!(
            "npm may choose other versions than {lock} has; to fix them, run \
             `npm install --package-lock-only`"
        ));
    }
    let copy = tempfile::tempdir()?;
    bundle.copy_to(copy.path())?;
    for name in node::NPM_FILES.iter().filter(|it| root.join(it).is_file()) {
        fs::copy(root.join(name), copy.path().join(name))?;
    }
    node::install_for_linux(copy.path(), node).await?;
    let modules = copy.path().join("node_modules");
    if modules.is_dir() {
        // npm's record has the registry's URLs, which can have a password.
        let is_npms = |path: &Path| path.ends_with(".bin") || path.ends_with(".package-lock.json");
        (bundle.add_tree(&modules, Path::new("node_modules"), |it, _| {
            Ok(!is_npms(it))
        }))
        .context("a dependency is missing; keep each `file:` dependency in the app's folder")?;
    }
    Ok(())
}

/// `names` are those by which the commands call Python.
pub(super) async fn add_python(
    bundle: &mut Bundle,
    config: &Config,
    folders: &[PathBuf],
    names: &[&str],
) -> Result<()> {
    let root = &config.root;
    python::check_requirements(root)?;
    let wanted = wanted_python(root, names)?;
    let (folder, version) = if folders.is_empty() {
        let version = wanted.unwrap_or(DEFAULT_PYTHON);
        (
            Build::python(version)?.folder(&config.network).await?,
            version,
        )
    } else {
        find_python(folders, wanted)?
    };
    let bytes = read_interpreter(&folder.join(format!("bin/python{version}")))?;
    for name in names {
        bundle.add(&in_runtime("bin").join(name), bytes.clone());
    }

    let library = format!("lib/python{version}");
    bundle.add_tree(&folder.join(&library), &in_runtime(&library), |path, _| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        Ok(name != "test" && !UNUSED_PYTHON.iter().any(|it| name.starts_with(it)))
    })?;
    add_shared_libraries(bundle, &folder);

    let installed = tempfile::tempdir()?;
    python::install_for_linux(root, installed.path(), version, MAX_GLIBC.1).await?;
    // Debian's Python looks in a folder of another name.
    let site = fs::read_to_string(folder.join(&library).join("site.py")).unwrap_or_default();
    let name = if site.contains("dist-packages") {
        "dist-packages"
    } else {
        "site-packages"
    };
    bundle.add_tree(
        installed.path(),
        &in_runtime(&library).join(name),
        |path, _| {
            // The scripts name this machine's Python, and a direct URL can have a password.
            let is_installers = ["bin", "Scripts", ".lock"].map(Path::new).contains(&path);
            Ok(!is_installers && !path.ends_with("direct_url.json"))
        },
    )
}

/// Returns the version in a command's name, or else in `.python-version`.
fn wanted_python(root: &Path, names: &[&str]) -> Result<Option<python::Version>> {
    let mut versions = names.iter().filter_map(|it| python::Version::of_name(it));
    match (versions.next(), versions.next()) {
        (Some(one), Some(other)) => {
            bail!("the commands need Python {one} and {other}, and a package has one; use the same")
        }
        (Some(one), None) => Ok(Some(one)),
        (None, _) => python::Version::of_app(root),
    }
}

/// Returns the folder with the `wanted` Python, or else with the newest.
fn find_python(
    folders: &[PathBuf],
    wanted: Option<python::Version>,
) -> Result<(PathBuf, python::Version)> {
    let versions = (10..100).rev().map(python::Version);
    let versions = versions.filter(|it| wanted.is_none_or(|wanted| wanted == *it));
    let mut candidates = versions.flat_map(|version| folders.iter().map(move |it| (it, version)));
    let found = candidates.find(|(folder, version)| {
        let files = [
            format!("bin/python{version}"),
            format!("lib/python{version}/os.py"),
        ];
        files.iter().all(|it| folder.join(it).is_file())
    });
    let (folder, version) = found.with_context(|| {
        let version = wanted.map_or("3.N".to_owned(), |it| it.to_string());
        format!(
            "no --runtime folder has bin/python{version} and lib/python{version}/os.py; name a \
             whole Python for Linux x86-64, and not a virtual environment. It has to be 3.10 or \
             later, and the version in the command or in .python-version, if they have one"
        )
    })?;
    Ok((folder.clone(), version))
}

fn read_interpreter(file: &Path) -> Result<Vec<u8>> {
    let bytes = bundle::read(file)?;
    Needs::of_program(&bytes).with_context(|| {
        let file = file.display();
        format!(
            "{file} cannot be packaged; pass the --runtime of a build for Linux x86-64 with glibc"
        )
    })?;
    Ok(bytes)
}

/// Adds the libraries in the runtime's `lib` that what has been added so far needs.
fn add_shared_libraries(bundle: &mut Bundle, folder: &Path) {
    let needed = |bytes: &[u8]| {
        Needs::read(bytes)
            .map(|it| it.libraries)
            .unwrap_or_default()
    };
    let added = bundle
        .files()
        .filter(|it| it.0.starts_with(PACKAGED_RUNTIME));
    let mut wanted: Vec<String> = added.flat_map(|it| needed(it.1)).collect();
    let mut seen = BTreeSet::new();
    while let Some(name) = wanted.pop() {
        let path = format!("lib/{name}");
        if seen.insert(name)
            && let Ok(bytes) = fs::read(folder.join(&path))
        {
            wanted.extend(needed(&bytes));
            bundle.add(&in_runtime(&path), bytes);
        }
    }
}

fn in_runtime(path: &str) -> PathBuf {
    Path::new(PACKAGED_RUNTIME).join(path)
}
