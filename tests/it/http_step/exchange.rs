//! Tests the request to a fixed URL, and what its response leads to.

use std::convert::Infallible;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use futures::{StreamExt, stream};
use serde_json::json;
use standardwebhooks::Webhook;

use crate::common::{Api, App, Handler, assert_has};

#[tokio::test]
async fn the_status_code_determines_the_outcome() {
    let api = Api::new(|call| {
        (
            call.text().parse::<StatusCode>().unwrap(),
            [("location", "/elsewhere")],
        )
    })
    .await;
    let app = App::new(json!({"http": {"retryStatuses": [404]}})).calling(&api);
    let handler = Handler::start(&app).await;
    for (outcome, statuses) in [
        ("done", &[200, 204][..]),
        ("retry", &[404, 408, 425, 429, 500, 599]),
        ("parked", &[301, 307, 400, 409]),
    ] {
        for status in statuses {
            let (_, line) = handler.deliver("m", 1, status.to_string()).await;
            assert!(
                line.starts_with(outcome)
                    && (outcome == "done" || line.contains(&format!("kind=http_{status}"))),
                "{line}"
            );
        }
    }
    assert_eq!(api.count(), 12);
}

#[tokio::test]
async fn retry_after_lengthens_the_delay_and_never_shortens_it() {
    let api = Api::new(|call| {
        (
            StatusCode::TOO_MANY_REQUESTS,
            [("retry-after", call.text())],
        )
    })
    .await;
    let app = App::new(json!({"retry": {"firstDelay": "10s"}})).calling(&api);
    let handler = Handler::start(&app).await;
    for (header, logged) in [
        ("90", "delay=1m30s"),
        ("1", "delay=10s"),
        ("soon", "delay=10s"),
        ("Fri, 31 Dec 9999 23:59:59 GMT", "reason=deadline"),
    ] {
        assert_has(handler.deliver("m", 1, header).await.1, logged);
    }
}

#[tokio::test]
async fn the_request_has_the_expected_headers_and_an_escaped_id() {
    let api = Api::healthy().await;
    let app = App::new(
        json!({"http": {"method": "put", "headers": {"Authorization": "Bearer %TOKEN%"}}}),
    )
    .calling(&api)
    .with("TOKEN", "t");
    let handler = Handler::start(&app).await;
    for bytes in [&b"{\"a\": 1}"[..], b"{a", b"\xFF"] {
        handler.deliver("é%\r\nX: y", 1, bytes).await;
    }
    app.set(
        "requeue.functions.ProcessQueue.http.headers.Content-Type",
        "text/xml",
    );
    Handler::start(&app).await.deliver("m", 1, "{}").await;

    let calls = api.calls();
    let types: Vec<_> = calls
        .iter()
        .map(|call| &call.headers["content-type"])
        .collect();
    assert_eq!(
        types,
        [
            "application/json",
            "text/plain; charset=utf-8",
            "application/octet-stream",
            "text/xml"
        ]
    );
    assert_eq!(calls[0].method.as_str(), "PUT");
    assert_eq!(calls[0].id.as_str(), "%C3%A9%25%0D%0AX:%20y");
    assert_eq!(calls[0].headers["authorization"], "Bearer t");
}

#[tokio::test]
async fn network_errors_are_retried_and_no_secret_is_stored() {
    let api = Api::slow(async |call| {
        if call.body == "hang" {
            std::future::pending::<()>().await;
        }
        (
            StatusCode::UNAUTHORIZED,
            format!("{:?}", call.headers["authorization"]),
        )
    })
    .await;
    let options = json!({
        "timeout": "2s",
        "retry": {"maxAttempts": 1},
        "http": {"headers": {"Authorization": "Bearer hunter2hunter2"}},
    });
    let app = App::new(options).with("TARGET_URL", "http://127.0.0.1:9/?key=hunter2");
    assert_has(
        Handler::start(&app).await.deliver("m", 1, "x").await.1,
        "kind=connect reason=exhausted",
    );
    let app = app.calling(&api);
    let handler = Handler::start(&app).await;
    assert_has(
        handler.deliver("m", 1, "hang").await.1,
        "kind=timeout reason=exhausted",
    );
    handler.deliver("m", 1, "echo").await;
    let stored = json!(app.parked().await).to_string();
    assert!(
        stored.contains("Bearer <secret>") && !stored.contains("hunter2"),
        "{stored}"
    );
}

