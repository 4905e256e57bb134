//! `requeue poison export` and `discard --export`. They write each message as it is scanned, so
//! memory use stays constant.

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
use crate::operations::{Listed, MessageBody, Selector};
use crate::text::{counted, is_active, printable};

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
    /// One JSON object per line, with each payload preserved exactly
    Jsonl,
    /// For spreadsheets. A cell that could be read as a formula is prefixed with '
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
        let mut incomplete = 0;
        let write = |message: Listed| {
            if message.has_unread_blob() {
                incomplete += 1;
            }
            match format {
                Format::Jsonl => output::json(&message)?,
                Format::Csv => write_row(csv_row(&message))?,
            }
            Ok(true)
        };
        let coverage = self
            .messages
            .inspect(
                self.view,
                selector,
                true,
                &self.scan_context().await?,
                write,
            )
            .await?;
        self.report_coverage(&coverage)?;
        ensure!(
            incomplete == 0,
            "the export is missing the payload or the properties of {}, whose blob belongs to \
             another queue (see --former-queue), is damaged or is in a missing container",
            counted(incomplete, "message")
        );
        // An export often precedes a discard, and its output has no `complete` field.
        ensure!(
            coverage.complete || selector.limit.is_some(),
            "the export is not complete; run it again when no one else is reading the poison queue"
        );
        Ok(())
    }
}

/// An append-only JSON Lines file, so that repeating a discard keeps the earlier records.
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
            // An interrupted run may have left an incomplete last line.
            let mut last = [b'\n'];
            if file.seek(SeekFrom::End(-1)).is_ok() {
                file.read_exact(&mut last)?;
            }
            if last != [b'\n'] {
                file.write_all(b"\n")?;
            }
            // A new file survives a power failure only after its folder is flushed. Windows does
            // not allow that, so errors are ignored.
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

    /// Appends the message and flushes it to disk.
    pub(super) fn append(&self, message: &Listed) -> io::Result<()> {
        let file = self.file.lock();
        output::write_json(&*file, message)
            .and_then(|()| file.sync_data())
            .map_err(|error| {
                io::Error::other(format!(
                    "could not write to {}: {error}; unexported messages are still parked",
                    self.path.display()
                ))
            })
    }
}

fn csv_row(Listed { entry, body, .. }: &Listed) -> [Cow<'_, str>; COLUMNS.len()] {
    let bytes = body.bytes().unwrap_or_default();
    let is_plain =
        |text: &&str| !text.contains(|c| is_active(c) && !matches!(c, '\t' | '\r' | '\n'));
    let (text, base64) = match str::from_utf8(bytes).ok().filter(is_plain) {
        Some(text) => (text, String::new()),
        None => ("", BASE64_STANDARD.encode(bytes)),
    };
    let expires_at = entry.expires_at.map(|time| time.to_string());
    let payload_gone = if matches!(body, MessageBody::Gone) {
        "true"
    } else {
        ""
    };
    [
        printable(entry.id()),
        entry.standing.to_string().into(),
        printable(entry.kind()),
        entry.attempts().to_string().into(),
        entry.since.to_string().into(),
        expires_at.unwrap_or_default().into(),
        printable(entry.error()),
        text.into(),
        base64.into(),
        payload_gone.into(),
    ]
    .map(escape_formula)
}

/// Prefixes a cell with `'` if a spreadsheet could interpret it as a formula.
fn escape_formula(cell: Cow<'_, str>) -> Cow<'_, str> {
    if cell.starts_with(['\t', '\r']) || cell.trim_start().starts_with(['=', '+', '-', '@']) {
        format!("'{cell}").into()
    } else {
        cell
    }
}
