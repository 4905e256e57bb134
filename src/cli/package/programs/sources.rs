//! Chooses the app's own files. Any of them can be part of a program, so a package has all except
//! those that are generated, only serve to install or deploy, or may be secret.

use std::collections::hash_map::{Entry, HashMap};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use memchr::memmem;

use crate::cli::language::is_generated;
use crate::cli::output::note;
use crate::cli::package::bundle::{self, Bundle};
use crate::cli::package::exclusions::{Exclusions, read_patterns};
use crate::config::WrittenCommand;

/// The files of other tools. Those of an installer can have a registry's password.
const NEVER_RUN: [&str; 14] = [
    "/azure.yaml",
    "/infra/*.bicep*",
    "/infra/*.parameters*.json",
    "__azurite_*",
    "__*storage__",
    "AzuriteConfig",
    "/requirements*.txt",
    "/pyproject.toml",
    "/Pipfile",
    "/uv.toml",
    "/pip.*",
    "/*.lock",
    "/*-lock.json",
    "/*-lock.yaml",
];

/// The usual names of files with secrets, apart from dotfiles and local.settings.json.
const SECRET: [&str; 9] = [
    "*.env",
    "*.pfx",
    "*.p12",
    "*.jks",
    "*.publishsettings",
    "*.tfstate*",
    "*.tfvars",
    "secrets.json",
    "credentials.json",
];

pub(super) fn add(
    bundle: &mut Bundle,
    root: &Path,
    exclusions: &Exclusions,
    commands: &[WrittenCommand<'_>],
) -> Result<()> {
    let (never_run, secret) = (patterns(&NEVER_RUN)?, patterns(&SECRET)?);
    let mut git = GitIgnores::of_app(root)?;
    // A compiler's output is ignored by git, and is what a command runs.
    let has_program = |path: &Path| {
        let mut words = commands.iter().flat_map(WrittenCommand::words);
        words.any(|it| Path::new(it.trim_start_matches("./")).starts_with(path))
    };

    bundle.add_tree(root, Path::new(""), |path, is_folder| {
        let file = root.join(path);
        if !exclusions.allows(path, is_folder)? || is_generated(&file) || is_package(&file) {
            return Ok(false);
        }
        let matches = |it: &Gitignore| it.matched(path, is_folder).is_ignore();
        let cause = if exclusions.asks_for(path, is_folder) {
            return Ok(true);
        } else if matches(&never_run) {
            return Ok(false);
        } else if matches(&secret) || (!is_folder && has_private_key(&bundle::read(&file)?)) {
            "looks like a secret"
        } else if git.ignores(path, is_folder)? && !has_program(path) {
            "is in .gitignore, and so may be a secret"
        } else {
            return Ok(true);
        };
        let name = path.display().to_string().replace('\\', "/");
        note(&format!(
            "left out {name}, which {cause}; if a step needs it, add !/{name} to .funcignore"
        ));
        Ok(false)
    })
}

/// The `.gitignore` files that apply to the app, which are read when they are first needed.
struct GitIgnores {
    root: PathBuf,
    /// The repository's folder, or the app's if it is in none.
    top: PathBuf,
    by_folder: HashMap<PathBuf, Gitignore>,
}

impl GitIgnores {
    fn of_app(root: &Path) -> Result<Self> {
        let root = root.canonicalize()?;
        let top = root.ancestors().find(|it| it.join(".git").exists());
        Ok(Self {
            top: top.unwrap_or(&root).to_owned(),
            root,
            by_folder: HashMap::new(),
        })
    }

    /// The nearest file that has a pattern for the path decides.
    fn ignores(&mut self, path: &Path, is_folder: bool) -> Result<bool> {
        let path = self.root.join(path);
        for folder in path
            .ancestors()
            .skip(1)
            .take_while(|it| it.starts_with(&self.top))
        {
            let patterns = match self.by_folder.entry(folder.to_owned()) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(
                    read_patterns(folder, ".gitignore")
                        .with_context(|| format!("in {}", folder.display()))?,
                ),
            };
            let matched = patterns.matched(path.strip_prefix(folder)?, is_folder);
            if !matched.is_none() {
                return Ok(matched.is_ignore());
            }
        }
        Ok(false)
    }
}

fn patterns(lines: &[&str]) -> Result<Gitignore> {
    let mut patterns = GitignoreBuilder::new("");
    patterns.case_insensitive(true)?;
    for line in lines {
        patterns.add_line(None, line)?;
    }
    Ok(patterns.build()?)
}

fn is_package(file: &Path) -> bool {
    file.extension().is_some_and(|it| it == "zip") && bundle::open_package(file).is_some()
}

/// Looks for a key in PEM, also within a JSON string. Code that parses one has only its first line.
fn has_private_key(bytes: &[u8]) -> bool {
    const HEADER_END: &[u8] = b"PRIVATE KEY-----";

    let is_base64 = |it: &u8| it.is_ascii_alphanumeric() || b"+/".contains(it);
    memmem::find_iter(bytes, HEADER_END).any(|start| {
        let rest = &bytes[start + HEADER_END.len()..];
        let starts_line = [&b"\n"[..], b"\r", br"\n", br"\r"]
            .iter()
            .any(|it| rest.starts_with(it));
        let mut words = rest[..rest.len().min(200)].split(|it| !is_base64(it));
        starts_line && words.any(|it| it.len() >= 60)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_a_key_from_code_that_reads_one() {
        let (header, line) = ("-----BEGIN RSA PRIVATE KEY-----", "MIIE".repeat(16));
        for newline in ["\n", "\r\n", r"\n", "\nProc-Type: 4,ENCRYPTED\n\n"] {
            assert!(has_private_key(
                format!("{header}{newline}{line}").as_bytes()
            ));
        }
        for code in [
            format!("if pem.startswith('{header}'): {line}"),
            format!("'{header}\\n' + key"),
        ] {
            assert!(!has_private_key(code.as_bytes()), "{code}");
        }
    }
}
