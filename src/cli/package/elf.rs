//! Whether a binary will run on Azure's Linux workers.

use std::fmt;

use anyhow::{Context, Result, ensure};
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{Architecture, Endianness, Object};

const REBUILD: &str = "build it with `cargo zigbuild --release --target x86_64-unknown-linux-gnu.2.31`, or leave out --binary";

/// The oldest image that Functions runs on has this glibc.
pub(super) const NEWEST_GLIBC: Version = Version(2, 31);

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

/// Says how the binary is linked, to finish the sentence "The binary …".
pub(super) fn check(bytes: &[u8]) -> Result<String> {
    let elf = ElfFile64::<Endianness>::parse(bytes)
        .ok()
        .filter(|elf| elf.architecture() == Architecture::X86_64 && elf.entry() != 0);
    let elf = elf.with_context(|| format!("it is not a Linux x86-64 program; {REBUILD}"))?;
    let endian = elf.endian();
    let loader = elf
        .elf_program_headers()
        .iter()
        .find_map(|header| header.interpreter(endian, bytes).transpose())
        .transpose()?;
    let Some(loader) = loader.map(String::from_utf8_lossy) else {
        return Ok("is static".to_owned());
    };
    ensure!(
        loader == "/lib64/ld-linux-x86-64.so.2",
        "it needs the loader {loader:?}, which is not there; {REBUILD}"
    );

    let sections = elf.elf_section_table();
    let (mut libraries, names) = sections
        .gnu_verneed(endian, bytes)?
        .with_context(|| format!("it does not say which glibc it needs; {REBUILD}"))?;
    let (names, mut needed) = (sections.strings(endian, bytes, names)?, Version(2, 0));
    while let Some((_, mut versions)) = libraries.next()? {
        while let Some(version) = versions.next()? {
            let name = String::from_utf8_lossy(version.name(endian, names)?);
            needed = name
                .strip_prefix("GLIBC_")
                .and_then(Version::parse)
                .map_or(needed, |version| version.max(needed));
        }
    }
    ensure!(
        needed <= NEWEST_GLIBC,
        "it needs glibc {needed}, and may find only {NEWEST_GLIBC}; {REBUILD}"
    );
    Ok(format!("needs glibc {needed}"))
}
