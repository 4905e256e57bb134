//! Sends SIGKILL to a step's process, and to its handler, under load.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::{python_app, ready};
use crate::common::{Api, App, Host, core, until};

/// It reports each message to the API, with its process id, and has a child of its own.
const REPORTS: &str = r#"
import socket, subprocess
subprocess.Popen(["sleep", "3600"])
host, port = os.environ["TARGET_URL"].split("/")[2].split(":")

@app.step("ProcessQueue")
def step(job):
    body = f"{job.text()} {os.getpid()}"
    with socket.create_connection((host, int(port))) as api:
        api.sendall(f"POST / HTTP/1.1\r\nhost: api\r\ncontent-length: {len(body)}\r\n\r\n{body}".encode())
        assert api.recv(99).startswith(b"HTTP/1.1 200")
"#;

/// The most messages that have been sent and have not reached the API.
const BACKLOG: usize = 30;

/// Returns the processes whose working directory is the app's folder.
fn processes(app: &App) -> Vec<String> {
    let folder = app.path("").canonicalize().unwrap();
    let is_in_app = |it: &Path| it.join("cwd").read_link().is_ok_and(|cwd| cwd == folder);
    let all = std::fs::read_dir("/proc")
        .unwrap()
        .flatten()
        .map(|it| it.path());
    (all.filter(|it| is_in_app(it)))
        .filter_map(|it| std::fs::read_to_string(it.join("cmdline")).ok())
        .collect()
}

/// `REQUEUE_KILLS` sets the number of kills of the step. The handler gets a fifth as many.
#[tokio::test]
async fn nothing_is_lost_or_parked_and_no_process_is_left() {
    let _core = core().await;
    let kills: usize = std::env::var("REQUEUE_KILLS").map_or(25, |text| text.parse().unwrap());
    let seen = Arc::new(Mutex::new((HashSet::<usize>::new(), 0)));
    let shared = Arc::clone(&seen);
    let api = Api::slow(move |call| {
        let text = call.text();
        let (order, process) = text.split_once(' ').unwrap();
        let mut seen = shared.lock();
        seen.0.insert(order.parse().unwrap());
        seen.1 = process.parse().unwrap();
        async {
            // This is the API's latency, which keeps several messages running at a time.
            tokio::time::sleep(Duration::from_millis(20)).await;
            StatusCode::OK
        }
    })
    .await;
    // Each kill of the handler uses an attempt, so a delay that doubled would reach minutes.
    let app = python_app(json!({"retry": {"factor": 1}}), REPORTS).calling(&api);
    app.set("extensions.queues.visibilityTimeout", "00:00:01");
    let mut host = Host::start(&app).await;

    let mut rng = fastrand::Rng::with_seed(1);
    let (mut sent, mut killed) = (0, BTreeSet::new());
    for kill in 0..kills + kills / 5 {
        let calls = api.count() + rng.usize(1..20);
        let start = std::time::Instant::now();
        while api.count() < calls || killed.contains(&seen.lock().1) {
            assert!(start.elapsed().as_secs() < 120, "{}", host.log());
            if sent < seen.lock().0.len() + BACKLOG {
                app.queue.put(sent.to_string()).await;
                sent += 1;
            } else {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
        }
        let process = seen.lock().1;
        killed.insert(process);
        if kill % 6 == 5 {
            host.handler.restart(&app).await;
        } else {
            kill_process(Pid::from_raw(process).unwrap(), Signal::KILL).unwrap();
        }
    }
    app.drained().await;

    let (parked, log) = (app.parked().await, host.log());
    assert!(parked.is_empty(), "{parked:?}");
    assert_eq!(seen.lock().0.len(), sent);
    let done: HashSet<_> = (log.lines().filter(|line| line.starts_with("done ")))
        .map(|line| line.split(' ').nth(2))
        .collect();
    assert_eq!(done.len(), sent);
    let last_attempt = (log.split(" attempt=").skip(1))
        .filter_map(|it| it.split_whitespace().next()?.parse::<u32>().ok())
        .max();
    println!(
        "{} kills, {sent} messages, {} calls, {} interrupted, {} crashed alone, last attempt {}",
        killed.len(),
        api.count(),
        log.matches("kind=interrupted").count(),
        log.matches("kind=crash").count(),
        last_attempt.unwrap(),
    );
    assert!(log.contains("kind=interrupted"));
    host.handler.process.kill().await;
    until("no process is left", async || processes(&app).is_empty()).await;
}

#[tokio::test]
async fn a_program_behind_a_launcher_ends_with_the_handler_even_if_it_ignores_signals() {
    let source = "import signal\nfor it in (1, 2, 15): signal.signal(it, signal.SIG_IGN)";
    let launcher = format!("{} steps.py; true", crate::common::languages::python());
    let app = python_app(json!({}), source).starting(&["sh", "-c", &launcher]);
    let mut handler = ready(&app).await;
    // They are the handler, the watchdog, the launcher and the program.
    assert_eq!(processes(&app).len(), 4, "{:?}", processes(&app));
    handler.process.kill().await;
    until("no process is left", async || processes(&app).is_empty()).await;
}
