//! Asks for confirmation at the terminal.

use std::io::{self, Write};

use tokio_util::sync::CancellationToken;

/// Returns whether the user confirms. Ctrl-C and the end of the input both count as no.
pub(super) async fn confirm(question: &str, stop: &CancellationToken) -> io::Result<bool> {
    let prompt = format!("{question} [y/N] ");
    io::stderr().write_all(prompt.as_bytes())?;
    repeat_if_redirected(&prompt);
    // Read on a detached thread, so that Ctrl-C still works while the read blocks.
    let (sender, receiver) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| sender.send(io::stdin().lines().next()));
    let Some(Ok(Some(line))) = stop.run_until_cancelled(receiver).await else {
        return Ok(false);
    };
    Ok(matches!(line?.trim().to_lowercase().as_str(), "y" | "yes"))
}

/// Also writes the prompt directly to the terminal if standard error is redirected to a file, where
/// the user would not see it. A pipe most likely leads to `tee`, which displays it.
#[cfg(unix)]
fn repeat_if_redirected(prompt: &str) {
    use std::fs::File;
    use std::io::IsTerminal;
    use std::os::fd::AsFd;
    use std::os::unix::fs::FileTypeExt;

    let metadata = io::stderr()
        .as_fd()
        .try_clone_to_owned()
        .and_then(|fd| File::from(fd).metadata());
    let is_pipe = metadata.is_ok_and(|metadata| metadata.file_type().is_fifo());
    let is_visible = io::stderr().is_terminal() || is_pipe;
    if !is_visible && let Ok(terminal) = io::stdin().as_fd().try_clone_to_owned() {
        let _ = File::from(terminal).write_all(prompt.as_bytes());
    }
}

#[cfg(not(unix))]
fn repeat_if_redirected(_prompt: &str) {}
