//! The files of a package, written alike to a folder and to a zip.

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

/// The comment on a zip that this command wrote, and so may replace.
const MARK: &str = "requeue package";

pub(super) struct Bundle {
    folder: PathBuf,
    zip: PathBuf,
    /// Each file's mode and bytes, by its name in the zip.
    files: BTreeMap<String, (u32, Vec<u8>)>,
}

impl Bundle {
    /// Refuses a folder or a zip that holds anything but an earlier package.
    pub(super) fn new(folder: &Path) -> Result<Self> {
        let name = folder.file_name().with_context(|| {
            format!(
                "--out {} names no folder of its own; try --out dist",
                folder.display()
            )
        })?;
        let zip = folder.with_file_name(format!("{}.zip", name.display()));
        let earlier = File::open(&zip)
            .ok()
            .and_then(|file| ZipArchive::new(file).ok())
            .filter(|zip| zip.comment() == MARK.as_bytes());
        let refusal = |path: &Path| {
            format!(
                "{} is not from an earlier package, and would be lost; move it, or choose another --out",
                path.display()
            )
        };
        ensure!(earlier.is_some() || !zip.exists(), refusal(&zip));
        if folder.exists() {
            for entry in WalkDir::new(folder) {
                let entry = entry?;
                let name = entry_name(entry.path().strip_prefix(folder)?);
                let is_ours = earlier
                    .as_ref()
                    .is_some_and(|zip| zip.index_for_name(&name).is_some());
                ensure!(entry.file_type().is_dir() || is_ours, refusal(entry.path()));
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

    /// Adds a function's folder, less the `exclusions`.
    pub(super) fn add_folder(
        &mut self,
        root: &Path,
        folder: &str,
        exclusions: &Exclusions,
    ) -> Result<()> {
        let is_wanted = |entry: &walkdir::DirEntry| {
            entry
                .path()
                .strip_prefix(root)
                .is_ok_and(|path| !exclusions.names(path, entry.file_type().is_dir()))
        };
        for entry in WalkDir::new(root.join(folder))
            .follow_links(true)
            .into_iter()
            .filter_entry(is_wanted)
        {
            let entry = entry?;
            let path = entry.path().strip_prefix(root)?;
            if !entry.file_type().is_file() {
                continue;
            }
            // Wherever a function.json leads, it has been read as a function, and the app needs it.
            if path != Path::new(folder).join("function.json")
                && exclusions
                    .is_alias(path)
                    .with_context(|| format!("could not read {}", path.display()))?
            {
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

    /// Writes both, and gives the zip's path.
    pub(super) fn write(self) -> Result<PathBuf> {
        if self.folder.exists() {
            fs::remove_dir_all(&self.folder)?;
        }
        fs::create_dir_all(&self.folder)
            .with_context(|| format!("could not make {}", self.folder.display()))?;
        let mut zip = ZipWriter::new(
            File::create(&self.zip)
                .with_context(|| format!("could not write {}", self.zip.display()))?,
        );
        zip.set_comment(MARK)?;
        for (name, (mode, bytes)) in &self.files {
            // On Windows the default system is DOS, whose entries have no run bit.
            zip.start_file(
                name,
                SimpleFileOptions::default()
                    .system(System::Unix)
                    .unix_permissions(*mode),
            )?;
            zip.write_all(bytes)?;
            let path = self.folder.join(name);
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            fs::write(&path, bytes)
                .with_context(|| format!("could not write {}", path.display()))?;
            #[cfg(unix)]
            fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(*mode))?;
        }
        zip.finish()?;
        Ok(self.zip)
    }
}

/// A zip's names have forward slashes on every system.
fn entry_name(path: &Path) -> String {
    path.iter()
        .map(|part| part.to_string_lossy())
        .collect::<Vec<_>>()
        .join("/")
}
