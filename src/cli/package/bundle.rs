//! The files of a package, which are written to both a folder and a zip.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use walkdir::WalkDir;
use zip::write::SimpleFileOptions;
use zip::{System, ZipArchive, ZipWriter};

use super::exclusions::Exclusions;
use crate::cli::output::note;

/// The zip comment that identifies a package that this command wrote, and can therefore overwrite.
const ZIP_COMMENT: &str = "requeue package";

pub(super) struct Bundle {
    folder: PathBuf,
    zip: PathBuf,
    /// Each file's mode and bytes, by its name in the zip.
    files: BTreeMap<String, (u32, Vec<u8>)>,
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
        let earlier_zip = File::open(&zip)
            .ok()
            .and_then(|file| ZipArchive::new(file).ok())
            .filter(|zip| zip.comment() == ZIP_COMMENT.as_bytes());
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

    pub(super) fn add_file(&mut self, root: &Path, path: &Path) -> Result<()> {
        let bytes = fs::read(root.join(path))
            .with_context(|| format!("could not read {}", path.display()))?;
        self.files.insert(entry_name(path), (0o644, bytes));
        Ok(())
    }

    /// Adds a function's folder, except for the files in `exclusions`.
    pub(super) fn add_folder(
        &mut self,
        root: &Path,
        folder: &str,
        exclusions: &Exclusions,
    ) -> Result<()> {
        let is_included = |entry: &walkdir::DirEntry| {
            entry
                .path()
                .strip_prefix(root)
                .is_ok_and(|path| !exclusions.matches(path, entry.file_type().is_dir()))
        };
        for entry in WalkDir::new(root.join(folder))
            .follow_links(true)
            .into_iter()
            .filter_entry(is_included)
        {
            let entry = entry?;
            let path = entry.path().strip_prefix(root)?;
            if !entry.file_type().is_file() {
                continue;
            }
            // function.json is included even if it links to an excluded file, because it has been
            // loaded as a function and the app needs it.
            let is_function_json = path == Path::new(folder).join("function.json");
            let is_excluded = !is_function_json
                && exclusions
                    .is_link_or_copy_of_excluded(path)
                    .with_context(|| format!("could not read {}", path.display()))?;
            if is_excluded {
                note(&format!(
                    "left out {}, which is a link to a private or ignored file, or a copy of one",
                    path.display()
                ));
            } else {
                self.add_file(root, path)?;
            }
        }
        Ok(())
    }

    pub(super) fn add_executable(&mut self, name: String, bytes: Vec<u8>) {
        self.files.insert(name, (0o755, bytes));
    }

    /// Writes the folder and the zip, and returns the zip's path.
    pub(super) fn write(self) -> Result<PathBuf> {
        if self.folder.exists() {
            fs::remove_dir_all(&self.folder)?;
        }
        fs::create_dir_all(&self.folder)
            .with_context(|| format!("could not create {}", self.folder.display()))?;
        let file = File::create(&self.zip)
            .with_context(|| format!("could not write {}", self.zip.display()))?;
        let mut zip = ZipWriter::new(file);
        zip.set_comment(ZIP_COMMENT)?;
        for (name, (mode, bytes)) in &self.files {
            // On Windows, the default system is DOS, whose entries have no executable bit.
            let options = SimpleFileOptions::default()
                .system(System::Unix)
                .unix_permissions(*mode);
            zip.start_file(name, options)?;
            zip.write_all(bytes)?;
            let path = self.folder.join(name);
            if let Some(parent) = path.parent() {
                fs::create_dir_all(parent)?;
            }
            fs::write(&path, bytes)
                .with_context(|| format!("could not write {}", path.display()))?;
            #[cfg(unix)]
            fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(*mode))?;
        }
        zip.finish()?;
        Ok(self.zip)
    }
}

/// Returns a path's zip entry name, which uses forward slashes on every platform.
fn entry_name(path: &Path) -> String {
    path.iter()
        .map(|part| part.to_string_lossy())
        .collect::<Vec<_>>()
        .join("/")
}
