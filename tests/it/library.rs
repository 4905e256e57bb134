//! `check_response`, shared state, the step's span, and `App::serve`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use requeue::testing::{End, Harness, Life};
use requeue::{Failure, Job, Reason, check_response, with_state};
use serde_json::json;

use crate::common::{Api, App, Handler, assert_has, client, example, until};

/// A response with at most one header.
type Response = (u16, Option<(&'static str, &'static str)>);

fn parts((status, header): Response) -> (StatusCode, HeaderMap) {
    let header = header.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
    (status.try_into().unwrap(), header.into_iter().collect())
}

/// Runs a step that gets these responses, one for each attempt.
async fn life(responses: &[Response]) -> Life {
    let step = async |responses: Vec<Response>, job: Job| {
        let (status, headers) = parts(responses[job.attempt() as usize - 1]);
        check_response(&job, status, &headers)
    };
    let step = with_state(responses.to_vec(), step);
    let mut harness = Harness::with_options(step, "{retry: {jitter: 0}}").unwrap();
    harness.deliver("x").await.unwrap()
}

#[tokio::test]
async fn check_response_gives_the_kind_and_the_delay() {
    let life = life(&[
        (503, None),
        (429, Some(("retry-after", "120"))),
        (403, Some(("x-ratelimit-remaining", "0"))),
        (204, None),
    ])
    .await;
    assert_eq!(life.end(), End::Done);
    assert_eq!(life.failures(), ["http_503", "http_429", "http_403"]);
    assert_eq!(life.delays(), [5, 120, 20].map(Duration::from_secs));
}

#[tokio::test]
async fn a_conflict_is_retried_only_if_an_earlier_attempt_may_be_running() {
    let parked = End::Parked(Reason::Permanent);
    assert_eq!(life(&[(409, None)]).await.end(), parked);
    assert_eq!(life(&[(503, None), (409, None)]).await.end(), parked);
    let responses = [(504, None), (409, None), (200, None)];
    assert_eq!(life(&responses).await.end(), End::Done);
}

#[tokio::test]
async fn a_rust_step_and_the_http_step_agree_on_every_status() {
    let api = Api::new(|call| {
        let status: u16 = call.id.parse().unwrap();
        parts((status, (status == 429).then_some(("retry-after", "90"))))
    })
    .await;
    let http = App::new(json!({})).calling(&api);
    let rust = App::new(json!({}))
        .running(example("charge"))
        .with("PAYMENTS_URL", &api.url);
    let handlers = [Handler::start(&http).await, Handler::start(&rust).await];
    let order = r#"{"number": 17, "cents": 1999}"#;
    for status in [
        200, 204, 302, 400, 401, 403, 404, 408, 409, 425, 429, 500, 503,
    ] {
        let id = status.to_string();
        assert_eq!(
            handlers[1].deliver(&id, 1, order).await,
            handlers[0].deliver(&id, 1, order).await
        );
    }
}

#[tokio::test]
async fn a_redirect_is_described_without_its_secrets() {
    for (location, expected) in [
        ("/login?code=hunter2", "/login?code=<secret>"),
        (
            "https://a.example/b?sig=x",
            "https://a.example/b?sig=<secret>",
        ),
    ] {
        let step = move |job: Job| async move {
            let (status, headers) = parts((302, Some(("location", location))));
            let failure = check_response(&job, status, &headers).unwrap_err();
            Ok(requeue::Outcome::done_with(
                failure.with_detail("moved").message(),
            ))
        };
        let life = Harness::with_options(step, "{}")
            .unwrap()
            .deliver("x")
            .await;
        let expected = format!("302 Found (Location: {expected}): moved");
        assert_eq!(life.unwrap().output(), Some(expected.as_bytes()));
    }
}

#[tokio::test]
async fn a_network_error_has_the_kind_that_the_http_step_gives_it() {
    let api = Api::slow(|_| std::future::pending::<()>()).await;
    let slow = client().get(&api.url).timeout(Duration::from_millis(50));
    let failure = Failure::network(slow.send().await.unwrap_err());
    assert_eq!((failure.kind(), failure.is_permanent()), ("timeout", false));

    let closed = client().get("http://127.0.0.1:9/?code=hunter2");
    let failure = Failure::network(closed.send().await.unwrap_err());
    assert_eq!(failure.kind(), "connect");
    assert_has(failure.message(), "code=<secret>");
}

