//! Prints parked messages as human-readable text.

use std::io;
use std::time::Duration;

use crate::cli::output::{self, excerpt, say};
use crate::poison::{Groups, Listed, Listing, MessageBody};
use crate::util::text::{counted, printable};
use crate::util::time::Time;

const NO_MATCHES: &str = "No parked messages match.";

/// The maximum number of bytes of a binary payload that are shown.
const MAX_HEX_BYTES: usize = 4096;

pub(super) fn list(listing: &Listing) -> io::Result<()> {
    if listing.messages.is_empty() {
        return say!("{NO_MATCHES}");
    }
    let any_expires = listing
        .messages
        .iter()
        .any(|message| message.entry.expires_at.is_some());
    output::table(
        [
            "ID",
            "PARKED",
            "REASON",
            "KIND",
            ">ATTEMPTS",
            "PAYLOAD",
            if any_expires { "EXPIRES" } else { "" },
        ],
        listing.messages.iter().map(|Listed { entry, body }| {
            [
                entry.id().to_owned(),
                format_time(entry.parked_at),
                entry.reason.to_string(),
                entry.kind().to_owned(),
                entry.attempts().to_string(),
                payload_text(body).map_or_else(|| placeholder(body), |text| excerpt(text, 24)),
                entry.expires_at.map(format_time).unwrap_or_default(),
            ]
        }),
    )
}

pub(super) fn groups(groups: &Groups) -> io::Result<()> {
    if groups.groups.is_empty() {
        return say!("{NO_MATCHES}");
    }
    let rows = groups.groups.iter().map(|group| {
        [
            group.count.to_string(),
            group.reason.to_string(),
            group.kind.clone(),
        ]
    });
    output::table([">COUNT", "REASON", "KIND"], rows)
}

pub(super) fn message(Listed { entry, body }: &Listed) -> io::Result<()> {
    say!("Id        {}", printable(entry.id()))?;
    say!(
        "Parked    {}, as {} ({})",
        format_time(entry.parked_at),
        entry.reason,
        printable(entry.kind())
    )?;
    say!("Attempts  {}", entry.attempts())?;
    say!("Replays   {}", entry.envelope.header.replays)?;
    if let Some(expires_at) = entry.expires_at {
        say!(
            "Expires   {}, unless you run `requeue poison sweep`",
            format_time(expires_at)
        )?;
    }
    if !entry.history().is_empty() {
        say!()?;
        let rows = entry.history().iter().map(|failure| {
            [
                failure.attempt().to_string(),
                format_time(failure.at().into()),
                failure.kind().to_owned(),
                failure.message().to_owned(),
            ]
        });
        output::table([">ATTEMPT", "AT", "KIND", "ERROR"], rows)?;
    }
    say!()?;
    if let Some(text) = payload_text(body) {
        for line in text.lines() {
            say!("{}", printable(line))?;
        }
    } else {
        say!("{}", placeholder(body))?;
        hex_dump(body.bytes().unwrap_or_default())?;
    }
    say!()
}

/// Returns the payload if it was loaded and is valid UTF-8.
fn payload_text(body: &MessageBody) -> Option<&str> {
    str::from_utf8(body.bytes()?).ok()
}

/// Returns the text to print in place of a payload that cannot be shown as text.
fn placeholder(body: &MessageBody) -> String {
    match body {
        MessageBody::Bytes(bytes) | MessageBody::ForceBase64(bytes) => {
            format!("({}, not text)", counted(bytes.len(), "byte"))
        }
        MessageBody::InBlob => "(in a blob)".to_owned(),
        MessageBody::Gone => "(its blob is gone)".to_owned(),
    }
}

fn hex_dump(bytes: &[u8]) -> io::Result<()> {
    for (offset, line) in (0..MAX_HEX_BYTES).step_by(16).zip(bytes.chunks(16)) {
        let pairs: Vec<String> = line.iter().map(|byte| format!("{byte:02x}")).collect();
        say!("{offset:04x}  {}", pairs.join(" "))?;
    }
    if bytes.len() > MAX_HEX_BYTES {
        say!("… truncated; use --json for the full payload")
    } else {
        Ok(())
    }
}

fn format_time(time: Time) -> String {
    time.floor(Duration::from_secs(1)).to_string()
}
