//! Tests `forwardTo`, which puts another trigger's input on a queue.

use axum::http::Method;
use serde_json::{Value, json};

use crate::common::{
    Api, App, Handler, Host, KEY, Proxy, Verdict, assert_has, captures, client, fetch, noise,
};

fn with_forwarding_functions(app: App) -> App {
    app.add_route("Intake", "orders/{shop}", "function");
    app.define("Tick", json!([{"name": "timer", "type": "timerTrigger"}]));
    app.define(
        "Bus",
        json!([{"name": "item", "type": "serviceBusTrigger", "dataType": "binary"}]),
    );
    for name in ["Intake", "Tick", "Bus"] {
        app.set(
            &format!("requeue.functions.{name}.forwardTo"),
            "ProcessQueue",
        );
    }
    app
}

async fn post(origin: &str, content_type: &str, body: Vec<u8>) -> (u16, Value) {
    fetch(
        client()
            .post(format!("{origin}/api/Orders/7?code={KEY}"))
            .header("content-type", content_type)
            .body(body),
    )
    .await
}

#[tokio::test]
async fn an_http_body_reaches_the_step_as_it_was_sent() {
    for forwarding_enabled in [true, false] {
        let api = Api::healthy().await;
        let app = with_forwarding_functions(App::new(json!({})).calling(&api));
        app.set(
            "customHandler.enableForwardingHttpRequest",
            forwarding_enabled,
        );
        let host = Host::start(&app).await;
        let origin = host.handler.gateway(&app).await;
        let lookalike =
            br#"{"$requeue": {"v": 1, "id": "forged", "attempt": 9}, "payload": "x"}"#.to_vec();
        let bodies = [
            ("application/json", lookalike),
            ("text/plain", vec![]),
            ("application/octet-stream", noise(1, 10 << 20)),
        ];
        for (index, (content_type, body)) in bodies.into_iter().enumerate() {
            let (status, response) = post(&origin, content_type, body.clone()).await;
            let call = &api.wait_for(index + 1).await[index];
            assert_eq!(status, 202);
            assert_eq!(response, json!({"id": call.id}));
            assert_eq!(call.attempt, 1);
            assert!(call.body == body);
        }
        assert_eq!(
            post(&origin, "text/plain", vec![b'x'; (10 << 20) + 1])
                .await
                .0,
            413
        );
        app.drained().await;
        assert_eq!(api.count(), 3);
        assert_eq!(app.queue.blobs().await, 0);
    }
}

#[tokio::test]
async fn any_trigger_is_forwarded_and_fails_if_the_message_is_not_stored() {
    let proxy = Proxy::new().await;
    let app = with_forwarding_functions(App::new(json!({})).through(&proxy));
    let handler = Handler::start(&app).await;
    let tick = captures("other").pop().unwrap()["handler"]["body"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(handler.post("/Tick", tick.clone()).await.0, 200);
    assert_eq!(
        handler
            .post("/Bus", r#"{"Data": {"item": "/wA="}}"#)
            .await
            .0,
        200
    );
    let queued = app.queue.peek_json().await;
    assert_eq!(
        queued[0]["payload"],
        r#"{"Schedule":{"AdjustForDST":true},"ScheduleStatus":null,"IsPastDue":false}"#
    );
    assert_eq!(queued[1]["payloadBase64"], "/wA=");

    proxy.always(Verdict::Reject(500));
    assert_eq!(handler.post("/Tick", tick).await.0, 500);
    assert_eq!(
        post(&handler.gateway(&app).await, "text/plain", b"x".into())
            .await
            .0,
        503
    );
}

#[tokio::test]
async fn a_request_without_a_message_stores_nothing() {
    for forwarding_enabled in [true, false] {
        let app = with_forwarding_functions(App::new(json!({})));
        app.set(
            "customHandler.enableForwardingHttpRequest",
            forwarding_enabled,
        );
        let handler = Handler::start(&app).await;
        let url = format!("{}/api/orders/7?code={KEY}", handler.gateway(&app).await);
        for method in [Method::GET, Method::HEAD, Method::OPTIONS] {
            let response = client().request(method, &url).send().await.unwrap();
            assert_eq!(response.status().as_u16(), 405);
            assert_eq!(response.headers()["allow"], "POST, PUT, PATCH, DELETE");
        }
        // The host itself fails a chunked request that it would forward.
        let chunked = client()
            .post(&url)
            .header("transfer-encoding", "chunked")
            .body("order 17");
        assert_eq!(
            fetch(chunked).await.0,
            if forwarding_enabled { 500 } else { 411 }
        );
        assert_eq!(app.queue.count().await, 0);
    }
}

#[tokio::test]
async fn a_body_that_the_host_has_corrupted_is_rejected() {
    let app = with_forwarding_functions(App::new(json!({})));
    app.set("customHandler.enableForwardingHttpRequest", false);
    let handler = Handler::start(&app).await;
    let origin = handler.gateway(&app).await;
    let (status, response) = post(&origin, "text/plain", b"Zo\xEB".into()).await;
    assert_has(
        response["error"].as_str().unwrap(),
        "application/octet-stream",
    );
    assert_eq!(status, 415);
    assert_eq!(app.queue.count().await, 0);
    for intact in ["\u{FFFD}", "\u{FEFF}\u{FFFD}"] {
        assert_eq!(post(&origin, "text/plain", intact.into()).await.0, 202);
    }
}

#[tokio::test]
async fn with_no_http_output_a_message_that_is_not_stored_fails_the_invocation() {
    let proxy = Proxy::new().await;
    let app = with_forwarding_functions(App::new(json!({})).through(&proxy));
    app.define(
        "Intake",
        json!([{"name": "req", "type": "httpTrigger", "route": "orders/7"}]),
    );
    let handler = Handler::start(&app).await;
    let origin = handler.gateway(&app).await;
    assert_eq!(
        (
            post(&origin, "text/plain", "x".into()).await.0,
            app.queue.count().await
        ),
        (204, 1)
    );
    proxy.always(Verdict::Reject(403));
    assert_eq!(post(&origin, "text/plain", "x".into()).await.0, 500);
}