#[tokio::test]
async fn state_is_shared_between_attempts_and_messages() {
    let step = async |runs: Arc<AtomicU32>, job: Job| {
        runs.fetch_add(1, Ordering::Relaxed);
        match job.attempt() {
            1 => Err(Failure::retry(job.function(), "")),
            _ => Ok(()),
        }
    };
    let runs = Arc::new(AtomicU32::new(0));
    let mut harness = Harness::with_options(with_state(Arc::clone(&runs), step), "{}").unwrap();
    harness.deliver("a").await.unwrap();
    let life = harness.deliver("b").await.unwrap();
    assert_eq!(life.failures(), ["ProcessQueue"]);
    assert_eq!(runs.load(Ordering::Relaxed), 4);
}

#[tokio::test]
async fn the_steps_own_log_lines_name_the_message() {
    // The second filter enables nothing of requeue's but its start-up line.
    for filter in ["", "test_steps=info,requeue::host=info"] {
        let app = App::new(json!({}))
            .running(example("test-steps"))
            .with("RUST_LOG", filter);
        let mut handler = Handler::start(&app).await;
        let (_, line) = handler.deliver("a b\nc", 2, "log").await;
        assert!(line.starts_with("done "), "{line}");
        let expected = r#"INFO step{function=ProcessQueue id="a b\nc" attempt=2}: from the step"#;
        handler.process.wait_for(expected).await;
    }
}

#[tokio::test]
async fn serve_leaves_the_arguments_and_the_panic_hook_to_the_program() {
    let app = App::new(json!({})).running(example("own_main"));
    let handler = Handler::start_with(&app, &["--max-bytes", "5"]).await;
    assert_has(handler.deliver("m", 1, "short").await.1, "done ");
    assert_has(handler.deliver("m", 1, "too long").await.1, "kind=too_long");
    // The step divides by the payload's length.
    assert_has(handler.deliver("m", 1, "").await.1, "kind=panic");
    until("the program's own hook has run", async || {
        handler.process.err().contains("crash report: ")
    })
    .await;
}

#[tokio::test]
async fn serve_returns_its_errors() {
    let app = App::new(json!({"zzz": 1})).running(example("own_main"));
    let error = app.run(&[]).await.failed();
    assert_has(
        error,
        "cannot serve: FUNCTIONS_CUSTOMHANDLER_PORT is not set",
    );

    let app = app.with("FUNCTIONS_CUSTOMHANDLER_PORT", "0");
    let error = app.run(&[]).await.failed();
    assert_has(&error, "cannot serve: ");
    assert_has(&error, "unknown key");
}

#[tokio::test]
async fn the_harness_keeps_order_and_drops_duplicates() {
    let step = async |job: Job| match (job.id(), job.attempt()) {
        ("declined", _) => Err(Failure::permanent("declined", "")),
        (_, 1) => Err(Failure::retry("down", "")),
        _ => Ok(()),
    };
    let options =
        "{stateTable: 'requeue', idFrom: '/id', keyFrom: '/key', duplicateDetection: '1d',
                    retry: {firstDelay: '0s'}, perKey: {ordered: true, sequenceFrom: '/n'}}";
    let mut harness = Harness::with_options(step, options).unwrap();
    let event = |id: &str, n: u8| format!(r#"{{"id": "{id}", "key": "a", "n": {n}}}"#);
    let life = harness.deliver(event("first", 2)).await.unwrap();
    assert_eq!((life.end(), life.attempts()), (End::Done, 2));
    assert!(life.elapsed() >= Duration::from_secs(15 * 60));
    let copy = harness.deliver(event("first", 2)).await.unwrap();
    assert_eq!((copy.end(), copy.attempts()), (End::Done, 1));
    let late = harness.deliver(event("late", 1)).await.unwrap();
    assert_eq!(late.end(), End::Parked(Reason::OutOfOrder));
    harness.deliver(event("declined", 3)).await.unwrap();
    let error = harness.deliver(event("next", 4)).await.unwrap_err();
    assert!(
        error.to_string().contains("set onPark to continue"),
        "{error}"
    );
}
