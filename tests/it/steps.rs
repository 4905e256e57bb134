//! Rust steps, in a program of their own and in the test harness.

use std::time::{Duration, SystemTime};

use axum::http::StatusCode;
use requeue::testing::{End, Harness};
use requeue::{Failure, Job, Outcome, Reason};
use serde_json::json;

use crate::common::{Api, App, Handler, Host, KEY, assert_has, client, example};

#[tokio::test]
async fn a_panic_and_a_hang_disturb_no_other_message() {
    let app = App::new(json!({"timeout": "3s", "retry": {"maxAttempts": 2}}))
        .running(example("test-steps"));
    let results = app.results();
    for text in ["hang", "panic", "json", "huge checkpoint"]
        .into_iter()
        .chain(["healthy"; 10])
    {
        app.queue.put(text).await;
    }
    let _host = Host::start(&app).await;
    app.drained().await;

    let results = results.peek_json().await;
    assert_eq!(
        results
            .iter()
            .filter(|result| result["status"] == "done" && result["attempts"] == 1)
            .count(),
        10
    );
    let mut parked: Vec<String> = app
        .parked()
        .await
        .iter()
        .map(|it| format!("{} {} {}", it["kind"], it["reason"], it["attempts"]))
        .collect();
    parked.sort();
    let expected = [
        r#""checkpoint_too_large" "permanent" 1"#,
        r#""invalid_json" "permanent" 1"#,
        r#""panic" "exhausted" 2"#,
        r#""timeout" "exhausted" 2"#,
    ];
    assert_eq!(parked, expected);
    assert_eq!(results.last().unwrap()["error"]["kind"], "timeout");
}

#[tokio::test]
async fn a_checkpoint_survives_a_snooze_and_a_retry() {
    let app = App::new(json!({"retry": {"maxAttempts": 2}})).running(example("test-steps"));
    let (results, id) = (app.results(), app.queue.put("slices").await);
    let host = Host::start(&app).await;
    app.drained().await;
    assert_eq!(
        results.peek_json().await,
        [json!({"id": id, "status": "done", "attempts": 2, "output": "7, outer: inner, true"})]
    );
    host.wait_for(&format!(
        "snoozed function=ProcessQueue id={id} attempt=1 delay=1s"
    ))
    .await;
}

#[tokio::test]
async fn the_users_router_serves_the_other_functions() {
    let app = App::new(json!({}));
    app.write(
        "Tick/function.json",
        r#"{"bindings": [{"name": "timer", "type": "timerTrigger"}]}"#,
    );
    app.add_route("Hello", "hello", "anonymous");
    assert_eq!(Handler::start(&app).await.post("/Tick", "{}").await.0, 404);

    let app = app.running(example("test-steps"));
    let handler = Handler::start(&app).await;
    assert_eq!(
        handler.post("/Tick", "{}").await,
        (200, json!({"Logs": ["tock"]}))
    );
    assert_eq!(
        client()
            .get(handler.url("/api/hello"))
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap(),
        "hello"
    );
    let counts = format!(
        "{}/api/poison/functions?code={KEY}",
        handler.gateway(&app).await
    );
    assert_eq!(client().get(counts).send().await.unwrap().status(), 200);
    assert_eq!(handler.deliver("m", 1, "healthy").await.0, 200);
}

