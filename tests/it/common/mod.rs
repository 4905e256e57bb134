//! The tests' fixtures. They share no code with requeue, except for the code that starts Azurite.

mod api;
mod app;
#[path = "../../../src/cli/azurite.rs"]
#[allow(dead_code)]
pub(crate) mod azurite;
#[path = "../../../src/cli/cache.rs"]
mod cache;
#[cfg(feature = "opentelemetry")]
mod collector;
mod gateway;
mod host;
pub(crate) mod languages;
mod outputs;
mod pki;
mod process;
mod proxy;
mod service_bus;
#[path = "../../../src/cli/signals.rs"]
#[allow(dead_code)]
mod signals;
mod store;
mod strict;
#[cfg(unix)]
mod terminal;
mod tokens;
#[path = "../../../src/cli/tool.rs"]
mod tool;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use axum::Router;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::Value;
use tokio::sync::{Semaphore, SemaphorePermit};

pub(crate) use self::api::{Api, Call};
pub(crate) use self::app::{App, EXECUTABLE, example, requeue};
#[cfg(feature = "opentelemetry")]
pub(crate) use self::collector::Collector;
pub(crate) use self::gateway::KEY;
pub(crate) use self::host::{Handler, Host, invocation};
pub(crate) use self::pki::Authority;
#[cfg(target_os = "linux")]
pub(crate) use self::process::until_ended;
pub(crate) use self::process::{Process, find_tool, npm_project, run_successfully, skip};
pub(crate) use self::proxy::{Proxy, Verdict};
pub(crate) use self::service_bus::{BusMessage, Entity};
pub(crate) use self::store::{Queue, delete_table, emulator};
#[cfg(unix)]
pub(crate) use self::terminal::Terminal;
pub(crate) use self::tokens::Issuer;

/// Waits for a condition, and fails the test if it does not become true.
pub(crate) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(
            start.elapsed() < Duration::from_secs(120),
            "gave up waiting until {what}"
        );
        // Many conditions start a process or call Azurite, so a long wait asks less often.
        let pause =
            (start.elapsed() / 10).clamp(Duration::from_millis(40), Duration::from_millis(400));
        tokio::time::sleep(pause).await;
    }
}

/// Waits until a test that keeps a core busy may run. Too many at once would starve Azurite, and the
/// handlers' calls to it would time out.
pub(crate) async fn core() -> SemaphorePermit<'static> {
    static CORES: Semaphore = Semaphore::const_new(2);
    CORES.acquire().await.unwrap()
}

pub(crate) async fn serve(router: Router) -> SocketAddr {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(
        axum::serve(
            listener,
            router.layer(axum::extract::DefaultBodyLimit::disable()),
        )
        .into_future(),
    );
    address
}

pub(crate) fn client() -> reqwest::Client {
    reqwest::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .build()
        .unwrap()
}

/// Sends a request, and returns the status and the JSON body of the response.
pub(crate) async fn fetch(request: reqwest::RequestBuilder) -> (u16, Value) {
    let response = request.send().await.unwrap();
    (
        response.status().as_u16(),
        serde_json::from_slice(&response.bytes().await.unwrap()).unwrap_or_default(),
    )
}

pub(crate) fn base64(bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(bytes)
}

pub(crate) fn unbase64(text: &str) -> Vec<u8> {
    BASE64_STANDARD.decode(text).unwrap()
}

/// Returns the payload of an envelope or of a listed message.
pub(crate) fn payload(message: &Value) -> Vec<u8> {
    message["payload"].as_str().map_or_else(
        || unbase64(message["payloadBase64"].as_str().unwrap()),
        Into::into,
    )
}

pub(crate) fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Returns the text of a parked envelope that does not name its source queue.
pub(crate) fn parked(id: &str, reason: &str, kind: &str, payload: &str) -> String {
    let at = "2026-01-01T00:00:00Z";
    let history = [serde_json::json!({"attempt": 2, "at": at, "kind": kind, "message": payload})];
    let header = serde_json::json!({
        "v": 1, "id": id, "attempt": 2, "history": history, "parked": {"reason": reason, "at": at},
    });
    serde_json::json!({"$requeue": header, "payload": payload}).to_string()
}

pub(crate) fn captures(name: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(format!(
        "{}/tests/fixtures/captures/{name}.jsonl",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap();
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[track_caller]
pub(crate) fn assert_has(text: impl AsRef<str>, part: &str) {
    assert!(
        text.as_ref().contains(part),
        "`{part}` is not in:\n{}",
        text.as_ref()
    );
}

#[track_caller]
pub(crate) fn assert_lacks(text: impl AsRef<str>, part: &str) {
    let text = text.as_ref();
    assert!(!text.contains(part), "`{part}` is in:\n{text}");
}
