//! `forwardTo`.

use axum::http::Method;
use serde_json::{Value, json};

use crate::common::{
    Api, App, Handler, Host, KEY, Proxy, Verdict, assert_has, captures, client, fetch, noise,
};

fn forwarding(app: App) -> App {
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
    for forwards in [true, false] {
        let api = Api::healthy().await;
        let app = forwarding(App::new(json!({})).calling(&api));
        app.set("customHandler.enableForwardingHttpRequest", forwards);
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
            let (status, answer) = post(&origin, content_type, body.clone()).await;
            let call = &api.wait_for(index + 1).await[index];
            assert_eq!(
                (status, answer, call.attempt),
                (202, json!({"id": call.id}), 1)
            );
            assert!(call.body == body);
        }
        assert_eq!(
            post(&origin, "text/plain", vec![b'x'; (10 << 20) + 1])
                .await
                .0,
            413
        );
        app.drained().await;
        assert_eq!((api.count(), app.queue.blobs().await), (3, 0));
    }
}

#[tokio::test]
async fn any_trigger_forwards_and_none_is_accepted_unstored() {
    let proxy = Proxy::new().await;
    let app = forwarding(App::new(json!({})).through(&proxy));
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

    proxy.always(Verdict::Refuse(500));
    assert_eq!(handler.post("/Tick", tick).await.0, 500);
    assert_eq!(
        post(&handler.gateway(&app).await, "text/plain", b"x".into())
            .await
            .0,
        503
    );
}

#[tokio::test]
async fn a_request_with_no_message_in_it_stores_nothing() {
    for forwards in [true, false] {
        let app = forwarding(App::new(json!({})));
        app.set("customHandler.enableForwardingHttpRequest", forwards);
        let handler = Handler::start(&app).await;
        let url = format!("{}/api/orders/7?code={KEY}", handler.gateway(&app).await);
        for method in [Method::GET, Method::HEAD, Method::OPTIONS] {
            let answer = client().request(method, &url).send().await.unwrap();
            assert_eq!(
                (answer.status().as_u16(), &answer.headers()["allow"]),
                (405, &"POST, PUT, PATCH, DELETE".parse().unwrap())
            );
        }
        // The host itself fails a chunked request that it would forward.
        let chunked = client()
            .post(&url)
            .header("transfer-encoding", "chunked")
            .body("order 17");
        assert_eq!(fetch(chunked).await.0, if forwards { 500 } else { 411 });
        assert_eq!(app.queue.count().await, 0);
    }
}

#[tokio::test]
async fn a_body_that_the_host_has_damaged_is_refused() {
    let app = forwarding(App::new(json!({})));
    app.set("customHandler.enableForwardingHttpRequest", false);
    let handler = Handler::start(&app).await;
    let origin = handler.gateway(&app).await;
    let (status, answer) = post(&origin, "text/plain", b"Zo\xEB".into()).await;
    assert_has(
        answer["error"].as_str().unwrap(),
        "application/octet-stream",
    );
    assert_eq!((status, app.queue.count().await), (415, 0));
    for intact in ["\u{FFFD}", "\u{FEFF}\u{FFFD}"] {
        assert_eq!(post(&origin, "text/plain", intact.into()).await.0, 202);
    }
}

#[tokio::test]
async fn with_no_http_output_a_message_that_is_not_stored_fails_the_invocation() {
    let proxy = Proxy::new().await;
    let app = forwarding(App::new(json!({})).through(&proxy));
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
    proxy.always(Verdict::Refuse(403));
    assert_eq!(post(&origin, "text/plain", "x".into()).await.0, 500);
}
