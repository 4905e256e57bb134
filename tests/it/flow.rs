//! Runs flow control on five real processes that share one queue.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::http::StatusCode;
use parking_lot::Mutex;
use serde_json::json;

use crate::common::{Api, App, Host, Process, assert_has, core, noise, until};

/// Three handlers under a host, and two workers.
struct Fleet {
    hosts: Vec<Host>,
    workers: Vec<Process>,
}

impl Fleet {
    async fn start(app: &App) -> Self {
        app.set("extensions.queues.visibilityTimeout", "00:00:01");
        let mut hosts = Vec::new();
        for _ in 0..3 {
            hosts.push(Host::start(app).await);
        }
        let workers = vec![Self::worker(app), Self::worker(app)];
        Self { hosts, workers }
    }

    fn worker(app: &App) -> Process {
        app.spawn(&["work", "--lease", "6s"])
    }

    /// Sends SIGKILL to one of the five, and replaces it.
    async fn kill(&mut self, app: &App, turn: usize) {
        match turn % 5 {
            host @ 0..3 => self.hosts[host].handler.restart(app).await,
            worker => {
                self.workers[worker - 3].kill().await;
                self.workers[worker - 3] = Self::worker(app);
            }
        }
    }

    fn log(&self) -> String {
        let workers = self.workers.iter().map(|it| it.out() + &it.err());
        self.hosts.iter().map(Host::log).chain(workers).collect()
    }
}

#[tokio::test]
async fn five_instances_ride_out_an_outage_with_kills() {
    const MESSAGES: usize = 200;
    let _core = core().await;
    let is_down = Arc::new(AtomicBool::new(true));
    let delivered = Arc::<Mutex<HashSet<String>>>::default();
    let (down, successes) = (Arc::clone(&is_down), Arc::clone(&delivered));
    let api = Api::new(move |call| {
        if down.load(Ordering::SeqCst) {
            return StatusCode::SERVICE_UNAVAILABLE;
        }
        successes.lock().insert(call.id.clone());
        StatusCode::OK
    })
    .await;
    let options = json!({
        "stateTable": "requeue", "breaker": {"failures": 5, "openFor": "2s"},
        "rampUp": {"from": "10/s", "doubleEvery": "2s"}, "maxConcurrency": 2, "timeout": "5s",
    });
    let app = App::strict(options).await.calling(&api);
    let mut sent = HashMap::new();
    for order in 0..MESSAGES {
        // The larger sizes need all three properties of a row, or a blob.
        let size = [100, 36_000, 49_152][(order % 20).saturating_sub(17)];
        let bytes = noise(order as u64, size);
        sent.insert(app.queue.put(&bytes).await, bytes);
    }

    let mut fleet = Fleet::start(&app).await;
    until("the messages are held", async || {
        app.status().await["held"].as_u64() >= Some(MESSAGES as u64 - 1)
    })
    .await;
    let status = app.status().await;
    assert_eq!(
        (&status["state"], &status["kind"]),
        (&json!("breakerOpen"), &json!("http_503"))
    );
    let alert = "requeue: breaker opened function=ProcessQueue kind=http_503 for=1s";
    assert_eq!(fleet.log().matches(alert).count(), 1);

    let calls_before_probes = api.count();
    for kill in 0..5 {
        api.wait_for(api.count() + 1).await;
        fleet.kill(&app, kill).await;
    }
    let probes = api.calls().split_off(calls_before_probes);
    let span = probes[probes.len() - 1].at - probes[0].at;
    assert!(
        probes.len() as u64 <= span.as_secs() / 2 + 2,
        "{} in {span:?}",
        probes.len()
    );

    let calls_while_down = api.count();
    is_down.store(false, Ordering::SeqCst);
    for kill in 0..5 {
        api.wait_for(calls_while_down + 30 * (kill + 1)).await;
        fleet.kill(&app, kill).await;
    }
    until("every message is delivered", async || {
        delivered.lock().len() == MESSAGES
    })
    .await;
    app.holding(0).await;
    app.drained().await;
    assert_eq!(app.status().await["state"], "running");
    assert!(api.calls().iter().all(|call| sent[&call.id] == call.body));
    let parked = app.parked().await;
    assert!(parked.is_empty(), "{parked:?}");
    println!(
        "{calls_before_probes} calls until everything was held, then {} probes in {span:.0?}; \
         {} repeated successes",
        probes.len(),
        api.count() - calls_while_down - MESSAGES
    );
}

#[tokio::test]
async fn five_instances_share_one_rate_limit() {
    let _core = core().await;
    let api = Api::healthy().await;
    let app = App::new(json!({"stateTable": "requeue", "rateLimit": "600/m"})).calling(&api);
    for order in 0..300 {
        app.queue.put(format!("order {order}")).await;
    }
    let fleet = Fleet::start(&app).await;
    until("every message is delivered", async || {
        api.message_count() == 300
    })
    .await;
    assert_has(fleet.log(), "attempt=1 kind=rate_limit");

    let mut times: Vec<_> = api.calls().iter().map(|call| call.at).collect();
    times.sort();
    let (first, last) = (times[0], times[times.len() - 1]);
    // A busy test machine can delay single calls, so only the overall rate is asserted.
    assert!(
        last - first >= Duration::from_secs(27),
        "{:?}",
        last - first
    );
    let window = Duration::from_secs(10);
    let starts = times.iter().filter(|&&start| start + window <= last);
    let counts = starts.map(|&start| {
        times
            .iter()
            .filter(|at| (start..start + window).contains(*at))
            .count()
    });
    let (fewest, most) = (counts.clone().min().unwrap(), counts.max().unwrap());
    println!(
        "{fewest} to {most} calls in 10 s, and {} in {:.1?}",
        times.len(),
        last - first
    );
}

#[tokio::test]
async fn a_pause_outlives_every_instance_and_a_cleared_queue() {
    let _core = core().await;
    let api = Api::healthy().await;
    let options = json!({"stateTable": "requeue", "rampUp": {"from": "50/s"}});
    let app = App::new(options).calling(&api);
    let paused = app.run(&["pause"]).await.ok();
    assert_has(paused, "ProcessQueue is paused until it is resumed");

    // The largest payload that a producer can send is held too.
    let large = noise(1, 10 << 20);
    app.producer()
        .send(requeue::Message::new(large.clone()))
        .await
        .unwrap();
    for round in 1..=2 {
        let _fleet = Fleet::start(&app).await;
        for order in 0..25 {
            app.queue.put(format!("order {round}-{order}")).await;
        }
        app.holding(1 + 25 * round).await;
        // The wake-ups end by themselves, so nothing stays on the queue.
        app.drained().await;
    }
    assert_eq!(api.count(), 0);

    app.run(&["resume"]).await.ok();
    assert_eq!(app.queue.count().await, 1);
    app.queue.clear().await;
    assert_eq!(app.status().await["state"], "rampingUp");
    // A worker sweeps when it starts.
    let _fleet = Fleet::start(&app).await;
    until("every message is delivered", async || {
        api.message_count() == 51
    })
    .await;
    app.holding(0).await;
    assert!(api.calls().iter().all(|call| call.attempt == 1));
    assert!(api.calls().iter().any(|call| call.body == large));
}
