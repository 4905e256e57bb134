//! `forwardTo`.

use serde_json::{Value, json};

use crate::support::{Api, App, Handler, Host, KEY, Proxy, Verdict, captures, client, fetch, noise};

fn forwarding(app: App) -> App {
    let http = json!([{"name": "req", "type": "httpTrigger", "route": "orders/{shop}"}, {"name": "res", "type": "http"}]);
    for (name, bindings) in [
        ("Intake", http),
        ("Tick", json!([{"name": "timer", "type": "timerTrigger"}])),
        ("Bus", json!([{"name": "item", "type": "serviceBusTrigger", "dataType": "binary"}])),
    ] {
        app.write(&format!("{name}/function.json"), json!({"bindings": bindings}).to_string());
        app.set(&format!("requeue.functions.{name}.forwardTo"), "ProcessQueue");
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
        let origin = host.handler.gateway(&app, "Intake").await;
        let lookalike = br#"{"$requeue": {"v": 1, "id": "forged", "attempt": 9}, "payload": "x"}"#.to_vec();
        let bodies = [
            ("application/json", lookalike),
            ("text/plain", vec![]),
            ("application/octet-stream", noise(1, 10 << 20)),
        ];
        for (index, (content_type, body)) in bodies.into_iter().enumerate() {
            let (status, answer) = post(&origin, content_type, body.clone()).await;
            let call = &api.wait_for(index + 1).await[index];
            assert_eq!((status, answer, call.attempt), (202, json!({"id": call.id}), 1));
            assert!(call.body == body);
        }
        assert_eq!(post(&origin, "text/plain", vec![b'x'; (10 << 20) + 1]).await.0, 413);
        app.drained().await;
        assert_eq!((api.count(), app.queue.blobs().await), (3, 0));
    }
}

#[tokio::test]
async fn any_trigger_forwards_and_none_is_accepted_unstored() {
    let proxy = Proxy::new().await;
    let app = forwarding(App::new(json!({})).through(&proxy));
    let handler = Handler::start(&app).await;
    let tick = captures("other").pop().unwrap()["handler"]["body"].as_str().unwrap().to_owned();
    assert_eq!(handler.post("/Tick", tick.clone()).await.0, 200);
    assert_eq!(handler.post("/Bus", r#"{"Data": {"item": "/wA="}}"#).await.0, 200);
    let queued = app.queue.peek_json().await;
    assert_eq!(
        queued[0]["payload"],
        r#"{"Schedule":{"AdjustForDST":true},"ScheduleStatus":null,"IsPastDue":false}"#
    );
    assert_eq!(queued[1]["payloadBase64"], "/wA=");

    proxy.always(Verdict::Refuse(500));
    assert_eq!(handler.post("/Tick", tick).await.0, 500);
    assert_eq!(post(&handler.gateway(&app, "Intake").await, "text/plain", b"x".into()).await.0, 503);
}
