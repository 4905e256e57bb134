//! Tests the handler with requests that were recorded from the real Functions host.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::common::{Api, App, Handler, assert_has, captures, client, fetch, parked, unbase64};

async fn handler(api: &Api, data_type: &str, encoding: &str) -> (App, Handler) {
    let app = App::new(json!({})).calling(api);
    app.trigger("ProcessQueue", "dataType", data_type);
    app.set("extensions.queues.messageEncoding", encoding);
    let handler = Handler::start(&app).await;
    (app, handler)
}

#[tokio::test]
async fn every_queue_capture_reaches_the_step_with_its_bytes_id_and_attempt() {
    let api = Api::healthy().await;
    let rows = captures("queue");
    let mut handlers = HashMap::new();
    for (index, row) in rows.iter().enumerate() {
        let text = |key: &str| row[key].as_str().unwrap();
        let mode = (text("dataType"), text("messageEncoding"));
        if let std::collections::hash_map::Entry::Vacant(slot) = handlers.entry(mode) {
            slot.insert(handler(&api, mode.0, mode.1).await);
        }
        let (_, handler) = &handlers[&mode];
        let (status, _) = handler.post("/ProcessQueue", text("body").to_owned()).await;
        assert_eq!(status, 200, "{row}");

        let sent = unbase64(text("sentBase64"));
        let attempt = row["dequeueCount"].as_u64().unwrap();
        let expected = match (text("name"), mode.0) {
            ("envelope", _) => (
                br#"{"id": 7}"#.to_vec(),
                "7d9f1c1e-0000-4000-8000-000000000001",
                3,
            ),
            // A field of the message overwrites the id in the metadata, so requeue derives an id.
            // Messages in flight rely on the derived id never changing.
            ("json-shadows-metadata", "string") => {
                (sent, "4e9d87e9-d3fa-8cb0-9cf7-ac128ab81b77", attempt)
            }
            _ => (sent, text("messageId"), attempt),
        };
        let call = &api.calls()[index];
        assert_eq!(
            (call.body.to_vec(), call.id.as_str(), call.attempt.into()),
            expected,
            "{row}"
        );
    }
    assert_eq!(api.count(), 55);
}

#[tokio::test]
async fn string_mode_ignores_metadata_that_the_message_can_overwrite() {
    let api = Api::healthy().await;
    let (_app, handler) = handler(&api, "string", "base64").await;
    for (text, inserted, count) in [
        (r#"{"ID": "order-7"}"#, "2026-12-21T03:00:00+00:00", "1"),
        (r#"{"ID": "order-7"}"#, "2026-12-21T03:00:00+00:00", "2"),
        (r#"{"ID": "order-7"}"#, "2026-12-21T03:00:01+00:00", "1"),
        (
            r#"{"ID": "order-7", "n": 2}"#,
            "2026-12-21T03:00:00+00:00",
            "1",
        ),
        ("{id: 'order-7'}", "2026-12-21T03:00:00+00:00", "1"),
    ] {
        let metadata =
            json!({"Id": "\"order-7\"", "DequeueCount": count, "InsertionTime": inserted});
        handler
            .post(
                "/ProcessQueue",
                json!({"Data": {"message": json!(text).to_string()}, "Metadata": metadata})
                    .to_string(),
            )
            .await;
    }
    let mut ids: Vec<String> = api.calls().into_iter().map(|call| call.id).collect();
    assert_eq!(ids[0], ids[1]);
    ids.sort();
    ids.dedup();
    assert!(
        ids.len() == 4 && !ids.contains(&"order-7".to_owned()),
        "{ids:?}"
    );
}

#[tokio::test]
async fn the_documented_request_format_is_also_accepted() {
    let api = Api::healthy().await;
    let (_app, handler) = handler(&api, "string", "base64").await;
    let body = json!({
        "Data": {"message": "{ note: \"sent\" }"},
        "Metadata": {"DequeueCount": 2, "Id": "m1"},
    });
    assert_eq!(handler.post("/ProcessQueue", body.to_string()).await.0, 200);
    let call = &api.calls()[0];
    assert_eq!(call.text().as_str(), "{ note: \"sent\" }");
    assert_eq!(call.id.as_str(), "m1");
    assert_eq!(call.attempt, 2);
}

#[tokio::test]
async fn every_http_capture_reaches_its_route() {
    let rows: Vec<Value> = captures("other")
        .into_iter()
        .filter(|row| row["client"].is_string() && !row["handler"].is_null())
        .collect();
    let expected = [
        (200, "<!doctype html>"),
        (200, "<!doctype html>"),
        (200, r#""parked":1"#),
        (200, r#""id":"a""#),
        (200, r#"{"messages":[],"complete":true}"#),
        (400, "unknown parameter `n`"),
        (400, "requires a JSON body"),
        (400, "requires a JSON body"),
        (404, "no such route"),
        (404, "no such route"),
        (404, "no such route"),
        (200, "<!doctype html>"),
        (400, "unknown parameter `n`"),
        (200, "<!doctype html>"),
        (400, "unknown parameter `n`"),
    ];
    assert_eq!(rows.len(), expected.len());
    for (row, (status, text)) in rows.iter().zip(expected) {
        let app = App::new(json!({}));
        let setup = row["setup"].as_str().unwrap();
        let captured = &row["handler"];
        app.set(
            "customHandler.enableForwardingHttpRequest",
            setup != "forwarding off",
        );
        app.forward_poison_replay();
        if setup.contains("empty routePrefix") {
            app.set("extensions.http.routePrefix", "");
        }
        app.poison
            .put(parked("a", "exhausted", "http_503", "x"))
            .await;
        let handler = Handler::start(&app).await;
        let mut request = client().request(
            captured["method"].as_str().unwrap().parse().unwrap(),
            handler.url(captured["url"].as_str().unwrap()),
        );
        for header in captured["headers"].as_array().unwrap() {
            request = request.header(header[0].as_str().unwrap(), header[1].as_str().unwrap());
        }
        let request = request.body(captured["body"].as_str().unwrap().to_owned());
        let (actual_status, body) = if setup == "forwarding off" {
            let output = &fetch(request).await.1["Outputs"]["res"];
            (
                output["statusCode"].as_u64().unwrap(),
                output["body"].as_str().unwrap().to_owned(),
            )
        } else {
            let response = request.send().await.unwrap();
            (
                response.status().as_u16().into(),
                response.text().await.unwrap(),
            )
        };
        assert_has(&body, text);
        assert_eq!(actual_status, status, "{row}");
        assert_eq!(app.poison.count().await, 1, "{row}");
        assert!(!(handler.process.out() + &handler.process.err()).contains("KEY"));
    }
}
