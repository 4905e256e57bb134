//! What became of one delivery, and its line in the log.

use std::fmt;
use std::time::Duration;

use super::Requeued;
use crate::envelope::Reason;
use crate::logging::{Field, Line};
use crate::storage::StorageError;
use crate::support::time::Brief;

/// It holds no payload, and no failure's message, which may quote one.
#[derive(Clone, Debug)]
pub(crate) struct Report {
    pub(crate) id: String,
    pub(crate) attempt: u32,
    /// The kind of this delivery's failure, or what it was parked under.
    pub(crate) kind: Option<String>,
    /// An error means that the original must stay on its queue.
    pub(crate) fate: Result<Fate, StorageError>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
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
    /// The outcome's line in the log.
    pub(crate) fn line(&self, function: &str, invocation: &str) -> Line {
        let text = Text {
            report: self,
            function,
            invocation,
        }
        .to_string();
        match self.fate {
            Ok(Fate::Parked(_)) | Err(_) => Line::Alert(text),
            Ok(_) => Line::Info(text),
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
            fate,
        } = self.report;
        let outcome = match fate {
            Ok(Fate::Done) => "done",
            Ok(Fate::Requeued {
                why: Requeued::Retry,
                ..
            }) => "retry",
            Ok(Fate::Requeued {
                why: Requeued::Snooze,
                ..
            }) => "snoozed",
            Ok(Fate::Requeued {
                why: Requeued::Return(_) | Requeued::LastDelivery,
                ..
            }) => "returned",
            Ok(Fate::Requeued {
                why: Requeued::Hop, ..
            }) => "hop",
            Ok(Fate::Parked(_)) => "parked",
            Ok(Fate::Restored) => "restored",
            Err(_) => "failed",
        };
        write!(
            f,
            "{outcome} function={} id={} attempt={attempt}",
            Field(self.function),
            Field(id)
        )?;
        if let Some(kind) = kind {
            write!(f, " kind={}", Field(kind))?;
        }
        match fate {
            Ok(Fate::Requeued { delay, .. }) => write!(f, " delay={}", Brief(*delay))?,
            Ok(Fate::Parked(reason)) => write!(f, " reason={reason}")?,
            Ok(Fate::Done | Fate::Restored) => {}
            Err(error) => write!(f, " error={}", Field(&error.to_string()))?,
        }
        write!(f, " invocation={}", Field(self.invocation))
    }
}
