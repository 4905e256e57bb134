//! Tests flow control with a failing table, stray wake-ups, stored rows and changed settings.

use requeue::testing::{End, Harness};
use requeue::{Failure, Job, Reason};
use serde_json::{Value, json};

use crate::common::{Api, App, Handler, Host, Proxy, Verdict, assert_has, until};

const WAKE_UP: &str = include_str!("../fixtures/flow-v1/wake-up.json");

fn with_table() -> Value {
    json!({"stateTable": "requeue"})
}

/// Pauses the app, and lets a handler hold one message for each id.
async fn hold(app: &App, ids: &[&str]) {
    app.run(&["pause"]).await.ok();
    let handler = Handler::start(app).await;
    for id in ids {
        let (status, line) = handler.deliver(id, 1, id).await;
        assert_eq!(status, 200);
        assert_has(
            line,
            &format!("held function=ProcessQueue id={id} attempt=1 kind=paused"),
        );
    }
    app.queue.clear().await;
}

#[tokio::test]
async fn an_unreachable_table_alerts_once_and_stops_nothing() {
    for verdict in [
        Verdict::RejectAs(403, "AuthorizationPermissionMismatch"),
        Verdict::Hang,
    ] {
        let (api, proxy) = (Api::healthy().await, Proxy::new().await);
        proxy.always(verdict);
        let options = json!({"stateTable": "requeue", "rateLimit": "5/s"});
        let app = App::new(options).calling(&api).through(&proxy);
        let handler = Handler::start(&app).await;
        let mut calls = 0;
        until("the table has been tried twice", async || {
            assert_has(handler.deliver("a", 1, "x").await.1, "done function=");
            calls += proxy.take_calls().len();
            calls >= 2
        })
        .await;
        let alert = "requeue: state table failed function=ProcessQueue";
        assert_eq!(handler.process.err().matches(alert).count(), 1);
    }
}

#[tokio::test]
async fn a_message_that_cannot_be_held_goes_back_on_the_queue() {
    let proxy = Proxy::new().await;
    let app = App::new(with_table()).through(&proxy);
    app.run(&["pause"]).await.ok();
    proxy.set_rule(|call| match call {
        "POST /devstoreaccount1/requeue" => Verdict::Reject(403),
        _ => Verdict::Pass,
    });
    let handler = Handler::start(&app).await;
    let (status, line) = handler.deliver("a", 1, "x").await;
    assert_has(
        line,
        "returned function=ProcessQueue id=a attempt=1 kind=paused delay=1s",
    );
    assert_eq!((status, app.queue.count().await), (200, 1));

    proxy.always(Verdict::Reject(403));
    assert_eq!(handler.deliver("b", 1, "x").await.0, 500);
}

#[tokio::test]
async fn a_wake_up_reaches_no_step_and_no_list() {
    let api = Api::healthy().await;
    let app = App::new(with_table()).calling(&api);
    hold(&app, &["a"]).await;
    // The first is as the host poisons it. The second is as a release without flow control parks it.
    let parked = json!({"reason": "unreadable", "queue": app.queue.name, "attempts": 0});
    let header = json!({"v": 1, "id": "w", "attempt": 1, "parked": parked});
    app.poison.put(WAKE_UP).await;
    let wrapped = json!({"$requeue": header, "payload": WAKE_UP});
    app.poison.put_without_expiry(wrapped.to_string()).await;
    assert_eq!(app.parked().await, [Value::Null; 0]);
    assert_eq!(app.poison(&["replay", "--all"]).await["replayed"], 0);

    app.poison(&["sweep"]).await;
    assert_eq!(app.poison.count().await, 0);
    let expected: Value = serde_json::from_str(WAKE_UP).unwrap();
    assert_eq!(app.queue.peek_json().await, [expected.clone(), expected]);
    let host = Host::start(&app).await;
    app.drained().await;
    assert_has(
        host.log(),
        "woke function=ProcessQueue released=0 invocation=",
    );
    assert_eq!((api.count(), &app.status().await["held"]), (0, &json!(1)));
}

#[tokio::test]
async fn a_forged_wake_up_changes_no_table_and_loses_no_data() {
    let proxy = Proxy::new().await;
    let app = App::new(json!({})).through(&proxy);
    let handler = Handler::start(&app).await;
    let (_, line) = handler.deliver("a", 1, WAKE_UP).await;
    assert_has(line, "woke function=ProcessQueue released=0");
    assert!(
        proxy
            .take_calls()
            .iter()
            .all(|call| call.starts_with("GET "))
    );

    let mut with_payload: Value = serde_json::from_str(WAKE_UP).unwrap();
    with_payload["payload"] = "order 17".into();
    let bad_table = WAKE_UP.replace("\"requeue\"", "\"a/../b\"");
    for message in [with_payload.to_string(), bad_table] {
        assert_has(
            handler.deliver("b", 1, message).await.1,
            "reason=unreadable",
        );
    }
    assert_eq!(app.parked().await.len(), 2);
}

