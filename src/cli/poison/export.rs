//! `requeue poison export` and `discard --export`. They write each message as it is found, so memory stays level.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::Mutex;

use super::Session;
use crate::cli::output;
use crate::poison::{Body, Listed, Selector};
use crate::util::text::{counted, is_active, printable};

const COLUMNS: [&str; 10] = [
    "id",
    "reason",
    "kind",
    "attempts",
    "parkedAt",
    "expiresAt",
    "error",
    "payload",
    "payloadBase64",
    "payloadGone",
];

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Format {
    /// One JSON object a line, with each payload exactly
    Jsonl,
    /// For spreadsheets. A cell that could be a formula gets a ' in front
    Csv,
}

impl Session {
    pub(super) async fn export(&self, selector: &Selector, format: Format) -> Result<()> {
        let mut csv = csv::Writer::from_writer(io::stdout());
        let mut write_row = |cells: [Cow<'_, str>; COLUMNS.len()]| {
            csv.write_record(cells.iter().map(|cell| cell.as_bytes()))
                .map_err(|error| match error.into_kind() {
                    csv::ErrorKind::Io(error) => error,
                    other => io::Error::other(format!("{other:?}")),
                })?;
            csv.flush()
        };
        if let Format::Csv = format {
            write_row(COLUMNS.map(Cow::from))?;
        }
        let mut unread = 0;
        let write = |message: Listed| {
            unread += usize::from(matches!(message.body, Body::InBlob));
            match format {
                Format::Jsonl => output::json(&message).map(|()| true),
                Format::Csv => write_row(row(&message)).map(|()| true),
            }
        };
        let coverage = self
            .poison
            .inspect(selector, true, &self.run().await?, write)
            .await?;
        self.end(&coverage)?;
        ensure!(
            unread == 0,
            "the export lacks the payload of {}, whose blob is another queue's (see --former-queue) or in a missing container",
            counted(unread, "message")
        );
        // An export is often the step before a discard, and has no field in which to say this.
        ensure!(
            coverage.complete || selector.limit.is_some(),
            "the export is not complete; run it again when no one else is looking"
        );
        Ok(())
    }
}

/// A file of JSON Lines that only grows, so that running a discard again keeps the earlier record.
pub(super) struct ExportFile {
    path: PathBuf,
    file: Mutex<File>,
}

impl ExportFile {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let open = || -> io::Result<File> {
            let mut file = File::options()
                .read(true)
                .append(true)
                .create(true)
                .open(path)?;
            if !file.metadata()?.is_file() {
                return Err(io::Error::other("it is not a regular file"));
            }
            // A run that was killed may have left half a line.
            let mut last = [b'\n'];
            if file.seek(SeekFrom::End(-1)).is_ok() {
                file.read_exact(&mut last)?;
            }
            if last != [b'\n'] {
                file.write_all(b"\n")?;
            }
            // A new file survives a power cut only once its folder is flushed, which Windows does not allow.
            if let Some(folder) = std::path::absolute(path)?.parent() {
                let _ = File::open(folder).and_then(|folder| folder.sync_all());
            }
            Ok(file)
        };
        let file = open().with_context(|| {
            format!(
                "could not open {}, so nothing was discarded",
                path.display()
            )
        })?;
        Ok(Self {
            path: path.to_owned(),
            file: Mutex::new(file),
        })
    }

    /// Writes the message through to the disk.
    pub(super) fn append(&self, message: &Listed) -> io::Result<()> {
        let file = self.file.lock();
        output::write_json(&*file, message)
            .and_then(|()| file.sync_data())
            .map_err(|error| {
                io::Error::other(format!(
                    "could not write to {}: {error}; what is not in it is still parked",
                    self.path.display()
                ))
            })
    }
}

fn row(Listed { entry, body }: &Listed) -> [Cow<'_, str>; COLUMNS.len()] {
    let bytes = body.bytes().unwrap_or_default();
    let is_plain =
        |text: &&str| !text.contains(|c| is_active(c) && !matches!(c, '\t' | '\r' | '\n'));
    let (text, base64) = match str::from_utf8(bytes).ok().filter(is_plain) {
        Some(text) => (text, String::new()),
        None => ("", BASE64_STANDARD.encode(bytes)),
    };
    [
        printable(entry.id()),
        entry.reason.as_str().into(),
        printable(entry.kind()),
        entry.attempts().to_string().into(),
        entry.parked_at.to_string().into(),
        entry
            .expires_at
            .map(|time| time.to_string())
            .unwrap_or_default()
            .into(),
        printable(entry.error()),
        text.into(),
        base64.into(),
        if matches!(body, Body::Gone) {
            "true"
        } else {
            ""
        }
        .into(),
    ]
    .map(without_formula)
}

fn without_formula(cell: Cow<'_, str>) -> Cow<'_, str> {
    if cell.starts_with(['\t', '\r']) || cell.trim_start().starts_with(['=', '+', '-', '@']) {
        format!("'{cell}").into()
    } else {
        cell
    }
}
