//! Output bindings, under a test host that rewrites values as the real one does.

use axum::body::{Body, Bytes};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use futures::stream;
use requeue::testing::{End, Harness};
use requeue::{Job, Outcome, Reason};
use serde_json::{Value, json};

use crate::common::{Api, App, Handler, Host, assert_has, example, invocation, noise};

fn queue(name: &str) -> Value {
    json!({"name": name, "type": "queue", "direction": "out", "queueName": "next"})
}

fn blob(name: &str) -> Value {
    json!({"name": name, "type": "blob", "direction": "out", "path": "copies/{rand-guid}"})
}

fn of_type(binding_type: &str) -> Value {
    json!({"name": "archive", "type": binding_type, "direction": "out"})
}

/// An app whose step sets `$return` and `archive` to the payload.
fn copying(bindings: impl IntoIterator<Item = Value>) -> App {
    let app = App::new(json!({})).running(example("test-outputs"));
    for binding in bindings {
        app.add_binding("ProcessQueue", binding);
    }
    app
}

fn calling(api: &Api, binding: Value) -> App {
    let app = App::new(json!({})).calling(api);
    app.add_binding("ProcessQueue", binding);
    app
}

#[tokio::test]
async fn bytes_that_the_host_would_rewrite_arrive_unchanged() {
    let payloads: [&[u8]; 8] = [
        b"done",
        b"1234",
        b"[1, 2]",
        br#"{"at":   "2026-12-21T03:05:00.000+01:00"}"#,
        b"\xFF\xFE\0",
        "\u{FEFF}Zoë\r\n".as_bytes(),
        b"null",
        b"",
    ];
    // The step spells the name in lowercase, and the host needs function.json's spelling.
    let app = copying([queue("$return"), blob("Archive")]);
    let mut expected = Vec::new();
    for payload in payloads {
        app.queue.put(payload).await;
        expected.extend(["$return", "Archive"].map(|name| (name.to_owned(), payload.to_vec())));
    }
    let host = Host::start(&app).await;
    app.drained().await;

    let mut written = host.outputs();
    written.sort();
    expected.sort();
    assert_eq!(written, expected);
    assert_has(app.run(&["check", "--offline"]).await.ok(), "ok ");
}

#[tokio::test]
async fn only_a_message_that_is_done_writes_outputs() {
    let app = copying([queue("$return"), blob("archive")]);
    for payload in ["fail once", "snooze once", "reject"] {
        app.queue.put(payload).await;
    }
    let host = Host::start(&app).await;
    app.drained().await;

    let mut written: Vec<_> = host.outputs().into_iter().map(|(_, it)| it).collect();
    written.sort();
    let expected = ["fail once", "fail once", "snooze once", "snooze once"];
    assert_eq!(written, expected.map(str::as_bytes));
    assert_eq!(app.parked().await.len(), 1);
    let warning = "the output archive is dropped, because the step snoozed";
    assert_eq!(host.log().matches(warning).count(), 1, "{}", host.log());
}

#[tokio::test]
async fn a_result_that_cannot_be_sent_writes_no_outputs() {
    let app = copying([blob("archive")]).with(
        "AzureWebJobsStorage",
        "QueueEndpoint=http://127.0.0.1:9/a;SharedAccessSignature=sig=a",
    );
    app.results();
    let handler = Handler::start(&app).await;
    let response = handler
        .post("/ProcessQueue", invocation("m", 1, b"x"))
        .await;
    assert_eq!(response, (500, json!({"Logs": []})));
}

#[tokio::test]
async fn a_payload_blob_survives_until_the_host_has_written_the_outputs() {
    let app = copying([blob("archive")]);
    let payload = noise(1, 200_000);
    let producer = app.producer();
    let message = requeue::Message::new(payload.clone());
    producer.send(message).await.unwrap();
    let envelope = app.queue.peek_json().await[0].to_string();

    // The second delivery is what the host does when it fails to write the output.
    let handler = Handler::start(&app).await;
    for dequeue_count in [1, 2] {
        let body = invocation("m", dequeue_count, envelope.as_bytes());
        let (_, response) = handler.post("/ProcessQueue", body).await;
        let written = response["Outputs"]["archive"].as_str().unwrap();
        assert!(crate::common::unbase64(written) == payload);
    }
}

#[tokio::test]
async fn an_output_that_cannot_be_written_parks_the_message() {
    let mut binary = blob("archive");
    binary["dataType"] = "binary".into();
    let mut binary_service_bus = binary.clone();
    binary_service_bus["type"] = "serviceBus".into();
    for (binding, encoding, payload, cause) in [
        (
            blob("other"),
            "base64",
            "x",
            "has no output binding of that name",
        ),
        (blob("archive"), "base64", "twice", "`archive` twice"),
        (binary, "base64", "x", "remove dataType"),
        (binary_service_bus, "base64", "x", "remove dataType"),
        (of_type("table"), "base64", "1234", "needs JSON"),
        (of_type("table"), "base64", "{", "needs JSON"),
        (of_type("cosmosDB"), "base64", "[{}, 1]", "needs JSON"),
        (queue("archive"), "base64", "huge", "the limit is 49152"),
        (queue("archive"), "none", "control", "valid in XML"),
    ] {
        let app = copying([binding]);
        app.set("extensions.queues.messageEncoding", encoding);
        let handler = Handler::start(&app).await;
        let body = invocation("m", 1, payload.as_bytes());
        assert_eq!(
            handler.post("/ProcessQueue", body).await,
            (200, json!({"Logs": []}))
        );
        let parked = &app.parked().await[0];
        assert_eq!(parked["kind"], "invalid_output");
        assert_eq!(parked["payload"], payload);
        assert_has(parked["history"][0]["message"].as_str().unwrap(), cause);
    }
}

