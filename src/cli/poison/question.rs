//! Asks the person at the terminal.

use std::io::{self, Write};

use tokio_util::sync::CancellationToken;

/// Whether the answer is yes. Ctrl-C and the end of the input are both no.
pub(super) async fn confirms(question: &str, stop: &CancellationToken) -> io::Result<bool> {
    let prompt = format!("{question} [y/N] ");
    io::stderr().write_all(prompt.as_bytes())?;
    repeat_if_unseen(&prompt);
    // On a thread that nothing waits for, so that Ctrl-C works while it reads.
    let (sender, line) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| sender.send(io::stdin().lines().next()));
    let answer = stop
        .run_until_cancelled(line)
        .await
        .and_then(Result::ok)
        .flatten()
        .transpose()?;
    Ok(matches!(
        answer.unwrap_or_default().trim().to_lowercase().as_str(),
        "y" | "yes"
    ))
}

/// Writes the prompt to the terminal itself if standard error goes to a file, where nobody would
/// see it. A pipe most likely leads to `tee`, which shows it.
#[cfg(unix)]
fn repeat_if_unseen(prompt: &str) {
    use std::fs::File;
    use std::io::IsTerminal;
    use std::os::fd::AsFd;
    use std::os::unix::fs::FileTypeExt;

    let metadata = io::stderr()
        .as_fd()
        .try_clone_to_owned()
        .and_then(|fd| File::from(fd).metadata());
    let is_seen = io::stderr().is_terminal() || metadata.is_ok_and(|it| it.file_type().is_fifo());
    if !is_seen && let Ok(terminal) = io::stdin().as_fd().try_clone_to_owned() {
        let _ = File::from(terminal).write_all(prompt.as_bytes());
    }
}

#[cfg(not(unix))]
fn repeat_if_unseen(_prompt: &str) {}
