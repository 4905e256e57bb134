//! `requeue send`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::input;
use super::output::{self, say};
use crate::config::Config;
use crate::startup::Factory;
use crate::storage::{Encoding, MAX_VISIBILITY_TIMEOUT};
use crate::text::{self, counted};
use crate::time::ceil_seconds;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The message text. If neither this nor --file is set, standard input is sent
    #[arg(conflicts_with_all = ["file", "lines"], allow_negative_numbers = true)]
    text: Option<OsString>,
    /// The queue function, if the app has several
    #[arg(long, short)]
    function: Option<String>,
    /// Keep the messages invisible for this long, up to 7d
    #[arg(long, value_name = "DURATION", value_parser = super::duration)]
    delay: Option<Duration>,
    /// Send this file's contents unchanged
    #[arg(long)]
    file: Option<PathBuf>,
    /// Send each non-blank line as a separate message, in UTF-8
    #[arg(long)]
    lines: bool,
}

impl Args {
    pub(super) async fn run(self, config: &Config) -> Result<()> {
        let function = config.choose(self.function.as_deref())?;
        let store = Factory::with_long_timeouts(config).store(function)?;
        let delay = ceil_seconds(self.delay.unwrap_or_default());
        ensure!(
            delay <= MAX_VISIBILITY_TIMEOUT,
            "--delay is over 7d, which is Queue Storage's maximum visibility timeout"
        );

        let source = input::source(self.file.as_deref());
        let input = input::read(self.text.as_deref(), self.file.as_deref())?;
        let messages = if self.lines {
            encode_lines(&input, store.encoding())
                .with_context(|| format!("nothing was sent from {source}"))?
        } else {
            vec![(1, store.encoding().encode(&input)?)]
        };

        // Send one message at a time, so that they stay in order and the user knows which line to
        // resume from after a failure.
        let queue = store.source_queue();
        let bar = output::progress(messages.len());
        for (sent, (line, text)) in messages.iter().enumerate() {
            if let Err(error) = queue.send(text, delay).await {
                if sent == 0 {
                    return Err(error.into());
                }
                let sent = counted(sent, "message");
                bail!("sent {sent}; resume from line {line} of {source}: {error}");
            }
            bar.inc(1);
        }
        bar.finish_and_clear();
        let sent = counted(messages.len(), "message");
        say!("Sent {sent} to {}.", queue.name())?;
        Ok(())
    }
}

/// Returns each non-blank line's number and encoded text, so that every line is validated before
/// any is sent.
fn encode_lines(input: &[u8], encoding: Encoding) -> Result<Vec<(usize, String)>> {
    let text = text::decode(input).map_err(|error| anyhow::anyhow!("{error}; save it as UTF-8"))?;
    ensure!(
        text.contains('\n') || !text.trim_end_matches('\r').contains('\r'),
        "its lines end in CR alone; save it with LF or CRLF"
    );
    let mut messages = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        // Concatenated files can each start with a byte-order mark.
        let line = line.strip_prefix('\u{FEFF}').unwrap_or(line);
        if line.trim().is_empty() {
            continue;
        }
        let encoded = encoding
            .encode(line.as_bytes())
            .with_context(|| format!("line {number}"))?;
        messages.push((number, encoded));
    }
    Ok(messages)
}
