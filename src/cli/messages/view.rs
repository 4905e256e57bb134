//! Prints messages as human-readable text.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io;

use crate::cli::output::{self, excerpt, format_time, say};
use crate::envelope::NO_FAILURE;
use crate::operations::{
    Attempt, Entry, Groups, Listed, Listing, MessageBody, MessageProperties, Standing, View,
};
use crate::text::{charset, counted, printable};

/// The maximum number of bytes of a binary payload that are shown.
const MAX_HEX_BYTES: usize = 4096;

pub(super) fn list(view: View, listing: &Listing) -> io::Result<()> {
    let messages = &listing.messages;
    if messages.is_empty() {
        return no_matches(view);
    }
    let any_expires = messages.iter().any(|it| it.entry.expires_at.is_some());
    let any_has_key = messages.iter().any(|it| it.entry.key().is_some());
    let ids: BTreeSet<_> = messages.iter().map(|it| it.entry.id()).collect();
    let is_any_id_shared = ids.len() < messages.len();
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
        if any_has_key { "KEY" } else { "" },
        if any_expires { "EXPIRES" } else { "" },
        if is_any_id_shared { "REF" } else { "" },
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
            payload_text(body).map_or_else(|| placeholder(body), |text| excerpt(&text, 24)),
            entry.key().map(ToString::to_string).unwrap_or_default(),
            entry.expires_at.map(format_time).unwrap_or_default(),
            if is_any_id_shared {
                entry.reference.to_string()
            } else {
                String::new()
            },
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
    match entry.due_at {
        Some(due_at) => output::time_until(due_at),
        None if entry.is_probing() => "now, as the probe".to_owned(),
        None => "on release".to_owned(),
    }
}

pub(super) fn message(
    Listed {
        entry,
        body,
        properties,
    }: &Listed,
    as_hex: bool,
) -> io::Result<()> {
    say!("Id        {}", printable(entry.id()))?;
    say!("Ref       {}", entry.reference)?;
    if let Some(key) = entry.key() {
        say!("Key       {key}")?;
    }
    let since = format_time(entry.since);
    let kind = match entry.kind() {
        NO_FAILURE => "it has not failed".into(),
        kind => printable(kind),
    };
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
    print_history(entry)?;
    say!()?;
    match (payload_text(body), body.bytes()) {
        (_, Some(bytes)) if as_hex => hex_dump(bytes)?,
        (Some(text), _) => {
            for line in text.lines() {
                say!("{}", printable(line))?;
            }
        }
        (None, bytes) => {
            say!("{}", placeholder(body))?;
            hex_dump(bytes.unwrap_or_default())?;
        }
    }
    say!()
}

fn print_history(entry: &Entry) -> io::Result<()> {
    let rows = attempt_rows(&entry.annotated_history());
    if rows.is_empty() {
        return Ok(());
    }
    say!()?;
    output::table([">ATTEMPT", "AT", "KIND", "ERROR"], rows)
}

pub(in crate::cli) fn attempt_rows(history: &[Attempt<'_>]) -> Vec<[String; 4]> {
    let remark = |text: String| [String::new(), text, String::new(), String::new()];
    let mut rows = Vec::new();
    for attempt in history {
        if attempt.after_replay {
            rows.push(remark("(replayed)".to_owned()));
        }
        if attempt.missing_before > 0 {
            rows.push(remark(format!("({} not kept)", attempt.missing_before)));
        }
        let failure = attempt.failure;
        rows.push([
            failure.attempt().to_string(),
            format_time(failure.at().into()),
            failure.kind().to_owned(),
            failure.message().to_owned(),
        ]);
    }
    rows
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

/// Returns the payload if it was loaded and seems to be text.
fn payload_text(body: &MessageBody) -> Option<Cow<'_, str>> {
    charset::guess(body.bytes()?).map(|(text, _)| text)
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
