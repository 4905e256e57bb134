//! Prints a trial's request, responses and verdict, safely for a terminal and without secrets.

use std::io;

use crate::cli::output::say;
use crate::engine::Verdict;
use crate::envelope::MAX_MESSAGE;
use crate::policy::Retry;
use crate::redact::{self, Secrets};
use crate::step::http::Transcript;
use crate::step::{Failure, Outputs};
use crate::text::{counted, prefix, printable, readable};
use crate::time::HumanDuration;

/// The most bytes of a body or an output that are printed.
const MAX_SHOWN: usize = 16 * 1024;

pub(super) struct Printer {
    /// The secrets in the app settings, which a Rust step or a payload could contain.
    secrets: Secrets,
}

impl Printer {
    pub(super) fn new(secrets: Secrets) -> Self {
        Self { secrets }
    }

    pub(super) fn transcript(&self, transcript: &Transcript) -> io::Result<()> {
        self.line(&transcript.first_line)?;
        for (name, value) in &transcript.headers {
            self.line(&format!("{name}: {value}"))?;
        }
        say!()?;
        self.block(&transcript.body)
    }

    pub(super) fn verdict(&self, verdict: &Verdict, retry: &Retry) -> io::Result<()> {
        match verdict {
            Verdict::Done(outputs) => {
                self.outputs(outputs)?;
                say!("The message would be done.")
            }
            Verdict::Snooze(delay) => {
                say!(
                    "The message would be snoozed for {}.",
                    HumanDuration(*delay)
                )
            }
            Verdict::Throttled(failure) => {
                say!("The message would wait without using an attempt, because it was throttled.")?;
                self.failure(failure)
            }
            Verdict::Retry(_, failure) if failure.cause().is_inconclusive() => {
                say!("The message would be returned to its queue, without using an attempt.")?;
                self.failure(failure)
            }
            Verdict::Retry(delay, failure) => {
                // Jitter never shortens a delay that the API has requested.
                let has_jitter = retry.jitter > 0.0 && *delay == retry.delay(1, 0.0);
                let bound = if has_jitter { "up to " } else { "" };
                let delay = HumanDuration(*delay);
                say!("The message would be retried after {bound}{delay}.")?;
                self.failure(failure)
            }
            Verdict::Park(reason, failure) => {
                say!("The message would be parked, with the reason {reason}.")?;
                failure.iter().try_for_each(|failure| self.failure(failure))
            }
        }
    }

    fn failure(&self, failure: &Failure) -> io::Result<()> {
        self.line(&format!("Kind   {}", failure.kind()))?;
        if failure.message().is_empty() {
            return Ok(());
        }
        let message = self.secrets.mask(failure.message());
        self.line(&format!("Error  {}", prefix(&message, MAX_MESSAGE)))
    }

    fn outputs(
        &self,
        Outputs {
            returned, named, ..
        }: &Outputs,
    ) -> io::Result<()> {
        let named = named
            .iter()
            .map(|(name, value)| (format!("Output {name}"), value));
        for (title, value) in returned
            .iter()
            .map(|it| ("Output".to_owned(), it))
            .chain(named)
        {
            self.line(&format!("{title}:"))?;
            self.block(&redact::urls(&readable(value)))?;
        }
        Ok(())
    }

    /// Prints any number of lines, and then a blank one.
    fn block(&self, text: &str) -> io::Result<()> {
        if text.is_empty() {
            return Ok(());
        }
        // Masking comes first, because the cut could leave the start of a secret.
        let text = self.secrets.mask(text);
        let shown = prefix(&text, MAX_SHOWN);
        for line in shown.lines() {
            say!("{}", printable(line))?;
        }
        if shown.len() < text.len() {
            say!("({} more)", counted(text.len() - shown.len(), "byte"))?;
        }
        say!()
    }

    fn line(&self, text: &str) -> io::Result<()> {
        say!("{}", printable(&self.secrets.mask(text)))
    }
}