#[tokio::test]
async fn other_binding_types_get_json_as_json() {
    for (binding_type, payload, expected) in [
        ("table", r#" {"RowKey": "17"}"#, json!({"RowKey": "17"})),
        ("cosmosDB", "[ {} ]", json!([{}])),
        ("sendGrid", "{}", json!({})),
        ("serviceBus", "1234", json!("MTIzNA==")),
    ] {
        let app = copying([of_type(binding_type)]);
        let handler = Handler::start(&app).await;
        let body = invocation("m", 1, payload.as_bytes());
        let (_, response) = handler.post("/ProcessQueue", body).await;
        assert_eq!(response["Outputs"], json!({"archive": expected}));
    }
}

#[tokio::test]
async fn check_names_each_binding_whose_bytes_could_change() {
    let mut binary = queue("undecoded");
    binary["dataType"] = "Binary".into();
    let table = json!({"name": "rows", "type": "table", "direction": "out"});
    let app = copying([queue("$return"), blob("archive"), binary, table]);
    let report = app.run(&["check", "--offline"]).await.failed();
    let about = |name: &str| {
        let line = report.lines().find(|line| line.contains(name));
        line.map(|line| line.split(' ').next().unwrap())
    };
    assert_eq!(
        ["`undecoded`", "`rows`", "`archive`", "`$return`"].map(about),
        [Some("fault"), Some("note"), None, None],
        "{report}"
    );
}

#[tokio::test]
async fn work_says_that_it_cannot_write_outputs() {
    let app = copying([blob("archive")]);
    let mut worker = app.spawn(&["work"]);
    worker.wait_for("working function=").await;
    crate::common::until("the warning is logged", async || {
        let warning = "`work` cannot write the output binding `archive`";
        worker.err().contains(warning)
    })
    .await;
}

#[tokio::test]
async fn work_finishes_a_message_whose_output_the_host_could_not_write() {
    let api = Api::new(|_| noise(1, (10 << 20) + 1)).await;
    for app in [copying([queue("archive")]), calling(&api, queue("$return"))] {
        let message = requeue::Message::new(noise(1, 200_000));
        app.producer().send(message).await.unwrap();
        let mut worker = app.spawn(&["work"]);
        worker.wait_for("done function=").await;
        app.drained().await;
        assert!(app.parked().await.is_empty());

        assert_eq!(app.queue.marked_blobs().await, 1);
    }
}

#[tokio::test]
async fn the_http_step_returns_the_whole_body_or_nothing() {
    let api = Api::new(|call| match (call.text().as_str(), call.attempt) {
        ("too large", _) => noise(1, (10 << 20) + 1).into_response(),
        (_, 1) => (StatusCode::SERVICE_UNAVAILABLE, "down").into_response(),
        (_, 2) => {
            let start = stream::iter([Ok(Bytes::from(noise(2, 100_000)))]);
            let broken = stream::once(async {
                // The headers are sent while the body is pending.
                tokio::task::yield_now().await;
                Err("the connection broke")
            });
            Body::from_stream(futures::StreamExt::chain(start, broken)).into_response()
        }
        _ => noise(3, 300_000).into_response(),
    })
    .await;
    let app = calling(&api, blob("$return"));
    app.queue.put("report").await;
    app.queue.put("too large").await;
    let host = Host::start(&app).await;
    app.drained().await;

    assert!(host.outputs() == [("$return".to_owned(), noise(3, 300_000))]);
    host.wait_for("attempt=2 kind=connect").await;
    assert_eq!(app.parked().await[0]["kind"], "invalid_output");
}

#[tokio::test]
async fn the_harness_shows_outputs_and_checks_them_against_the_app() {
    let step = async |job: Job| Ok(Outcome::done().with_output(job.text()?, "value"));
    let mut harness = Harness::with_options(step, "{}").unwrap();
    let life = harness.deliver("anything").await.unwrap();
    assert_eq!(life.named_output("anything"), Some("value".as_bytes()));

    let app = copying([blob("archive")]);
    let mut harness = Harness::from_app(step, app.path(""), "ProcessQueue").unwrap();
    assert_eq!(harness.deliver("archive").await.unwrap().end(), End::Done);
    let life = harness.deliver("misspelled").await.unwrap();
    assert_eq!(life.end(), End::Parked(Reason::Permanent));
    assert_eq!(life.named_output("misspelled"), None);
}
