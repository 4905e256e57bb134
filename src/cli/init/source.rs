//! Where a new app's crate gets requeue from.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

/// The source that this binary was built from.
const BUILT_FROM: &str = env!("CARGO_MANIFEST_DIR");

pub(super) enum CrateSource {
    Path(PathBuf),
    Git { url: String, rev: Option<String> },
}

impl CrateSource {
    /// Reads `--source`.
    pub(super) fn parse(text: &str) -> Result<Self> {
        let url = match text
            .strip_prefix("git@")
            .and_then(|rest| rest.split_once(':'))
        {
            // Cargo does not read git's short form.
            Some((host, path)) => format!("ssh://git@{host}/{path}"),
            None if text.contains("://") => text.to_owned(),
            None => {
                return Self::folder(Path::new(text))
                    .context("--source must be requeue's own folder, or a git URL");
            }
        };
        Ok(Self::Git { url, rev: None })
    }

    pub(super) fn of_this_binary() -> Result<Self> {
        let gone = "the source that this binary was built from is gone; name requeue's folder or git URL with --source";
        installed_from_git().map_or_else(|| Self::folder(Path::new(BUILT_FROM)).context(gone), Ok)
    }

    fn folder(path: &Path) -> Result<Self> {
        ensure!(
            path.join("Cargo.toml").is_file(),
            "{} has no Cargo.toml",
            path.display()
        );
        Ok(Self::Path(std::path::absolute(path)?))
    }
}

/// `cargo install --git` builds in a cache that no app should depend on. Its own record, beside the
/// `bin` folder, has the URL and the commit.
fn installed_from_git() -> Option<CrateSource> {
    let short_rev = Path::new(BUILT_FROM).file_name()?.to_str()?;
    let record = std::fs::read_to_string(
        std::env::current_exe()
            .ok()?
            .parent()?
            .parent()?
            .join(".crates.toml"),
    )
    .ok()?;
    let line = record.lines().find(|line| line.starts_with("\"requeue "))?;
    let (url, rev) = line
        .split_once("(git+")?
        .1
        .split_once(')')?
        .0
        .split_once('#')?;
    let url = url.split('?').next()?.to_owned();
    rev.starts_with(short_rev).then(|| CrateSource::Git {
        url,
        rev: Some(rev.to_owned()),
    })
}

/// The keys of a dependency in Cargo.toml.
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
