//! Builds the app's crate for Azure's Linux workers.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use super::elf::Version;
use crate::cli::output::note;

const MUSL: &str = "x86_64-unknown-linux-musl";
const GNU: &str = "x86_64-unknown-linux-gnu";

/// The oldest glibc that can be linked statically. An older one loads the machine's own libraries
/// to resolve a host name.
const MIN_STATIC_GLIBC: Version = Version(2, 34);

/// The environment variable that selects the Python for cargo-zigbuild. Its default is `python3`.
const ZIGBUILD_PYTHON: &str = "CARGO_ZIGBUILD_PYTHON_PATH";

/// The names of Python's executable on Linux, macOS and Windows.
const PYTHONS: [&str; 3] = ["python3", "python", "py"];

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
            .chain(PYTHONS.map(String::from))
            .find(|python| has_zigbuild && runs(python, &["-m", "ziglang", "version"]));
        let is_native = cfg!(all(target_os = "linux", target_arch = "x86_64"));
        // The TLS library contains C code, so musl needs a C compiler as well as the Rust target.
        let has_musl_gcc = || {
            (is_native && runs("musl-gcc", &["--version"]))
                || runs("x86_64-linux-musl-gcc", &["--version"])
        };
        Self {
            musl: has_target(MUSL) && has_musl_gcc(),
            zigbuild: has_zigbuild && (python.is_some() || runs("zig", &["version"])),
            python,
            native_glibc: output("getconf", &["GNU_LIBC_VERSION"])
                .filter(|_| is_native)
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

/// Builds the crate in `root`, and returns the path of its binary.
pub(super) fn build(root: &Path, executable: &str) -> Result<PathBuf> {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    let tools = Tools::find(root);
    let build_method = tools.build_method()?;
    cargo.envs(tools.python.map(|python| (ZIGBUILD_PYTHON, python)));
    let (subcommand, target, description) = match build_method {
        BuildMethod::Musl => ("build", MUSL.to_owned(), "for musl"),
        BuildMethod::Zig => (
            "zigbuild",
            format!("{GNU}.{}", super::elf::MAX_GLIBC),
            "with cargo zigbuild",
        ),
        BuildMethod::Static => ("build", GNU.to_owned(), "with glibc linked in"),
    };
    cargo.current_dir(root).args([
        subcommand,
        "--release",
        "--bins",
        "--target",
        &target,
        "--message-format=json-render-diagnostics",
    ]);
    if !root.join("Cargo.toml").is_file() {
        // An app with only HTTP steps runs requeue itself.
        let manifest = Path::new(env!("CARGO_MANIFEST_DIR")).join("Cargo.toml");
        ensure!(
            manifest.is_file(),
            "the app has no Cargo.toml, and requeue's source was not found; pass --binary FILE"
        );
        cargo.arg("--manifest-path").arg(manifest);
    }
    if build_method == BuildMethod::Static {
        let flags = std::env::var("RUSTFLAGS").unwrap_or_default();
        cargo.env(
            "RUSTFLAGS",
            format!("{flags} -C target-feature=+crt-static").trim(),
        );
    }
    note(&format!("building {description}"));
    let built = cargo
        .stderr(Stdio::inherit())
        .output()
        .context("could not run cargo; install Rust, or pass --binary FILE")?;
    ensure!(
        built.status.success(),
        "the build failed; see cargo's output above"
    );
    find_binary(&String::from_utf8_lossy(&built.stdout), executable)
}

/// Finds the binary in cargo's JSON messages. If there are several, it returns the one named
/// `executable`.
fn find_binary(messages: &str, executable: &str) -> Result<PathBuf> {
    #[derive(Deserialize)]
    struct Artifact {
        executable: PathBuf,
    }

    let built: Vec<PathBuf> = messages
        .lines()
        .filter_map(|line| serde_json::from_str(line).ok())
        .map(|artifact: Artifact| artifact.executable)
        .collect();
    let is_match =
        |path: &&PathBuf| built.len() == 1 || path.file_name() == Path::new(executable).file_name();
    let found = built.iter().find(is_match).cloned();
    found.with_context(|| {
        format!(
            "the crate has {} binaries, and none is called {executable}; rename one, or pass \
             --binary FILE",
            built.len()
        )
    })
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
