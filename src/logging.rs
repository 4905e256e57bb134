//! The log. The host keeps every line that it is given, and Application Insights bills for each,
//! so an event is written to one place only.

use std::fmt;
use std::io::{self, Write};

use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

use crate::util::text::printable;

/// The target of events whose line goes to standard error or to the invocation's log. requeue's
/// subscriber does not print them again, and a program's own subscriber still gets them.
const REPORTED: &str = "requeue::reported";

/// Sends `tracing` events to `writer`, filtered by `RUST_LOG`, unless the program has a subscriber.
pub(crate) fn init(writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static) {
    let chosen = std::env::var("RUST_LOG")
        .ok()
        .filter(|text| !text.is_empty())
        .and_then(|text| text.parse().ok());
    let filter = chosen
        .unwrap_or_else(|| Targets::new().with_default(Level::INFO))
        .with_target(REPORTED, LevelFilter::OFF);
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(writer)
        .log_internal_errors(false);
    let _ = tracing_subscriber::registry()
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

    /// Gives the text for an invocation's `Logs`. The host files those as Information, so any other
    /// line is written at once instead.
    pub(crate) fn into_invocation_log(self) -> Option<String> {
        let Self::Info(line) = self else {
            self.write();
            return None;
        };
        tracing::info!(target: REPORTED, "{line}");
        Some(line)
    }
}

/// Logs a line that an operator should be alerted to. The host files standard error as Error.
pub(crate) fn alert(line: &str) {
    tracing::error!(target: REPORTED, "{line}");
    // In one write, so that lines from several threads stay whole.
    let _ = io::stderr().write_all(format!("requeue: {}\n", without_warn(line)).as_bytes());
}

/// Writes a line that the host files as Warning.
pub(crate) fn warning(line: impl fmt::Display) {
    let _ = writeln!(io::stderr(), "warning: {line}");
}

/// The host files a line that holds "warn" as a mere Warning, which a name such as `SendWarnings`
/// must not cause.
fn without_warn(line: &str) -> String {
    let mut line = line.to_owned();
    while let Some(start) = line.to_ascii_lowercase().find("warn") {
        let escaped = format!("\\u{{{:x}}}", line.as_bytes()[start + 1]);
        line.replace_range(start + 1..start + 2, &escaped);
    }
    line
}

/// The value in a `key=value` pair. It is quoted if it could be taken for anything more.
pub(crate) struct LogValue<'a>(pub(crate) &'a str);

impl fmt::Display for LogValue<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.0.is_empty()
            && self
                .0
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/".contains(&byte))
        {
            f.write_str(self.0)
        } else {
            write!(
                f,
                "\"{}\"",
                printable(&self.0.replace('\\', r"\\").replace('"', "\\\""))
            )
        }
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
