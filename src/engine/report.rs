//! The result of one delivery, and its log line.

use std::fmt;
use std::time::Duration;

use super::{Held, Requeued};
use crate::envelope::{Header, Key, KeyField, Reason};
use crate::logging::{LogLine, LogValue};
use crate::step::Outputs;
use crate::storage::StorageError;
use crate::telemetry::Outcome;
use crate::time::{HumanDuration, ceil_seconds};

/// The outcome of a delivery whose original stays on its queue.
const FAILED: &str = "failed";

/// The result of [`Engine::handle`](super::Engine::handle).
#[derive(Clone, Debug)]
pub(crate) struct Report {
    pub(crate) id: String,
    pub(crate) key: Option<Key>,
    pub(crate) attempt: u32,
    /// The kind of this delivery's failure, or the kind that the message was parked with.
    pub(crate) kind: Option<String>,
    /// An error means that the original must stay on its queue.
    pub(crate) disposition: Result<Disposition, StorageError>,
    /// The values for the output bindings. It is empty unless the message is done.
    pub(crate) outputs: Outputs,
    /// The reports of the held messages that a wake-up has run or parked.
    pub(crate) held: Vec<Report>,
}

/// What the engine did with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Disposition {
    Done,
    /// The message was dropped, because a copy of it is done.
    Duplicate,
    Requeued {
        why: Requeued,
        delay: Duration,
    },
    Held(Held),
    Parked(Reason),
    /// The message wrapped an unreadable original, which is now back on the queue unchanged.
    Restored,
    /// The message was a wake-up.
    WakeUp(WakeUpSummary),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct WakeUpSummary {
    /// The number of held messages that went back on the queue.
    pub(crate) released: usize,
    /// The delay of the successor, if there is one.
    pub(crate) next: Option<Duration>,
}

impl Disposition {
    pub(crate) fn is_failed_probe(self) -> bool {
        match self {
            Self::Requeued { why, .. } => why == Requeued::FailedProbe,
            Self::Held(why) => why == Held::FailedProbe,
            _ => false,
        }
    }

    /// Returns the first word of the log line.
    fn as_str(self) -> &'static str {
        match self {
            Self::Done => "done",
            Self::Duplicate => "duplicate",
            Self::Requeued { why, .. } => match why {
                Requeued::Retry => "retry",
                Requeued::Snooze => "snoozed",
                Requeued::Return(_)
                | Requeued::FailedProbe
                | Requeued::Throttled
                | Requeued::NotStarted
                | Requeued::Interrupted
                | Requeued::LastDelivery
                | Requeued::UnknownDeliveryCount => "returned",
                Requeued::Hop => "hop",
            },
            Self::Held(_) => "held",
            Self::WakeUp(_) => "woke",
            Self::Parked(_) => "parked",
            Self::Restored => "restored",
        }
    }
}

impl Report {
    pub(super) fn new(
        header: &Header,
        kind: Option<&str>,
        disposition: Result<Disposition, StorageError>,
    ) -> Self {
        Self {
            id: header.id.clone(),
            key: header.key.clone(),
            attempt: header.attempt,
            kind: kind.map(str::to_owned),
            disposition,
            outputs: Outputs::default(),
            held: Vec::new(),
        }
    }

    /// Returns what telemetry records of this delivery.
    pub(super) fn outcome(&self) -> Outcome<'_> {
        let kind = self.kind.as_deref();
        let Ok(disposition) = self.disposition else {
            return Outcome {
                name: FAILED,
                kind: Some("storage"),
                is_error: true,
                ..Outcome::default()
            };
        };
        let reason = match disposition {
            Disposition::Parked(reason) => Some(reason),
            _ => None,
        };
        let is_retry =
            matches!(disposition, Disposition::Requeued { why, .. } if why == Requeued::Retry);
        Outcome {
            name: disposition.as_str(),
            kind,
            reason,
            is_done: disposition == Disposition::Done,
            is_error: is_retry || reason.is_some() || disposition.is_failed_probe(),
            learned_rate: None,
        }
    }

    /// Returns the log lines. They have no payload, and no failure message, which could quote one.
    pub(crate) fn lines(&self, function: &str, invocation: &str) -> impl Iterator<Item = LogLine> {
        let reports = self.held.iter().chain([self]);
        reports.map(move |report| report.line(function, invocation))
    }

    fn line(&self, function: &str, invocation: &str) -> LogLine {
        let line = ReportLine {
            report: self,
            function,
            invocation,
        };
        match self.disposition {
            Ok(Disposition::Parked(_)) | Err(_) => LogLine::Alert(line.to_string()),
            Ok(_) => LogLine::Info(line.to_string()),
        }
    }
}

struct ReportLine<'a> {
    report: &'a Report,
    function: &'a str,
    invocation: &'a str,
}

impl fmt::Display for ReportLine<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let report = self.report;
        match report.disposition {
            Ok(disposition) => f.write_str(disposition.as_str())?,
            Err(_) => f.write_str(FAILED)?,
        }
        write!(f, " function={}", LogValue(self.function))?;
        if !matches!(report.disposition, Ok(Disposition::WakeUp(_))) {
            write!(f, " id={} attempt={}", LogValue(&report.id), report.attempt)?;
        }
        KeyField(report.key.as_ref()).fmt(f)?;
        if let Some(kind) = &report.kind {
            write!(f, " kind={}", LogValue(kind))?;
        }
        if report
            .disposition
            .as_ref()
            .is_ok_and(|it| it.is_failed_probe())
        {
            f.write_str(" probe=true")?;
        }
        match &report.disposition {
            Ok(Disposition::WakeUp(WakeUpSummary { released, next })) => {
                write!(f, " released={released}")?;
                if let Some(delay) = next {
                    write!(f, " delay={}", HumanDuration(ceil_seconds(*delay)))?;
                }
            }
            Ok(Disposition::Requeued { delay, .. }) => {
                write!(f, " delay={}", HumanDuration(*delay))?;
            }
            Ok(Disposition::Parked(reason)) => write!(f, " reason={reason}")?,
            Ok(
                Disposition::Done
                | Disposition::Duplicate
                | Disposition::Held(_)
                | Disposition::Restored,
            ) => {}
            Err(error) => write!(f, " error={}", LogValue(&error.to_string()))?,
        }
        write!(f, " invocation={}", LogValue(self.invocation))
    }
}
