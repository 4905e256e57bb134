//! What became of one delivery, and its line in the log.

use std::fmt;
use std::time::Duration;

use super::Requeued;
use crate::envelope::{Header, Reason};
use crate::logging::{LogLine, LogValue};
use crate::storage::StorageError;
use crate::util::time::HumanDuration;

/// It holds no payload, and no failure's message, which may quote one.
#[derive(Clone, Debug)]
pub(crate) struct Report {
    pub(crate) id: String,
    pub(crate) attempt: u32,
    /// The kind of this delivery's failure, or what it was parked under.
    pub(crate) kind: Option<String>,
    /// An error means that the original must stay on its queue.
    pub(crate) disposition: Result<Disposition, StorageError>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Disposition {
    Done,
    Requeued {
        why: Requeued,
        delay: Duration,
    },
    Parked(Reason),
    /// It held a message that had been parked as unreadable, which is now back as it was.
    Restored,
}

impl Report {
    pub(super) fn new(
        header: &Header,
        kind: Option<&str>,
        disposition: Result<Disposition, StorageError>,
    ) -> Self {
        Self {
            id: header.id.clone(),
            attempt: header.attempt,
            kind: kind.map(str::to_owned),
            disposition,
        }
    }

    /// The outcome's line in the log.
    pub(crate) fn line(&self, function: &str, invocation: &str) -> LogLine {
        let text = Text {
            report: self,
            function,
            invocation,
        }
        .to_string();
        match self.disposition {
            Ok(Disposition::Parked(_)) | Err(_) => LogLine::Alert(text),
            Ok(_) => LogLine::Info(text),
        }
    }
}

struct Text<'a> {
    report: &'a Report,
    function: &'a str,
    invocation: &'a str,
}

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report {
            id,
            attempt,
            kind,
            disposition,
        } = self.report;
        let outcome = match disposition {
            Ok(Disposition::Done) => "done",
            Ok(Disposition::Requeued {
                why: Requeued::Retry,
                ..
            }) => "retry",
            Ok(Disposition::Requeued {
                why: Requeued::Snooze,
                ..
            }) => "snoozed",
            Ok(Disposition::Requeued {
                why: Requeued::Return(_) | Requeued::LastDelivery,
                ..
            }) => "returned",
            Ok(Disposition::Requeued {
                why: Requeued::Hop, ..
            }) => "hop",
            Ok(Disposition::Parked(_)) => "parked",
            Ok(Disposition::Restored) => "restored",
            Err(_) => "failed",
        };
        write!(
            f,
            "{outcome} function={} id={} attempt={attempt}",
            LogValue(self.function),
            LogValue(id)
        )?;
        if let Some(kind) = kind {
            write!(f, " kind={}", LogValue(kind))?;
        }
        match disposition {
            Ok(Disposition::Requeued { delay, .. }) => {
                write!(f, " delay={}", HumanDuration(*delay))?
            }
            Ok(Disposition::Parked(reason)) => write!(f, " reason={reason}")?,
            Ok(Disposition::Done | Disposition::Restored) => {}
            Err(error) => write!(f, " error={}", LogValue(&error.to_string()))?,
        }
        write!(f, " invocation={}", LogValue(self.invocation))
    }
}
