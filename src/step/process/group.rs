//! Keeps a program, and every process that it starts, from outliving requeue.
//!
//! The host ends requeue with SIGKILL, so requeue cannot clean up. Instead, the program joins the
//! process group of a watchdog, which reads a pipe that only requeue has open, and kills the group
//! when that closes. Linux's parent-death signal would not reach a program behind a launcher such
//! as `npm start`.

use std::io;
use std::process::ExitStatus;
use std::time::Duration;

use tokio::process::{Child, Command};
use tokio::time::timeout;

use self::watchdog::Watchdog;

/// How long a program has to exit after SIGTERM.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// A program and its descendants, which are killed on drop.
pub(super) struct Group {
    program: Child,
    _watchdog: Option<Watchdog>,
}

impl Group {
    pub(super) async fn spawn(mut command: Command) -> io::Result<Self> {
        // It starts first, so that there is no moment at which the program is not watched.
        let mut watchdog = Watchdog::start(&mut command);
        let program = command.kill_on_drop(true).spawn()?;
        if let Some(watchdog) = &mut watchdog {
            watchdog.watch(&program).await;
        }
        Ok(Self {
            program,
            _watchdog: watchdog,
        })
    }

    pub(super) async fn exit(&mut self) -> io::Result<ExitStatus> {
        self.program.wait().await
    }

    /// Asks the program to exit, and kills whatever is left after that.
    pub(super) async fn stop(mut self) {
        if watchdog::terminate(&self.program) {
            let _ = timeout(STOP_TIMEOUT, self.exit()).await;
        }
    }
}

#[cfg(unix)]
mod watchdog {
    use std::process::Stdio;
    use std::sync::Once;

    use rustix::process::{Pid, Signal, kill_process, kill_process_group};
    use tokio::io::AsyncWriteExt;
    use tokio::process::{Child, Command};

    use crate::logging;

    /// The shell gets only this text and a process id, and never any part of the command.
    const SCRIPT: &str =
        "trap '' HUP INT TERM; read -r program; read -r end; kill -s KILL $program 0";

    /// It is never waited for, so its id cannot pass to another group before it is dropped.
    pub(super) struct Watchdog(Child);

    impl Watchdog {
        /// Also makes `command` join the group. Ctrl-C does not reach that, so steps can finish.
        pub(super) fn start(command: &mut Command) -> Option<Self> {
            static WARNING: Once = Once::new();

            let spawned = Command::new("/bin/sh")
                .args(["-c", SCRIPT])
                .env_clear()
                .process_group(0)
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn();
            let shell = spawned.inspect_err(|error| {
                WARNING.call_once(|| {
                    logging::warning(format!(
                        "a step's program can outlive requeue, because /bin/sh did not start: {error}"
                    ));
                });
            });
            let shell = shell.ok();
            command.process_group(Pid::as_raw(shell.as_ref().and_then(pid)));
            shell.map(Self)
        }

        /// Lets the watchdog kill the program even if that leaves the group.
        pub(super) async fn watch(&mut self, program: &Child) {
            if let (Some(pipe), Some(id)) = (&mut self.0.stdin, program.id()) {
                let _ = pipe.write_all(format!("{id}\n").as_bytes()).await;
            }
        }
    }

    impl Drop for Watchdog {
        fn drop(&mut self) {
            if let Some(group) = pid(&self.0) {
                let _ = kill_process_group(group, Signal::KILL);
            }
        }
    }

    /// Returns whether SIGTERM was sent.
    pub(super) fn terminate(program: &Child) -> bool {
        pid(program).is_some_and(|it| kill_process(it, Signal::TERM).is_ok())
    }

    fn pid(child: &Child) -> Option<Pid> {
        Pid::from_raw(child.id()?.try_into().ok()?)
    }
}

/// Windows has no process groups or signals of this kind.
#[cfg(not(unix))]
mod watchdog {
    use tokio::process::{Child, Command};

    pub(super) enum Watchdog {}

    impl Watchdog {
        pub(super) fn start(_: &mut Command) -> Option<Self> {
            None
        }

        pub(super) async fn watch(&mut self, _: &Child) {}
    }

    pub(super) fn terminate(_: &Child) -> bool {
        false
    }
}
