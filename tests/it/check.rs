//! Tests of `requeue check`.

use serde_json::json;

use crate::common::{Api, App, Proxy, Queue, Verdict, assert_has, base64, example};

#[tokio::test]
async fn the_offline_check_reports_every_error_in_one_run() {
    let proxy = Proxy::new().await;
    let app = App::new(json!({})).through(&proxy);
    assert_eq!(
        app.run(&["check", "--offline"]).await.ok(),
        "ok     the configuration\n"
    );

    app.set(
        "requeue.functions.ProcessQueue",
        json!({"timeout": "4m50s", "retyr": {}, "http": {"headers": {"A": "%TOKEN%"}}}),
    );
    app.set("extensions.queues.visibilityTimeout", "00:00:00");
    app.write(
        "ProcessQueue/function.json",
        r#"{"retry": {}, "bindings": [
            {"name": "m", "type": "queueTrigger", "queueName": "abc", "connection": "Gone"}
        ]}"#,
    );
    app.trigger("PoisonReplay", "authLevel", "Anonymous");
    std::fs::remove_dir_all(app.path("PoisonSweep")).unwrap();
    app.write(
        "local.settings.json",
        r#"{"IsEncrypted": true, "Values": {"TOKEN": "CfDJ8"}}"#,
    );
    let report = app.run(&["check", "--offline"]).await.failed();
    for expected in [
        "did you mean `retry`?",
        "set TOKEN in the environment",
        "Gone: there is no app setting",
        r#"add "dataType": "binary""#,
        "would multiply the attempts",
        "leave at least 25s between them",
        r#"set "visibilityTimeout": "00:00:30""#,
        r#"set "authLevel": "function""#,
        "has no enabled PoisonSweep",
        "it is encrypted",
        "found 10 faults",
    ] {
        assert_has(&report, expected);
    }
    assert_eq!(proxy.take_calls(), [""; 0]);
}

#[tokio::test]
async fn a_missing_step_is_an_error_unless_the_apps_crate_may_define_it() {
    let app = App::new(json!({"http": null}));
    assert_has(
        app.run(&["check", "--offline"]).await.failed(),
        "has no step",
    );
    app.write("Cargo.toml", "");
    assert_has(
        app.run(&["check", "--offline"]).await.ok(),
        "run `cargo run -- check` there",
    );
    app.add_function("Other");
    app.set("requeue.functions.Other.http", json!(null));
    assert_has(
        app.running(example("test-steps"))
            .run(&["check", "--offline"])
            .await
            .failed(),
        "Other/function.json: this queue function has no step",
    );
}

#[tokio::test]
async fn the_online_check_tests_each_permission_without_changing_messages() {
    let (api, proxy) = (Api::healthy().await, Proxy::new().await);
    let app = App::new(json!({"poison": {"table": "failures"}}))
        .calling(&api)
        .through(&proxy);
    app.results();
    app.queue.put("real").await;
    let report = app.run(&["check"]).await.ok();
    let passed = report.lines().filter(|line| line.starts_with("ok"));
    assert_eq!(passed.count(), 6);
    assert_eq!(
        (app.queue.peek().await, app.queue.count().await),
        (vec![(base64("real"), true)], 1)
    );
    assert_eq!((api.count(), app.queue.blobs().await), (0, 0));
    let calls = proxy.take_calls();
    let on_real_queues = calls
        .iter()
        .filter(|call| call.contains(&app.queue.name) && call.contains("/messages"));
    assert_eq!(on_real_queues.clone().count(), 3);
    assert!(on_real_queues.clone().all(|call| call.contains("peekonly")));
    let temporary_queue = calls
        .iter()
        .find_map(|call| {
            call.strip_prefix("DELETE /devstoreaccount1/")
                .filter(|name| !name.contains(['/', '(']))
        })
        .unwrap();
    assert!(!Queue::new(temporary_queue).exists().await && app.queue.exists().await);

    // Together, the Reader, Processor and Sender roles allow all of these requests except the first
    // and the last.
    for (method, part, action) in [
        ("PUT", "", "create queue"),
        ("GET", "/messages", "read queue"),
        ("GET", "comp=metadata", "read queue"),
        ("POST", "/messages", "write to queue"),
        ("DELETE", "/messages/", "delete a message from queue"),
        ("PUT", "/messages/", "update a message on queue"),
    ] {
        proxy.set_rule(move |call| {
            if call.starts_with(method) && call.contains(part) {
                Verdict::Reject(403)
            } else {
                Verdict::Pass
            }
        });
        assert_has(
            app.run(&["check"]).await.failed(),
            &format!("could not {action} "),
        );
    }
}
