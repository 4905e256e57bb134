//! requeue against a hand-written Node handler, with a bare axum echo as the floor.
//!
//! Run it with `cargo bench --bench speed`. `docs/performance.md` has the method and the figures.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a benchmark stops at any fault"
)]

mod common;

use std::net::{TcpListener, TcpStream};
use std::process::Stdio;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Bytes;
use axum::http::StatusCode;
use serde_json::json;
use tokio::process::{Child, Command};

use self::common::megabytes;
use self::common::test_common::{App, base64, captures, client, serve};

const CONNECTIONS: u32 = 16;
const ROUNDS: usize = 5;
const NODE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/node");

#[tokio::main(flavor = "current_thread")]
async fn main() {
    if let Ok(port) = std::env::var("FUNCTIONS_CUSTOMHANDLER_PORT") {
        let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}"))
            .await
            .unwrap();
        return axum::serve(listener, Router::new().fallback(async |body: Bytes| body))
            .await
            .unwrap();
    }
    let install = [
        "install",
        "--no-package-lock",
        "--ignore-scripts",
        "--loglevel=error",
    ];
    assert!(
        Command::new("npm")
            .args(install)
            .current_dir(NODE)
            .stdout(Stdio::null())
            .status()
            .await
            .unwrap()
            .success()
    );
    let judge = async |body: Bytes| {
        if body.starts_with(br#"{"ok":true"#) {
            StatusCode::OK
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        }
    };
    let api = format!("http://{}/", serve(Router::new().fallback(judge)).await);
    let app = || {
        App::new(json!({}))
            .with("TARGET_URL", &api)
            .with("PATH", &std::env::var("PATH").unwrap())
    };

    // First, because Azurite's reads slow down with every message that it holds.
    let rate = work(&app()).await;
    let node = app().running("node".into());
    let queue = node.queue.name.clone();
    let script = format!("{NODE}/handler.mjs");
    let mut servers = [
        Server::typical(&node.with("QUEUE", &queue), &[&script]).await,
        Server::typical(&app(), &[]).await,
        Server::typical(&app().running(std::env::current_exe().unwrap()), &[]).await,
    ];
    for (succeeds, count, outcome) in [(true, 16_000, "done"), (false, 1600, "retry")] {
        // They take turns, so that the machine's moods fall on all alike. The first round is not
        // measured, so that Node's compiler has done its work.
        for round in 0..=ROUNDS {
            for (server, expected) in servers.iter_mut().zip([outcome, outcome, "Metadata"]) {
                let cpu = server.load(succeeds, count, expected).await;
                server.rounds.extend((round > 0).then_some(cpu));
            }
        }
    }
    let [node, ours, floor] = servers.map(Server::figures);

    println!(
        "| | Start to listening | Peak memory | CPU for a success | CPU for a retry |\n|---|--:|--:|--:|--:|"
    );
    for (name, [start, memory, success, retry]) in
        [("Node", node), ("requeue", ours), ("bare axum echo", floor)]
    {
        println!("| {name} | {start:.1} ms | {memory:.1} MB | {success:.0} µs | {retry:.0} µs |");
    }
    let [start, memory, success, retry] = [0, 1, 2, 3].map(|column| node[column] / ours[column]);
    println!(
        "| requeue is ahead by | {start:.0} times | {memory:.1} times | {success:.1} times | {retry:.1} times |"
    );

    let server = Server::start(&app(), &[]);
    server.load(true, 10_000, "done").await;
    let early = server.memory("VmRSS");
    server.load(true, 90_000, "done").await;
    let late = server.memory("VmRSS");
    println!(
        "\nrequeue's memory: {early:.1} MB after 10,000 invocations, {late:.1} MB after 100,000"
    );
    println!("requeue work: {rate:.0} messages a second");
}

