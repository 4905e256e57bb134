//! Command-line output: text, tables, JSON and progress bars.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::text::{escape_json, is_active, printable};
use crate::time::{HumanDuration, Time, ceil_seconds, now};

/// Prints a line like `println!`, but returns an error instead of panicking if the pipe is closed.
macro_rules! say {
    ($($format:tt)*) => {{
        use std::io::Write as _;
        writeln!(std::io::stdout(), $($format)*)
    }};
}
pub(super) use say;

pub(super) fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let direct = error.downcast_ref::<io::Error>();
    let in_scan = match error.downcast_ref() {
        Some(crate::operations::Error::Output(error)) => Some(error),
        _ => None,
    };
    direct
        .or(in_scan)
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Prints a note to standard error, separately from the command's output.
pub(super) fn note(text: &str) {
    let _ = writeln!(io::stderr(), "note: {text}");
}

pub(super) fn note_azurite_install(folder: &std::path::Path) {
    let folder = folder.display();
    note(&format!(
        "installing Azurite with npm into {folder} (first run only)"
    ));
}

/// Prints a value as one line of JSON.
pub(super) fn json(value: &impl Serialize) -> io::Result<()> {
    write_json(io::stdout().lock(), value)
}

pub(super) fn write_json(out: impl Write, value: &impl Serialize) -> io::Result<()> {
    let mut out = io::BufWriter::new(out);
    value.serialize(&mut serde_json::Serializer::with_formatter(
        &mut out,
        TerminalSafe,
    ))?;
    writeln!(out)?;
    out.flush()
}

/// A JSON formatter that also escapes the control characters that JSON allows unescaped, but that a
/// terminal would interpret.
struct TerminalSafe;

impl serde_json::ser::Formatter for TerminalSafe {
    fn write_string_fragment<W: ?Sized + Write>(
        &mut self,
        out: &mut W,
        text: &str,
    ) -> io::Result<()> {
        if text.contains(is_active) {
            out.write_all(escape_json(text, is_active).as_bytes())
        } else {
            out.write_all(text.as_bytes())
        }
    }
}

/// Prints aligned columns. A heading that starts with `>` aligns its column to the right.
pub(super) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .set_header(headings.map(|heading| heading.trim_start_matches('>')));
    table.add_rows(
        rows.into_iter()
            .map(|row| row.map(|cell| printable(&cell).into_owned())),
    );
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        if heading.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    say!("{}", table.trim_fmt())
}

/// Returns the first `width` characters of `text` on one line, for use in a table cell.
pub(super) fn excerpt(text: &str, width: usize) -> String {
    let mut chars = text
        .split_whitespace()
        .flat_map(|word| word.chars().chain([' ']));
    let start: String = chars.by_ref().take(width).collect();
    let is_truncated = chars.any(|c| c != ' ');
    let ellipsis = if is_truncated { "…" } else { "" };
    format!("{}{ellipsis}", start.trim_end())
}

pub(super) fn format_time(time: Time) -> String {
    time.floor(Duration::from_secs(1)).to_string()
}

/// Returns the time that is left until `time`, such as "in 1m30s", or else "now".
pub(super) fn time_until(time: Time) -> String {
    match ceil_seconds(time.since(now())) {
        Duration::ZERO => "now".to_owned(),
        left => format!("in {}", HumanDuration(left)),
    }
}

/// Returns a progress bar on standard error, which is hidden unless that is a terminal. The bar is
/// cleared when it is dropped.
pub(super) fn progress(total: usize) -> ProgressBar {
    if !io::stderr().is_terminal() {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} messages, {elapsed}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(total as u64).with_style(style);
    bar.enable_steady_tick(Duration::from_millis(250));
    bar
}

/// Quotes a path as a single argument, for a command that the user will paste into a shell.
pub(super) fn shell_word(path: &std::path::Path) -> String {
    quote(&path.to_string_lossy(), cfg!(windows))
}

fn quote(text: &str, on_windows: bool) -> String {
    let text = printable(text);
    let text = if text.starts_with('-') {
        format!("./{text}")
    } else {
        text.into_owned()
    };
    let safe_punctuation = if on_windows { r"-_./\:" } else { "-_./" };
    if text
        .chars()
        .all(|c| c.is_alphanumeric() || safe_punctuation.contains(c))
    {
        text
    } else if !on_windows {
        format!("'{}'", text.replace('\'', r"'\''"))
    } else if text.contains(['$', '`', '%']) {
        // The shell expands these characters inside double quotes. Single quotes prevent that, but
        // work only in PowerShell.
        format!("'{}'", text.replace('\'', "''"))
    } else {
        format!("\"{text}\"")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_a_path_as_one_argument_in_each_shell() {
        assert_eq!(quote("Zoë's app", false), r"'Zoë'\''s app'");
        assert_eq!(quote(r"C:\apps\my-app", true), r"C:\apps\my-app");
        assert_eq!(quote(r"..\my app", true), r#""..\my app""#);
        assert_eq!(quote("$it's", true), "'$it''s'");
    }
}
