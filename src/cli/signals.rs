//! Ctrl-C and SIGTERM.

use std::io;

use tokio_util::sync::CancellationToken;

/// The status of a process that Ctrl-C has ended.
const INTERRUPTED: i32 = 130;

/// A token that the first signal cancels. A second signal ends the process at once.
pub(super) fn stop() -> io::Result<CancellationToken> {
    // Both are registered before this returns, so that no signal can slip by.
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
