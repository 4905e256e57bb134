//! One start of a program, from its launch to its end.

use std::fmt;
use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, Method, StatusCode};
use parking_lot::Mutex;
use percent_encoding::percent_decode;
use reqwest::{Client, RequestBuilder, Response};
use tokio::net::TcpStream;
use tokio::sync::{Notify, SetOnce};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use uuid::Uuid;

use super::group::Group;
use super::output::{self, Stream};
use super::program::{Fault, Program, ProgramError};
use crate::logging::{self, LogValue};
use crate::net::USER_AGENT;
use crate::redact::Secrets;
use crate::step::READY_TIMEOUT;

const SECRET: HeaderName = HeaderName::from_static("requeue-secret");
const FUNCTIONS: HeaderName = HeaderName::from_static("requeue-functions");

/// No system gives out these ports by itself. One that it does could go to another server, which
/// would then get the messages, or to requeue's own attempt to connect.
const PORTS: Range<u16> = 20_000..32_000;

/// Servers close an idle connection after as little as 2 s, and a request that met that close would
/// look like a crash.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a program has to answer `GET /`.
const PING_TIMEOUT: Duration = Duration::from_secs(3);

/// How long it can take a program that has closed its port to exit, or its last output to be logged.
const EXIT_TIMEOUT: Duration = Duration::from_millis(500);

/// The longest that [`Instance::end_unless_answering`] takes, with time to spare.
pub(super) const MAX_DIAGNOSIS_TIME: Duration = Duration::from_secs(5);

/// A program's process, which is killed on drop.
pub(super) struct Process {
    pub(super) instance: Arc<Instance>,
    group: Group,
    output: TaskTracker,
}

/// What messages use of a [`Process`].
pub(super) struct Instance {
    port: u16,
    secret: String,
    /// It includes `secret`.
    secrets: Secrets,
    client: Client,
    calls: Mutex<Calls>,
    unresponsive: Notify,
    /// Why the process has ended.
    end: SetOnce<String>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Calls {
    pub(super) begun: u64,
    pub(super) answered: u64,
    timed_out: u64,
    running: usize,
}

/// A message that is running in an instance, until it is dropped.
pub(super) struct Call<'a> {
    pub(super) instance: &'a Instance,
    /// The counts just after it began.
    at_start: Calls,
}

impl Process {
    /// Returns once the program listens. Its standard output goes to `stdout`.
    pub(super) async fn start(program: &Program, stdout: Stream) -> Result<Self, ProgramError> {
        let launched = Self::launch(program, stdout).await;
        let mut process = launched.map_err(|fault| program.error(fault))?;
        let limit = *program.start_timeout.lock();
        let listening = timeout(limit, process.instance.listening(program));
        let fault = tokio::select! {
            biased;
            exit = process.group.exit() => exit.map_or_else(Fault::NotStarted, Fault::of_early_exit),
            listening = listening => match listening {
                Ok(()) => return Ok(process),
                Err(_elapsed) => Fault::NeverListened(limit),
            },
        };
        Err(process.kill(program.error(fault)).await)
    }

    /// Waits until the program has exited or has stopped answering, and returns which. If `stop`
    /// comes first, it stops the program and returns `None`.
    pub(super) async fn end(
        mut self,
        program: &Program,
        stop: &CancellationToken,
    ) -> Option<ProgramError> {
        let unresponsive = async {
            self.instance.unresponsive.notified().await;
            sleep(EXIT_TIMEOUT).await;
        };
        let fault = tokio::select! {
            exit = self.group.exit() => exit.map_or(Fault::Unresponsive, Fault::Exited),
            () = unresponsive => Fault::Unresponsive,
            () = stop.cancelled() => {
                self.group.stop().await;
                let _ = timeout(EXIT_TIMEOUT, self.output.wait()).await;
                return None;
            }
        };
        Some(self.kill(program.error(fault)).await)
    }

    async fn launch(program: &Program, stdout: Stream) -> Result<Self, Fault> {
        let mut command = program.command()?;
        let instance = Instance::new(program).map_err(Fault::NotStarted)?;
        let output = TaskTracker::new();
        output.close();
        let pipe = |stream| {
            output::forward(
                &program.name,
                stream,
                instance.secrets.clone(),
                output.token(),
            )
            .map_err(Fault::NotStarted)
        };
        command
            .env("PORT", instance.port.to_string())
            .env("REQUEUE_SECRET", &instance.secret)
            .stdin(Stdio::null())
            .stdout(pipe(stdout)?)
            .stderr(pipe(Stream::Error)?);
        Ok(Self {
            group: Group::spawn(command).await.map_err(Fault::of_spawn)?,
            instance: Arc::new(instance),
            output,
        })
    }

