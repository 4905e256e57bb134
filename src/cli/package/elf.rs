//! Checks whether a binary will run on Azure's Linux workers.

use std::fmt;

use anyhow::{Context, Result, ensure};
use object::read::elf::{ElfFile64, ProgramHeader};
use object::{Architecture, Endianness, Object};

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

/// Checks the binary, and returns a description of how it is linked that completes the sentence
/// "The binary …".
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
        "it needs the loader {loader:?}, which Azure does not have; {REBUILD}"
    );

    let sections = elf.elf_section_table();
    let (mut libraries, names_index) = sections
        .gnu_verneed(endian, bytes)?
        .with_context(|| format!("it does not declare which glibc it needs; {REBUILD}"))?;
    let names = sections.strings(endian, bytes, names_index)?;
    let mut needed = Version(2, 0);
    while let Some((_, mut versions)) = libraries.next()? {
        while let Some(version) = versions.next()? {
            let name = String::from_utf8_lossy(version.name(endian, names)?);
            if let Some(glibc) = name.strip_prefix("GLIBC_").and_then(Version::parse) {
                needed = needed.max(glibc);
            }
        }
    }
    ensure!(
        needed <= MAX_GLIBC,
        "it needs glibc {needed}, but Azure may only have {MAX_GLIBC}; {REBUILD}"
    );
    Ok(format!("needs glibc {needed}"))
}