fn median(figures: &mut [f64]) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn message(succeeds: bool) -> String {
    let start = format!(r#"{{"ok":{succeeds},"note":""#);
    format!(r#"{start:x<1022}"}}"#)
}

/// Messages a second through `requeue work`.
async fn work(app: &App) -> f64 {
    app.pipe(
        &["send", "--lines"],
        format!("{}\n", message(true)).repeat(1000).as_bytes(),
    )
    .await
    .ok();
    let (start, _worker) = (Instant::now(), app.spawn(&["work"]));
    app.drained().await;
    1000.0 / start.elapsed().as_secs_f64()
}

struct Server {
    child: Child,
    port: u16,
    start_millis: f64,
    /// The CPU for an invocation in each round: first the successes, and then the retries.
    rounds: Vec<f64>,
}

impl Server {
    fn start(app: &App, args: &[&str]) -> Self {
        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        let start = Instant::now();
        let mut child = app
            .command(args)
            .env("FUNCTIONS_CUSTOMHANDLER_PORT", port.to_string())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            assert!(
                child.try_wait().unwrap().is_none() && start.elapsed().as_secs() < 30,
                "it did not start"
            );
            std::thread::sleep(Duration::from_micros(200));
        }
        let (start_millis, mut log) = (
            start.elapsed().as_secs_f64() * 1e3,
            child.stdout.take().unwrap(),
        );
        // The host reads the log through a pipe too.
        tokio::spawn(async move { tokio::io::copy(&mut log, &mut tokio::io::sink()).await });
        Self {
            child,
            port,
            start_millis,
            rounds: Vec::new(),
        }
    }

    /// A server whose time to start is the median of fifteen.
    async fn typical(app: &App, args: &[&str]) -> Self {
        app.queue.put("creates the queue").await;
        let mut starts = Vec::new();
        for _ in 0..15 {
            let mut server = Self::start(app, args);
            starts.push(server.start_millis);
            server.child.kill().await.unwrap();
        }
        Self {
            start_millis: median(&mut starts),
            ..Self::start(app, args)
        }
    }

    /// Milliseconds to start, peak megabytes, and microseconds of CPU for a success and for a retry.
    fn figures(mut self) -> [f64; 4] {
        let peak = self.memory("VmHWM");
        let (successes, retries) = self.rounds.split_at_mut(ROUNDS);
        [self.start_millis, peak, median(successes), median(retries)]
    }

    /// Sends a recorded invocation `count` times, and gives the microseconds of CPU for each.
    async fn load(&self, succeeds: bool, count: u32, expected: &str) -> f64 {
        let body = Bytes::from(
            captures("queue")[0]["body"]
                .as_str()
                .unwrap()
                .replace("aGVsbG8=", &base64(message(succeeds))),
        );
        let (url, before) = (
            format!("http://127.0.0.1:{}/ProcessQueue", self.port),
            self.cpu(),
        );
        let connection = async |_| {
            let client = client();
            for _ in 0..count / CONNECTIONS {
                let request = client.post(&url).header(
                    "x-azure-functions-invocationid",
                    "2a3e4b8f-7759-4502-95ad-0ea9cdbc1d49",
                );
                let answer = request
                    .body(body.clone())
                    .send()
                    .await
                    .unwrap()
                    .error_for_status()
                    .unwrap();
                assert!(answer.text().await.unwrap().contains(expected));
            }
        };
        futures::future::join_all((0..CONNECTIONS).map(connection)).await;
        (self.cpu() - before) / f64::from(count)
    }

    /// User and system time of all its threads, in microseconds.
    fn cpu(&self) -> f64 {
        let threads =
            std::fs::read_dir(format!("/proc/{}/task", self.child.id().unwrap())).unwrap();
        let stats = threads.map(|thread| {
            std::fs::read_to_string(thread.unwrap().path().join("schedstat")).unwrap()
        });
        stats
            .map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1e3)
            .sum()
    }

    fn memory(&self, figure: &str) -> f64 {
        megabytes(self.child.id().unwrap(), figure).unwrap()
    }
}
