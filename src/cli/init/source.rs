//! Where a new app's crate gets requeue from.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::config::has_crate;

/// The source that this binary was built from.
const BUILT_FROM: &str = env!("CARGO_MANIFEST_DIR");

pub(super) enum CrateSource {
    Path(PathBuf),
    Git { url: String, rev: Option<String> },
}

impl CrateSource {
    /// Parses the value of `--source`.
    pub(super) fn parse(text: &str) -> Result<Self> {
        // Cargo does not accept git's short form, `git@host:path`.
        if let Some((host, path)) = text.strip_prefix("git@").and_then(|it| it.split_once(':')) {
            let url = format!("ssh://git@{host}/{path}");
            return Ok(Self::Git { url, rev: None });
        }
        if text.contains("://") {
            let url = text.to_owned();
            return Ok(Self::Git { url, rev: None });
        }
        Self::folder(Path::new(text)).context("--source must be requeue's own folder, or a git URL")
    }

    pub(super) fn of_this_binary() -> Result<Self> {
        // The release workflow sets these, because its own folder is on no user's machine.
        if let Some(url) = option_env!("REQUEUE_GIT_URL") {
            let (url, rev) = (url.into(), option_env!("REQUEUE_GIT_REV").map(Into::into));
            return Ok(Self::Git { url, rev });
        }
        if let Some(source) = installed_from_git() {
            return Ok(source);
        }
        Self::folder(Path::new(BUILT_FROM)).context(
            "the source that this binary was built from is gone; \
             name requeue's folder or git URL with --source",
        )
    }

    fn folder(path: &Path) -> Result<Self> {
        ensure!(has_crate(path), "{} has no Cargo.toml", path.display());
        Ok(Self::Path(std::path::absolute(path)?))
    }
}

/// Returns the repository and commit, if this binary was installed with `cargo install --git`.
///
/// That command builds in a cache, which no app should depend on. It records the URL and the commit
/// in `.crates.toml`, beside the `bin` folder, as `"requeue 0.1.0 (git+URL?branch=main#COMMIT)"`.
fn installed_from_git() -> Option<CrateSource> {
    let binary = std::env::current_exe().ok()?;
    let install_root = binary.parent()?.parent()?;
    let record = std::fs::read_to_string(install_root.join(".crates.toml")).ok()?;
    let line = record.lines().find(|line| line.starts_with("\"requeue "))?;
    let (_, rest) = line.split_once("(git+")?;
    let (source, _) = rest.split_once(')')?;
    let (url, rev) = source.split_once('#')?;
    let url = url.split('?').next()?;

    // The cache's folder is named after the commit, which shows that the record is for this build.
    let short_rev = Path::new(BUILT_FROM).file_name()?.to_str()?;
    rev.starts_with(short_rev).then(|| CrateSource::Git {
        url: url.to_owned(),
        rev: Some(rev.to_owned()),
    })
}

/// Writes the keys of a dependency in Cargo.toml.
impl fmt::Display for CrateSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A JSON string is a TOML string too.
        let quoted = |text: &str| serde_json::Value::from(text);
        match self {
            Self::Path(path) => write!(f, "path = {}", quoted(&path.to_string_lossy())),
            Self::Git { url, rev: None } => write!(f, "git = {}", quoted(url)),
            Self::Git {
                url,
                rev: Some(rev),
            } => write!(f, "git = {}, rev = {}", quoted(url), quoted(rev)),
        }
    }
}
