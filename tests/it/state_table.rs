//! Tests a state table that is deleted or damaged, and a release that is killed.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};

use crate::common::{
    Api, App, Handler, Host, Proxy, Verdict, assert_has, assert_lacks, delete_table, until,
};

async fn hold(app: &App, count: usize) -> Handler {
    app.run(&["pause"]).await.ok();
    let handler = Handler::start(app).await;
    for n in 0..count {
        assert_has(handler.deliver(&format!("m{n}"), 1, "x").await.1, "held ");
    }
    handler
}

#[tokio::test]
async fn an_instance_that_has_seen_the_row_alerts_when_the_table_is_deleted() {
    for is_created_again in [false, true] {
        let table = format!("t{}", uuid::Uuid::new_v4().simple());
        let api = Api::healthy().await;
        let app = App::new(json!({"stateTable": table})).calling(&api);
        let mut handler = hold(&app, 1).await;
        assert_lacks(handler.process.err(), "state row lost");
        delete_table(&table).await;
        if is_created_again {
            app.run(&["pause", "--for", "1s"]).await.ok();
        }
        until("the pause has ended", async || {
            handler.deliver("new", 1, "x").await.1.starts_with("done")
        })
        .await;
        let alert = handler
            .process
            .wait_for("requeue: state row lost function=ProcessQueue")
            .await;
        assert_has(alert, "its held messages are gone");
        assert_eq!(handler.process.err().matches("state row lost").count(), 1);
    }
}

#[tokio::test]
async fn a_malformed_row_hides_no_count_and_is_replaced_by_pause_or_resume() {
    for (state, command, expected) in [
        (
            json!(r#"{"v": 1, "pause": 7}"#),
            "resume",
            Some("rampingUp"),
        ),
        (json!("{"), "pause", Some("paused")),
        (json!(17), "resume", Some("rampingUp")),
        (json!(r#"{"v": 2}"#), "resume", None),
    ] {
        let app = App::new(json!({"stateTable": "requeue"}));
        app.run(&["check"]).await.ok();
        let envelope = json!({"$requeue": {"v": 1, "id": "a", "attempt": 1}, "payload": "x"});
        let held = json!({"RowKey": "001797822000000-a-0", "Envelope": envelope.to_string()});
        app.queue.put_row("held", held).await;
        (app.queue)
            .put_row("state", json!({"RowKey": "state", "State": state}))
            .await;

        let status = app.run(&["status", "--json"]).await;
        let status = &serde_json::from_str::<Value>(&status.out).unwrap()["functions"][0];
        assert_eq!(
            (&status["held"], &status["state"]),
            (&json!(1), &Value::Null)
        );
        let ran = app.run(&[command]).await;
        let Some(expected) = expected else {
            assert_has(ran.failed(), "needs a newer requeue");
            continue;
        };
        assert_has(status["stateError"].as_str().unwrap(), "`requeue resume`");
        ran.ok();
        let status = app.status().await;
        assert_eq!(
            (&status["held"], &status["state"]),
            (&json!(1), &json!(expected))
        );
    }
}

#[tokio::test]
async fn wake_ups_are_not_counted_as_queued() {
    let app = App::new(json!({"stateTable": "requeue"}));
    hold(&app, 1).await;
    app.queue.clear().await;
    app.queue.put("real").await;
    assert_eq!(app.status().await["queued"], 1);
    app.run(&["resume"]).await.ok();
    app.run(&["resume"]).await.ok();
    assert_eq!(
        (app.queue.count().await, &app.status().await["queued"]),
        (3, &json!(1))
    );

    app.queue.clear().await;
    app.run(&["resume"]).await.ok();
    app.queue.hide_all(600).await;
    assert_eq!(
        (app.queue.count().await, &app.status().await["queued"]),
        (1, &json!(0))
    );
}

#[tokio::test]
async fn a_pause_that_outlasts_the_deadline_parks_nothing() {
    let api = Api::failing_once().await;
    let app =
        App::new(json!({"stateTable": "requeue", "retry": {"giveUpAfter": "1h"}})).calling(&api);
    app.run(&["check"]).await.ok();
    let since = jiff::Timestamp::now() - jiff::SignedDuration::from_hours(48);
    let state = json!({"v": 1, "pause": {"since": since.to_string(), "until": null}}).to_string();
    (app.queue)
        .put_row("state", json!({"RowKey": "state", "State": state}))
        .await;
    let header = json!({"v": 1, "id": "a", "attempt": 1, "firstAttemptAt": since.to_string()});
    let envelope = json!({"$requeue": header, "payload": "x"}).to_string();
    let key = format!("{:015}-a-0", since.as_millisecond());
    (app.queue)
        .put_row("held", json!({"RowKey": key, "Envelope": envelope}))
        .await;

    app.run(&["resume"]).await.ok();
    let host = Host::start(&app).await;
    host.wait_for("done function=ProcessQueue id=a attempt=2")
        .await;
}

/// What is on the queue, and still in the table, is what a kill at that moment would repeat.
#[tokio::test]
async fn a_release_does_not_run_far_ahead_of_its_deletions() {
    let proxy = Proxy::new().await;
    let options = json!({"stateTable": "requeue", "rampUp": {"from": "15/s"}});
    let app = App::new(options).through(&proxy);
    let handler = hold(&app, 60).await;
    app.queue.clear().await;
    app.run(&["resume"]).await.ok();
    let wake_up = app.queue.peek_json().await[0].to_string();

    let most = Arc::new(AtomicUsize::new(0));
    let (recorded, mut ahead) = (Arc::clone(&most), 0);
    proxy.set_rule(move |call| {
        ahead += usize::from(call.starts_with("POST") && call.contains("/messages"));
        ahead -= usize::from(call.starts_with("DELETE"));
        recorded.fetch_max(ahead, Ordering::SeqCst);
        Verdict::Pass
    });
    assert_has(handler.deliver("w", 1, wake_up).await.1, "woke ");
    assert!(app.queue.count().await > 40);
    // It is 2 or 3 on an idle machine, and more if Azurite is slow to answer.
    let most = most.load(Ordering::SeqCst);
    assert!((1..25).contains(&most), "{most}");
}
