//! The files of a package, which are written to both a folder and a zip.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Cursor, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use walkdir::WalkDir;
use zip::write::SimpleFileOptions;
use zip::{System, ZipArchive, ZipWriter};

/// The zip comment that identifies a package that this command wrote, and can therefore overwrite.
const ZIP_COMMENT: &str = "requeue package";

pub(super) struct Bundle {
    folder: PathBuf,
    zip: PathBuf,
    /// Each file's bytes, by its name in the zip.
    files: BTreeMap<String, Vec<u8>>,
}

impl Bundle {
    /// Creates an empty bundle. Fails if the output folder or zip contains anything other than an
    /// earlier package.
    pub(super) fn new(folder: &Path) -> Result<Self> {
        let name = folder.file_name().with_context(|| {
            format!(
                "--out {} does not end in a folder name; try --out dist",
                folder.display()
            )
        })?;
        let zip = folder.with_file_name(format!("{}.zip", name.display()));
        let earlier_zip = open_package(&zip);
        let overwrite_error = |path: &Path| {
            format!(
                "{} is not from an earlier package, and would be lost; move it, or choose \
                 another --out",
                path.display()
            )
        };
        ensure!(
            earlier_zip.is_some() || !zip.exists(),
            overwrite_error(&zip)
        );
        if folder.exists() {
            for entry in WalkDir::new(folder) {
                let entry = entry?;
                let name = entry_name(entry.path().strip_prefix(folder)?);
                let is_from_package = earlier_zip
                    .as_ref()
                    .is_some_and(|zip| zip.index_for_name(&name).is_some());
                ensure!(
                    entry.file_type().is_dir() || is_from_package,
                    overwrite_error(entry.path())
                );
            }
        }
        Ok(Self {
            folder: folder.to_owned(),
            zip,
            files: BTreeMap::new(),
        })
    }

    pub(super) fn add(&mut self, path: &Path, bytes: Vec<u8>) {
        self.files.insert(entry_name(path), bytes);
    }

    pub(super) fn add_file(&mut self, root: &Path, path: &Path) -> Result<()> {
        self.add(path, read(&root.join(path))?);
        Ok(())
    }

    /// Adds the files under `source` to the package's folder `target`. `is_included` gets each
    /// file's and each folder's path within `source`. A link is replaced by what it leads to.
    pub(super) fn add_tree(
        &mut self,
        source: &Path,
        target: &Path,
        mut is_included: impl FnMut(&Path, bool) -> Result<bool>,
    ) -> Result<()> {
        let walk = WalkDir::new(source).min_depth(1).follow_links(true);
        let mut entries = walk.sort_by_file_name().into_iter();
        while let Some(entry) = entries.next() {
            let entry = match entry {
                Ok(entry) => entry,
                // A broken link does no harm where nothing is taken from.
                Err(error) => match error.path().and_then(|it| it.strip_prefix(source).ok()) {
                    Some(path) if !is_included(path, true)? => continue,
                    _ => return Err(anyhow!("could not read a file or follow a link: {error}")),
                },
            };
            let (path, kind) = (entry.path().strip_prefix(source)?, entry.file_type());
            if kind.is_dir() && !is_included(path, true)? {
                entries.skip_current_dir();
            } else if kind.is_file() && is_included(path, false)? {
                self.add(&target.join(path), read(entry.path())?);
            }
        }
        Ok(())
    }

    pub(super) fn get(&self, path: &Path) -> Option<&[u8]> {
        self.files.get(&entry_name(path)).map(Vec::as_slice)
    }

    /// Returns whether the package has this file, or a file in this folder.
    pub(super) fn has(&self, path: &Path) -> bool {
        let path = PathBuf::from(entry_name(path));
        (self.files.keys()).any(|name| Path::new(name).starts_with(&path))
    }

    /// Returns each file's name in the zip, and its bytes.
    pub(super) fn files(&self) -> impl Iterator<Item = (&str, &[u8])> {
        (self.files.iter()).map(|(name, bytes)| (name.as_str(), bytes.as_slice()))
    }

    /// Writes the zip and the folder, and returns the zip's path.
    pub(super) fn write(self) -> Result<PathBuf> {
        // In this order, the folder never has a file that the zip lacks, even after Ctrl-C.
        if self.folder.exists() {
            fs::remove_dir_all(&self.folder)?;
        }
        fs::create_dir_all(&self.folder)
            .with_context(|| format!("could not create {}", self.folder.display()))?;
        let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
        zip.set_comment(ZIP_COMMENT)?;
        for (name, bytes) in self.files() {
            // On Windows, the default system is DOS, whose entries have no executable bit.
            let options = SimpleFileOptions::default()
                .system(System::Unix)
                .unix_permissions(mode(bytes));
            zip.start_file(name, options)?;
            zip.write_all(bytes)?;
        }
        fs::write(&self.zip, zip.finish()?.into_inner())
            .with_context(|| format!("could not write {}", self.zip.display()))?;
        self.copy_to(&self.folder)?;
        Ok(self.zip)
    }

    pub(super) fn copy_to(&self, folder: &Path) -> Result<()> {
        for (name, bytes) in self.files() {
            let path = folder.join(name);
            if let Some(parent) = path.parent() {
                fs::create_dir_all(parent)?;
            }
            fs::write(&path, bytes)
                .with_context(|| format!("could not write {}", path.display()))?;
            #[cfg(unix)]
            fs::set_permissions(
                &path,
                std::os::unix::fs::PermissionsExt::from_mode(mode(bytes)),
            )?;
        }
        Ok(())
    }
}

/// Opens a zip, if this command wrote it.
pub(super) fn open_package(zip: &Path) -> Option<ZipArchive<File>> {
    let zip = ZipArchive::new(File::open(zip).ok()?).ok()?;
    (zip.comment() == ZIP_COMMENT.as_bytes()).then_some(zip)
}

pub(super) fn read(file: &Path) -> Result<Vec<u8>> {
    fs::read(file).with_context(|| format!("could not read {}", file.display()))
}

/// A file's contents say whether it is executable, because Windows does not.
fn mode(bytes: &[u8]) -> u32 {
    let is_executable = bytes.starts_with(b"\x7FELF") || bytes.starts_with(b"#!");
    if is_executable { 0o755 } else { 0o644 }
}

/// Returns a path's zip entry name, which uses forward slashes on every platform.
fn entry_name(path: &Path) -> String {
    path.iter()
        .filter(|part| *part != ".")
        .map(|part| part.to_string_lossy())
        .collect::<Vec<_>>()
        .join("/")
}
