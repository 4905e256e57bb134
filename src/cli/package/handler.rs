//! Finds or builds the handler's binary for Azure's Linux workers.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, bail, ensure};

use super::elf::{self, Version};
use crate::cli::cargo;
use crate::cli::language::{IS_LINUX_X64, python};
use crate::cli::output::note;
use crate::config::has_crate;

/// Where the wheel and the npm package of another platform have the binary for Azure, beside the
/// folder of their own.
const INSTALLED: &str = "share/requeue/requeue-linux-x64";

const MUSL: &str = "x86_64-unknown-linux-musl";
const GNU: &str = "x86_64-unknown-linux-gnu";

/// The oldest glibc that can be linked statically. An older one loads the machine's own libraries
/// to resolve a host name.
const MIN_STATIC_GLIBC: Version = Version(2, 34);

/// The environment variable that selects the Python for cargo-zigbuild. Its default is `python3`.
const ZIGBUILD_PYTHON: &str = "CARGO_ZIGBUILD_PYTHON_PATH";

/// The build tools that are available on this machine.
struct Tools {
    musl: bool,
    zigbuild: bool,
    /// The Python executable that has the `ziglang` package.
    python: Option<String>,
    /// The machine's glibc version, if it runs Linux x86-64.
    native_glibc: Option<Version>,
}

#[derive(Debug, PartialEq)]
enum BuildMethod {
    Musl,
    Zig,
    Static,
}

impl Tools {
    fn find(root: &Path) -> Self {
        let output = |program: &str, args: &[&str]| {
            let result = Command::new(program)
                .args(args)
                .current_dir(root)
                .stdin(Stdio::null())
                .output()
                .ok()?;
            if !result.status.success() {
                return None;
            }
            Some(String::from_utf8_lossy(&result.stdout).trim().to_owned())
        };
        let runs = |program: &str, args: &[&str]| output(program, args).is_some();
        let has_target = |target| {
            output("rustc", &["--print", "target-libdir", "--target", target])
                .is_some_and(|dir| Path::new(&dir).is_dir())
        };
        let has_zigbuild = has_target(GNU) && runs("cargo-zigbuild", &["--version"]);
        let configured_python = std::env::var(ZIGBUILD_PYTHON).ok();
        let python = configured_python
            .into_iter()
            .chain(python::NAMES.map(String::from))
            .find(|python| has_zigbuild && runs(python, &["-m", "ziglang", "version"]));
        // The TLS library contains C code, so musl needs a C compiler as well as the Rust target.
        let has_musl_gcc = || {
            (IS_LINUX_X64 && runs("musl-gcc", &["--version"]))
                || runs("x86_64-linux-musl-gcc", &["--version"])
        };
        Self {
            musl: has_target(MUSL) && has_musl_gcc(),
            zigbuild: has_zigbuild && (python.is_some() || runs("zig", &["version"])),
            python,
            native_glibc: output("getconf", &["GNU_LIBC_VERSION"])
                .filter(|_| IS_LINUX_X64)
                .and_then(|text| Version::parse(text.strip_prefix("glibc ")?)),
        }
    }

    fn build_method(&self) -> Result<BuildMethod> {
        if self.musl {
            Ok(BuildMethod::Musl)
        } else if self.zigbuild {
            Ok(BuildMethod::Zig)
        } else if self
            .native_glibc
            .is_some_and(|glibc| glibc >= MIN_STATIC_GLIBC)
        {
            Ok(BuildMethod::Static)
        } else {
            bail!(
                "this machine cannot build for Linux x86-64 yet. Run \
                 `pip install cargo-zigbuild ziglang` and `rustup target add {GNU}`, or build \
                 elsewhere and pass --binary FILE"
            )
        }
    }
}

/// Returns the binary that will serve the app in `root`: that of its crate, or else requeue's own.
pub(super) async fn find_or_build(root: &Path, executable: &str) -> Result<PathBuf> {
    if has_crate(root) {
        return build(root, executable).await;
    }
    if let Some(binary) = prebuilt() {
        return Ok(binary);
    }
    let source = Path::new(env!("CARGO_MANIFEST_DIR"));
    ensure!(
        has_crate(source),
        "this installation of requeue has neither a binary for Azure nor its source; install the \
         wheel or the npm package, or pass --binary FILE"
    );
    build(source, "requeue").await
}

/// Returns the binary that was installed with this one, or this one if it can run on Azure.
fn prebuilt() -> Option<PathBuf> {
    let this = std::env::current_exe().and_then(fs::canonicalize).ok()?;
    let installed = this.parent()?.parent()?.join(INSTALLED);
    let runs_on_azure = |it: &PathBuf| fs::read(it).is_ok_and(|it| elf::check(&it).is_ok());
    [installed, this].into_iter().find(runs_on_azure)
}

async fn build(root: &Path, executable: &str) -> Result<PathBuf> {
    let tools = Tools::find(root);
    let build_method = tools.build_method()?;
    let (subcommand, target, description) = match build_method {
        BuildMethod::Musl => ("build", MUSL.to_owned(), "for musl"),
        BuildMethod::Zig => (
            "zigbuild",
            format!("{GNU}.{}", elf::MAX_GLIBC),
            "with cargo zigbuild",
        ),
        BuildMethod::Static => ("build", GNU.to_owned(), "with glibc linked in"),
    };
    let mut cargo = cargo::command(root, subcommand);
    cargo.args(["--release", "--target", &target]);
    cargo.envs(tools.python.map(|python| (ZIGBUILD_PYTHON, python)));
    if build_method == BuildMethod::Static {
        let flags = std::env::var("RUSTFLAGS").unwrap_or_default();
        cargo.env(
            "RUSTFLAGS",
            format!("{flags} -C target-feature=+crt-static").trim(),
        );
    }
    note(&format!("building {description}"));
    cargo::build(&mut cargo, executable).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chooses_the_best_available_build_method() {
        let build_method = |musl, zigbuild, native_glibc| {
            Tools {
                musl,
                zigbuild,
                python: None,
                native_glibc,
            }
            .build_method()
        };
        assert_eq!(
            build_method(true, true, Some(Version(2, 36))).unwrap(),
            BuildMethod::Musl
        );
        assert_eq!(
            build_method(false, true, Some(Version(2, 36))).unwrap(),
            BuildMethod::Zig
        );
        assert_eq!(
            build_method(false, false, Some(Version(2, 36))).unwrap(),
            BuildMethod::Static
        );
        for glibc in [None, Some(Version(2, 31))] {
            assert!(
                build_method(false, false, glibc)
                    .unwrap_err()
                    .to_string()
                    .contains("pip install cargo-zigbuild")
            );
        }
    }
}