#[tokio::test]
async fn an_endless_or_stalled_response_is_truncated_and_still_succeeds() {
    let api = Api::new(|call| {
        let chunks = stream::repeat(Ok::<_, Infallible>("é".repeat(1000)));
        let count = if call.body == "endless" {
            usize::MAX
        } else {
            1
        };
        Body::from_stream(chunks.take(count).chain(stream::pending()))
    })
    .await;
    let app = App::new(json!({"timeout": "4s"})).calling(&api);
    let results = app.results();
    let handler = Handler::start(&app).await;
    for text in ["endless", "stalled"] {
        assert_has(handler.deliver("m", 1, text).await.1, "done");
    }
    let results = results.peek_json().await;
    assert!(results.iter().all(|result| result["truncated"] == true));
    assert!(
        results[0]["output"].as_str().unwrap().len() > 49_000
            && results[1]["output"] == "é".repeat(1000)
    );
}

#[tokio::test]
async fn the_standard_webhooks_library_accepts_each_signature() {
    let secrets = [
        "whsec_b2xkLW9sZC1vbGQtb2xkLW9sZC1vbGQt",
        "whsec_bmV3LW5ldy1uZXctbmV3LW5ldy1uZXct",
    ];
    let api = Api::failing_once().await;
    let app = App::new(json!({"http": {"signingSecret": ["%OLD%", secrets[1]]}}))
        .calling(&api)
        .with("OLD", secrets[0]);
    let id = app.queue.put(r#"{"name": "Zoë"}"#).await;
    let _host = crate::common::Host::start(&app).await;
    let calls = api.wait_for(2).await;
    for call in &calls {
        assert_eq!(call.headers["webhook-id"], id);
        for secret in secrets {
            Webhook::new(secret)
                .unwrap()
                .verify(&call.body, &call.headers)
                .unwrap();
            assert!(
                Webhook::new(secret)
                    .unwrap()
                    .verify(b"forged", &call.headers)
                    .is_err()
            );
        }
    }
    assert!(calls[1].headers["webhook-timestamp"] > calls[0].headers["webhook-timestamp"]);
}

#[tokio::test]
async fn the_request_has_the_headers_that_firewalls_and_servers_require() {
    let api = Api::healthy().await;
    let app = App::new(json!({})).calling(&api);
    let handler = Handler::start(&app).await;
    let utf16 = |text: &str| {
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    let payloads = [
        (vec![], "text/plain; charset=utf-8"),
        ("\u{FEFF}{}".into(), "application/json"),
        (utf16("{}"), "application/octet-stream"),
        (utf16("\u{FEFF}{}"), "application/octet-stream"),
    ];
    for (index, (bytes, content_type)) in payloads.into_iter().enumerate() {
        handler.deliver("m", 1, &bytes).await;
        let call = &api.calls()[index];
        assert_eq!(
            call.headers["user-agent"],
            concat!("requeue/", env!("CARGO_PKG_VERSION"))
        );
        assert_eq!(call.headers["content-length"], bytes.len().to_string());
        assert_eq!(call.body.to_vec(), bytes);
        assert_eq!(call.headers["content-type"].to_str().unwrap(), content_type);
    }
    app.set(
        "requeue.functions.ProcessQueue.http.headers.User-Agent",
        "shop/2",
    );
    Handler::start(&app).await.deliver("m", 1, "x").await;
    assert_eq!(
        api.calls()[4]
            .headers
            .get_all("user-agent")
            .iter()
            .collect::<Vec<_>>(),
        ["shop/2"]
    );
}

/// Starts an API that responds with what the payload specifies: a status, header lines, an empty
/// line and a body.
async fn scripted_api() -> Api {
    Api::new(|call| {
        let script = call.text();
        let (head, body) = script.split_once("\n\n").unwrap_or((&script, ""));
        let header = |(name, value): (&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
        let headers: HeaderMap = head
            .lines()
            .skip(1)
            .map(|line| header(line.split_once(": ").unwrap()))
            .collect();
        (
            head[..3].parse::<StatusCode>().unwrap(),
            headers,
            body.to_owned(),
        )
    })
    .await
}

#[tokio::test]
async fn an_error_response_with_a_retry_time_is_retried_at_that_time() {
    let api = scripted_api().await;
    let app = App::new(json!({})).calling(&api);
    let handler = Handler::start(&app).await;
    let in_an_hour = jiff::Timestamp::now().as_second() + 3630;
    for (script, logged) in [
        ("409\nRetry-After: 90".to_owned(), "delay=1m30s"),
        ("403\nRetry-After: 90".to_owned(), "delay=1m30s"),
        (
            format!("403\nX-RateLimit-Remaining: 0\nX-RateLimit-Reset: {in_an_hour}"),
            "delay=1h",
        ),
        (format!("429\nX-RateLimit-Reset: {in_an_hour}"), "delay=1h"),
        (format!("503\nRetry-After: {in_an_hour}"), "delay=1h"),
        ("429\nx-ms-retry-after-ms: 2500".to_owned(), "delay=3s"),
        (
            format!("500\nX-RateLimit-Remaining: 9\nX-RateLimit-Reset: {in_an_hour}"),
            "delay=1s",
        ),
        (
            format!("403\nX-RateLimit-Remaining: 9\nX-RateLimit-Reset: {in_an_hour}"),
            "reason=permanent",
        ),
        ("403".to_owned(), "reason=permanent"),
        ("400\nRetry-After: 90".to_owned(), "reason=permanent"),
    ] {
        assert_has(handler.deliver("m", 1, &script).await.1, logged);
    }
}

#[tokio::test]
async fn a_conflict_is_retried_only_if_an_earlier_attempt_may_have_caused_it() {
    let api = scripted_api().await;
    let app = App::new(json!({})).calling(&api);
    let handler = Handler::start(&app).await;
    for (attempt, dequeue_count, history, outcome) in [
        (1, 1, &[][..], "parked"),
        (1, 2, &[], "retry"),
        (2, 1, &[(1, "timeout")], "retry"),
        (2, 1, &[(1, "connect")], "retry"),
        (2, 1, &[(1, "http_504")], "retry"),
        (3, 1, &[(1, "timeout"), (2, "http_409")], "retry"),
        (3, 1, &[(1, "timeout"), (2, "http_429")], "retry"),
        (3, 1, &[(1, "http_503"), (2, "http_429")], "parked"),
        // Failures from before a replay are too old to have caused the conflict.
        (1, 1, &[(1, "timeout")], "parked"),
        (2, 1, &[(1, "timeout"), (1, "http_503")], "parked"),
    ] {
        let failures: Vec<_> = history
            .iter()
            .map(|(attempt, kind)| json!({"attempt": attempt, "kind": kind}))
            .collect();
        let envelope = json!({
            "$requeue": {"v": 1, "id": "m", "attempt": attempt, "history": failures},
            "payload": "409",
        });
        let (_, line) = handler
            .deliver("m", dequeue_count, envelope.to_string())
            .await;
        assert!(line.starts_with(outcome), "{history:?}: {line}");
    }
}

#[tokio::test]
async fn the_stored_error_has_useful_details_and_no_secret() {
    let api = scripted_api().await;
    let app = App::new(json!({"http": {"headers": {"Authorization": "Bearer hunter2hunter2"}}}))
        .calling(&api);
    let handler = Handler::start(&app).await;
    let moved = format!(
        "308 Permanent Redirect (Location: {}/?code=<secret>)",
        api.url
    );
    let page = format!(
        "403\n\n<html><style>{}</style><h1>Blocked by rule 7</h1></html>",
        "a{}".repeat(500)
    );
    let cases = [
        ("308\nLocation: /orders/?code=abc", moved.as_str()),
        (
            "301\nLocation: https://me:pw@new.example/v2",
            "301 Moved Permanently (Location: https://<secret>@new.example/v2)",
        ),
        (
            "401\nWWW-Authenticate: Bearer error=\"invalid_token\", token=hunter2hunter2\n\n\
             {\n \"a\": 1\n}",
            concat!(
                "401 Unauthorized ",
                r#"(WWW-Authenticate: Bearer error="invalid_token", token=<secret>): { "a": 1 }"#
            ),
        ),
        (&page, "403 Forbidden: Blocked by rule 7"),
        ("499", "499"),
    ];
    for (index, (script, expected)) in cases.into_iter().enumerate() {
        handler.deliver("m", 1, script).await;
        let parked = &app.poison.peek_json().await[index];
        assert_eq!(parked["$requeue"]["history"][0]["message"], expected);
    }
}
