//! The same cases for a step in Rust and for one with each library, through the real binary.

use futures::future::join_all;
use serde_json::{Value, json};

use super::{Language, outcome, ready};
use crate::common::{
    App, BusMessage, Handler, Host, assert_has, assert_lacks, core, invocation, noise, payload,
    unbase64, until,
};

const KIND: &str = "拒否 50%\r\nZoë";
const MESSAGE: &str = "карта отклонена 💳\nsecond line";

#[tokio::test]
async fn rust() {
    conforms(Language::Rust).await;
}

#[tokio::test]
async fn python() {
    conforms(Language::Python).await;
}

#[tokio::test]
async fn async_python() {
    conforms(Language::AsyncPython).await;
}

#[tokio::test]
async fn typescript() {
    conforms(Language::TypeScript).await;
}

async fn conforms(language: Language) {
    let options = json!({"timeout": "150s", "retry": {"maxAttempts": 2}});
    let app = language.app(options).with("Bus", "Endpoint=sb://localhost");
    let result = json!({"name": "$return", "type": "blob", "direction": "out", "path": "a/b"});
    app.add_service_bus("Orders", "retryVia", json!({"queueName": "orders"}));
    for function in ["ProcessQueue", "Orders"] {
        app.add_binding(function, result.clone());
    }
    let handler = ready(&app).await;
    payloads_and_results_are_unchanged(&handler).await;
    failures_keep_their_text(&app, &handler, language).await;
    delays_are_obeyed(&app, &handler).await;
    many_messages_run_at_once(&handler).await;
    properties_arrive(&handler).await;
    drop(handler);
    a_later_run_has_its_history(&app).await;
    a_step_times_out(language).await;
    throttling_uses_no_attempt(language).await;
}

async fn result_of(handler: &Handler, id: &str, payload: &[u8]) -> Option<Vec<u8>> {
    let (status, response) = handler
        .post("/ProcessQueue", invocation(id, 1, payload))
        .await;
    assert_eq!(status, 200);
    assert_has(response["Logs"][0].as_str().unwrap(), "done ");
    response["ReturnValue"].as_str().map(unbase64)
}

async fn result_of_bus(handler: &Handler, message: &BusMessage) -> Vec<u8> {
    let (_, response) = handler
        .post("/Orders", message.invocation(true).to_string())
        .await;
    unbase64(response["ReturnValue"].as_str().unwrap())
}

