//! Tests of storage accounts that are throttled, shared, or configured differently from the
//! operator's copy of the app.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use serde_json::{Value, json};

use crate::common::azurite::Azurite;
use crate::common::{
    Api, App, Handler, Host, Proxy, Queue, Verdict, assert_has, base64, emulator, noise, parked,
    payload, until,
};

fn poison_stores() -> [Value; 2] {
    [json!({}), json!({"table": "failures"})]
}

async fn rejecting_api() -> Api {
    Api::new(|_| StatusCode::BAD_REQUEST).await
}

fn envelope_with_blob(id: &str, blob: &Value) -> String {
    json!({"$requeue": {"v": 1, "id": id, "attempt": 1}, "payloadBlob": blob}).to_string()
}

#[tokio::test]
async fn storage_requests_are_retried_through_three_seconds_of_throttling() {
    let api = Api::new(|_| StatusCode::BAD_GATEWAY).await;
    let proxy = Proxy::strict().await;
    let app = App::new(json!({})).calling(&api).through(&proxy);
    let first_call = OnceLock::new();
    proxy.set_rule(move |_| {
        let is_busy = first_call.get_or_init(Instant::now).elapsed() < Duration::from_secs(3);
        if is_busy {
            Verdict::RejectAs(503, "ServerBusy")
        } else {
            Verdict::Pass
        }
    });
    assert_eq!(
        (
            Handler::start(&app).await.deliver("m", 1, "x").await.0,
            app.queue.count().await
        ),
        (200, 1)
    );
    assert!(proxy.take_calls().len() < 15);
}

#[tokio::test]
async fn a_table_query_may_take_five_seconds() {
    let proxy = Proxy::new().await;
    let app = App::new(json!({"poison": {"table": "failures"}})).through(&proxy);
    proxy.set_rule(|call| {
        if call.contains("$filter") {
            Verdict::Slow(Duration::from_secs(5))
        } else {
            Verdict::Pass
        }
    });
    app.run(&["check"]).await.ok();
    assert_eq!(
        proxy
            .take_calls()
            .iter()
            .filter(|call| call.contains("$filter"))
            .count(),
        1
    );
}

#[tokio::test]
async fn a_stale_approximate_count_only_produces_a_note() {
    let app = App::strict(json!({})).await;
    app.poison.put("x").await;
    assert_eq!(
        app.poison(&["discard", "--all"]).await,
        json!({"discarded": 1, "complete": true})
    );
    assert_eq!(
        app.poison(&["list"]).await,
        json!({"messages": [], "complete": true})
    );
    for command in ["export", "list"] {
        let ran = app.run(&["poison", command]).await;
        assert_eq!((ran.code, ran.err.lines().count()), (0, 1));
        assert_has(ran.err, "approximate count is 1 higher");
    }
}

