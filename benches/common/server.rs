//! Starts a handler, sends it invocations, and measures it.

use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::time::{Duration, Instant};

use axum::body::Bytes;
use axum::http::StatusCode;
use reqwest::{Client, RequestBuilder};
use tokio::process::Child;
use tokio::task::JoinSet;

use super::megabytes;
use super::test_common::{App, base64, captures, client};

const CONNECTIONS: u32 = 16;
pub(super) const ROUNDS: usize = 5;

/// The invocations of one round.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) title: &'static str,
    pub(crate) succeeds: bool,
    pub(crate) count: u32,
    /// The time between two invocations. `None` keeps every connection busy.
    pub(crate) interval: Option<Duration>,
}

pub(crate) const STEADY: Load = Load {
    title: "CPU for a success, at 500 a second",
    succeeds: true,
    count: 2500,
    interval: Some(Duration::from_millis(2)),
};
pub(crate) const SATURATED: Load = Load {
    title: "CPU for a success, saturated",
    succeeds: true,
    count: 16_000,
    interval: None,
};
pub(crate) const RETRIES: Load = Load {
    title: "CPU for a retry, saturated",
    succeeds: false,
    count: 1600,
    interval: None,
};

/// The API, which fails for a [`message`] that asks it to.
#[allow(clippy::unused_async, reason = "a handler is async")]
pub(crate) async fn api(body: Bytes) -> StatusCode {
    if body.starts_with(br#"{"ok":true"#) {
        StatusCode::OK
    } else {
        StatusCode::SERVICE_UNAVAILABLE
    }
}

/// Returns each server's microseconds of CPU for one invocation.
pub(crate) async fn median_cpu(servers: &[Server], load: Load) -> Vec<f64> {
    let mut rounds = vec![Vec::new(); servers.len()];
    // The servers take turns, so that noise on the machine affects them equally.
    for _ in 0..=ROUNDS {
        for (index, server) in servers.iter().enumerate() {
            rounds[index].push(server.run(load).await);
        }
    }
    // The first round is a warm-up.
    rounds.iter_mut().map(|it| median(&mut it[1..])).collect()
}

pub(crate) fn median(figures: &mut [f64]) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// Returns a message of 1 KiB.
pub(crate) fn message(succeeds: bool) -> String {
    let start = format!(r#"{{"ok":{succeeds},"note":""#);
    format!(r#"{start:x<1022}"}}"#)
}

/// Returns the body of a recorded invocation that has a [`message`].
pub(crate) fn recorded(succeeds: bool) -> String {
    let body = captures("queue")[0]["body"].as_str().unwrap().to_owned();
    body.replace("aGVsbG8=", &base64(message(succeeds)))
}

pub(crate) struct Server {
    child: Child,
    port: u16,
    /// Whether it is the echo server, which is the benchmark's own program.
    echoes: bool,
    pub(crate) start_millis: f64,
}

impl Server {
    pub(crate) fn start(app: &App, args: &[&str]) -> Self {
        let free = TcpListener::bind("127.0.0.1:0").unwrap().local_addr();
        let port = free.unwrap().port();
        let start = Instant::now();
        let mut child = app
            .command(args)
            .env("FUNCTIONS_CUSTOMHANDLER_PORT", port.to_string())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            let is_running = child.try_wait().unwrap().is_none();
            assert!(is_running && start.elapsed().as_secs() < 30, "no start");
            std::thread::sleep(Duration::from_micros(200));
        }
        let start_millis = start.elapsed().as_secs_f64() * 1e3;
        // The host also reads the log through a pipe.
        let mut log = child.stdout.take().unwrap();
        tokio::spawn(async move { tokio::io::copy(&mut log, &mut tokio::io::sink()).await });
        Self {
            child,
            port,
            echoes: app.program == std::env::current_exe().unwrap(),
            start_millis,
        }
    }

    /// Starts a server, and records the median of fifteen start-up times.
    pub(crate) async fn with_median_start(app: &App, args: &[&str]) -> Self {
        app.queue.put("creates the queue").await;
        let mut starts = Vec::new();
        for _ in 0..15 {
            let server = Self::start(app, args);
            starts.push(server.start_millis);
            server.kill().await;
        }
        Self {
            start_millis: median(&mut starts),
            ..Self::start(app, args)
        }
    }

    pub(crate) fn invocation(&self, client: &Client, body: String) -> RequestBuilder {
        client
            .post(format!("http://127.0.0.1:{}/ProcessQueue", self.port))
            .header(
                "x-azure-functions-invocationid",
                uuid::Uuid::nil().to_string(),
            )
            .body(body)
    }

    pub(crate) async fn kill(mut self) {
        self.child.kill().await.unwrap();
    }

    /// Sends a recorded invocation many times, and returns the microseconds of CPU for each.
    pub(crate) async fn run(&self, load: Load) -> f64 {
        let expected = match (self.echoes, load.succeeds) {
            (true, _) => "Metadata",
            (false, true) => "done",
            (false, false) => "retry",
        };
        let request = self.invocation(&client(), recorded(load.succeeds));
        let invoke = |times: u32| {
            let request = request.try_clone().unwrap();
            async move {
                for _ in 0..times {
                    let response = request.try_clone().unwrap().send().await.unwrap();
                    let body = response.error_for_status().unwrap().text().await.unwrap();
                    assert!(body.contains(expected), "{body}");
                }
            }
        };

        let before = self.cpu();
        let mut running = JoinSet::new();
        if let Some(interval) = load.interval {
            let mut ticks = tokio::time::interval(interval);
            for _ in 0..load.count {
                ticks.tick().await;
                running.spawn(invoke(1));
            }
        } else {
            for _ in 0..CONNECTIONS {
                running.spawn(invoke(load.count / CONNECTIONS));
            }
        }
        running.join_all().await;
        (self.cpu() - before) / f64::from(load.count)
    }

    /// Returns the user and system time of all the server's threads, in microseconds.
    fn cpu(&self) -> f64 {
        let threads = format!("/proc/{}/task", self.child.id().unwrap());
        let mut nanos = 0.0;
        for thread in std::fs::read_dir(threads).unwrap() {
            let stat = std::fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap();
            nanos += stat.split(' ').next().unwrap().parse::<f64>().unwrap();
        }
        nanos / 1e3
    }

    pub(crate) fn memory(&self, figure: &str) -> f64 {
        megabytes(self.child.id().unwrap(), figure).unwrap()
    }
}
