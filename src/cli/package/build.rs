//! Builds the app's crate for Azure's Linux workers.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use super::elf::Version;
use crate::cli::output::note;

const MUSL: &str = "x86_64-unknown-linux-musl";
const GNU: &str = "x86_64-unknown-linux-gnu";

/// Before this, a static glibc loads the machine's own libraries to resolve a host name.
const SELF_SUFFICIENT_GLIBC: Version = Version(2, 34);

/// Tells cargo-zigbuild which Python to run. Its own default is `python3`.
const ZIGBUILD_PYTHON: &str = "CARGO_ZIGBUILD_PYTHON_PATH";

/// The names that Python has on Linux and macOS, and on Windows.
const PYTHONS: [&str; 3] = ["python3", "python", "py"];

/// What this machine has to build with.
struct Tools {
    musl: bool,
    zigbuild: bool,
    /// The Python that has the package `ziglang`.
    python: Option<String>,
    /// Its own glibc, if it is Linux x86-64.
    native_glibc: Option<Version>,
}

#[derive(Debug, PartialEq)]
enum RouteTemplate {
    Musl,
    Zig,
    Static,
}

impl Tools {
    fn find(root: &Path) -> Self {
        let output = |program: &str, args: &[&str]| {
            let ran = Command::new(program)
                .args(args)
                .current_dir(root)
                .stdin(Stdio::null())
                .output()
                .ok()?;
            ran.status
                .success()
                .then(|| String::from_utf8_lossy(&ran.stdout).trim().to_owned())
        };
        let runs = |program: &str, args: &[&str]| output(program, args).is_some();
        let has_target = |target| {
            output("rustc", &["--print", "target-libdir", "--target", target])
                .is_some_and(|dir| Path::new(&dir).is_dir())
        };
        let has_zigbuild = has_target(GNU) && runs("cargo-zigbuild", &["--version"]);
        let chosen = std::env::var(ZIGBUILD_PYTHON).ok();
        let python = chosen
            .into_iter()
            .chain(PYTHONS.map(String::from))
            .find(|python| has_zigbuild && runs(python, &["-m", "ziglang", "version"]));
        let is_native = cfg!(all(target_os = "linux", target_arch = "x86_64"));
        Self {
            // The TLS library has C in it, so the target alone is not enough.
            musl: has_target(MUSL)
                && ((is_native && runs("musl-gcc", &["--version"]))
                    || runs("x86_64-linux-musl-gcc", &["--version"])),
            zigbuild: has_zigbuild && (python.is_some() || runs("zig", &["version"])),
            python,
            native_glibc: output("getconf", &["GNU_LIBC_VERSION"])
                .filter(|_| is_native)
                .and_then(|text| Version::parse(text.strip_prefix("glibc ")?)),
        }
    }

    fn route(&self) -> Result<RouteTemplate> {
        match self {
            Self { musl: true, .. } => Ok(RouteTemplate::Musl),
            Self { zigbuild: true, .. } => Ok(RouteTemplate::Zig),
            Self {
                native_glibc: Some(glibc),
                ..
            } if *glibc >= SELF_SUFFICIENT_GLIBC => Ok(RouteTemplate::Static),
            _ => bail!(
                "this machine cannot build for Linux x86-64 yet. Run `pip install cargo-zigbuild ziglang` and \
                 `rustup target add {GNU}`, or build elsewhere and pass --binary FILE"
            ),
        }
    }
}

/// Builds the crate in `root`, and gives the path of its binary.
pub(super) fn build(root: &Path, executable: &str) -> Result<PathBuf> {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    let tools = Tools::find(root);
    let route = tools.route()?;
    cargo.envs(tools.python.map(|python| (ZIGBUILD_PYTHON, python)));
    let (verb, target, how) = match route {
        RouteTemplate::Musl => ("build", MUSL.to_owned(), "for musl"),
        RouteTemplate::Zig => (
            "zigbuild",
            format!("{GNU}.{}", super::elf::NEWEST_GLIBC),
            "with cargo zigbuild",
        ),
        RouteTemplate::Static => ("build", GNU.to_owned(), "with glibc linked in"),
    };
    cargo.current_dir(root).args([
        verb,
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
            "the app has no Cargo.toml, and requeue's own source is gone; pass --binary FILE"
        );
        cargo.arg("--manifest-path").arg(manifest);
    }
    if route == RouteTemplate::Static {
        let flags = std::env::var("RUSTFLAGS").unwrap_or_default();
        cargo.env(
            "RUSTFLAGS",
            format!("{flags} -C target-feature=+crt-static").trim(),
        );
    }
    note(&format!("building {how}"));
    let built = cargo
        .stderr(Stdio::inherit())
        .output()
        .context("could not run cargo; install Rust, or pass --binary FILE")?;
    ensure!(
        built.status.success(),
        "the build failed; cargo says why above"
    );
    binary(&String::from_utf8_lossy(&built.stdout), executable)
}

/// The binary that cargo's messages name: the only one, or else the one called `executable`.
fn binary(messages: &str, executable: &str) -> Result<PathBuf> {
    #[derive(Deserialize)]
    struct Artifact {
        executable: PathBuf,
    }

    let built: Vec<PathBuf> = messages
        .lines()
        .filter_map(|line| serde_json::from_str(line).ok())
        .map(|it: Artifact| it.executable)
        .collect();
    let is_it =
        |path: &&PathBuf| built.len() == 1 || path.file_name() == Path::new(executable).file_name();
    let found = built.iter().find(is_it).cloned();
    found.with_context(|| {
        format!(
            "the crate has {} binaries, and none is called {executable}; rename one, or pass --binary FILE",
            built.len()
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_the_best_route_that_the_machine_has() {
        let route = |musl, zigbuild, native_glibc| {
            Tools {
                musl,
                zigbuild,
                python: None,
                native_glibc,
            }
            .route()
        };
        assert_eq!(
            route(true, true, Some(Version(2, 36))).unwrap(),
            RouteTemplate::Musl
        );
        assert_eq!(
            route(false, true, Some(Version(2, 36))).unwrap(),
            RouteTemplate::Zig
        );
        assert_eq!(
            route(false, false, Some(Version(2, 36))).unwrap(),
            RouteTemplate::Static
        );
        for glibc in [None, Some(Version(2, 31))] {
            assert!(
                route(false, false, glibc)
                    .unwrap_err()
                    .to_string()
                    .contains("pip install cargo-zigbuild")
            );
        }
    }
}