#[tokio::test]
async fn an_envelope_is_recognised_after_the_encoding_has_changed() {
    let envelope = r#"{"$requeue": {"v": 1, "id": "m", "attempt": 3}, "payload": "order 17"}"#;
    let plain_message = base64(r#"{"order": 18}"#);
    for (encoding, text, has_host) in [
        ("none", base64(envelope), true),
        ("none", base64(envelope), false),
        ("base64", envelope.to_owned(), false),
    ] {
        let api = Api::healthy().await;
        let app = App::new(json!({})).calling(&api);
        app.set("extensions.queues.messageEncoding", encoding);
        let _host;
        let _worker;
        if has_host {
            _host = Host::start(&app).await;
        } else {
            _worker = app.spawn(&["work"]);
        }
        app.queue.put_text(&text).await;
        let call = &api.wait_for(1).await[0];
        assert_eq!(
            (call.id.as_str(), call.attempt, call.text().as_str()),
            ("m", 3, "order 17")
        );

        app.queue.put_text(&plain_message).await;
        let expected = if encoding == "none" {
            &plain_message
        } else {
            r#"{"order": 18}"#
        };
        assert_eq!(api.wait_for(2).await[1].text(), expected);
    }
}

#[tokio::test]
async fn an_operator_with_the_other_encoding_loses_nothing() {
    for (deployed_encoding, operator_encoding) in [("base64", "none"), ("none", "base64")] {
        let api = rejecting_api().await;
        let app = App::new(json!({})).calling(&api);
        app.set("extensions.queues.messageEncoding", deployed_encoding);
        let _host = Host::start(&app).await;
        app.run(&["send", "order 17"]).await.ok();
        app.drained().await;

        app.set("extensions.queues.messageEncoding", operator_encoding);
        assert_eq!(
            app.poison(&["replay", "--kind", "http_400"]).await["replayed"],
            1
        );
        app.drained().await;
        let [again] = &app.parked().await[..] else {
            panic!("expected exactly one parked message")
        };
        assert_eq!(
            (&again["id"], &again["payload"]),
            (&json!(api.calls()[0].id), &json!("order 17"))
        );
    }
}

#[tokio::test]
async fn a_wrong_blob_endpoint_never_loses_the_only_copy() {
    let api = rejecting_api().await;
    let other_account = Azurite::start(&[], |_| {}).await.unwrap();
    let app = App::new(json!({})).calling(&api);
    let large = noise(1, 49_152);
    Handler::start(&app).await.deliver("m", 1, &large).await;
    let copy = envelope_with_blob("m", &app.poison.peek_json().await[0]["payloadBlob"]);
    app.poison.clear().await;

    let app = app.with(
        "AzureWebJobsStorage",
        &emulator()
            .connection
            .replace(&emulator().blob, &other_account.blob),
    );
    let handler = Handler::start(&app).await;
    let (status, line) = handler.deliver("copy", 1, &copy).await;
    assert_has(line, "ContainerNotFound; check that the blob endpoint");
    assert_eq!(status, 500);

    // A message whose blob cannot be checked stays parked, and does not block other messages.
    let mut leftover: Value = serde_json::from_str(&copy).unwrap();
    leftover["$requeue"]["parked"] = json!({"reason": "unreadable", "kind": "blob_gone"});
    app.poison.put(leftover.to_string()).await;
    for (verb, count) in [("replay", "replayed"), ("discard", "discarded")] {
        app.poison.put("small").await;
        assert_eq!(
            app.poison(&[verb, "--all"]).await,
            json!({count: 1, "skipped": 1, "complete": true})
        );
    }
    let export = app.run(&["poison", "export"]).await.failed();
    assert!(
        export.contains("is missing the payload or the properties of 1 message")
            && !export.contains("payloadGone"),
        "{export}"
    );
    app.poison.clear().await;

    // This creates the container in the wrong account, so the blob then appears to be deleted.
    app.run(&["check"]).await.ok();
    assert_has(handler.deliver("copy", 1, &copy).await.1, "kind=blob_gone");
    let app = app.with("AzureWebJobsStorage", &emulator().connection);
    for dry_run_flag in [&["--dry-run"][..], &[]] {
        let response = app
            .poison(&[&["discard", "--kind", "blob_gone"], dry_run_flag].concat())
            .await;
        assert_eq!(
            response,
            json!({"discarded": 0, "skipped": 1, "complete": true})
        );
    }
    assert!(payload(&app.parked().await[0]) == large);
}

#[tokio::test]
async fn an_envelope_cannot_read_or_delete_another_functions_blob() {
    let api = rejecting_api().await;
    let large = noise(1, 49_152);
    let other_app = App::new(json!({})).calling(&api);
    let app = App::new(json!({})).calling(&api);
    Handler::start(&other_app)
        .await
        .deliver("m", 1, &large)
        .await;
    let blob = &other_app.poison.peek_json().await[0]["payloadBlob"];

    let mut wrapper: Value = serde_json::from_str(&envelope_with_blob("wrapper", blob)).unwrap();
    wrapper["$requeue"]["parked"] = json!({"reason": "unreadable"});
    let handler = Handler::start(&app).await;
    for forged in [envelope_with_blob("plain", blob), wrapper.to_string()] {
        assert_has(
            handler.deliver("q", 1, forged).await.1,
            "kind=foreign_blob reason=unreadable",
        );
    }
    assert!(
        app.parked()
            .await
            .iter()
            .all(|it| it["payloadBlob"] == *blob && it["payloadBase64"].is_null())
    );
    assert_eq!(
        app.poison(&["replay", "--all"]).await,
        json!({"replayed": 0, "skipped": 2, "complete": true})
    );
    assert!(
        !app.run(&["poison", "export", "--format", "csv"])
            .await
            .failed()
            .contains(",true")
    );
    assert_eq!(
        app.poison(&["discard", "--all", "--export", "kept.jsonl"])
            .await["skipped"],
        2
    );
    assert_eq!(
        app.poison(&["discard", "--id", "wrapper"]).await["discarded"],
        1
    );
    assert_eq!(
        (
            api.count(),
            app.queue.count().await,
            other_app.queue.blobs().await
        ),
        (1, 0, 1)
    );

    // A message that was moved here from a queue with another name looks the same.
    assert_eq!(
        app.poison(&[
            "replay",
            "--id",
            "plain",
            "--former-queue",
            &other_app.queue.name
        ])
        .await["replayed"],
        1
    );
    let _host = Host::start(&app).await;
    assert!(api.wait_for(2).await[1].body == large);
}

#[tokio::test]
async fn apps_that_share_a_poison_queue_skip_each_others_messages() {
    for mut store in poison_stores() {
        let api = rejecting_api().await;
        let production = App::new(json!({})).calling(&api);
        store["queue"] = production.poison.name.as_str().into();
        let staging = App::new(json!({"poison": store})).calling(&api);
        Handler::start(&production)
            .await
            .deliver("real", 1, "order")
            .await;
        staging.set("extensions.queues.messageEncoding", "none");
        production.poison.put("poisoned by the host").await;
        Handler::start(&staging)
            .await
            .deliver("test", 1, "test")
            .await;

        staging.poison(&["sweep"]).await;
        let ran = staging.run(&["poison", "replay", "--all"]).await;
        assert_eq!(ran.out, "Replayed 1 message.\n");
        assert_has(
            ran.err,
            &format!(
                "skipped 2 messages parked from another queue, {}; if this",
                production.queue.name
            ),
        );
        let skipped =
            json!({"discarded": 0, "complete": true, "otherQueues": {&production.queue.name: 2}});
        assert_eq!(
            (
                staging.poison(&["discard", "--all"]).await,
                staging.queue.count().await
            ),
            (skipped, 1)
        );

        let left = production.parked().await;
        let mut payloads: Vec<Vec<u8>> = left.iter().map(payload).collect();
        payloads.sort();
        assert_eq!(payloads, ["order", "poisoned by the host"].map(Vec::from));
        assert!(left.iter().all(|it| it["expiresAt"].is_null()));
    }
}

#[tokio::test]
async fn former_queue_replays_the_parked_messages_of_a_renamed_queue() {
    for store in poison_stores() {
        let api = rejecting_api().await;
        let app = App::new(json!({"poison": store})).calling(&api);
        Handler::start(&app)
            .await
            .deliver("m", 1, noise(1, 49_152))
            .await;
        app.poison.put("poisoned by the host").await;
        let replay = [
            "poison",
            "replay",
            "--all",
            "--former-queue",
            &app.queue.name,
        ];
        assert_has(
            app.run(&replay).await.failed(),
            "names the queue that ProcessQueue still reads",
        );

        let renamed = Queue::new(&format!("{}-v2", app.queue.name));
        app.trigger("ProcessQueue", "queueName", renamed.name.as_str());
        assert_eq!(app.poison(&["replay", "--all"]).await["replayed"], 0);
        assert_eq!(
            app.poison(&replay[1..]).await,
            json!({"replayed": 2, "complete": true})
        );
        assert_eq!(
            (
                renamed.count().await,
                renamed.blobs().await,
                app.queue.blobs().await
            ),
            (2, 1, 0)
        );
    }
}

#[tokio::test]
async fn a_sweep_that_times_out_alerts_and_the_next_sweep_makes_progress() {
    let proxy = Proxy::new().await;
    let app = App::new(json!({"timeout": "1s"})).through(&proxy);
    // A sweep may use half of functionTimeout, which is enough for at most 4 of the 5 batches of
    // parked messages.
    app.set("functionTimeout", "00:00:08");
    proxy.set_rule(|call| {
        if call.contains("numofmessages") {
            Verdict::Slow(Duration::from_millis(900))
        } else {
            Verdict::Pass
        }
    });
    for n in 0..160 {
        app.poison
            .put_without_expiry(parked(&format!("p{n}"), "exhausted", "http_503", "x"))
            .await;
    }
    let expiring_id = app.poison.put("expiring").await;

    let mut handler = Handler::start(&app).await;
    assert_eq!(handler.post("/PoisonSweep", "{}").await.0, 500);
    handler
        .process
        .wait_for(
            r#"requeue: sweep failed function=ProcessQueue messages=0 error="the sweep ran out of time"#,
        )
        .await;
    until("a sweep has reached the host's message", async || {
        handler.post("/PoisonSweep", "{}").await;
        handler.process.err().contains("messages=1 ")
    })
    .await;

    // The host's own poison queue is swept first, however long the configured poison queue is.
    let renamed = format!("z{}", app.queue.name);
    app.trigger("ProcessQueue", "queueName", renamed.as_str());
    app.set(
        "requeue.functions.ProcessQueue.poison.queue",
        app.poison.name.as_str(),
    );
    let host_poison_queue = Queue::new(&format!("{renamed}-poison"));
    host_poison_queue.put("expiring").await;
    assert_eq!(
        (
            Handler::start(&app)
                .await
                .post("/PoisonSweep", "{}")
                .await
                .0,
            host_poison_queue.count().await
        ),
        (500, 0)
    );

    proxy.always(Verdict::Pass);
    let list_args = [
        "list",
        "--id",
        &expiring_id,
        "--former-queue",
        &app.queue.name,
    ];
    until(
        "the swept message is listed and does not expire",
        async || {
            let listing = app.poison(&list_args).await;
            listing["messages"]
                .as_array()
                .unwrap()
                .iter()
                .any(|it| it["expiresAt"].is_null())
        },
    )
    .await;
}
