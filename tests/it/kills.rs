//! Repeatedly sends SIGKILL to two handlers that share a queue.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::StatusCode;
use parking_lot::Mutex;
use serde_json::json;

use crate::common::{Api, App, Host, core, noise, until};

const MESSAGES: usize = 300;

/// `REQUEUE_KILLS` sets the number of kills.
#[tokio::test]
async fn no_message_is_lost_and_none_changes_its_id() {
    let _core = core().await;
    let kills: usize = std::env::var("REQUEUE_KILLS").map_or(25, |text| text.parse().unwrap());
    let killed = Arc::new(AtomicUsize::new(0));
    let successes = Arc::new(Mutex::new(vec![0_usize; MESSAGES]));
    let progress = Arc::clone(&killed);
    let success_counts = Arc::clone(&successes);
    // The messages start to succeed one by one, so that kills interrupt both successes and retries.
    let api = Api::new(move |call| {
        let order: usize = call.text()[..3].parse().unwrap();
        if progress.load(Ordering::SeqCst) * MESSAGES <= order * kills {
            return StatusCode::SERVICE_UNAVAILABLE;
        }
        success_counts.lock()[order] += 1;
        StatusCode::OK
    })
    .await;
    let app = App::new(json!({"retry": {"factor": 1, "maxAttempts": 100_000}})).calling(&api);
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
    for _ in 0..kills {
        let next = api.count() + rng.usize(1..30);
        until("the API has received more calls", async || {
            api.count() >= next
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
    let duplicates = successes.iter().sum::<usize>() - MESSAGES;
    println!(
        "{kills} kills, {} calls, {duplicates} repeated successes, \
         {} blobs marked, and {} left without a mark",
        api.count(),
        app.queue.marked_blobs().await,
        app.queue.blobs().await
    );
}
