//! Compares requeue with a hand-written Node handler. A plain axum echo server is the lower bound.
//!
//! Run it with `cargo bench --bench speed`.
//! `docs/reference/performance.md` has the method and the figures.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a benchmark stops at any error"
)]

mod common;

use std::process::Stdio;
use std::time::Instant;

use axum::Router;
use axum::body::Bytes;
use serde_json::json;
use tokio::process::Command;

use self::common::latency::{call_micros, start_millis};
use self::common::server::{Load, RETRIES, SATURATED, STEADY, Server, api, median_cpu, message};
use self::common::test_common::languages::{install_typescript_library, python};
use self::common::test_common::{App, client, serve};

const NODE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/node");

#[tokio::main(flavor = "current_thread")]
async fn main() {
    if let Ok(port) = std::env::var("FUNCTIONS_CUSTOMHANDLER_PORT") {
        return echo(&port).await;
    }
    install_node_packages().await;
    let api = format!("http://{}/", serve(Router::new().fallback(api)).await);
    let app_with = |options| {
        App::new(options)
            .with("TARGET_URL", &api)
            .with("PATH", &std::env::var("PATH").unwrap())
    };

    let app = || app_with(json!({}));
    let as_from_init = app_with(json!({"stateTable": "requeue", "breaker": {"failures": 5}}));

    // This runs first, because Azurite's reads slow down with every message that it holds.
    let rate = work(&app()).await;

    let node = app().running("node".into());
    let queue = node.queue.name.clone();
    // Its queue is deleted when it is dropped, and the Node handler would not create it again.
    let node = node.with("QUEUE", &queue);
    let script = format!("{NODE}/handler.mjs");
    process_steps(&node, &script, &api).await;
    let servers = [
        Server::with_median_start(&node, &[&script]).await,
        Server::with_median_start(&app(), &[]).await,
        Server::with_median_start(&app().running(std::env::current_exe().unwrap()), &[]).await,
        Server::with_median_start(&as_from_init, &[]).await,
    ];
    println!("| | Node | requeue | axum echo | Node ÷ requeue |\n|---|--:|--:|--:|--:|");
    // The saturated load comes first, so that Node's compiler is fully warm for the steady one.
    for load in [SATURATED, STEADY, RETRIES] {
        let figures = median_cpu(&servers, load).await;
        let [node, requeue, echo, with_table] = figures.try_into().unwrap();
        print_row(load.title, "µs", [node, requeue, echo]);
        print_row(
            "The same, with a state table",
            "µs",
            [node, with_table, echo],
        );
    }
    let [servers @ .., _] = servers;
    let starts = servers.each_ref().map(|it| it.start_millis);
    print_row("Start-up time", "ms", starts);
    print_row("Peak memory", "MB", servers.map(|it| it.memory("VmHWM")));

    let server = Server::start(&app(), &[]);
    let successes = |count| Load { count, ..SATURATED };
    server.run(successes(10_000)).await;
    let early = server.memory("VmRSS");
    server.run(successes(90_000)).await;
    let late = server.memory("VmRSS");
    println!("\nMemory: {early:.1} MB after 10,000 invocations, {late:.1} MB after 100,000");
    println!("requeue work: {rate:.0} messages a second");
}

/// Prints what a `process` step costs in time, beside the Node handler and its `api`.
async fn process_steps(node: &App, script: &str, api: &str) {
    println!(
        "| | Direct | Through the handler | Added | Runtime's start | First message done | Added |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    let row = async |title: &str, app: &App, args: &[&str], runtime: [&str; 2]| {
        let [runtime_start, first] = start_millis(app, args, runtime).await;
        let server = Server::start(app, args);
        let direct = || match std::fs::read_to_string(app.path("address")) {
            Ok(address) => {
                let (port, secret) = address.split_once(' ').unwrap();
                let request = client().post(format!("http://127.0.0.1:{port}/ProcessQueue"));
                request.header("requeue-secret", secret)
            }
            Err(_) => client().post(api),
        };
        let [direct, through] = call_micros(&server, direct).await;
        println!(
            "| {title} | {direct:.0} µs | {through:.0} µs | {:.0} µs | {runtime_start:.1} ms \
             | {first:.1} ms | {:.1} ms |",
            through - direct,
            first - runtime_start
        );
    };
    let (in_node, in_python) = (["node", "bare.mjs"], [python(), "bare.py"]);
    node.write("bare.mjs", "");
    row("Node handler", node, &[script], in_node).await;

    let app = App::new(json!({})).starting(&["node", "steps.mjs"]);
    app.write("steps.mjs", include_str!("typescript/idle.mjs"));
    app.write("bare.mjs", "");
    install_typescript_library(&app).await;
    row("TypeScript step", &app, &[], in_node).await;
    for (title, mode, bare) in [
        ("Python step", "plain", ""),
        ("Async Python step", "async", "import asyncio"),
    ] {
        let app = App::new(json!({})).starting(&[python(), "steps.py", mode]);
        app.write("steps.py", include_str!("python/idle.py"));
        app.write("bare.py", bare);
        row(title, &app, &[], in_python).await;
    }
    println!();
}

async fn echo(port: &str) {
    let listener = tokio::net::TcpListener::bind(format!("127.0.0.1:{port}")).await;
    let router = Router::new().fallback(async |body: Bytes| body);
    axum::serve(listener.unwrap(), router).await.unwrap();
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

fn print_row(title: &str, unit: &str, figures: [f64; 3]) {
    let decimals = usize::from(unit != "µs");
    let [node, requeue, echo] = figures.map(|figure| format!("{figure:.decimals$} {unit}"));
    let ratio = figures[0] / figures[1];
    println!("| {title} | {node} | {requeue} | {echo} | {ratio:.1} |");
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
