//! Notices a change to the app's source.
//!
//! It polls, because that can skip `node_modules`, and works in a folder that a container or WSL has
//! mounted, where notifications do not.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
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
const NAMES: [&str; 6] = [
    "host.json",
    "function.json",
    LOCAL_SETTINGS,
    ".env",
    "Cargo.toml",
    node::MANIFEST,
];

#[derive(Clone, Copy, PartialEq, Eq)]
struct Version {
    modified: SystemTime,
    size: u64,
    /// Only this counts as a change, because a step can write the same code at each start.
    contents: u64,
}

type Files = BTreeMap<PathBuf, Version>;

pub(super) struct Watch {
    root: PathBuf,
    /// The files that the configuration names, which can have any extension.
    named: BTreeSet<PathBuf>,
    files: Files,
}

impl Watch {
    pub(super) fn new(config: &Config) -> Self {
        let mut watch = Self {
            root: config.root.clone(),
            named: BTreeSet::new(),
            files: Files::new(),
        };
        watch.poll();
        watch
    }

    /// Also watches each command's program or script, and Python's requirements.
    pub(super) fn add_named(&mut self, config: &Config) {
        let programs = config.commands().flat_map(|command| {
            let is_compiled = command.executable.contains(['/', '\\']);
            let words = command.words().filter(|it| !it.starts_with('-'));
            words.take(if is_compiled { 1 } else { 2 })
        });
        let programs = programs.map(|it| config.root.join(it));
        for path in programs.chain(python::requirement_files(&self.root)) {
            if let Some(version) = self.version(&path) {
                self.files.entry(path.clone()).or_insert(version);
            }
            self.named.insert(path);
        }
    }

    /// Waits until a file has changed and all are still again, and returns its name.
    pub(super) async fn change(&mut self) -> PathBuf {
        let before = self.files.clone();
        loop {
            sleep(INTERVAL).await;
            if self.poll() {
                continue;
            }
            let contents = |files: &Files, path: &PathBuf| files.get(path).map(|it| it.contents);
            let mut paths = self.files.keys().chain(before.keys());
            if let Some(path) = paths.find(|it| contents(&before, it) != contents(&self.files, it))
            {
                return path.strip_prefix(&self.root).unwrap_or(path).to_owned();
            }
        }
    }

    /// Returns whether a file has been written, added or removed since the last call.
    fn poll(&mut self) -> bool {
        let entries = WalkDir::new(&self.root).follow_links(true).into_iter();
        let sources = entries
            .filter_entry(is_source)
            .flatten()
            .map(DirEntry::into_path);
        let paths = sources.chain(self.named.iter().cloned());
        let files = paths
            .filter_map(|path| self.version(&path).map(|it| (path, it)))
            .collect();
        std::mem::replace(&mut self.files, files) != self.files
    }

    fn version(&self, file: &Path) -> Option<Version> {
        let metadata = file.metadata().ok().filter(fs::Metadata::is_file)?;
        let (modified, size) = (metadata.modified().ok()?, metadata.len());
        let known = self
            .files
            .get(file)
            .filter(|it| (it.modified, it.size) == (modified, size));
        known.copied().or_else(|| {
            let mut hasher = DefaultHasher::new();
            fs::read(file).ok()?.hash(&mut hasher);
            let contents = hasher.finish();
            Some(Version {
                modified,
                size,
                contents,
            })
        })
    }
}

fn is_source(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    if entry.depth() == 0 || NAMES.contains(&&*name) {
        true
    } else if name.starts_with('.') {
        false
    } else if entry.file_type().is_dir() {
        !is_generated(entry.path())
    } else {
        EXTENSIONS.contains(&name.rsplit_once('.').unwrap_or_default().1)
    }
}
