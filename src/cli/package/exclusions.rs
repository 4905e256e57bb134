//! The files that stay out of a package: those that `.funcignore` names, and those that tend to
//! hold secrets.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, anyhow};
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::config::LOCAL_SETTINGS;
use crate::util::text;

const FUNCIGNORE: &str = ".funcignore";

pub(super) struct Exclusions {
    /// The app's folder, with its links resolved.
    root: PathBuf,
    ignored: Gitignore,
    local_settings: Option<Vec<u8>>,
}

impl Exclusions {
    /// Fails if any part of `.funcignore` cannot be understood, since that part may name a secret.
    pub(super) fn read(root: &Path) -> Result<Self> {
        let bytes = match fs::read(root.join(FUNCIGNORE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.with_context(|| format!("could not read {FUNCIGNORE}"))?,
        };
        let text = text::decode(&bytes)
            .map_err(|error| anyhow!("{FUNCIGNORE}: {error}; save it as UTF-8"))?;
        let mut patterns = GitignoreBuilder::new("");
        for (number, line) in (1..).zip(text.lines().flat_map(|line| line.split('\r'))) {
            // Editors leave indentation, and files that have been joined each bring a byte-order mark.
            let pattern = line.trim_start_matches('\u{FEFF}').trim_start();
            // A backslash is an escape to git, and a separator to people who use Windows.
            let with_slashes = pattern.replace('\\', "/");
            let added = patterns.add_line(None, &with_slashes).map(drop);
            let escaped = patterns.add_line(None, pattern).map(drop);
            added.or(escaped).with_context(|| {
                format!("{FUNCIGNORE}:{number}: correct or remove this pattern")
            })?;
        }
        Ok(Self {
            root: fs::canonicalize(root)?,
            ignored: patterns.build()?,
            local_settings: fs::read(root.join(LOCAL_SETTINGS))
                .ok()
                .filter(|bytes| !bytes.is_empty()),
        })
    }

    /// Whether to leave out this path from the app's folder, going by its name.
    pub(super) fn names(&self, path: &Path, is_folder: bool) -> bool {
        path.iter().any(is_private)
            || self
                .ignored
                .matched_path_or_any_parents(path, is_folder)
                .is_ignore()
    }

    /// Whether the file at this path is one that stays out, under another name: a link to it, or a
    /// copy of local.settings.json.
    pub(super) fn is_alias(&self, path: &Path) -> io::Result<bool> {
        let mut hop = self.root.join(path);
        // This fails on a cycle of links, so the loop ends.
        let bytes = fs::read(&hop)?;
        while let (Some(folder), Some(name)) = (hop.parent(), hop.file_name()) {
            let folder = fs::canonicalize(folder)?;
            let file = folder.join(name);
            // Outside the app, the folders that it shares with the app say nothing.
            let shared = file
                .iter()
                .zip(&self.root)
                .take_while(|(theirs, ours)| theirs == ours)
                .count();
            if self.names(&file.iter().skip(shared).collect::<PathBuf>(), false) {
                return Ok(true);
            }
            let Ok(target) = fs::read_link(&file) else {
                break;
            };
            hop = folder.join(target);
        }
        Ok(self.local_settings == Some(bytes))
    }
}

fn is_private(name: &std::ffi::OsStr) -> bool {
    let name = name.to_string_lossy();
    name.starts_with('.') || name.to_ascii_lowercase().starts_with("local.settings.")
}
