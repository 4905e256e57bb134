//! The built-in HTTP step.

use std::convert::Infallible;

use axum::body::Body;
use axum::http::StatusCode;
use futures::{StreamExt, stream};
use serde_json::json;
use standardwebhooks::Webhook;

use crate::support::{Api, App, Handler, assert_has};

#[tokio::test]
async fn the_status_decides() {
    let api =
        Api::new(|call| (call.text().parse::<StatusCode>().unwrap(), [("location", "/elsewhere")])).await;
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
    let api = Api::new(|call| (StatusCode::TOO_MANY_REQUESTS, [("retry-after", call.text())])).await;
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
async fn the_request_has_its_headers_and_any_id_stays_text() {
    let api = Api::healthy().await;
    let app = App::new(json!({"http": {"method": "put", "headers": {"Authorization": "Bearer %TOKEN%"}}}))
        .calling(&api)
        .with("TOKEN", "t");
    let handler = Handler::start(&app).await;
    for bytes in [&b"{\"a\": 1}"[..], b"{a", b"\xFF"] {
        handler.deliver("é%\r\nX: y", 1, bytes).await;
    }
    app.set("requeue.functions.ProcessQueue.http.headers.Content-Type", "text/xml");
    Handler::start(&app).await.deliver("m", 1, "{}").await;

    let calls = api.calls();
    let types: Vec<_> = calls.iter().map(|call| &call.headers["content-type"]).collect();
    assert_eq!(
        types,
        ["application/json", "text/plain; charset=utf-8", "application/octet-stream", "text/xml"]
    );
    assert_eq!((calls[0].method.as_str(), calls[0].id.as_str()), ("PUT", "%C3%A9%25%0D%0AX:%20y"));
    assert_eq!(calls[0].headers["authorization"], "Bearer t");
}

#[tokio::test]
async fn network_errors_are_retried_and_no_secret_is_stored() {
    let api = Api::slow(async |call| {
        if call.body == "hang" {
            std::future::pending::<()>().await;
        }
        (StatusCode::UNAUTHORIZED, format!("{:?}", call.headers["authorization"]))
    })
    .await;
    let options = json!({"timeout": "2s", "retry": {"maxAttempts": 1}, "http": {"headers": {"Authorization": "Bearer hunter2hunter2"}}});
    let app = App::new(options).with("TARGET_URL", "http://127.0.0.1:9/?key=hunter2");
    assert_has(Handler::start(&app).await.deliver("m", 1, "x").await.1, "kind=connect reason=exhausted");
    let app = app.calling(&api);
    let handler = Handler::start(&app).await;
    assert_has(handler.deliver("m", 1, "hang").await.1, "kind=timeout reason=exhausted");
    handler.deliver("m", 1, "echo").await;
    let stored = json!(app.parked().await).to_string();
    assert!(stored.contains("Bearer <secret>") && !stored.contains("hunter2"), "{stored}");
}

#[tokio::test]
async fn an_endless_or_stalled_answer_is_cut_and_still_a_success() {
    let api = Api::new(|call| {
        let chunks = stream::repeat(Ok::<_, Infallible>("é".repeat(1000)));
        Body::from_stream(
            chunks.take(if call.body == "endless" { usize::MAX } else { 1 }).chain(stream::pending()),
        )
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
        results[0]["output"].as_str().unwrap().len() > 49_000 && results[1]["output"] == "é".repeat(1000)
    );
}

#[tokio::test]
async fn the_standard_webhooks_library_accepts_each_signature() {
    let secrets = ["whsec_b2xkLW9sZC1vbGQtb2xkLW9sZC1vbGQt", "whsec_bmV3LW5ldy1uZXctbmV3LW5ldy1uZXct"];
    let api = Api::new(|call| if call.attempt == 1 { StatusCode::BAD_GATEWAY } else { StatusCode::OK }).await;
    let app = App::new(json!({"http": {"signingSecret": ["%OLD%", secrets[1]]}}))
        .calling(&api)
        .with("OLD", secrets[0]);
    let id = app.queue.put(r#"{"name": "Zoë"}"#).await;
    let _host = crate::support::Host::start(&app).await;
    let calls = api.wait_for(2).await;
    for call in &calls {
        assert_eq!(call.headers["webhook-id"], id);
        for secret in secrets {
            Webhook::new(secret).unwrap().verify(&call.body, &call.headers).unwrap();
            assert!(Webhook::new(secret).unwrap().verify(b"forged", &call.headers).is_err());
        }
    }
    assert!(calls[1].headers["webhook-timestamp"] > calls[0].headers["webhook-timestamp"]);
}
