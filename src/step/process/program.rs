//! A step's program: its command, and what can go wrong with it.

use std::io;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::process::Command;

use super::lookup;
use crate::redact::Secrets;
use crate::time::HumanDuration;

/// It does not implement `Debug`, because an argument or a setting may be a secret.
pub(crate) struct Program {
    pub(crate) executable: String,
    pub(crate) arguments: Vec<String>,
    /// The executable as host.json has it, without the value of any setting.
    pub(crate) name: String,
    /// The app's folder.
    pub(crate) folder: PathBuf,
    pub(crate) settings: Vec<(String, String)>,
    /// The secrets among the settings.
    pub(crate) secrets: Secrets,
    pub(crate) start_timeout: Mutex<Duration>,
}

/// Why a program is not running, as a sentence that names it.
#[derive(Debug, thiserror::Error)]
#[error("the program {name} {fault}")]
pub(crate) struct ProgramError {
    name: String,
    fault: Fault,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("is not in the app's folder or on PATH; install it, or correct process.command")]
    NotFound,
    #[error(
        "was not found; put each argument in a string of its own, because no shell splits them"
    )]
    NotSplit,
    #[error("is not executable; run `chmod +x` on it, or put its interpreter first in the command")]
    NotExecutable,
    #[error(
        "needs an interpreter or a loader that is missing; check its `#!` line, which must not end \
         with CRLF, or build it for this machine"
    )]
    NoInterpreter,
    #[error(
        "could not be started: {0}; check that it is built for this machine, or starts with `#!`"
    )]
    NotStarted(io::Error),
    #[error(
        "ended before it listened, without an error; end it with `app.run()`, or make it keep \
         serving on 127.0.0.1:$PORT"
    )]
    NeverServed,
    #[error("ended before it listened ({0}); see what it has printed, on the lines with `step:`")]
    FailedEarly(ExitStatus),
    #[error(
        "did not listen within {}; make it listen on 127.0.0.1:$PORT, or increase \
         process.startTimeout",
        HumanDuration(*.0)
    )]
    NeverListened(Duration),
    #[error("ended ({0})")]
    Exited(ExitStatus),
    #[error("stopped answering, and was killed")]
    Unresponsive,
    #[error("listens, but does not answer `GET /`; make it respond, with any status")]
    Silent,
    #[error("rejects requeue's secret; compare the header Requeue-Secret with $REQUEUE_SECRET")]
    RejectsSecret,
}

impl Program {
    /// Returns whether the two can share a process.
    pub(super) fn has_command_of(&self, other: &Self) -> bool {
        self.executable == other.executable && self.arguments == other.arguments
    }

    /// Gives a shared program the longest time to start that any of its functions allows.
    pub(super) fn wait_as_long_as(&self, other: &Self) {
        let mut timeout = self.start_timeout.lock();
        *timeout = (*timeout).max(*other.start_timeout.lock());
    }

    pub(super) fn command(&self) -> Result<Command, Fault> {
        let folder = std::path::absolute(self.folder.join(".")).map_err(Fault::NotStarted)?;
        let found = lookup::find_command(&self.executable, &folder, &self.settings);
        let mut command = found.ok_or_else(|| self.missing())?;
        command
            .args(&self.arguments)
            .current_dir(folder)
            // A program that was a custom handler before must not take requeue's own port.
            .env_remove("FUNCTIONS_CUSTOMHANDLER_PORT");
        Ok(command)
    }

    pub(super) fn error(&self, fault: Fault) -> ProgramError {
        let name = self.name.clone();
        ProgramError { name, fault }
    }

    fn missing(&self) -> Fault {
        if self.arguments.is_empty() && self.executable.contains(' ') {
            Fault::NotSplit
        } else {
            Fault::NotFound
        }
    }
}

impl Fault {
    pub(super) fn of_early_exit(status: ExitStatus) -> Self {
        if status.success() {
            Self::NeverServed
        } else {
            Self::FailedEarly(status)
        }
    }

    /// Explains why a file that exists did not start.
    pub(super) fn of_spawn(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::PermissionDenied => Self::NotExecutable,
            io::ErrorKind::NotFound => Self::NoInterpreter,
            _ => Self::NotStarted(error),
        }
    }
}
