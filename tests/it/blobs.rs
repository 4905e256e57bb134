//! Tests when a payload's blob is deleted, and when it must not be.

use serde_json::json;

use crate::common::{Api, App, Handler, Proxy, Verdict, assert_has, noise};

/// Sends a payload that needs a blob, and returns its envelope, which it takes off the queue.
async fn large_envelope(app: &App) -> String {
    let message = requeue::Message::new(noise(1, 100_000));
    app.producer().send(message).await.unwrap();
    let envelope = app.queue.peek_json().await[0].to_string();
    app.queue.clear().await;
    envelope
}

/// Returns the number of marked blobs that a sweep leaves, if the marks are this many days old.
async fn left_by_one_sweep(app: &App, days: i64) -> usize {
    app.queue.backdate_marks(days).await;
    app.poison(&["sweep"]).await;
    app.queue.marked_blobs().await
}

/// Returns the number that is left after that sweep and the next day's.
async fn left_after(app: &App, days: i64) -> usize {
    left_by_one_sweep(app, days).await;
    left_by_one_sweep(app, 1).await
}

#[tokio::test]
async fn a_duplicate_finds_its_blob_and_the_sweep_deletes_it_when_none_can_be_left() {
    for (has_output, give_up_after, days) in [(false, "1h", 7), (true, "7d", 7), (false, "30d", 30)]
    {
        let api = Api::healthy().await;
        let app = App::new(json!({"retry": {"giveUpAfter": give_up_after}})).calling(&api);
        if has_output {
            let output = json!({"name": "$return", "type": "queue", "direction": "out", "queueName": "next"});
            app.add_binding("ProcessQueue", output);
        }
        let envelope = large_envelope(&app).await;
        let handler = Handler::start(&app).await;
        for _ in 0..2 {
            assert_has(handler.deliver("m", 1, &envelope).await.1, "done function=");
        }
        // This one has no owner that the sweep could find, but it is not done.
        large_envelope(&app).await;
        assert_eq!(left_after(&app, days).await, 1);
        assert_eq!(left_after(&app, days + 2).await, 0);
        assert_eq!(app.queue.blobs().await, 1);
    }
}

/// The host can fail to write an output after the success, and then the blob is still needed.
#[tokio::test]
async fn a_marked_blob_stays_while_a_copy_is_parked_or_hidden_in_the_poison_queue() {
    let api = Api::healthy().await;
    let app = App::new(json!({})).calling(&api);
    let envelope = large_envelope(&app).await;
    Handler::start(&app).await.deliver("m", 1, &envelope).await;
    app.poison.put(&envelope).await;
    assert_eq!(left_after(&app, 100).await, 1);
    app.poison.hide_all(600).await;
    assert_eq!(left_after(&app, 100).await, 1);
    app.poison.clear().await;
    assert_eq!(left_after(&app, 100).await, 0);
}

#[tokio::test]
async fn a_marked_blob_stays_while_a_copy_is_held_and_for_as_much_longer_as_pauses_lasted() {
    let api = Api::healthy().await;
    let app = App::new(json!({"stateTable": "requeue"})).calling(&api);
    let envelope = large_envelope(&app).await;
    Handler::start(&app).await.deliver("m", 1, &envelope).await;
    app.run(&["check"]).await.ok();
    let days_ago = |days: i64| jiff::Timestamp::now() - jiff::SignedDuration::from_hours(24 * days);
    let pause = json!({"since": days_ago(12).to_string(), "until": days_ago(2).to_string(), "millis": 10 * 86_400_000});
    let state = json!({"v": 1, "pastPauses": [pause]}).to_string();
    (app.queue)
        .put_row("state", json!({"RowKey": "state", "State": state}))
        .await;
    assert_eq!(left_after(&app, 16).await, 1);

    app.run(&["pause"]).await.ok();
    let handler = Handler::start(&app).await;
    assert_has(handler.deliver("m", 2, &envelope).await.1, "held function=");
    assert_eq!(left_after(&app, 20).await, 1);
    app.run(&["resume"]).await.ok();
    // A worker sweeps when it starts, which is when it releases the copy.
    app.queue.backdate_marks(20).await;
    let mut worker = app.spawn(&["work"]);
    worker.wait_for("swept function=").await;
    api.wait_for(2).await;
    app.drained().await;
    assert_eq!(left_after(&app, 20).await, 0);
}

/// When an app starts after a long stop, a sweep that is overdue runs beside the oldest messages.
#[tokio::test]
async fn a_marked_blob_stays_unless_two_sweeps_in_a_row_and_hours_apart_find_no_owner() {
    let api = Api::healthy().await;
    let app = App::new(json!({})).calling(&api);
    let envelope = large_envelope(&app).await;
    Handler::start(&app).await.deliver("m", 1, &envelope).await;

    app.queue.put(&envelope).await;
    app.queue.hide_all(600).await;
    assert_eq!(left_by_one_sweep(&app, 100).await, 1);
    assert_eq!(left_by_one_sweep(&app, 0).await, 1);

    app.queue.clear().await;
    app.poison.put(&envelope).await;
    assert_eq!(left_by_one_sweep(&app, 1).await, 1);
    app.poison.clear().await;
    assert_eq!(left_by_one_sweep(&app, 100).await, 1);
    assert_eq!(left_by_one_sweep(&app, 1).await, 0);
}

#[tokio::test]
async fn a_sas_that_cannot_list_blobs_is_reported_and_fails_no_sweep() {
    let proxy = Proxy::new().await;
    proxy.set_rule(|call| {
        if call.contains("comp=list") {
            Verdict::RejectAs(403, "AuthorizationPermissionMismatch")
        } else {
            Verdict::Pass
        }
    });
    let app = App::new(json!({})).through(&proxy);
    let swept = app.run(&["poison", "sweep"]).await;
    assert_has(&swept.err, "the SAS must allow read, write, list");
    swept.ok();
    assert_has(
        app.run(&["check"]).await.failed(),
        "could not list container",
    );
    assert_eq!(app.queue.blobs().await, 0);
}
