//! Measures how long a caller waits for a handler.

use std::time::Instant;

use reqwest::RequestBuilder;
use tokio::process::Command;
use tokio::task::JoinSet;

use super::server::{ROUNDS, STEADY, Server, median, message, recorded};
use super::test_common::{App, client};

/// Returns the median time that the command `runtime` takes, and the median time from a handler's
/// start until its first message is done.
pub(crate) async fn start_millis(app: &App, args: &[&str], runtime: [&str; 2]) -> [f64; 2] {
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..15 {
        let mut command = Command::new(runtime[0]);
        command
            .arg(app.path(runtime[1]))
            .env_clear()
            .envs(&app.settings);
        let start = Instant::now();
        assert!(command.status().await.unwrap().success());
        times[0].push(start.elapsed().as_secs_f64() * 1e3);

        let (client, body) = (client(), recorded(true));
        let start = Instant::now();
        let server = Server::start(app, args);
        micros(server.invocation(&client, body), "done").await;
        times[1].push(start.elapsed().as_secs_f64() * 1e3);
        server.kill().await;
    }
    times.map(|mut it| median(&mut it))
}

/// Returns the median time of a `direct` call to what the server calls, and that of an invocation.
pub(crate) async fn call_micros(server: &Server, direct: impl Fn() -> RequestBuilder) -> [f64; 2] {
    let invocation = server.invocation(&client(), recorded(true));
    // After this, the server's program has started.
    micros(invocation.try_clone().unwrap(), "done").await;
    let requests = [(direct().body(message(true)), ""), (invocation, "done")];
    let mut rounds = [Vec::new(), Vec::new()];
    for _ in 0..=ROUNDS {
        for (times, (request, expected)) in rounds.iter_mut().zip(&requests) {
            let mut ticks = tokio::time::interval(STEADY.interval.unwrap());
            let mut running = JoinSet::new();
            for _ in 0..STEADY.count {
                ticks.tick().await;
                running.spawn(micros(request.try_clone().unwrap(), expected));
            }
            times.push(median(&mut running.join_all().await));
        }
    }
    // The first round is a warm-up.
    rounds.map(|mut it| median(&mut it[1..]))
}

async fn micros(request: RequestBuilder, expected: &'static str) -> f64 {
    let start = Instant::now();
    let response = request.send().await.unwrap().error_for_status().unwrap();
    let body = response.text().await.unwrap();
    assert!(body.contains(expected), "{body}");
    start.elapsed().as_secs_f64() * 1e6
}
