//! Checks whether a binary will run on Azure's Linux workers.

use std::fmt;

use anyhow::{Context, Result, anyhow, ensure};
use object::elf::DT_NEEDED;
use object::read::elf::{Dyn, ElfFile64, ProgramHeader};
use object::{Architecture, Endianness, Object};

use crate::step::process::LOADER;

const REBUILD: &str = "build it with `cargo zigbuild --release \
                       --target x86_64-unknown-linux-gnu.2.31`, or omit --binary";

/// The newest glibc that a binary may require. It is the version in the oldest image that Azure
/// Functions runs on.
pub(super) const MAX_GLIBC: Version = Version(2, 31);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Version(pub(super) u32, pub(super) u32);

impl Version {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.split('.').map(str::parse);
        Some(Self(numbers.next()?.ok()?, numbers.next()?.ok()?))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.0, self.1)
    }
}

/// What a program or a library for Linux x86-64 needs from the machine that runs it.
pub(super) struct Needs {
    is_program: bool,
    /// A static program has none.
    loader: Option<String>,
    pub(super) glibc: Option<Version>,
    /// The file names of the shared libraries.
    pub(super) libraries: Vec<String>,
}

impl Needs {
    /// Returns `None` for any other file.
    pub(super) fn read(bytes: &[u8]) -> Option<Self> {
        let elf = ElfFile64::<Endianness>::parse(bytes).ok()?;
        if elf.architecture() != Architecture::X86_64 {
            return None;
        }
        let mut headers = elf.elf_program_headers().iter();
        let loader = headers.find_map(|it| it.interpreter(elf.endian(), bytes).transpose());
        Some(Self {
            is_program: elf.entry() != 0,
            loader: (loader.transpose().ok()?).map(|it| String::from_utf8_lossy(it).into_owned()),
            glibc: newest_glibc(&elf).ok()?,
            libraries: libraries(&elf).ok()?,
        })
    }

    /// Fails, with a sentence about "it", unless Azure has what starts the program.
    pub(super) fn of_program(bytes: &[u8]) -> Result<Self> {
        let needs = Self::read(bytes).filter(|it| it.is_program);
        let needs = needs.context("it is not a Linux x86-64 program")?;
        if let Some(loader) = &needs.loader {
            ensure!(
                loader == LOADER,
                "it needs the loader {loader:?}, which Azure does not have"
            );
        }
        Ok(needs)
    }
}

/// Checks the handler's binary, and returns a description of how it is linked that completes the
/// sentence "The binary …".
pub(super) fn check(bytes: &[u8]) -> Result<String> {
    let needs = Needs::of_program(bytes).map_err(|error| anyhow!("{error}; {REBUILD}"))?;
    if needs.loader.is_none() {
        return Ok("is static".to_owned());
    }
    let needed = (needs.glibc)
        .with_context(|| format!("it does not declare which glibc it needs; {REBUILD}"))?;
    ensure!(
        needed <= MAX_GLIBC,
        "it needs glibc {needed}, but Azure may only have {MAX_GLIBC}; {REBUILD}"
    );
    Ok(format!("needs glibc {needed}"))
}

fn newest_glibc(elf: &ElfFile64<'_>) -> object::Result<Option<Version>> {
    let (sections, endian) = (elf.elf_section_table(), elf.endian());
    let Some((mut libraries, names)) = sections.gnu_verneed(endian, elf.data())? else {
        return Ok(None);
    };
    let names = sections.strings(endian, elf.data(), names)?;
    let mut newest = None;
    while let Some((_, mut versions)) = libraries.next()? {
        while let Some(version) = versions.next()? {
            let name = String::from_utf8_lossy(version.name(endian, names)?);
            newest = newest.max(name.strip_prefix("GLIBC_").and_then(Version::parse));
        }
    }
    Ok(newest)
}

fn libraries(elf: &ElfFile64<'_>) -> object::Result<Vec<String>> {
    let (sections, endian) = (elf.elf_section_table(), elf.endian());
    let Some((entries, names)) = sections.dynamic(endian, elf.data())? else {
        return Ok(Vec::new());
    };
    let names = sections.strings(endian, elf.data(), names)?;
    let needed = entries.iter().filter(|it| it.d_tag(endian) == DT_NEEDED);
    needed
        .map(|entry| {
            let path = String::from_utf8_lossy(entry.string(endian, names)?);
            Ok(path.rsplit('/').next().unwrap_or_default().to_owned())
        })
        .collect()
}
