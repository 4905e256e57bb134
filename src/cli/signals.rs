//! Handles Ctrl-C and SIGTERM.

use std::io;

use tokio::process::Command;
use tokio_util::sync::CancellationToken;

/// The exit code of a process that was ended by Ctrl-C.
const INTERRUPTED: i32 = 130;

/// Returns a token that the first signal cancels. A second signal exits the process immediately.
pub(super) fn stop() -> io::Result<CancellationToken> {
    // Both handlers are registered before this function returns, so that no signal is missed.
    #[cfg(unix)]
    let (mut interrupt, mut terminate) = {
        use tokio::signal::unix::{SignalKind, signal};
        (
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        )
    };
    #[cfg(windows)]
    let (mut interrupt, mut terminate) = (
        tokio::signal::windows::ctrl_c()?,
        tokio::signal::windows::ctrl_break()?,
    );

    let stop = CancellationToken::new();
    let trigger = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if trigger.is_cancelled() {
                std::process::exit(INTERRUPTED);
            }
            trigger.cancel();
        }
    });
    Ok(stop)
}

/// Keeps Ctrl-C from reaching a child, so that this process decides when the child ends.
pub(super) fn shield_from_ctrl_c(command: &mut Command) -> &mut Command {
    #[cfg(windows)]
    {
        const CREATE_NEW_PROCESS_GROUP: u32 = 0x200;
        command.creation_flags(CREATE_NEW_PROCESS_GROUP)
    }
    #[cfg(unix)]
    command.process_group(0)
}
