//! Logging. The host keeps every line that it receives, and Application Insights bills for each
//! one, so an event is written to only one destination.

use std::fmt;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, Registry};

use crate::text::printable;

/// The target of events whose line goes to standard error or to the invocation's log. requeue's
/// subscriber does not print them again, and a program's own subscriber still gets them.
const REPORTED: &str = "requeue::reported";

/// The target of the span around a step.
pub(crate) const STEP_SPAN: &str = "requeue::step::span";

/// Another destination for the events that pass the filter.
pub(crate) type ExtraLayer = Box<dyn Layer<Registry> + Send + Sync>;

/// Sends `tracing` events to `writer`, filtered by `RUST_LOG`, unless the program has a subscriber.
pub(crate) fn init(
    writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static,
    extra: Option<ExtraLayer>,
) {
    let from_env = std::env::var("RUST_LOG")
        .ok()
        .filter(|text| !text.is_empty())
        .and_then(|text| text.parse().ok());
    let filter = from_env
        .unwrap_or_else(|| Targets::new().with_default(Level::INFO))
        // A filter such as `handler=debug` must not remove the span from the step's own lines.
        .with_target(STEP_SPAN, Level::ERROR)
        // These crates log every failed export, with its URL. requeue logs only the first.
        .with_target("opentelemetry", LevelFilter::OFF)
        .with_target(REPORTED, LevelFilter::OFF);
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(writer)
        .log_internal_errors(false);
    let _ = tracing_subscriber::registry()
        .with(extra)
        .with(filter)
        .with(lines)
        .try_init();
}

/// A line that has not been logged yet.
#[must_use]
pub(crate) enum LogLine {
    Info(String),
    Warning(String),
    Alert(String),
}

impl LogLine {
    pub(crate) fn is_alert(&self) -> bool {
        matches!(self, Self::Alert(_))
    }

    pub(crate) fn write(self) {
        match self {
            Self::Info(line) => tracing::info!("{line}"),
            Self::Warning(line) => warning(line),
            Self::Alert(line) => alert(&line),
        }
    }

    /// Returns the text for an invocation's `Logs`. The host logs those at the Information level,
    /// so a line of any other level is written immediately instead.
    pub(crate) fn into_invocation_log(self) -> Option<String> {
        let Self::Info(line) = self else {
            self.write();
            return None;
        };
        tracing::info!(target: REPORTED, "{line}");
        Some(line)
    }
}

/// Logs a line that an operator should be alerted to. The host logs standard error as Error.
pub(crate) fn alert(line: &str) {
    tracing::error!(target: REPORTED, "{line}");
    if cfg!(test) {
        // The simulation raises thousands of alerts, and Rust does not capture this kind of output.
        return;
    }
    // A single write keeps lines from several threads from interleaving.
    let _ = io::stderr().write_all(format!("requeue: {}\n", without_warn(line)).as_bytes());
}

/// Logs an alert, unless the same line was logged in the last five minutes. It is for a cause that
/// every message can run into, so the line must not depend on the message.
pub(crate) fn alert_once(line: &str) {
    const QUIET_FOR: Duration = Duration::from_secs(300);
    static RECENT: Mutex<Vec<(String, Instant)>> = Mutex::new(Vec::new());

    let mut recent = RECENT.lock();
    recent.retain(|(_, at)| at.elapsed() < QUIET_FOR);
    if recent.iter().all(|(logged, _)| logged != line) {
        recent.push((line.to_owned(), Instant::now()));
        drop(recent);
        alert(line);
    }
}

/// Writes a line that the host logs as Warning.
pub(crate) fn warning(line: impl fmt::Display) {
    let _ = io::stderr().write_all(format!("warning: {line}\n").as_bytes());
}

/// Escapes "warn". The host logs any line that contains it as a Warning instead of an Error, and a
/// function name such as `SendWarnings` must not hide an alert.
fn without_warn(line: &str) -> String {
    let mut line = line.to_owned();
    while let Some(start) = line.to_ascii_lowercase().find("warn") {
        let escaped = format!("\\u{{{:x}}}", line.as_bytes()[start + 1]);
        line.replace_range(start + 1..start + 2, &escaped);
    }
    line
}

/// The value in a `key=value` pair. It is quoted and escaped unless it is a simple word.
pub(crate) struct LogValue<'a>(pub(crate) &'a str);

impl fmt::Display for LogValue<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_simple = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:/".contains(&byte);
        if !self.0.is_empty() && self.0.bytes().all(is_simple) {
            return f.write_str(self.0);
        }
        let escaped = self.0.replace('\\', r"\\").replace('"', "\\\"");
        write!(f, "\"{}\"", printable(&escaped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_cannot_forge_another_field_or_line() {
        assert_eq!(LogValue("order-7").to_string(), "order-7");
        assert_eq!(
            LogValue("a\" kind=b\ndone").to_string(),
            r#""a\" kind=b\ndone""#
        );
    }

    #[test]
    fn an_alert_never_reads_as_a_warning() {
        assert_eq!(
            without_warn("SendWarnings WARN"),
            r"SendW\u{61}rnings W\u{41}RN"
        );
    }
}