    /// Returns `error` once the program's last words have been logged.
    async fn kill(self, error: ProgramError) -> ProgramError {
        // This comes first, so that no message is sent to a port that is free again.
        let _ = self.instance.end.set(error.to_string());
        drop(self.group);
        let _ = timeout(EXIT_TIMEOUT, self.output.wait()).await;
        error
    }
}

impl Instance {
    fn new(program: &Program) -> io::Result<Self> {
        let secret = Uuid::new_v4().simple().to_string();
        let mut secrets = program.secrets.clone();
        secrets.add(&secret);
        // Unlike the HTTP step's client, this one skips no malformed header, which could be the outcome.
        let client = Client::builder()
            .user_agent(USER_AGENT)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .pool_idle_timeout(POOL_IDLE_TIMEOUT);
        Ok(Self {
            port: free_port()?,
            secret,
            secrets,
            client: client.build().map_err(io::Error::other)?,
            calls: Mutex::default(),
            unresponsive: Notify::new(),
            end: SetOnce::new(),
        })
    }

    pub(super) fn request(&self, method: Method, path: impl fmt::Display) -> RequestBuilder {
        let url = format!("http://127.0.0.1:{}/{path}", self.port);
        self.client
            .request(method, url)
            .header(SECRET, &self.secret)
    }

    pub(super) fn secrets(&self) -> &Secrets {
        &self.secrets
    }

    pub(super) fn calls(&self) -> Calls {
        *self.calls.lock()
    }

    pub(super) fn has_ended(&self) -> bool {
        self.end.initialized()
    }

    pub(super) fn begin_call(&self) -> Call<'_> {
        let mut calls = self.calls.lock();
        calls.begun += 1;
        calls.running += 1;
        Call {
            instance: self,
            at_start: *calls,
        }
    }

    /// Returns `None` if the process still answers. Otherwise, it has the process killed unless it
    /// has exited, and returns the cause of its end.
    pub(super) async fn end_unless_answering(&self) -> Option<&str> {
        if !self.has_ended() && self.ping().await.is_some() {
            return None;
        }
        self.unresponsive.notify_one();
        Some(self.end.wait().await)
    }

    /// Returns the functions that the program has steps for, if it says.
    pub(super) async fn functions(&self) -> Result<Option<Vec<String>>, Fault> {
        let response = self.ping().await.ok_or(Fault::Silent)?;
        if response.status() == StatusCode::UNAUTHORIZED {
            return Err(Fault::RejectsSecret);
        }
        Ok(response.headers().get(FUNCTIONS).map(|list| {
            let names = list.as_bytes().split(|&byte| byte == b',');
            (names
                .map(<[u8]>::trim_ascii)
                .filter(|name| !name.is_empty()))
            .map(|name| percent_decode(name).decode_utf8_lossy().into_owned())
            .collect()
        }))
    }

    async fn ping(&self) -> Option<Response> {
        let request = self.request(Method::GET, "").timeout(PING_TIMEOUT);
        request.send().await.ok()
    }

    async fn listening(&self, program: &Program) {
        let start = Instant::now();
        let mut is_late = false;
        while (TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).await).is_err() {
            if !is_late && start.elapsed() > READY_TIMEOUT {
                is_late = true;
                logging::warning(format!(
                    "step not ready program={} error=\"it is not listening on 127.0.0.1:$PORT yet, \
                     so messages go back on the queue\"",
                    LogValue(&program.name)
                ));
            }
            let pause = start.elapsed() / 50;
            sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(25))).await;
        }
    }
}

impl Call<'_> {
    /// Returns whether no other message has run in the instance since this one began.
    pub(super) fn is_alone(&self) -> bool {
        self.at_start.running == 1 && self.instance.calls().begun == self.at_start.begun
    }

    /// Returns whether an earlier step has timed out in the instance, and so may still be running.
    pub(super) fn follows_timeout(&self) -> bool {
        self.at_start.timed_out > 0
    }

    pub(super) fn answered(self) {
        self.instance.calls.lock().answered += 1;
    }

    pub(super) fn timed_out(self) {
        self.instance.calls.lock().timed_out += 1;
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.instance.calls.lock().running -= 1;
    }
}

fn free_port() -> io::Result<u16> {
    let mut ports = std::iter::repeat_with(|| fastrand::u16(PORTS)).take(100);
    let free = ports.find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok());
    free.ok_or_else(|| io::Error::other("no port is free on 127.0.0.1"))
}
