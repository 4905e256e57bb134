//! Node's library and dependencies, which npm installs.

use std::collections::BTreeMap;
use std::path::Path;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::write::GzEncoder;
use serde::Deserialize;
use serde_json::json;

use super::{IS_LINUX_X64, Library, Receipt, VERSION, library_files, run};
use crate::cli::output::note;
use crate::cli::tool::npm;
use crate::text::decode_lossy;

pub(in crate::cli) const MANIFEST: &str = "package.json";
const LOCK: &str = "package-lock.json";

/// The files that npm reads, whether or not a package has them.
pub(in crate::cli) const NPM_FILES: [&str; 3] = [MANIFEST, LOCK, ".npmrc"];

const OTHER_LOCKS: [&str; 4] = ["pnpm-lock.yaml", "yarn.lock", "bun.lock", "bun.lockb"];

pub(super) const FILES: [(&str, &str); 12] = library_files!("typescript/dist":
    "app.d.ts", "app.js", "index.d.ts", "index.js", "job.d.ts", "job.js", "outcome.d.ts",
    "outcome.js", "protocol.d.ts", "protocol.js", "trace.d.ts", "trace.js"
);

/// Returns a tarball, as `npm pack` writes one.
pub(in crate::cli) fn library() -> Result<Library> {
    let manifest = json!({
        "name": "requeue-functions",
        "version": VERSION,
        "type": "commonjs",
        "main": "dist/index.js",
        "types": "dist/index.d.ts",
    });
    let manifest = format!("{manifest:#}\n");
    let files = FILES.map(|(file, text)| (format!("dist/{file}"), text));

    let mut tarball = tar::Builder::new(GzEncoder::new(Vec::new(), Compression::default()));
    for (path, text) in files.into_iter().chain([(MANIFEST.to_owned(), &*manifest)]) {
        let mut header = tar::Header::new_ustar();
        header.set_mode(0o644);
        header.set_size(text.len() as u64);
        tarball.append_data(&mut header, format!("package/{path}"), text.as_bytes())?;
    }
    Ok(Library {
        path: format!("vendor/requeue-functions-{VERSION}.tgz"),
        bytes: tarball.into_inner()?.finish()?,
    })
}

/// Runs `npm install`, except in an app that another package manager looks after.
pub(super) async fn install_here(root: &Path) -> Result<()> {
    let receipt = || {
        Receipt::new(
            &root.join("node_modules"),
            [MANIFEST, LOCK].map(|it| root.join(it)),
        )
    };
    if !root.join(MANIFEST).is_file() || other_lock(root).is_some() || receipt().is_current() {
        return Ok(());
    }
    note(&format!("installing the dependencies in {MANIFEST}"));
    run(npm(root).arg("install")).await?;
    // npm can have changed the lock file.
    receipt().save();
    Ok(())
}

/// Returns the lock file of another package manager, unless npm has one too.
pub(in crate::cli) fn other_lock(root: &Path) -> Option<&'static str> {
    let found = OTHER_LOCKS.into_iter().find(|it| root.join(it).is_file());
    found.filter(|_| !root.join(LOCK).is_file())
}

/// Installs the production dependencies for Linux x86-64 in `copy`, which is a copy of the app.
/// `node` is the executable that will run them.
pub(in crate::cli) async fn install_for_linux(copy: &Path, node: &Path) -> Result<()> {
    note(&format!(
        "installing the dependencies in {MANIFEST} for Linux"
    ));
    let has_lock = copy.join(LOCK).is_file();
    let mut install = npm(copy);
    // The app's own scripts can need its development dependencies.
    install.args([
        if has_lock { "ci" } else { "install" },
        "--omit=dev",
        // This replaces any `include` in an .npmrc, which would win over `omit`.
        "--include=prod",
        "--ignore-scripts",
    ]);
    (run(install.args(["--os=linux", "--cpu=x64", "--libc=glibc"])).await).context(
        "could not install the dependencies for Azure; check that `npm install` works, and that \
         each `file:` dependency is in the app's folder",
    )?;

    let packages = installed_packages(copy)?;
    for (folder, package) in &packages {
        ensure!(
            !folder.starts_with("../"),
            "the dependency {} is outside the app's folder; move it there, or `npm pack` it into \
             vendor",
            folder.rsplit('/').next().unwrap_or_default()
        );
        ensure!(
            !package.dev,
            "npm installed the development dependency {folder}; remove the setting for that from \
             .npmrc or the environment"
        );
    }
    let has_script = |(folder, it): &(String, Package)| {
        !it.optional && (it.has_install_script || copy.join(folder).join("binding.gyp").is_file())
    };
    let with_scripts: Vec<String> = packages
        .into_iter()
        .filter(has_script)
        .map(|it| it.0)
        .collect();
    if with_scripts.is_empty() {
        return Ok(());
    }
    if !IS_LINUX_X64 {
        return require_prebuilt(copy, &with_scripts);
    }
    // Compiled code has to match the package's Node, so that one runs npm and the scripts.
    let path = env::var_os("PATH").unwrap_or_default();
    let path = (node.parent().map(Path::to_owned).into_iter()).chain(env::split_paths(&path));
    let mut rebuild = npm(copy);
    rebuild.env("PATH", env::join_paths(path)?).arg("rebuild");
    rebuild.args(with_scripts.iter().map(|it| format!("./{it}")));
    (run(&mut rebuild).await).context("an install script of a dependency failed")
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Package {
    dev: bool,
    optional: bool,
    has_install_script: bool,
}

/// Returns what npm has installed, by each package's folder.
fn installed_packages(copy: &Path) -> Result<BTreeMap<String, Package>> {
    #[derive(Deserialize)]
    struct Installed {
        packages: BTreeMap<String, Package>,
    }

    match fs::read(copy.join("node_modules/.package-lock.json")) {
        Ok(bytes) => Ok(serde_json::from_slice::<Installed>(&bytes)?.packages),
        Err(_) => Ok(BTreeMap::new()),
    }
}

/// Returns whether the folder has a package.json that lists a production dependency.
pub(in crate::cli) fn has_dependencies(folder: &Path) -> bool {
    #[derive(Deserialize)]
    struct Manifest {
        dependencies: BTreeMap<String, String>,
    }

    let text = decode_lossy(&fs::read(folder.join(MANIFEST)).unwrap_or_default());
    serde_json::from_str(&text).is_ok_and(|it: Manifest| !it.dependencies.is_empty())
}

/// On another platform, an install script would compile or download code for the wrong one.
fn require_prebuilt(copy: &Path, folders: &[String]) -> Result<()> {
    for folder in folders {
        let has = |file| copy.join(folder).join(file).exists();
        ensure!(
            !has("binding.gyp") || has("prebuilds"),
            "{folder} compiles its code when it is installed; run `package` on Linux x86-64"
        );
        note(&format!(
            "the install script of {folder} was not run; if it needs that, run `package` on Linux \
             x86-64"
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_platform_refuses_only_code_that_is_not_prebuilt() {
        let copy = tempfile::tempdir().unwrap();
        let folders = ["node_modules/addon".to_owned()];
        let addon = copy.path().join(&folders[0]);
        fs::create_dir_all(&addon).unwrap();
        require_prebuilt(copy.path(), &folders).unwrap();
        fs::write(addon.join("binding.gyp"), "").unwrap();
        let error = require_prebuilt(copy.path(), &folders).unwrap_err();
        assert!(error.to_string().contains("addon compiles its code"));
        fs::create_dir(addon.join("prebuilds")).unwrap();
        require_prebuilt(copy.path(), &folders).unwrap();
    }
}
