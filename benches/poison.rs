//! Measures the Storage calls and peak memory of the poison commands with 500 and 5,000 parked
//! messages, the handler's peak memory for the largest list response, and the peak memory of
//! listing 5,000 waiting messages.
//!
//! Run it with `cargo bench --bench poison`.
//! `docs/reference/performance.md` has the method and the figures.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a benchmark stops at any error"
)]

mod common;

use std::time::Duration;

use axum::http::StatusCode;
use futures::{StreamExt, stream};
use serde_json::json;

use self::common::megabytes;
use self::common::test_common::{
    Api, App, Handler, Host, KEY, Proxy, client, fetch, noise, parked,
};

/// The number of messages that have a payload of 10 MiB.
const LARGE_MESSAGES: u16 = 10;

/// Runs every measurement by default. `cargo bench --bench poison -- table 5000` measures one store
/// at one size, `-- list` measures only the list request, and `-- waiting` only the waiting messages.
#[tokio::main]
async fn main() {
    let args: Vec<String> = std::env::args()
        .skip(1)
        .filter(|arg| arg != "--bench")
        .collect();
    match &args[..] {
        [store, count] => return measure(store, count.parse().unwrap()).await,
        [only] if only == "list" => return measure_list().await,
        [only] if only == "waiting" => return measure_waiting().await,
        _ => {}
    }
    println!(
        "| Store | Parked | Command | Storage calls a message | Peak memory |\n\
         |---|--:|---|--:|--:|"
    );
    for args in [
        ["queue", "500"],
        ["queue", "5000"],
        ["table", "500"],
        ["table", "5000"],
    ] {
        // Each measurement runs in its own process with a new Azurite, because Azurite slows down
        // with every message that it has stored.
        let status = tokio::process::Command::new(std::env::current_exe().unwrap())
            .args(args)
            .status()
            .await;
        assert!(status.unwrap().success());
    }
    measure_list().await;
    measure_waiting().await;
}

async fn measure(store: &str, count: u16) {
    let api = Api::new(|_| StatusCode::BAD_REQUEST).await;
    let proxy = Proxy::new().await;
    let app = App::new(json!({"poison": {"table": (store == "table").then_some("failures")}}))
        .calling(&api);
    park(&app, count, store == "table").await;
    let app = app.through(&proxy);
    for command in [&["groups"][..], &["export"], &["replay", "--all"]] {
        let peak = peak_memory(&app, &[&["poison"], command].concat()).await;
        let calls = f64::from(u32::try_from(proxy.take_calls().len()).unwrap()) / f64::from(count);
        println!(
            "| {store} | {count} | `{}` | {calls:.2} | {peak:.1} MB |",
            command[0]
        );
    }
    assert!(app.queue.count().await >= count.into());
}

/// Measures one default list request for seven 10 MiB payloads, in which every byte needs a JSON
/// escape.
async fn measure_list() {
    let api = Api::new(|_| StatusCode::BAD_REQUEST).await;
    let app = App::new(json!({})).calling(&api);
    park_through_handler(&app, std::iter::repeat_n(vec![0; 10 << 20], 7)).await;

    let handler = Handler::start(&app).await;
    let url = format!(
        "{}/api/poison/ProcessQueue/messages?code={KEY}",
        handler.gateway(&app).await
    );
    let (status, response) = fetch(client().get(url)).await;
    assert_eq!(status, 200);
    let listed = response["messages"].as_array().unwrap().len();
    let peak = megabytes(handler.process.id(), "VmHWM").unwrap();
    println!(
        "\nThe list returned {listed} of 7 payloads of NUL bytes, \
         and the handler's memory peaked at {peak:.1} MB."
    );
}

async fn measure_waiting() {
    const COUNT: u16 = 5000;

    let api = Api::new(|_| StatusCode::SERVICE_UNAVAILABLE).await;
    let options = json!({"stateTable": "requeue", "retry": {"firstDelay": "1h"}});
    let app = App::new(options).calling(&api);
    let handler = Handler::start(&app).await;
    let fail = async |n: u16| drop(handler.deliver(&format!("m{n}"), 1, usual_payload(n)).await);
    stream::iter(0..COUNT).for_each_concurrent(8, fail).await;
    assert_eq!(app.status().await["retrying"], COUNT);

    println!("\n| With {COUNT} waiting messages | Peak memory |\n|---|--:|");
    for flags in ["groups", "list --limit 5000", "list --limit 5000 --json"] {
        let command: Vec<&str> = ["waiting"].into_iter().chain(flags.split(' ')).collect();
        let peak = peak_memory(&app, &command).await;
        println!("| `waiting {flags}` | {peak:.1} MB |");
    }
    let handler = Handler::start(&app).await;
    let origin = handler.gateway(&app).await;
    let url = format!("{origin}/api/poison/ProcessQueue/waiting?limit={COUNT}&code={KEY}");
    let (_, response) = fetch(client().get(url)).await;
    assert_eq!(
        response["messages"].as_array().unwrap().len(),
        usize::from(COUNT)
    );
    let peak = megabytes(handler.process.id(), "VmHWM").unwrap();
    println!("| The handler, for the route with `limit={COUNT}` | {peak:.1} MB |");
}

/// Returns 20 kB for one message in twenty, and 1 kB for the others.
fn usual_payload(n: u16) -> String {
    "x".repeat(if n.is_multiple_of(20) { 20_000 } else { 1000 })
}

/// Forwards payloads that are too large for a queue, to an API that rejects them.
async fn park_through_handler(app: &App, payloads: impl Iterator<Item = Vec<u8>>) {
    app.add_route("Intake", "intake", "function");
    app.set("requeue.functions.Intake.forwardTo", "ProcessQueue");
    let host = Host::start(app).await;
    for payload in payloads {
        assert_eq!(host.handler.post("/api/Intake", payload).await.0, 202);
    }
    app.drained().await;
}

/// Parks a few payloads of 10 MiB. The rest have the usual ones.
async fn park(app: &App, count: u16, sweep_to_table: bool) {
    park_through_handler(
        app,
        (0..LARGE_MESSAGES).map(|seed| noise(seed.into(), 10 << 20)),
    )
    .await;

    let put = async |n: u16| {
        let payload = usual_payload(n);
        app.poison
            .put(parked(&format!("m{n}"), "exhausted", "http_503", &payload))
            .await;
    };
    for first in (LARGE_MESSAGES..count).step_by(250) {
        stream::iter(first..count.min(first + 250))
            .for_each_concurrent(8, put)
            .await;
        if sweep_to_table {
            assert_eq!(app.poison(&["sweep"]).await["complete"], true);
        }
    }
}

async fn peak_memory(app: &App, command: &[&str]) -> f64 {
    let mut child = app
        .command(command)
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    let id = child.id().unwrap();
    let mut peak = 0.0;
    while let Some(so_far) = megabytes(id, "VmHWM") {
        peak = so_far;
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    assert!(child.wait().await.unwrap().success());
    peak
}
