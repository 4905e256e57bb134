//! Prints messages as human-readable text.

use std::io;

use crate::cli::output::{self, excerpt, format_time, say};
use crate::poison::{
    Entry, Groups, Listed, Listing, MessageBody, MessageProperties, Standing, View,
};
use crate::util::text::{counted, printable};

/// The maximum number of bytes of a binary payload that are shown.
const MAX_HEX_BYTES: usize = 4096;

pub(super) fn list(view: View, listing: &Listing) -> io::Result<()> {
    let messages = &listing.messages;
    if messages.is_empty() {
        return no_matches(view);
    }
    let any_expires = messages.iter().any(|it| it.entry.expires_at.is_some());
    let headings = [
        "ID",
        match view {
            View::Parked => "PARKED",
            View::Waiting => "DUE",
        },
        &view.standing_key().to_uppercase(),
        "KIND",
        ">ATTEMPTS",
        "PAYLOAD",
        if any_expires { "EXPIRES" } else { "" },
    ];
    let rows = messages.iter().map(|Listed { entry, body, .. }| {
        [
            entry.id().to_owned(),
            match view {
                View::Parked => format_time(entry.since),
                View::Waiting => due(entry),
            },
            entry.standing.to_string(),
            entry.kind().to_owned(),
            entry.attempts().to_string(),
            payload_text(body).map_or_else(|| placeholder(body), |text| excerpt(text, 24)),
            entry.expires_at.map(format_time).unwrap_or_default(),
        ]
    });
    output::table(headings, rows)
}

pub(super) fn groups(view: View, groups: &Groups) -> io::Result<()> {
    if groups.groups.is_empty() {
        return no_matches(view);
    }
    let rows = groups.groups.iter().map(|group| {
        [
            group.count.to_string(),
            group.standing.to_string(),
            group.kind.clone(),
        ]
    });
    output::table(
        [">COUNT", &view.standing_key().to_uppercase(), "KIND"],
        rows,
    )
}

fn no_matches(view: View) -> io::Result<()> {
    say!("No {view} messages match.")
}

fn due(entry: &Entry) -> String {
    (entry.due_at).map_or_else(|| "on release".to_owned(), output::time_until)
}

pub(super) fn message(
    Listed {
        entry,
        body,
        properties,
    }: &Listed,
) -> io::Result<()> {
    say!("Id        {}", printable(entry.id()))?;
    let (since, kind) = (format_time(entry.since), printable(entry.kind()));
    match entry.standing {
        Standing::Parked(reason) => say!("Parked    {since}, as {reason} ({kind})")?,
        state @ Standing::Waiting(_) => {
            say!("Waiting   since {since}, as {state} ({kind})")?;
            say!("Due       {}", due(entry))?;
        }
    }
    say!("Attempts  {}", entry.attempts())?;
    say!("Replays   {}", entry.envelope.header.replays)?;
    if let Some(expires_at) = entry.expires_at {
        say!(
            "Expires   {}, unless you run `requeue poison sweep`",
            format_time(expires_at)
        )?;
    }
    print_properties(properties)?;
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

fn print_properties(properties: &MessageProperties) -> io::Result<()> {
    let properties = match properties {
        MessageProperties::None => return Ok(()),
        MessageProperties::InBlob => {
            return say!("\n(its properties are in a blob that cannot be read)");
        }
        MessageProperties::Gone => return say!("\n(the blob with its properties is gone)"),
        MessageProperties::Loaded(properties) => properties,
    };
    let system = properties.system();
    let system = system.map(|(name, value)| [format!("sys.{name}"), value.to_owned()]);
    let application = properties.iter();
    let application = application.map(|(name, value)| [name.to_owned(), value.to_string()]);
    say!()?;
    output::table(["PROPERTY", "VALUE"], system.chain(application))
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
