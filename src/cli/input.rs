//! Reads a message from the command line, a file or standard input.

use std::ffi::OsStr;
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result};

use super::output;

pub(super) fn read(text: Option<&OsStr>, file: Option<&Path>) -> Result<Vec<u8>> {
    let read = match (text, file) {
        (Some(text), _) => Ok(text.as_encoded_bytes().to_vec()),
        (None, Some(file)) => std::fs::read(file),
        (None, None) => standard_input(),
    };
    read.with_context(|| format!("could not read {}", source(file)))
}

/// Names the input for an error message.
pub(super) fn source(file: Option<&Path>) -> String {
    file.map_or("standard input".to_owned(), |file| {
        file.display().to_string()
    })
}

fn standard_input() -> io::Result<Vec<u8>> {
    if io::stdin().is_terminal() {
        output::note("reading the message from standard input; end it with Ctrl-D");
    }
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes)?;
    Ok(bytes)
}
