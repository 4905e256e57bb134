//! Keeps one program running, for all the functions that have its command.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::instance::{Calls, Instance, Process};
use super::output::Stream;
use super::program::{Fault, Program, ProgramError};
use crate::logging::{self, LogValue};
use crate::step::{Entry, Failure};

/// A message takes one share of the process, or all of them to be alone.
const SHARES: u32 = 1 << 20;

const FIRST_RESTART_DELAY: Duration = Duration::from_millis(100);
const MAX_RESTART_DELAY: Duration = Duration::from_secs(30);

/// A run of messages that crash the program must not keep the others waiting for long.
const MAX_DELAY_AFTER_MESSAGE: Duration = Duration::from_secs(1);

/// The processes of an app, one for each command.
#[derive(Default)]
pub(crate) struct Processes(Vec<Arc<Supervisor>>);

pub(crate) struct Supervisor {
    program: Arc<Program>,
    state: watch::Sender<State>,
    /// It serves in order, so a message that has to be alone is not overtaken for ever.
    shares: Semaphore,
    /// The number of functions that have not called [`Self::release`].
    users: AtomicUsize,
    stop: CancellationToken,
    /// Dropping it kills the program.
    task: Mutex<Option<AbortOnDropHandle<Option<()>>>>,
}

#[derive(Clone)]
enum State {
    /// It has the reason.
    Down(String),
    Up(Arc<Instance>),
}

impl Processes {
    /// Returns the supervisor for one more function.
    pub(crate) fn get(&mut self, program: Program) -> Arc<Supervisor> {
        if let Some(shared) = self.0.iter().find(|it| it.program.has_command_of(&program)) {
            shared.program.wait_as_long_as(&program);
            shared.users.fetch_add(1, Ordering::SeqCst);
            return Arc::clone(shared);
        }
        let starting = format!("the program {} is starting", program.name);
        let supervisor = Arc::new(Supervisor {
            program: Arc::new(program),
            state: watch::Sender::new(State::Down(starting)),
            shares: Semaphore::new(SHARES as usize),
            users: AtomicUsize::new(1),
            stop: CancellationToken::new(),
            task: Mutex::default(),
        });
        self.0.push(Arc::clone(&supervisor));
        supervisor
    }
}

impl Supervisor {
    /// Starts the program in the background, unless that has been done.
    pub(super) fn start(&self) {
        self.supervise(None, Stream::Output);
    }

    pub(super) async fn start_for_command(&self) -> Result<(), ProgramError> {
        if self.task.lock().is_none() {
            let process = Process::start(&self.program, Stream::Error).await?;
            (self.state).send_replace(State::Up(Arc::clone(&process.instance)));
            self.supervise(Some(process), Stream::Error);
        }
        Ok(())
    }

    /// Returns the instance that is listening, or that does within `patience`.
    pub(super) async fn instance(&self, patience: Duration) -> Result<Arc<Instance>, Failure> {
        let mut states = self.state.subscribe();
        let is_up = |state: &State| matches!(state, State::Up(it) if !it.has_ended());
        let _ = timeout(patience, states.wait_for(is_up)).await;
        match &*states.borrow() {
            State::Up(instance) if !instance.has_ended() => Ok(Arc::clone(instance)),
            State::Up(_) => Err(Failure::not_ready("the program has just ended")),
            State::Down(cause) => Err(Failure::not_ready(cause)),
        }
    }

    pub(super) async fn enter(&self, is_alone: bool) -> Entry<'_> {
        let shares = if is_alone { SHARES } else { 1 };
        self.shares.acquire_many(shares).await.ok()
    }

    pub(super) async fn functions(&self) -> Result<Option<Vec<String>>, ProgramError> {
        let functions = match self.instance(Duration::ZERO).await {
            Ok(instance) => instance.functions().await,
            Err(_) => Err(Fault::Silent),
        };
        functions.map_err(|fault| self.program.error(fault))
    }

    /// Stops the program, once every function that has it has called this.
    pub(super) async fn release(&self) {
        if self.users.fetch_sub(1, Ordering::SeqCst) == 1 {
            self.stop.cancel();
            let task = self.task.lock().take();
            if let Some(task) = task {
                let _ = task.await;
            }
        }
    }

    fn supervise(&self, first: Option<Process>, stdout: Stream) {
        let (program, state) = (Arc::clone(&self.program), self.state.clone());
        let task = keep_running(program, first, stdout, state, self.stop.clone());
        (self.task.lock()).get_or_insert_with(|| AbortOnDropHandle::new(tokio::spawn(task)));
    }
}

/// Starts the program again whenever it ends. It returns only at `stop`, with `None`.
async fn keep_running(
    program: Arc<Program>,
    mut first: Option<Process>,
    stdout: Stream,
    state: watch::Sender<State>,
    stop: CancellationToken,
) -> Option<()> {
    let name = LogValue(&program.name);
    let mut backoff = Backoff::default();
    loop {
        let started = match first.take() {
            Some(process) => Ok(process),
            None => (stop.run_until_cancelled(Process::start(&program, stdout))).await?,
        };
        let since = Instant::now();
        let (error, calls) = match started {
            Ok(process) => {
                let instance = Arc::clone(&process.instance);
                tracing::info!("step ready program={name}");
                state.send_replace(State::Up(Arc::clone(&instance)));
                (process.end(&program, &stop).await?, instance.calls())
            }
            Err(error) => (error, Calls::default()),
        };
        let error = error.to_string();
        logging::alert_once(&format!("step failed error={}", LogValue(&error)));
        state.send_replace(State::Down(error));
        let delay = backoff.after(calls, since.elapsed());
        stop.run_until_cancelled(sleep(delay)).await?;
    }
}

/// The delay before a restart, which doubles for as long as the program is of no use.
#[derive(Default)]
struct Backoff(Duration);

impl Backoff {
    fn after(&mut self, calls: Calls, lifetime: Duration) -> Duration {
        self.0 = if calls.answered > 0 || lifetime >= MAX_RESTART_DELAY {
            Duration::ZERO
        } else if calls.begun > 0 {
            (self.0 * 2).clamp(FIRST_RESTART_DELAY, MAX_DELAY_AFTER_MESSAGE)
        } else {
            (self.0 * 2).clamp(FIRST_RESTART_DELAY, MAX_RESTART_DELAY)
        };
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn restarts_slow_down_until_the_program_is_of_use() {
        let mut backoff = Backoff::default();
        let mut delays = |count, begun, answered, seconds| {
            let mut calls = Calls::default();
            (calls.begun, calls.answered) = (begun, answered);
            let delay = || {
                backoff
                    .after(calls, Duration::from_secs(seconds))
                    .as_millis()
            };
            std::iter::repeat_with(delay)
                .take(count)
                .collect::<Vec<_>>()
        };
        assert_eq!(delays(6, 1, 0, 0), [100, 200, 400, 800, 1000, 1000]);
        assert_eq!(delays(6, 0, 0, 0), [2000, 4000, 8000, 16000, 30000, 30000]);
        assert_eq!(delays(1, 2, 1, 0), [0]);
        assert_eq!(delays(2, 0, 0, 0), [100, 200]);
        assert_eq!(delays(1, 0, 0, 30), [0]);
    }
}
