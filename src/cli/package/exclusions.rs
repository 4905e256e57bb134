//! The files that are excluded from a package: those that `.funcignore` matches, and those that
//! often contain secrets.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, anyhow};
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::cli::output::note;
use crate::config::LOCAL_SETTINGS;
use crate::text;

const FUNCIGNORE: &str = ".funcignore";

pub(super) struct Exclusions {
    /// The app's folder, with symbolic links resolved.
    root: PathBuf,
    ignored: Gitignore,
    local_settings: Option<Vec<u8>>,
}

impl Exclusions {
    pub(super) fn read(root: &Path) -> Result<Self> {
        Ok(Self {
            root: fs::canonicalize(root)?,
            ignored: read_patterns(root, FUNCIGNORE)?,
            local_settings: fs::read(root.join(LOCAL_SETTINGS))
                .ok()
                .filter(|bytes| !bytes.is_empty()),
        })
    }

    /// Returns whether a package may have this path, which is relative to the app's folder.
    pub(super) fn allows(&self, path: &Path, is_folder: bool) -> Result<bool> {
        let is_allowed = !self.matches(path, is_folder);
        if !is_allowed || is_folder {
            return Ok(is_allowed);
        }
        let is_alias = (self.is_link_or_copy_of_excluded(path))
            .with_context(|| format!("could not read {}", path.display()))?;
        if is_alias {
            note(&format!(
                "left out {}, which is a link to a private or ignored file, or a copy of one",
                path.display()
            ));
        }
        Ok(!is_alias)
    }

    /// Returns whether a `!` pattern in `.funcignore` asks for this path.
    pub(super) fn asks_for(&self, path: &Path, is_folder: bool) -> bool {
        let matched = self.ignored.matched_path_or_any_parents(path, is_folder);
        matched.is_whitelist()
    }

    /// Returns whether a path is excluded by its name.
    fn matches(&self, path: &Path, is_folder: bool) -> bool {
        path.iter().any(is_private)
            || self
                .ignored
                .matched_path_or_any_parents(path, is_folder)
                .is_ignore()
    }

    /// Returns whether the file is an excluded file under another name: a link to one, or a copy of
    /// local.settings.json.
    fn is_link_or_copy_of_excluded(&self, path: &Path) -> io::Result<bool> {
        let mut current = self.root.join(path);
        // This read fails if the links form a cycle, so the loop below always ends.
        let bytes = fs::read(&current)?;
        while let (Some(folder), Some(name)) = (current.parent(), current.file_name()) {
            let folder = fs::canonicalize(folder)?;
            let file = folder.join(name);
            // For a file outside the app, ignore the parent folders that it shares with the app.
            let common_depth = file
                .iter()
                .zip(&self.root)
                .take_while(|(file_part, root_part)| file_part == root_part)
                .count();
            if self.matches(&file.iter().skip(common_depth).collect::<PathBuf>(), false) {
                return Ok(true);
            }
            let Ok(target) = fs::read_link(&file) else {
                break;
            };
            current = folder.join(target);
        }
        Ok(self.local_settings == Some(bytes))
    }
}

/// Reads an ignore file. Fails if any part of it cannot be parsed, because that part may be meant to
/// exclude a secret.
pub(super) fn read_patterns(root: &Path, name: &str) -> Result<Gitignore> {
    let bytes = match fs::read(root.join(name)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        read => read.with_context(|| format!("could not read {name}"))?,
    };
    let text =
        text::decode(&bytes).map_err(|error| anyhow!("{name}: {error}; save it as UTF-8"))?;
    let mut patterns = GitignoreBuilder::new("");
    for (number, line) in (1..).zip(text.lines().flat_map(|line| line.split('\r'))) {
        // Ignore indentation, and the byte-order mark that each of several concatenated files
        // can start with.
        let pattern = line.trim_start_matches('\u{FEFF}').trim_start();
        // Git treats a backslash as an escape, but Windows users write it as a path separator,
        // so both forms are added.
        let with_slashes = pattern.replace('\\', "/");
        let as_separator = patterns.add_line(None, &with_slashes).map(drop);
        let as_escape = patterns.add_line(None, pattern).map(drop);
        as_separator
            .or(as_escape)
            .with_context(|| format!("{name}:{number}: correct or remove this pattern"))?;
    }
    Ok(patterns.build()?)
}

fn is_private(name: &std::ffi::OsStr) -> bool {
    let name = name.to_string_lossy();
    name.starts_with('.') || name.to_ascii_lowercase().starts_with("local.settings")
}
