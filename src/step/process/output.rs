//! Copies a program's output to requeue's own, a whole line at a time and within a limit.

use std::io::{self, BufRead, BufReader, PipeWriter, Read, Write};
use std::thread;
use std::time::{Duration, Instant};

use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::logging::{self, LogValue};
use crate::redact::{self, Secrets};
use crate::text::{prefix, printable};

/// It keeps text that a step prints, such as a payload, from passing for one of requeue's lines.
const PREFIX: &str = "step: ";

/// The most bytes of a line that are logged.
const MAX_LINE: usize = 8 << 10;

/// Each stream logs at most [`MAX_BYTES`] in this time, because every line is billed.
const WINDOW: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 1 << 20;

/// The least that a line counts for, since each becomes a log entry.
const MIN_LINE_COST: usize = 100;

#[derive(Clone, Copy)]
pub(super) enum Stream {
    Output,
    Error,
}

/// Returns a pipe whose lines go to `stream` until it closes. `running` is dropped after the last.
pub(super) fn forward(
    program: &str,
    stream: Stream,
    secrets: Secrets,
    running: TaskTrackerToken,
) -> io::Result<PipeWriter> {
    let (reader, writer) = io::pipe()?;
    let warning = format!(
        "step output dropped program={} error=\"it prints over 1 MiB or 10,000 lines in 10s, and \
         the rest is not logged; print less\"",
        LogValue(program)
    );
    let mut warning = Some(warning);
    let on_flood = move || warning.take().into_iter().for_each(logging::warning);
    // A thread of its own keeps a flood, or a log that is slow, from delaying any message.
    thread::Builder::new().spawn(move || {
        let _running = running;
        let _ = match stream {
            Stream::Output => copy(reader, io::stdout(), &secrets, Instant::now, on_flood),
            Stream::Error => copy(reader, io::stderr(), &secrets, Instant::now, on_flood),
        };
    })?;
    Ok(writer)
}

fn copy(
    from: impl Read,
    mut to: impl Write,
    secrets: &Secrets,
    now: impl Fn() -> Instant,
    mut on_flood: impl FnMut(),
) -> io::Result<()> {
    let mut from = BufReader::with_capacity(64 << 10, from);
    let (mut window, mut bytes) = (now(), 0);
    let mut line = Vec::new();
    let mut is_mid_line = false;
    loop {
        let output = from.fill_buf()?;
        let (length, Some(&last)) = (output.len(), output.last()) else {
            return Ok(());
        };
        if now() - window >= WINDOW {
            (window, bytes) = (now(), 0);
        }
        // The program must never wait for its output, so the excess is still read.
        if bytes >= MAX_BYTES {
            on_flood();
            is_mid_line = last != b'\n';
            from.consume(length);
            thread::sleep(Duration::from_millis(1));
            continue;
        }
        line.clear();
        // Reading beyond what is logged lets a secret be masked before the cut can split it.
        let mut limited = from.by_ref().take(2 * MAX_LINE as u64);
        limited.read_until(b'\n', &mut line)?;
        bytes += line.len().max(MIN_LINE_COST);
        if !is_mid_line && !line.trim_ascii().is_empty() {
            // A closed log must not close the pipe, which would kill the program.
            let _ = to.write_all(format_line(&line, secrets).as_bytes());
        }
        is_mid_line = !line.ends_with(b"\n");
    }
}

fn format_line(line: &[u8], secrets: &Secrets) -> String {
    let text = String::from_utf8_lossy(line.trim_ascii_end()).replace('\t', "    ");
    let text = secrets.mask(&redact::urls(&text));
    let ellipsis = if text.len() > MAX_LINE { "…" } else { "" };
    format!("{PREFIX}{}{ellipsis}\n", printable(prefix(&text, MAX_LINE)))
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    fn copied(output: impl AsRef<[u8]>) -> (String, bool) {
        let mut secrets = Secrets::default();
        secrets.add("hunter2");
        secrets.add("BEGIN\r\nMIIEvQIBADAN\r\n  BgkqhkiG9w0B\r\nEND");
        let (mut log, mut is_flood) = (Vec::new(), false);
        let (start, on_flood) = (Instant::now(), || is_flood = true);
        copy(output.as_ref(), &mut log, &secrets, || start, on_flood).unwrap();
        (String::from_utf8(log).unwrap(), is_flood)
    }

    #[test]
    fn a_line_is_marked_masked_and_escaped() {
        let output = b"requeue: parked\r\n\n\tat file:///app/process-orders.js:12:3\n\x1b[2J\xff\n\
                       hunter2 http://api/?key=k";
        let expected = "step: requeue: parked\n\
                        step:     at file:///app/process-orders.js:12:3\n\
                        step: \\u{1b}[2J\u{FFFD}\n\
                        step: <secret> http://api/?key=<secret>\n";
        assert_eq!(copied(output), (expected.to_owned(), false));
    }

    #[test]
    fn each_line_of_a_secret_is_masked() {
        let (log, _) = copied("BEGIN\nMIIEvQIBADAN\nBgkqhkiG9w0B\n");
        assert_eq!(log, "step: BEGIN\nstep: <secret>\nstep: <secret>\n");
    }

    #[test]
    fn what_comes_long_after_a_flood_is_logged() {
        /// It has no output, and moves the clock on.
        struct Silence<'a>(&'a Cell<Instant>);

        impl Read for Silence<'_> {
            fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
                self.0.set(self.0.get() + WINDOW);
                Ok(0)
            }
        }

        let (now, flood) = (Cell::new(Instant::now()), "y\n".repeat(20_000));
        let output = (flood.as_bytes().chain(Silence(&now))).chain(&b"Traceback\n"[..]);
        let mut log = Vec::new();
        copy(output, &mut log, &Secrets::default(), || now.get(), || ()).unwrap();
        assert!(log.ends_with(b"step: y\nstep: Traceback\n"));
    }

    #[test]
    fn a_long_line_is_cut_without_showing_a_part_of_a_secret() {
        let start = "x".repeat(MAX_LINE - 3);
        let (log, _) = copied(format!(
            "{start}hunter2{}\nnext\n",
            "y".repeat(5 * MAX_LINE)
        ));
        assert_eq!(log, format!("step: {start}<se…\nstep: next\n"));
    }

    #[test]
    fn a_flood_is_read_to_its_end_but_not_logged() {
        let (log, is_flood) = copied("y\n".repeat(100_000));
        assert_eq!((log.lines().count(), is_flood), (10_486, true));
        let (log, is_flood) = copied("y".repeat(2 * MAX_BYTES));
        assert_eq!((log.lines().count(), is_flood), (1, true));
    }
}
