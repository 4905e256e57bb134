//! Runs many customers through four real handlers on Azurite, without keys and with them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::common::{Api, App, Call, Handler, Host, core, serve, until};
use crate::keys::{self, order, tenant};

/// What the API has seen. It goes on with a call even if the caller is killed.
#[derive(Default)]
struct Seen {
    ends: Vec<Instant>,
    most_at_once: usize,
}

struct Fleet {
    app: App,
    api: Api,
    hosts: Vec<Host>,
    seen: Arc<Mutex<Seen>>,
    /// When each of the quiet customers' messages was sent.
    sent: HashMap<String, Instant>,
}

impl Fleet {
    /// `call_time` gives the API's milliseconds for a tenant.
    async fn start(options: Value, call_time: fn(&Value) -> u64) -> Self {
        let seen = Arc::<Mutex<Seen>>::default();
        let shared = Arc::clone(&seen);
        let api = Api::slow(move |call: Call| {
            let time = Duration::from_millis(call_time(&tenant(&call)));
            let seen = &mut *shared.lock();
            seen.ends.retain(|&end| end > call.at);
            seen.ends.push(call.at + time);
            seen.most_at_once = seen.most_at_once.max(seen.ends.len());
            sleep(time)
        })
        .await;
        let app = App::new(options).calling(&api);
        app.set("requeue.defaults.stateTable", "requeue");
        app.set("requeue.defaults.timeout", "5s");
        app.set("extensions.queues.visibilityTimeout", "00:00:01");
        let mut hosts = Vec::new();
        for _ in 0..4 {
            hosts.push(Host::start(&app).await);
        }
        let sent = HashMap::new();
        Self {
            app,
            api,
            hosts,
            seen,
            sent,
        }
    }

    async fn send(&self, count: usize, tenant: &str) {
        for _ in 0..count {
            self.app.queue.put(order(tenant)).await;
        }
    }

    async fn send_quietly(&mut self, tenant: &str) {
        let now = Instant::now();
        self.sent
            .insert(self.app.queue.put(order(tenant)).await, now);
    }

    async fn kill(&mut self, turn: usize) {
        self.hosts[turn % 4].handler.restart(&self.app).await;
    }

    /// Returns the median and the longest wait of the quiet customers.
    async fn waits(&self) -> [Duration; 2] {
        let waits = || {
            let calls = self.api.calls().into_iter().rev();
            let waits = calls.filter_map(|it| Some((it.at - *self.sent.get(&it.id)?, it.id)));
            waits
                .map(|(wait, id)| (id, wait))
                .collect::<HashMap<_, _>>()
        };
        until("the quiet customers are served", async || {
            waits().len() == self.sent.len()
        })
        .await;
        let mut waits: Vec<_> = waits().into_values().collect();
        waits.sort();
        [waits[waits.len() / 2], waits[waits.len() - 1]]
    }

    fn calls_for(&self, name: &str) -> usize {
        self.api
            .calls()
            .iter()
            .filter(|it| tenant(it) == name)
            .count()
    }
}

/// Returns the most calls at once, for `messages` calls of 250 ms with a kill after every 40.
async fn calls_at_once(options: Value, messages: usize) -> usize {
    let mut fleet = Fleet::start(options, |_| 250).await;
    fleet.send(messages, "a").await;
    for kill in 0..messages / 40 {
        fleet.api.wait_for(40 * kill + 20).await;
        fleet.kill(kill).await;
    }
    // A message whose wake-up was killed before its call is hidden for over two minutes.
    fleet.api.wait_for(messages - 4 * (messages / 40)).await;
    fleet.seen.lock().most_at_once
}

#[tokio::test]
async fn four_instances_share_one_concurrency_limit() {
    let _core = core().await;
    assert_eq!(calls_at_once(json!({"concurrencyLimit": 4}), 79).await, 4);
}

/// One customer sends 400 slow messages, and another's endpoint hangs while it sends 100.
async fn slow_and_dead(options: Value) -> String {
    let call_time = |tenant: &Value| match tenant.as_str() {
        Some("slow") => 1000,
        Some("dead") => 60_000,
        _ => 20,
    };
    let mut fleet = Fleet::start(options, call_time).await;
    fleet.send(400, "slow").await;
    fleet.send(100, "dead").await;
    for n in 0..180 {
        fleet.send_quietly(&format!("quiet-{}", n % 18)).await;
        sleep(Duration::from_millis(330)).await;
        if n % 60 == 30 {
            fleet.kill(n / 60).await;
        }
    }
    let dead = fleet.calls_for("dead");
    let [median, longest] = fleet.waits().await;
    format!("{median:.2?} at the median, {longest:.1?} at most, {dead} calls to the dead endpoint")
}

/// One customer sends 60 messages behind another's 700.
async fn behind_a_burst(options: Value) -> String {
    let mut fleet = Fleet::start(options, |_| 20).await;
    fleet.send(700, "burst").await;
    for _ in 0..60 {
        fleet.send_quietly("small").await;
    }
    fleet.api.wait_for(100).await;
    fleet.kill(0).await;
    let [median, longest] = fleet.waits().await;
    format!("{median:.1?} at the median, {longest:.1?} at most")
}

#[tokio::test]
#[ignore = "prints a table for the docs"]
async fn what_keys_change() {
    for options in [json!({"maxConcurrency": 4}), json!({"concurrencyLimit": 4})] {
        println!(
            "{options}: {} at once",
            calls_at_once(options.clone(), 160).await
        );
    }
    let per_key = json!({"concurrencyLimit": 4, "breaker": {}});
    for options in [
        json!({"maxConcurrency": 4}),
        json!({"maxConcurrency": 4, "keyFrom": "/tenant", "perKey": per_key}),
    ] {
        println!("{options}: {}", slow_and_dead(options.clone()).await);
    }
    for options in [
        json!({"rateLimit": "10/s"}),
        json!({"rateLimit": "10/s", "keyFrom": "/tenant"}),
    ] {
        println!("{options}: {}", behind_a_burst(options.clone()).await);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
#[ignore = "prints figures for the docs"]
async fn memory_does_not_grow_with_the_keys() {
    use futures::StreamExt;

    let url = format!(
        "http://{}",
        serve(Router::new().fallback(async || "ok")).await
    );
    let app = keys::app(json!({"breaker": {}, "adaptiveRate": true})).with("TARGET_URL", &url);
    let handler = Handler::start(&app).await;
    let (client, url) = (crate::common::client(), handler.url("/ProcessQueue"));
    let mut peaks = Vec::new();
    for keys in [0..1000, 1000..10_000, 10_000..100_000, 100_000..1_000_000] {
        let deliver = async |key: u32| {
            let body = crate::common::invocation("id", 1, order(key).as_bytes());
            let request = client
                .post(&url)
                .header("x-azure-functions-invocationid", "i");
            let response = request.body(body).send().await.unwrap();
            assert!(response.text().await.unwrap().contains("done function"));
        };
        futures::stream::iter(keys.clone())
            .for_each_concurrent(16, deliver)
            .await;
        peaks.push(handler.process.peak_memory());
        println!("{} keys: {} MiB", keys.end, handler.process.peak_memory());
    }
    assert!(10 * peaks[3] < 11 * peaks[1]);
}