#[tokio::test]
async fn stored_rows_are_released_and_unreadable_ones_are_parked_whole() {
    let api = Api::healthy().await;
    let options = json!({
        "stateTable": "requeue", "poison": {"table": "requeue"}, "retry": {"giveUpAfter": "36000d"},
    });
    let app = App::new(options).calling(&api);
    app.run(&["pause"]).await.ok();
    let later = r#"{"$requeue":{"v":2,"id":"later"},"payload":"x"}"#;
    let held = include_str!("../fixtures/flow-v1/held.json");
    for (index, text) in [held, later, "not an envelope"].iter().enumerate() {
        let key = format!("001798016460000-7d9f1c1e-0000-4000-8000-00000000000{index}-1");
        app.queue
            .put_row("held", json!({"RowKey": key, "Envelope": text}))
            .await;
    }
    assert_eq!(app.parked().await, [Value::Null; 0]);
    app.run(&["resume"]).await.ok();
    let _host = Host::start(&app).await;
    app.holding(0).await;
    app.drained().await;

    let bodies: Vec<_> = api.calls().iter().map(crate::common::Call::text).collect();
    assert_eq!(bodies, ["order 17"]);
    let parked = app.parked().await;
    let mut payloads: Vec<_> = parked
        .iter()
        .map(|it| it["payload"].as_str().unwrap())
        .collect();
    payloads.sort_unstable();
    let damaged = r#"{"$requeue":"a damaged held row","text":"not an envelope"}"#;
    assert_eq!(payloads, [damaged, later]);
}

#[tokio::test]
async fn a_held_message_is_parked_at_its_deadline_with_an_alert_and_a_result() {
    let app = App::new(json!({"stateTable": "requeue", "retry": {"giveUpAfter": "1ms"}}));
    let results = app.results();
    hold(&app, &["a"]).await;
    app.run(&["resume"]).await.ok();
    let host = Host::start(&app).await;
    host.wait_for("requeue: parked function=ProcessQueue id=a attempt=1 kind=held reason=deadline")
        .await;
    assert_eq!(app.parked().await[0]["attempts"], 0);
    assert_eq!(results.peek_json().await[0]["status"], "parked");
    app.holding(0).await;
}

#[tokio::test]
async fn a_row_that_cannot_be_deleted_is_released_only_once() {
    let proxy = Proxy::new().await;
    let app = App::new(with_table()).through(&proxy);
    hold(&app, &["a"]).await;
    app.run(&["resume"]).await.ok();
    let wake_up = app.queue.peek_json().await.remove(0);
    app.queue.clear().await;
    proxy.set_rule(|call| {
        if call.starts_with("DELETE /devstoreaccount1/requeue(") {
            return Verdict::Reject(403);
        }
        Verdict::Pass
    });
    let handler = Handler::start(&app).await;
    let (_, line) = handler.deliver("w", 1, wake_up.to_string()).await;
    assert_has(line, "delay=10s");
    assert_eq!(app.queue.count().await, 2);

    // The wake-up comes back after its delay, and finds that it still cannot delete.
    let host = Host::start(&app).await;
    host.wait_for("released=0 delay=20s").await;
    assert_eq!(host.log().matches("id=a attempt=1 ").count(), 1);
    assert_has(
        handler.process.err(),
        "requeue: wake-up failed function=ProcessQueue",
    );
}

#[tokio::test]
async fn two_copies_of_a_wake_up_do_not_release_the_same_messages() {
    let app = App::new(with_table());
    hold(&app, &["a", "b"]).await;
    app.run(&["resume"]).await.ok();
    let wake_up = app.queue.peek_json().await[0].to_string();
    let handlers = [Handler::start(&app).await, Handler::start(&app).await];
    let deliveries = handlers.each_ref().map(|it| it.deliver("w", 1, &wake_up));
    let mut lines = futures::future::join_all(deliveries).await;
    lines.sort();
    assert_has(&lines[0].1, "released=0");
    assert_has(&lines[1].1, "released=2");
}

#[tokio::test]
async fn an_expired_message_is_parked_once_even_if_its_result_cannot_be_sent() {
    let proxy = Proxy::new().await;
    let options = json!({"stateTable": "requeue", "retry": {"giveUpAfter": "1ms"}});
    let app = App::new(options).through(&proxy);
    let results = app.results();
    hold(&app, &["a"]).await;
    proxy.set_rule(move |call| {
        if call.contains(&results.name) {
            return Verdict::Reject(403);
        }
        Verdict::Pass
    });
    app.run(&["resume"]).await.ok();
    let host = Host::start(&app).await;
    host.wait_for("requeue: failed function=ProcessQueue id=a")
        .await;
    app.drained().await;
    assert_eq!(
        (app.parked().await.len(), &app.status().await["held"]),
        (1, &json!(0))
    );
}

#[tokio::test]
async fn the_documented_steps_release_messages_from_a_table_that_was_removed() {
    let api = Api::healthy().await;
    let app = App::new(with_table()).calling(&api);
    hold(&app, &["a", "b"]).await;
    app.set("requeue.functions.ProcessQueue", json!({}));
    let _host = Host::start(&app).await;

    let setting = "AzureFunctionsJobHost__requeue__functions__ProcessQueue__stateTable";
    assert_has(
        include_str!("../../docs/reference/flow-control.md"),
        setting,
    );
    let resumed = app
        .command(&["resume"])
        .env(setting, "requeue")
        .output()
        .await;
    assert!(resumed.unwrap().status.success());
    api.wait_for(2).await;
    app.drained().await;
}

#[tokio::test]
async fn the_harness_follows_a_message_through_an_open_breaker() {
    let options = "{stateTable: 'requeue', breaker: {failures: 1}, retry: {giveUpAfter: '1h'}}";
    let recovers = async |job: Job| match job.failures().len() {
        ..4 => Err(Failure::retry("down", "")),
        _ => Ok(()),
    };
    let life = Harness::with_options(recovers, options)
        .unwrap()
        .deliver("x")
        .await
        .unwrap();
    assert_eq!(
        (life.end(), life.attempts(), life.failures().len()),
        (End::Done, 2, 4)
    );

    let never = async |_: Job| Err::<(), _>(Failure::retry("down", ""));
    let life = Harness::with_options(never, options)
        .unwrap()
        .deliver("x")
        .await
        .unwrap();
    assert_eq!(life.end(), End::Parked(Reason::Deadline));
    assert_eq!(life.failures().last().unwrap(), "breaker_open");
}
