//! Repeatedly sends SIGKILL to two handlers that share a queue.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::common::{Api, App, Host, core, noise, until};
use crate::history::row_of;

const MESSAGES: usize = 300;

#[tokio::test]
async fn no_message_is_lost_and_none_changes_its_id() {
    kill_handlers(json!({}), 25).await;
}

#[tokio::test]
async fn a_recorded_success_is_never_repeated() {
    let keys = json!({"stateTable": "requeue", "duplicateDetection": "1d", "timeout": "5s"});
    kill_handlers(keys, 10).await;
}

/// `REQUEUE_KILLS` replaces the number of `kills`.
async fn kill_handlers(keys: Value, kills: usize) {
    let _core = core().await;
    let kills = std::env::var("REQUEUE_KILLS").map_or(kills, |text| text.parse().unwrap());
    let app = App::new(keys);
    let killed = Arc::new(AtomicUsize::new(0));
    let successes = Arc::new(Mutex::new(vec![0_usize; MESSAGES]));
    let repeats_of_recorded = Arc::new(AtomicUsize::new(0));
    let shared = (
        killed.clone(),
        successes.clone(),
        repeats_of_recorded.clone(),
        app.queue.clone(),
    );
    // The messages start to succeed one by one, so that kills interrupt both successes and retries.
    let api = Api::slow(move |call| {
        let (killed, successes, repeats_of_recorded, queue) = shared.clone();
        async move {
            let order: usize = call.text()[..3].parse().unwrap();
            if killed.load(Ordering::SeqCst) * MESSAGES <= order * kills {
                return StatusCode::SERVICE_UNAVAILABLE;
            }
            let is_repeat = successes.lock()[order] > 0;
            successes.lock()[order] += 1;
            let (partition, key) = row_of(&call.id);
            if is_repeat
                && (queue.row(&partition, &key).await).is_some_and(|it| it["Done"].is_string())
            {
                repeats_of_recorded.fetch_add(1, Ordering::SeqCst);
            }
            StatusCode::OK
        }
    })
    .await;
    let app = app.calling(&api);
    app.set(
        "requeue.functions.ProcessQueue.retry",
        json!({"factor": 1, "maxAttempts": 100_000}),
    );
    app.set("extensions.queues.visibilityTimeout", "00:00:01");
    app.set("extensions.queues.maxDequeueCount", 50);
    let mut sent = HashMap::new();
    for order in 0..MESSAGES {
        let bytes = [
            format!("{order:03}").into_bytes(),
            noise(order as u64, if order % 10 == 0 { 49_149 } else { 100 }),
        ]
        .concat();
        sent.insert(app.queue.put(&bytes).await, bytes);
    }

    let mut hosts = [Host::start(&app).await, Host::start(&app).await];
    let mut rng = fastrand::Rng::with_seed(1);
    for kill in 1..=kills {
        let (before, more) = (api.count(), rng.usize(1..30));
        // Under duplicate detection, only the messages that have yet to succeed make calls.
        let left = || successes.lock().iter().filter(|&&it| it == 0).count();
        until(&format!("the API has calls for kill {kill}"), async || {
            api.count() >= before + more.min(left())
        })
        .await;
        hosts[rng.usize(..2)].handler.restart(&app).await;
        killed.fetch_add(1, Ordering::SeqCst);
    }
    app.drained().await;

    assert!(api.calls().iter().all(|call| sent[&call.id] == call.body));
    let parked = app.parked().await;
    let successes = successes.lock().clone();
    assert!(successes.iter().all(|&count| count > 0), "{successes:?}");
    assert!(parked.is_empty(), "{parked:?}");
    assert_eq!(repeats_of_recorded.load(Ordering::SeqCst), 0);
    let duplicates = successes.iter().sum::<usize>() - MESSAGES;
    println!(
        "{kills} kills, {} calls, {duplicates} repeated successes, \
         {} blobs marked, and {} left without a mark",
        api.count(),
        app.queue.marked_blobs().await,
        app.queue.blobs().await
    );
}
