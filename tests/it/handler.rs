//! Tests the custom handler's startup, bad requests, Storage calls and logs.

use std::time::{Duration, Instant};

use axum::http::StatusCode;
use serde_json::json;

use crate::common::{Api, App, Handler, Host, Proxy, Verdict, assert_has, example, noise};

/// Starts an API that accepts the payload `good`, and returns 503 for any other.
async fn selective_api() -> Api {
    Api::new(|call| {
        if call.body == "good" {
            StatusCode::OK
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        }
    })
    .await
}

#[tokio::test]
async fn a_bad_request_returns_its_cause_and_the_handler_keeps_running() {
    let api = Api::healthy().await;
    let app = App::new(json!({})).calling(&api);
    let handler = Handler::start(&app).await;
    let with =
        |message, metadata| json!({"Data": {"message": message}, "Metadata": metadata}).to_string();
    for (path, body, status, cause) in [
        ("/ProcessQueue", "{".to_owned(), 400, "is not JSON"),
        (
            "/ProcessQueue",
            "[".repeat(100_000),
            400,
            "not an invocation",
        ),
        (
            "/ProcessQueue",
            r#"{"Data": "hunter2"}"#.to_owned(),
            400,
            "Data and Metadata",
        ),
        (
            "/ProcessQueue",
            r#"{"Data": {}}"#.to_owned(),
            400,
            "Data has no `message`",
        ),
        (
            "/ProcessQueue",
            with("hunter2", json!({})),
            400,
            "is not base64",
        ),
        (
            "/ProcessQueue",
            with("", json!({"Id": "a", "DequeueCount": "-1"})),
            400,
            "DequeueCount",
        ),
        (
            "/ProcessQueue",
            with("", json!({"DequeueCount": "1"})),
            400,
            "Metadata.Id",
        ),
        (
            "/ProcessQueue",
            " ".repeat((4 << 20) + 1),
            413,
            "4194304 bytes",
        ),
        ("/Nobody", "{}".to_owned(), 404, "no function"),
        (
            "/PoisonReplay",
            r#"{"Data": {"req": 1}}"#.to_owned(),
            400,
            "no valid HTTP request",
        ),
    ] {
        let (actual_status, response) = handler.post(path, body).await;
        assert_has(response["error"].as_str().unwrap(), cause);
        assert_eq!(actual_status, status);
    }
    assert_eq!(handler.deliver("m", 1, "x").await.0, 200);
    assert_eq!(api.count(), 1);
    assert!(!handler.process.err().contains("hunter2"));
}

#[tokio::test]
async fn a_success_makes_no_storage_call_and_a_retry_makes_one() {
    let api = selective_api().await;
    let proxy = Proxy::new().await;
    let app = App::new(json!({})).calling(&api).through(&proxy);
    let handler = Handler::start(&app).await;
    assert_eq!(
        handler.deliver("m1", 1, "good").await,
        (
            200,
            "done function=ProcessQueue id=m1 attempt=1 invocation=inv-1".into()
        )
    );
    assert_eq!(proxy.take_calls(), [""; 0]);

    handler.deliver("creates the queue", 1, "bad").await;
    assert_eq!(proxy.take_calls().len(), 3);
    let line =
        "retry function=ProcessQueue id=m2 attempt=3 kind=http_503 delay=4s invocation=inv-3";
    assert_eq!(handler.deliver("m2", 3, "bad").await, (200, line.into()));
    assert_eq!(
        proxy.take_calls(),
        [format!(
            "POST /devstoreaccount1/{}/messages?visibilitytimeout=4&messagettl=-1",
            app.queue.name
        )]
    );
}

#[tokio::test]
async fn without_storage_a_success_returns_200_and_a_retry_returns_500() {
    let api = selective_api().await;
    let proxy = Proxy::new().await;
    let app = App::new(json!({})).calling(&api).through(&proxy);
    let mut handler = Handler::start(&app).await;
    for verdict in [Verdict::Reject(503), Verdict::Hang] {
        proxy.always(verdict);
        let start = Instant::now();
        let responses = tokio::join!(
            handler.deliver("a", 1, "good"),
            handler.deliver("b", 1, "bad"),
            handler.deliver("c", 1, noise(1, 49_152))
        );
        assert_eq!(responses.0.0, 200);
        assert_eq!(responses.1.0, 500);
        assert_eq!(responses.2.0, 500);
        assert!(start.elapsed() < Duration::from_secs(15));
    }
    handler
        .process
        .wait_for("requeue: failed function=ProcessQueue id=b attempt=1 kind=http_503 error=")
        .await;
}

