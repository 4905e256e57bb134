//! `requeue send`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::output::{self, say};
use crate::config::Config;
use crate::startup::StoreFactory;
use crate::storage::{Encoding, MAX_VISIBILITY_TIMEOUT};
use crate::util::text::{self, counted};
use crate::util::time::ceil_seconds;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The message. Without it or --file, standard input is sent
    #[arg(conflicts_with_all = ["file", "lines"], allow_negative_numbers = true)]
    text: Option<OsString>,
    /// The queue function, if the app has several
    #[arg(long, short)]
    function: Option<String>,
    /// Keep the messages hidden for this long, up to 7d
    #[arg(long, value_name = "DURATION", value_parser = super::duration)]
    delay: Option<Duration>,
    /// Send this file's bytes, untouched
    #[arg(long)]
    file: Option<PathBuf>,
    /// Send each line that is not blank as a message of its own, in UTF-8
    #[arg(long)]
    lines: bool,
}

impl Args {
    pub(super) async fn run(self, config: &Config) -> Result<()> {
        let store = StoreFactory::with_long_timeouts(config)
            .store(config.choose(self.function.as_deref())?)?;
        let delay = ceil_seconds(self.delay.unwrap_or_default());
        ensure!(
            delay <= MAX_VISIBILITY_TIMEOUT,
            "--delay is over 7d, which is the longest that Storage hides a message"
        );

        let source = self
            .file
            .as_ref()
            .map_or("standard input".into(), |file| file.to_string_lossy());
        let input = self
            .input()
            .with_context(|| format!("could not read {source}"))?;
        let messages = if self.lines {
            lines(&input, store.encoding())
                .with_context(|| format!("nothing was sent from {source}"))?
        } else {
            vec![(1, store.encoding().encode(&input)?)]
        };

        // One at a time, so that they keep their order and a failure leaves a clear place to go on from.
        let (queue, bar) = (store.source_queue(), output::progress(messages.len()));
        for (sent, (line, text)) in messages.iter().enumerate() {
            match queue.send(text, delay).await {
                Err(error) if sent > 0 => {
                    bail!(
                        "sent {}; go on from line {line} of {source}: {error}",
                        counted(sent, "message")
                    )
                }
                put => put?,
            }
            bar.inc(1);
        }
        bar.finish_and_clear();
        Ok(say!(
            "Sent {} to {}.",
            counted(messages.len(), "message"),
            queue.name()
        )?)
    }

    fn input(&self) -> io::Result<Vec<u8>> {
        match (&self.text, &self.file) {
            (Some(text), _) => Ok(text.as_encoded_bytes().to_vec()),
            (None, Some(file)) => std::fs::read(file),
            (None, None) => {
                if io::stdin().is_terminal() {
                    output::note("reading the message from standard input; end it with Ctrl-D");
                }
                let mut bytes = Vec::new();
                io::stdin().read_to_end(&mut bytes).map(|_| bytes)
            }
        }
    }
}

/// Each line's number and its text for the queue. All are checked before any is sent.
fn lines(input: &[u8], encoding: Encoding) -> Result<Vec<(usize, String)>> {
    let text = text::decode(input).map_err(|error| anyhow::anyhow!("{error}; save it as UTF-8"))?;
    ensure!(
        text.contains('\n') || !text.trim_end_matches('\r').contains('\r'),
        "its lines end in CR alone; save it with LF or CRLF"
    );
    // Files that have been joined each bring their byte-order mark along.
    let lines = text
        .lines()
        .map(|line| line.strip_prefix('\u{FEFF}').unwrap_or(line));
    let numbered = (1..).zip(lines).filter(|(_, line)| !line.trim().is_empty());
    numbered
        .map(|(number, line)| {
            Ok((
                number,
                encoding
                    .encode(line.as_bytes())
                    .with_context(|| format!("line {number}"))?,
            ))
        })
        .collect()
}
