//! Compares requeue with a hand-written Node handler. A plain axum echo server is the lower bound.
//!
//! Run it with `cargo bench --bench speed`. `docs/performance.md` has the method and the figures.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a benchmark stops at any error"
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
use tokio::task::JoinSet;

use self::common::megabytes;
use self::common::test_common::{App, base64, captures, client, serve};

const CONNECTIONS: u32 = 16;
const ROUNDS: usize = 5;
const NODE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/node");

/// The invocations of one round.
#[derive(Clone, Copy)]
struct Load {
    title: &'static str,
    succeeds: bool,
    count: u32,
    /// The time between two invocations. `None` keeps every connection busy.
    interval: Option<Duration>,
}

const STEADY: Load = Load {
    title: "CPU for a success, at 500 a second",
    succeeds: true,
    count: 2500,
    interval: Some(Duration::from_millis(2)),
};
const SATURATED: Load = Load {
    title: "CPU for a success, saturated",
    succeeds: true,
    count: 16_000,
    interval: None,
};
const RETRIES: Load = Load {
    title: "CPU for a retry, saturated",
    succeeds: false,
    count: 1600,
    interval: None,
};

#[tokio::main(flavor = "current_thread")]
async fn main() {
    if let Ok(port) = std::env::var("FUNCTIONS_CUSTOMHANDLER_PORT") {
        return echo(&port).await;
    }
    install_node_packages().await;
    let api = format!("http://{}/", serve(Router::new().fallback(api)).await);
    let app = || {
        App::new(json!({}))
            .with("TARGET_URL", &api)
            .with("PATH", &std::env::var("PATH").unwrap())
    };

    // This runs first, because Azurite's reads slow down with every message that it holds.
    let rate = work(&app()).await;

    let node = app().running("node".into());
    let queue = node.queue.name.clone();
    let script = format!("{NODE}/handler.mjs");
    let servers = [
        Server::with_median_start(&node.with("QUEUE", &queue), &[&script]).await,
        Server::with_median_start(&app(), &[]).await,
        Server::with_median_start(&app().running(std::env::current_exe().unwrap()), &[]).await,
    ];
    println!("| | Node | requeue | axum echo | Node ÷ requeue |\n|---|--:|--:|--:|--:|");
    // The saturated load comes first, so that Node's compiler is fully warm for the steady one.
    for load in [SATURATED, STEADY, RETRIES] {
        print_row(load.title, "µs", median_cpu(&servers, load).await);
    }
    let start_millis = servers.each_ref().map(|it| it.start_millis);
    print_row("Start-up time", "ms", start_millis);
    print_row("Peak memory", "MB", servers.map(|it| it.memory("VmHWM")));

    let server = Server::start(&app(), &[]);
    let successes = |count| Load { count, ..SATURATED };
    server.run(successes(10_000), "done").await;
    let early = server.memory("VmRSS");
    server.run(successes(90_000), "done").await;
    let late = server.memory("VmRSS");
    println!("\nMemory: {early:.1} MB after 10,000 invocations, {late:.1} MB after 100,000");
    println!("requeue work: {rate:.0} messages a second");
}

async fn echo(port: &str) {
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await;
    let router = Router::new().fallback(async |body: Bytes| body);
    axum::serve(listener.unwrap(), router).await.unwrap();
}

async fn api(body: Bytes) -> StatusCode {
    if body.starts_with(br#"{"ok":true"#) {
        StatusCode::OK
    } else {
        StatusCode::SERVICE_UNAVAILABLE
    }
}

async fn install_node_packages() {
    let status = Command::new("npm")
        .args(["install", "--no-package-lock", "--ignore-scripts"])
        .arg("--loglevel=error")
        .current_dir(NODE)
        .stdout(Stdio::null())
        .status();
    assert!(status.await.unwrap().success());
}

/// Returns each server's microseconds of CPU for one invocation.
async fn median_cpu(servers: &[Server; 3], load: Load) -> [f64; 3] {
    let outcome = if load.succeeds { "done" } else { "retry" };
    let expected = [outcome, outcome, "Metadata"];
    let mut rounds = [const { Vec::new() }; 3];
    // The servers take turns, so that noise on the machine affects them equally.
    for _ in 0..=ROUNDS {
        for (index, server) in servers.iter().enumerate() {
            rounds[index].push(server.run(load, expected[index]).await);
        }
    }
    // The first round is a warm-up.
    rounds.map(|mut rounds| median(&mut rounds[1..]))
}

fn print_row(title: &str, unit: &str, figures: [f64; 3]) {
    let decimals = usize::from(unit != "µs");
    let [node, requeue, echo] = figures.map(|figure| format!("{figure:.decimals$} {unit}"));
    let ratio = figures[0] / figures[1];
    println!("| {title} | {node} | {requeue} | {echo} | {ratio:.1} |");
}

fn median(figures: &mut [f64]) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// Returns a message of 1 KiB.
fn message(succeeds: bool) -> String {
    let start = format!(r#"{{"ok":{succeeds},"note":""#);
    format!(r#"{start:x<1022}"}}"#)
}

/// Returns the number of messages that `requeue work` processes in a second.
async fn work(app: &App) -> f64 {
    let lines = format!("{}\n", message(true)).repeat(1000);
    app.pipe(&["send", "--lines"], lines.as_bytes()).await.ok();
    let start = Instant::now();
    let _worker = app.spawn(&["work"]);
    app.drained().await;
    1000.0 / start.elapsed().as_secs_f64()
}

struct Server {
    child: Child,
    port: u16,
    start_millis: f64,
}

impl Server {
    fn start(app: &App, args: &[&str]) -> Self {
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
            start_millis,
        }
    }

    /// Starts a server, and records the median of fifteen start-up times.
    async fn with_median_start(app: &App, args: &[&str]) -> Self {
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

    /// Sends a recorded invocation many times, and returns the microseconds of CPU for each.
    async fn run(&self, load: Load, expected: &'static str) -> f64 {
        let recorded = captures("queue")[0]["body"].as_str().unwrap().to_owned();
        let request = client()
            .post(format!("http://127.0.0.1:{}/ProcessQueue", self.port))
            .header(
                "x-azure-functions-invocationid",
                uuid::Uuid::nil().to_string(),
            )
            .body(recorded.replace("aGVsbG8=", &base64(message(load.succeeds))));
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

    fn memory(&self, figure: &str) -> f64 {
        megabytes(self.child.id().unwrap(), figure).unwrap()
    }
}
