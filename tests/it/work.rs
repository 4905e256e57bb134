//! Tests `requeue work`, through a proxy that imitates a strict, busy storage account.

use std::collections::HashSet;
use std::sync::Arc;

use axum::http::StatusCode;
use serde_json::json;
use tokio::sync::Notify;

use crate::common::{Api, App, Proxy, Verdict, base64, until};

/// Starts an API whose calls hang until the returned `Notify` releases them.
async fn gated_api() -> (Api, Arc<Notify>) {
    let gate = Arc::new(Notify::new());
    let api_gate = Arc::clone(&gate);
    let api = Api::slow(move |_| Arc::clone(&api_gate).notified_owned()).await;
    (api, gate)
}

#[tokio::test]
async fn workers_share_queues_that_each_have_their_own_policy_and_connection() {
    let api = Api::failing_once().await;
    let proxy = Proxy::strict().await;
    let app = App::strict(json!({}))
        .await
        .calling(&api)
        .with("AzureWebJobsOther", &proxy.connection);
    let other = app.add_function("Other");
    app.trigger("Other", "connection", "Other");
    app.set("requeue.functions.Other.retry.maxAttempts", 1);
    let _workers = [app.spawn(&["work"]), app.spawn(&["work"])];
    other.put("other").await;
    for order in 0..60 {
        app.queue.put(format!("order {order}")).await;
    }
    app.drained().await;
    until("the other queue is empty", async || {
        other.count().await == 0
    })
    .await;

    let runs: HashSet<_> = api
        .calls()
        .into_iter()
        .map(|call| (call.id, call.attempt))
        .collect();
    assert_eq!(runs.len(), 121);
    assert_eq!(api.count(), 121);
    assert_eq!(
        app.poison(&["groups", "-f", "other"]).await["groups"],
        json!([{"reason": "exhausted", "kind": "http_502", "count": 1}])
    );
    assert!(
        proxy
            .take_calls()
            .iter()
            .all(|call| call.contains(&other.name))
    );
}

#[tokio::test]
async fn a_step_that_outlasts_the_visibility_timeout_runs_once() {
    let (api, gate) = gated_api().await;
    let proxy = Proxy::strict().await;
    let app = App::new(json!({})).calling(&api).through(&proxy);
    app.queue.put("slow").await;
    let workers = [
        app.spawn(&["work", "--lease", "3s"]),
        app.spawn(&["work", "--lease", "3s"]),
    ];
    let mut renewals = 0;
    until("two visibility timeouts have passed", async || {
        renewals += proxy
            .take_calls()
            .iter()
            .filter(|call| call.starts_with("PUT") && call.contains("popreceipt"))
            .count();
        assert!(
            api.count() <= 1,
            "{}",
            workers
                .iter()
                .map(|worker| worker.out() + &worker.err())
                .collect::<String>()
        );
        renewals >= 6
    })
    .await;
    gate.notify_one();
    app.drained().await;
    assert_eq!(api.count(), 1);
}

#[cfg(unix)]
#[tokio::test]
async fn a_signal_lets_running_steps_finish() {
    for signal in ["TERM", "INT"] {
        let (api, gate) = gated_api().await;
        let app = App::strict(json!({})).await.calling(&api);
        app.queue.put("running").await;
        let mut worker = app.spawn(&["work"]);
        api.wait_for(1).await;
        worker.signal(signal);
        worker.wait_for("finishing the running steps").await;
        gate.notify_one();
        assert!(worker.exit().await.success());
        assert_eq!(app.queue.count().await, 0);
    }
}

#[tokio::test]
async fn a_worker_survives_a_storage_outage() {
    let api = Api::healthy().await;
    let proxy = Proxy::strict().await;
    let app = App::new(json!({})).calling(&api).through(&proxy);
    proxy.always(Verdict::Reject(503));
    app.queue.put("waiting").await;
    let mut worker = app.spawn(&["work"]);
    worker.wait_for("polling failed").await;
    proxy.always(Verdict::Pass);
    app.drained().await;
    assert_eq!(api.count(), 1);
}

#[tokio::test]
async fn a_worker_moves_messages_to_the_poison_queue_without_an_expiry() {
    let api = Api::new(|_| StatusCode::BAD_GATEWAY).await;
    let proxy = Proxy::strict().await;
    let app = App::new(json!({})).calling(&api).through(&proxy);
    app.set("extensions.queues.visibilityTimeout", "00:00:00");
    app.set("extensions.queues.maxDequeueCount", 3);
    let copies = format!("POST /devstoreaccount1/{}/", app.queue.name);
    proxy.set_rule(move |call| {
        if call.starts_with(&copies) {
            Verdict::Reject(403)
        } else {
            Verdict::Pass
        }
    });
    let mut worker = app.spawn(&["work"]);
    worker.wait_for("swept function=ProcessQueue").await;
    for text in ["not base64!".to_owned(), base64("cannot be copied")] {
        app.queue.put_text(&text).await;
        app.drained().await;
        assert_eq!(app.poison.peek().await.last(), Some(&(text, false)));
    }
    assert_eq!(
        api.calls()
            .iter()
            .map(|call| call.attempt)
            .collect::<Vec<_>>(),
        [1, 2]
    );

    app.spawn(&["work"])
        .wait_for("swept function=ProcessQueue messages=2 complete=true")
        .await;
}

#[tokio::test]
async fn an_idle_worker_backs_off_its_polling() {
    let proxy = Proxy::strict().await;
    let app = App::new(json!({})).through(&proxy);
    app.set("extensions.queues.maxPollingInterval", "00:01:00");
    let start = std::time::Instant::now();
    let _worker = app.spawn(&["work"]);
    let mut polls = 0;
    until("it has polled six times", async || {
        polls += proxy
            .take_calls()
            .iter()
            .filter(|call| call.contains("numofmessages=16"))
            .count();
        polls >= 6
    })
    .await;
    assert!(start.elapsed().as_millis() >= 100 + 200 + 400 + 800 + 1600);
}

#[cfg(unix)]
#[tokio::test]
async fn a_signal_requeues_messages_that_are_waiting_for_a_slot() {
    let (api, gate) = gated_api().await;
    let app = App::strict(json!({"maxConcurrency": 1}))
        .await
        .calling(&api);
    for text in ["running", "waiting"] {
        app.queue.put(text).await;
    }
    let mut worker = app.spawn(&["work"]);
    api.wait_for(1).await;
    worker.signal("TERM");
    worker.wait_for("attempt=1 kind=stopping").await;
    gate.notify_one();
    assert!(worker.exit().await.success());
    assert_eq!(api.count(), 1);
    assert_eq!(app.queue.count().await, 1);
}