async fn payloads_and_results_are_unchanged(handler: &Handler) {
    let _core = core().await;
    let every_byte: Vec<u8> = (0..=255).collect();
    let text = "text \u{FEFF}Zoë 💳\r\n".as_bytes();
    for payload in [&b""[..], &every_byte, text] {
        let result = result_of(handler, "m", payload).await;
        assert!(result.as_deref() == Some(payload), "{}", payload.len());
    }
    // It is too large for a queue.
    let large = BusMessage::new(noise(1, 10 << 20), json!({}));
    assert!(result_of_bus(handler, &large).await == large.body);
    let nothing = "\u{FEFF}{\"do\": \"nothing\"}";
    assert_eq!(result_of(handler, "m", nothing.as_bytes()).await, None);

    let id = "Zoë/17 %41+";
    let job = result_of(handler, id, br#"{"do": "describe"}"#).await;
    let expected = json!({
        "id": id, "function": "ProcessQueue", "attempt": 1, "isLastAttempt": false, "failures": [],
        "checkpoint": null, "traceparent": null, "minutesLeft": 2,
        "system": [null, null, null, null, null], "own": {},
    });
    assert_eq!(
        serde_json::from_slice::<Value>(&job.unwrap()).unwrap(),
        expected
    );
}

async fn failures_keep_their_text(app: &App, handler: &Handler, language: Language) {
    let park = json!({"do": "park", "kind": KIND, "message": MESSAGE}).to_string();
    let huge = format!(
        r#"{{"do": "snooze", "checkpoint": "{}"}}"#,
        "x".repeat(8191)
    );
    let cases: [(&[u8], &str); 7] = [
        (park.as_bytes(), KIND),
        (br#"{"do": "park"}"#, "error"),
        (b"text \xFF", "invalid_text"),
        (br#"{"do": "#, "invalid_json"),
        (br#"{"do": "describe", "seconds": NaN}"#, "invalid_json"),
        (b"{\"do\": \"\xFF\"}", "invalid_json"),
        (huge.as_bytes(), "checkpoint_too_large"),
    ];
    for (payload, _) in cases {
        assert_has(handler.deliver("m", 1, payload).await.1, "reason=permanent");
    }
    let parked = app.parked().await;
    for (sent, kind) in cases {
        let message = parked.iter().find(|it| payload(it) == sent).unwrap();
        assert_eq!(message["history"][0]["kind"], kind);
        assert!(kind != KIND || message["history"][0]["message"] == MESSAGE);
    }

    let line = outcome(handler, &json!({"do": "throw", "message": MESSAGE})).await;
    let is_rust = language == Language::Rust;
    assert_has(&line, "retry ");
    assert_has(
        line,
        if is_rust {
            "kind=error"
        } else {
            "kind=CardDeclined"
        },
    );
    until("the retry is due", async || {
        !app.queue.peek().await.is_empty()
    })
    .await;
    let copy = &app.queue.peek_json().await[0];
    assert_eq!(copy["$requeue"]["history"][0]["message"], MESSAGE);
    app.queue.clear().await;
}

async fn delays_are_obeyed(app: &App, handler: &Handler) {
    let line = outcome(
        handler,
        r#"{"do": "retry", "kind": "busy", "seconds": 600}"#,
    )
    .await;
    assert_has(
        line,
        "retry function=ProcessQueue id=m attempt=1 kind=busy delay=10m ",
    );
    let line = outcome(
        handler,
        r#"{"do": "snooze", "checkpoint": 0, "seconds": 90}"#,
    )
    .await;
    assert_has(
        line,
        "snoozed function=ProcessQueue id=m attempt=1 delay=1m30s ",
    );
    app.queue.clear().await;
}

async fn throttling_uses_no_attempt(language: Language) {
    let app = language.app(json!({"stateTable": "requeue", "adaptiveRate": true}));
    let throttle = r#"{"do": "throttle", "kind": "quota", "seconds": 600}"#;
    assert_has(
        outcome(&ready(&app).await, throttle).await,
        "returned function=ProcessQueue id=m attempt=1 kind=quota delay=10m ",
    );
}

/// Each of them waits for the other eleven.
async fn many_messages_run_at_once(handler: &Handler) {
    let results = join_all((0..12).map(|_| result_of(handler, "m", br#"{"do": "meet"}"#))).await;
    assert_eq!(results.into_iter().flatten().count(), 12);
}

async fn properties_arrive(handler: &Handler) {
    // As JSON in base64, this alone is 256,000 bytes.
    let controls = "\u{1}".repeat(32_000);
    let properties = json!({
        "messageId": "17", "correlationId": "Zoë", "subject": "refund", "sessionId": "s",
        "contentType": "application/json",
        "applicationProperties": {
            "controls": controls, "n": i64::MAX, "é": 0.123_456_789_012_345_6, "yes": true,
            "none": null, "digits": "\\\"9007199254740993",
        },
    });
    let message = BusMessage::new(r#"{"do": "describe"}"#, properties);
    let job = result_of_bus(handler, &message).await;
    let job: Value = serde_json::from_slice(&job).unwrap();
    assert_eq!(
        job["system"],
        json!(["17", "Zoë", "refund", "application/json", "s"])
    );
    let own = json!({
        "controls": controls, "n": "9223372036854775807", "é": "0.1234567890123456", "yes": "true",
        "none": "null", "digits": "\\\"9007199254740993",
    });
    assert!(job["own"] == own && job["function"] == "ProcessQueue");
}

async fn a_later_run_has_its_history(app: &App) {
    let checkpoint = json!({"next": ["Zoë", 17], "pad": "x".repeat(8000)});
    let started = jiff::Timestamp::now().as_millisecond();
    let snooze = format!(r#"{{"do": "snooze", "checkpoint": {checkpoint}}}"#);
    let snoozed = app.queue.put(snooze).await;
    let retry = json!({"do": "retry", "kind": KIND, "message": MESSAGE});
    let retried = app.queue.put(retry.to_string()).await;
    let host = Host::start(app).await;
    app.drained().await;

    let outputs = host.outputs();
    let job = |id: &str| {
        let mut jobs = outputs
            .iter()
            .map(|(_, it)| serde_json::from_slice::<Value>(it).unwrap());
        jobs.find(|job| job["id"] == id).unwrap()
    };
    let (snoozed, retried) = (job(&snoozed), job(&retried));
    assert!(snoozed["attempt"] == 1 && snoozed["checkpoint"] == checkpoint);
    assert!(retried["attempt"] == 2 && retried["isLastAttempt"] == true);
    let failure = retried["failures"].as_array().unwrap().last().unwrap();
    let at = failure[3].as_i64().unwrap();
    assert_eq!(*failure, json!([1, KIND, MESSAGE, at]));
    assert!((started..jiff::Timestamp::now().as_millisecond()).contains(&at));
}

async fn a_step_times_out(language: Language) {
    let app = language.app(json!({"timeout": "2s"}));
    let handler = ready(&app).await;
    let line = outcome(&handler, r#"{"do": "hang"}"#).await;
    assert_has(
        line,
        "retry function=ProcessQueue id=m attempt=1 kind=timeout ",
    );
    if language != Language::Rust {
        let is_told = async || handler.process.out().contains("step: told of the timeout");
        until("the step is told", is_told).await;
    }
    assert_has(outcome(&handler, "next").await, "done ");
    assert_lacks(handler.process.err(), "requeue: step failed");
}
