//! What a package needs for its `process` steps: the app's [`sources`], a [`runtime`] with the
//! dependencies for each language, and [`commands`] and [`imports`] that need nothing else.

mod commands;
mod download;
mod imports;
mod runtime;
mod sources;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::bundle::Bundle;
use super::elf::{MAX_GLIBC, Needs};
use super::exclusions::Exclusions;
use crate::cli::language::{IS_LINUX_X64, Language};
use crate::cli::output::note;
use crate::config::{Config, ConfigError, WrittenCommand};
use crate::step::Steps;
use crate::step::process::PACKAGED_RUNTIME;

/// The libraries that glibc and .NET, on which the Functions host runs, bring with them.
const ON_AZURE: [&str; 13] = [
    "ld-linux-x86-64",
    "libc",
    "libcrypt",
    "libdl",
    "libgcc_s",
    "libm",
    "libmvec",
    "libpthread",
    "libresolv",
    "librt",
    "libstdc++",
    "libutil",
    "libz",
];

pub(super) struct Programs<'a> {
    config: &'a Config,
    commands: Vec<WrittenCommand<'a>>,
}

impl<'a> Programs<'a> {
    pub(super) fn of(config: &'a Config, rust_steps: &Steps) -> Self {
        let commands = config.commands();
        Self {
            config,
            commands: commands
                .filter(|it| rust_steps.get(it.function).is_none())
                .collect(),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    pub(super) fn add_sources(&self, bundle: &mut Bundle, exclusions: &Exclusions) -> Result<()> {
        sources::add(bundle, &self.config.root, exclusions, &self.commands)
    }

    /// Returns an error for each command that could not run, once the sources have been added.
    pub(super) fn missing_from(&self, bundle: &Bundle) -> Vec<ConfigError> {
        let check = |it| commands::check(it, &self.config.root, bundle).err();
        self.commands.iter().filter_map(check).collect()
    }

    /// Fails if a program lacks a module, once the runtimes have been added.
    pub(super) async fn require_modules(&self, bundle: &Bundle) -> Result<()> {
        let mut commands: Vec<_> = self.commands.iter().collect();
        commands.retain(|it| Language::of(it.executable).is_some());
        commands.sort_by(|a, b| a.words().cmp(b.words()));
        commands.dedup_by(|a, b| a.words().eq(b.words()));
        for command in &commands {
            commands::check_modules(command, bundle)?;
        }
        if IS_LINUX_X64 && !commands.is_empty() {
            let copy = tempfile::tempdir()?;
            bundle.copy_to(copy.path())?;
            for command in commands {
                imports::check(command, copy.path()).await?;
            }
        }
        Ok(())
    }

    /// Adds each language's runtime and dependencies. `folders` are those of `--runtime`.
    pub(super) async fn add_runtimes(
        &self,
        bundle: &mut Bundle,
        folders: &[PathBuf],
    ) -> Result<()> {
        let names: BTreeSet<&str> = self.commands.iter().map(|it| it.executable).collect();
        let is_python = |name: &&str| matches!(Language::of(name), Some(Language::Python(_)));
        let pythons: Vec<&str> = names.iter().copied().filter(is_python).collect();
        let has_node = names
            .iter()
            .any(|it| Language::of(it) == Some(Language::Node));
        ensure!(
            folders.is_empty() || has_node || !pythons.is_empty(),
            "no step's command starts with python or node, so --runtime has no use; remove it"
        );
        ensure!(
            !bundle.has(Path::new(PACKAGED_RUNTIME)),
            "the package needs the name {PACKAGED_RUNTIME}; rename that folder of the app"
        );
        // Node comes first, because npm works in a copy of what the package has so far.
        if has_node {
            runtime::add_node(bundle, self.config, folders).await?;
        }
        if !pythons.is_empty() {
            runtime::add_python(bundle, self.config, folders, &pythons).await?;
        }
        note_what_azure_may_lack(bundle);
        Ok(())
    }
}

/// These are only notes, because the step may never load the file, or Azure may have what it needs.
fn note_what_azure_may_lack(bundle: &Bundle) {
    let packaged: BTreeSet<&str> = bundle
        .files()
        .filter_map(|it| it.0.rsplit('/').next())
        .collect();
    let is_there = |library: &str| {
        let stem = library.split(".so").next().unwrap_or_default();
        packaged.contains(library) || ON_AZURE.contains(&stem)
    };
    let (mut newest, mut missing) = (None, BTreeSet::new());
    for (name, bytes) in bundle.files() {
        // An npm package often has its code for musl too, which has no version of glibc.
        let Some(Needs {
            glibc: Some(glibc),
            libraries,
            ..
        }) = Needs::read(bytes)
        else {
            continue;
        };
        newest = newest.max(Some((glibc, name)));
        missing.extend(libraries.into_iter().filter(|it| !is_there(it)));
    }
    if let Some((glibc, name)) = newest.filter(|(glibc, _)| *glibc > MAX_GLIBC) {
        note(&format!(
            "{name} needs glibc {glibc}, but Azure may only have {MAX_GLIBC}; use a portable build"
        ));
    }
    if !missing.is_empty() {
        let missing = Vec::from_iter(missing).join(", ");
        note(&format!(
            "compiled code in the package needs {missing}, which Azure may not have; use a \
             portable build"
        ));
    }
}