#[tokio::test]
async fn the_examples_run() {
    let api = Api::new(|_| (StatusCode::PAYMENT_REQUIRED, "the card has expired")).await;
    let app = App::new(json!({}))
        .running(example("charge"))
        .with("PAYMENTS_URL", &api.url);
    assert_has(
        Handler::start(&app)
            .await
            .deliver("m", 1, r#"{"number": 17, "cents": 1999}"#)
            .await
            .1,
        "kind=declined reason=permanent",
    );
    assert_eq!(api.calls()[0].text(), "order=17&cents=1999");

    let handler = Handler::start(&app.running(example("other_functions"))).await;
    handler.deliver("m", 1, "x").await;
    assert_eq!(
        client()
            .get(handler.url("/api/health"))
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap(),
        "1 messages so far\n"
    );
}

#[tokio::test]
async fn the_harness_reports_everything_that_happened() {
    let step = async |job: Job| match (job.text()?, job.attempt()) {
        ("quota", 1) => Err(Failure::retry("quota", "")
            .not_before(SystemTime::now() + Duration::from_secs(30 * 86_400))),
        ("sleepy", _) => Ok(Outcome::snooze(Duration::from_secs(86_400))),
        (_, 1..=5) => Err(Failure::retry("down", "")),
        _ => Ok(Outcome::done_with(job.id())),
    };
    let mut function = Harness::with_options(
        step,
        r#"{"retry": {"schedule": ["5m", "30m", "2h", "4h", "16h"], "jitter": 0}}"#,
    )
    .unwrap();
    let life = function.deliver("order").await.unwrap();
    assert_eq!(
        (life.end(), life.attempts(), life.output()),
        (End::Done, 6, Some(life.id().as_bytes()))
    );
    assert_eq!(
        life.delays()
            .iter()
            .map(Duration::as_secs)
            .collect::<Vec<_>>(),
        [300, 1800, 7200, 14_400, 57_600]
    );
    assert_eq!(
        (life.failures(), life.elapsed().as_secs() / 60),
        (&["down"; 5].map(String::from)[..], 1355)
    );
    for (text, kind) in [("quota", "quota"), ("sleepy", "snoozed")] {
        let life = function.deliver(text).await.unwrap();
        assert_eq!(
            (life.end(), life.attempts(), life.failures()),
            (End::Parked(Reason::Deadline), 1, &[kind.to_owned()][..])
        );
    }
    assert_has(
        Harness::with_options(step, "{retry: {max: 1}}")
            .unwrap_err()
            .to_string(),
        "unknown key",
    );
}

#[tokio::test(start_paused = true)]
async fn a_probe_that_panics_or_times_out_leaves_the_breaker_free() {
    let step = async |job: Job| {
        match job.failures().len() {
            0 => return Err(Failure::retry("down", "")),
            1 => std::panic::resume_unwind(Box::new("a bug")),
            2 => std::future::pending().await,
            _ => {}
        }
        Ok(())
    };
    let life = Harness::with_options(step, "{breaker: {failures: 1}, retry: {maxDelay: '1s'}}")
        .unwrap()
        .deliver("x")
        .await
        .unwrap();
    assert_eq!(
        (life.end(), life.failures()),
        (
            End::Done,
            &["down", "panic", "timeout"].map(String::from)[..]
        )
    );
    assert!(life.delays().len() > 3, "it was never returned");
    assert_eq!(life.attempts(), 2, "a failed probe used an attempt");
}

#[tokio::test(start_paused = true)]
async fn a_throttled_step_uses_attempts_only_without_adaptive_rate() {
    let step = async |job: Job| match job.failures().len() {
        0..3 => Err(Failure::throttled("quota", "")),
        _ => Ok(()),
    };
    for (adaptive_rate, attempts) in [(true, 1), (false, 4)] {
        let options = format!("{{stateTable: 'requeue', adaptiveRate: {adaptive_rate}}}");
        let mut harness = Harness::with_options(step, &options).unwrap();
        let life = harness.deliver("x").await.unwrap();
        assert_eq!((life.end(), life.attempts()), (End::Done, attempts));
    }
}

#[tokio::test]
async fn the_key_in_a_failed_requests_url_is_never_stored() {
    let app = App::new(json!({"retry": {"maxAttempts": 1}})).running(example("test-steps"));
    let (results, handler) = (app.results(), Handler::start(&app).await);
    for text in ["question mark", "context", "own kind", "debug"] {
        handler.deliver("m", 1, text).await;
    }
    for stored in [
        app.run(&["poison", "export"]).await.ok(),
        json!(results.peek_json().await).to_string(),
    ] {
        assert_eq!(
            stored
                .matches("http://127.0.0.1:9/api/charge?code=<secret>")
                .count(),
            4,
            "{stored}"
        );
        assert!(!stored.contains("hunter2"));
    }
}