#[tokio::test]
async fn a_failed_result_or_blob_read_is_a_500_and_a_failed_blob_mark_is_not() {
    let api = Api::failing_once().await;
    let proxy = Proxy::new().await;
    let app = App::new(json!({})).calling(&api).through(&proxy);
    let results = app.results();
    let handler = Handler::start(&app).await;
    handler.deliver("m", 1, noise(1, 49_152)).await;
    crate::common::until("the copy is visible", async || {
        app.queue.peek().await.len() == 1
    })
    .await;
    let copy = app.queue.peek_json().await[0].to_string();

    for (failing, status) in [("GET ", 500), ("POST ", 500), ("comp=metadata", 200)] {
        proxy.set_rule(move |call| {
            if call.contains(failing) {
                Verdict::Reject(403)
            } else {
                Verdict::Pass
            }
        });
        assert_eq!(
            handler.deliver("copy", 1, &copy).await.0,
            status,
            "{failing}"
        );
        assert_eq!(app.queue.blobs().await, 1, "{failing}");
    }
    proxy.always(Verdict::Pass);
    assert_eq!(handler.deliver("copy", 1, &copy).await.0, 200);
    assert_eq!(app.queue.blobs().await, 0);
    app.queue.clear().await;
    for days in [9, 1] {
        app.queue.backdate_marks(days).await;
        app.poison(&["sweep"]).await;
    }
    assert_has(
        handler.deliver("copy", 1, &copy).await.1,
        "kind=blob_gone reason=unreadable",
    );
    assert_eq!(
        results.peek_json().await,
        vec![json!({"id": "m", "status": "done", "attempts": 2, "output": ""}); 2]
    );
}

#[tokio::test]
async fn the_log_has_one_line_for_an_outcome_and_no_payload_or_secret() {
    let app = App::new(json!({}))
        .running(example("test-steps"))
        .with("RUST_LOG", "trace")
        .with("RUST_BACKTRACE", "1");
    let mut handler = Handler::start(&app).await;
    handler.deliver("m1", 1, "panic hunter2").await;
    handler.deliver("m2", 1, "blocking panic hunter2").await;
    let (_, line) = handler.deliver("a\r\nb", 1, "forged").await;
    assert_eq!(
        line,
        concat!(
            r#"parked function=ProcessQueue id="a\r\nb" attempt=1 "#,
            r#"kind="w\u{61}rn\ndone id=forged" reason=permanent invocation=inv-3"#
        )
    );
    assert_eq!(handler.process.err(), format!("requeue: {line}\n"));
    handler.process.wait_for("panicked at").await;
    for secret in [
        "hunter2",
        "SharedKey",
        "MessageText",
        &azure_storage::EMULATOR_ACCOUNT_KEY[..20],
    ] {
        assert!(!handler.process.out().contains(secret), "{secret}");
    }
}

#[tokio::test]
async fn a_function_that_cannot_run_fails_only_the_handler_and_work() {
    let no_step = App::new(json!({"http": null}));
    let no_function = App::new(json!({})).running(example("test-steps"));
    std::fs::rename(no_function.path("ProcessQueue"), no_function.path("Orders")).unwrap();
    no_function.set("requeue.functions", json!({}));
    let long_queue_name = App::new(json!({}));
    long_queue_name.trigger("ProcessQueue", "queueName", "q".repeat(57));
    for (app, fix) in [
        (no_step, "set requeue.functions.ProcessQueue.http.url"),
        (no_function, "use one of: Orders"),
        (long_queue_name, "poison.queue in host.json"),
    ] {
        assert_has(app.run(&["work"]).await.failed(), fix);
        app.run(&["plan"]).await.ok();
        app.run(&["send", "x"]).await.ok();
        assert_has(
            app.with("FUNCTIONS_CUSTOMHANDLER_PORT", "0")
                .run(&[])
                .await
                .failed(),
            fix,
        );
    }
}

#[tokio::test]
async fn a_disabled_function_needs_no_step_and_a_short_deadline_logs_a_warning() {
    let app = App::new(json!({"retry": {"giveUpAfter": "10s"}}))
        .with("AzureWebJobs.Old.Disabled", "true");
    app.add_function("Old");
    app.set("requeue.functions.Old.http", json!(null));
    let mut handler = Handler::start(&app).await;
    handler
        .process
        .wait_for(
            "warning: ProcessQueue: giveUpAfter (10s) can park a message after attempt 4 of 20",
        )
        .await;
    assert_eq!(handler.post("/Old", "{}").await.0, 404);
}

#[tokio::test]
async fn the_host_logs_each_outcome_once() {
    let api = selective_api().await;
    let app = App::new(json!({"retry": {"maxAttempts": 2}}))
        .calling(&api)
        .with("RUST_LOG", "trace");
    let good = app.queue.put("good").await;
    let bad = app.queue.put("bad").await;
    let mut host = Host::start(&app).await;
    app.drained().await;
    // End the process, so that all of its output can be read.
    host.handler.process.kill().await;
    host.handler.process.drain().await;
    let first_words = |id: &str| -> Vec<String> {
        let log = host.log();
        log.lines()
            // The HTTP client's own lines also have the id, because they are in the step's span.
            .filter(|line| line.contains(&format!(" id={id} ")) && !line.contains(" step{"))
            .map(|line| line.split(" function=").next().unwrap().to_owned())
            .collect()
    };
    assert_eq!(
        (first_words(&good), first_words(&bad)),
        (
            vec!["done".into()],
            vec!["retry".into(), "requeue: parked".into()]
        )
    );
}
