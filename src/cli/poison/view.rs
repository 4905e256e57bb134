//! Parked messages, for people.

use std::io;
use std::time::Duration;

use crate::cli::output::{self, excerpt, say};
use crate::poison::{Body, Groups, Listed, Listing};
use crate::util::text::{counted, printable};
use crate::util::time::Time;

const NONE: &str = "No parked messages match.";

/// The most of a binary payload that is shown.
const MAX_HEX: usize = 4096;

pub(super) fn list(listing: &Listing) -> io::Result<()> {
    if listing.messages.is_empty() {
        return say!("{NONE}");
    }
    let expires = listing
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
            if expires { "EXPIRES" } else { "" },
        ],
        listing.messages.iter().map(|Listed { entry, body }| {
            [
                entry.id().to_owned(),
                to_second(entry.parked_at),
                entry.reason.to_string(),
                entry.kind().to_owned(),
                entry.attempts().to_string(),
                text(body).map_or_else(|instead| instead, |text| excerpt(text, 24)),
                entry.expires_at.map(to_second).unwrap_or_default(),
            ]
        }),
    )
}

pub(super) fn groups(groups: &Groups) -> io::Result<()> {
    if groups.groups.is_empty() {
        return say!("{NONE}");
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
        to_second(entry.parked_at),
        entry.reason,
        printable(entry.kind())
    )?;
    say!(
        "Attempts  {}, and {}",
        entry.attempts(),
        counted(entry.envelope.header.replays as usize, "replay")
    )?;
    if let Some(end) = entry.expires_at {
        say!(
            "Expires   {}, unless `requeue poison sweep` rescues it",
            to_second(end)
        )?;
    }
    if !entry.history().is_empty() {
        say!()?;
        let rows = entry.history().iter().map(|it| {
            [
                it.attempt().to_string(),
                to_second(it.at().into()),
                it.kind().to_owned(),
                it.message().to_owned(),
            ]
        });
        output::table([">ATTEMPT", "AT", "KIND", "ERROR"], rows)?;
    }
    say!()?;
    match text(body) {
        Ok(text) => text
            .lines()
            .try_for_each(|line| say!("{}", printable(line)))?,
        Err(instead) => {
            say!("{instead}")?;
            hex(body.bytes().unwrap_or_default())?;
        }
    }
    say!()
}

/// The payload as text, or what to say instead.
fn text(body: &Body) -> Result<&str, String> {
    match body {
        Body::Bytes(bytes) | Body::Bulky(bytes) => str::from_utf8(bytes)
            .map_err(|_| format!("({}, not text)", counted(bytes.len(), "byte"))),
        Body::InBlob => Err("(in a blob)".to_owned()),
        Body::Gone => Err("(its blob is gone)".to_owned()),
    }
}

fn hex(bytes: &[u8]) -> io::Result<()> {
    for (offset, line) in (0..MAX_HEX).step_by(16).zip(bytes.chunks(16)) {
        say!(
            "{offset:04x}  {}",
            line.iter()
                .map(|byte| format!("{byte:02x}"))
                .collect::<Vec<_>>()
                .join(" ")
        )?;
    }
    if bytes.len() > MAX_HEX {
        say!("… --json gives all of it")
    } else {
        Ok(())
    }
}

fn to_second(time: Time) -> String {
    time.floor(Duration::from_secs(1)).to_string()
}
