//! Notices a change to the app's source.
//!
//! It polls, because that can skip `node_modules`, and works in a folder that a container or WSL has
//! mounted, where notifications do not.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use tokio::time::sleep;
use walkdir::{DirEntry, WalkDir};

use crate::cli::language::{is_generated, node, python};
use crate::config::{Config, LOCAL_SETTINGS};

const INTERVAL: Duration = Duration::from_millis(250);

/// Data files are not watched, because a step that writes one would restart for ever.
const EXTENSIONS: [&str; 10] = [
    "py", "js", "mjs", "cjs", "ts", "mts", "cts", "rs", "go", "sh",
];
const NAMES: [&str; 7] = [
    "host.json",
    "function.json",
    LOCAL_SETTINGS,
    ".env",
    "Cargo.toml",
    node::MANIFEST,
    python::REQUIREMENTS,
];

/// A file's time of modification and its size, if it exists.
type Version = Option<(SystemTime, u64)>;

pub(super) struct Watch {
    root: PathBuf,
    sources: BTreeMap<PathBuf, Version>,
    /// The programs that the commands name, which can have any extension.
    programs: BTreeMap<PathBuf, Version>,
}

impl Watch {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            sources: sources(&config.root),
            root: config.root.clone(),
            programs: BTreeMap::new(),
        }
    }

    /// Also watches each command's program, and its first argument that is not an option.
    pub(super) fn add_commands(&mut self, config: &Config) {
        for command in config.commands() {
            let is_compiled = command.executable.contains(['/', '\\']);
            let words = command.words().filter(|it| !it.starts_with('-'));
            for word in words.take(if is_compiled { 1 } else { 2 }) {
                let path = self.root.join(word);
                self.programs.insert(path.clone(), version(&path));
            }
        }
    }

    /// Waits for a change, and until the files are still again. It returns the first that changed.
    pub(super) async fn change(&mut self) -> PathBuf {
        let mut first: Option<PathBuf> = None;
        loop {
            sleep(INTERVAL).await;
            match (self.poll(), &first) {
                (None, Some(first)) => return self.relative(first),
                (changed, None) => first = changed,
                (Some(_), Some(_)) => {}
            }
        }
    }

    fn poll(&mut self) -> Option<PathBuf> {
        let programs = self.programs.keys().map(|it| (it.clone(), version(it)));
        let programs = programs.collect();
        let source = update(&mut self.sources, sources(&self.root));
        update(&mut self.programs, programs).or(source)
    }

    fn relative(&self, path: &Path) -> PathBuf {
        path.strip_prefix(&self.root).unwrap_or(path).to_owned()
    }
}

/// Replaces `old`, and returns a file that was changed, added or removed.
fn update(
    old: &mut BTreeMap<PathBuf, Version>,
    new: BTreeMap<PathBuf, Version>,
) -> Option<PathBuf> {
    let mut paths = new.keys().chain(old.keys());
    let changed = paths.find(|it| old.get(*it) != new.get(*it)).cloned();
    *old = new;
    changed
}

fn sources(root: &Path) -> BTreeMap<PathBuf, Version> {
    let is_watched = |entry: &DirEntry| {
        let name = entry.file_name().to_string_lossy();
        let extension = name.rsplit_once('.').unwrap_or_default().1;
        if entry.depth() == 0 || NAMES.contains(&&*name) {
            true
        } else if name.starts_with('.') {
            false
        } else if entry.file_type().is_dir() {
            !is_generated(entry.path())
        } else {
            EXTENSIONS.contains(&extension)
        }
    };
    let entries = WalkDir::new(root).follow_links(true).into_iter();
    (entries.filter_entry(is_watched).flatten())
        .filter_map(|it| Some((it.path().to_owned(), Some(version(it.path())?))))
        .collect()
}

fn version(file: &Path) -> Version {
    let metadata = file.metadata().ok().filter(std::fs::Metadata::is_file)?;
    Some((metadata.modified().ok()?, metadata.len()))
}
