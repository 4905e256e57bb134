//! Tests the handler with Service Bus invocations that were recorded from the real Functions host.

use std::collections::{BTreeMap, BTreeSet};

use axum::http::StatusCode;
use serde_json::{Value, json};

use super::{add_dead_letters, app};
use crate::common::{Api, BusMessage, Handler, Host, captures, payload, unbase64, until};

fn text<'a>(row: &'a Value, key: &str) -> &'a str {
    row[key].as_str().unwrap()
}

/// Returns the message that the producer sent, with each typed value as the host passes it.
fn sent(row: &Value) -> BusMessage {
    let mut properties = row["sent"].as_object().unwrap().clone();
    let mut take = |key| properties.remove(key).unwrap_or_default();
    let body = unbase64(take("bodyBase64").as_str().unwrap());
    let sequence_number = take("sequenceNumber").as_str().unwrap().parse().unwrap();
    let delivery_count = serde_json::from_value(take("deliveryCount")).unwrap();
    if let Value::Object(mut application) = take("properties") {
        for value in application.values_mut().filter(|it| it.is_object()) {
            *value = match text(value, "type") {
                "long" => text(value, "value").parse::<i64>().unwrap().into(),
                "nan" => "NaN".into(),
                _ => value["value"].take(),
            };
        }
        properties.insert("applicationProperties".into(), application.into());
    }
    BusMessage {
        sequence_number,
        delivery_count,
        ..BusMessage::new(body, properties.into())
    }
}

fn hides_metadata(row: &Value) -> bool {
    row["name"] == "body-names-metadata" && row["dataType"] == "string"
}

/// Each row fails permanently, so that the poison store shows what requeue took from it.
#[tokio::test]
async fn every_capture_reaches_the_step_and_keeps_its_bytes_id_and_properties() {
    let rows = captures("service-bus");
    assert_eq!(rows.len(), 24);
    let mut ids = BTreeMap::new();
    for row in &rows {
        let api = Api::new(|_| StatusCode::BAD_REQUEST).await;
        let app = app(json!({})).calling(&api);
        app.trigger("Orders", "dataType", text(row, "dataType"));
        let host = Host::start(&app).await;
        let (status, response) = (host.handler.post("/Orders", text(row, "body").to_owned())).await;
        assert_eq!(status, 200, "{row}");

        let mut sent = sent(row);
        let (first_line, attempt) = match sent.delivery_count {
            _ if hides_metadata(row) => (Some("kind=unknown_delivery_count delay=0s"), 1),
            1 => (None, 1),
            _ => (Some("attempt=1 kind=interrupted delay=1s"), 2),
        };
        match first_line {
            Some(part) => assert!(
                response["Logs"][0].as_str().unwrap().contains(part),
                "{response}"
            ),
            // The step ran from the trigger, and an alert is not in `Logs`.
            None => assert_eq!((api.count(), &response["Logs"]), (1, &json!([])), "{row}"),
        }
        until("it is parked", async || app.poison.count().await == 1).await;
        let ([parked], [call]) = (&app.parked().await[..], &api.calls()[..]) else {
            panic!("{row}")
        };
        if hides_metadata(row) {
            // The broker's MessageId is gone. The body's own must not stand in for it.
            sent.properties.as_object_mut().unwrap().remove("messageId");
        }
        assert_eq!(parked["properties"], sent.properties, "{row}");
        assert_eq!(
            (&payload(parked), &call.body.to_vec()),
            (&sent.body, &sent.body)
        );
        assert_eq!(
            (text(parked, "id"), call.attempt),
            (call.id.as_str(), attempt)
        );
        ids.insert((text(row, "name"), text(row, "dataType")), call.id.clone());
    }

    // Messages in flight rely on these ids never changing.
    assert_eq!(
        ids[&("plain", "binary")],
        "8f95c016-e5b2-8cd8-8932-d70cb3760656"
    );
    assert_eq!(
        ids[&("body-names-metadata", "string")],
        "4f0d6380-433b-8524-a03e-262d1ec44b15"
    );
    assert_eq!(ids[&("redelivery", "binary")], ids[&("plain", "binary")]);
    for row in rows.iter().filter(|row| !hides_metadata(row)) {
        let name = text(row, "name");
        assert_eq!(ids[&(name, text(row, "dataType"))], ids[&(name, "binary")]);
    }
    assert_eq!(ids.values().collect::<BTreeSet<_>>().len(), 12);
}

#[tokio::test]
async fn a_captured_dead_letter_is_parked_without_running() {
    let rows = captures("service-bus");
    for row in rows.iter().filter(|row| row["name"] == "dead-letter") {
        let api = Api::healthy().await;
        let app = app(json!({})).calling(&api);
        add_dead_letters(&app);
        app.trigger("DeadLetters", "dataType", text(row, "dataType"));
        let handler = Handler::start(&app).await;
        let body = text(row, "body").to_owned();
        assert_eq!(handler.post("/DeadLetters", body).await.0, 200);

        let parked = &app.parked().await[0];
        assert_eq!(
            ["reason", "kind", "attempts", "properties"].map(|key| &parked[key]),
            [
                &json!("dead_letter"),
                &json!("MaxDeliveryCountExceeded"),
                &json!(0),
                &sent(row).properties
            ]
        );
        assert_eq!(parked["history"][0]["message"], "too many deliveries");
        assert_eq!((api.count(), app.queue.count().await), (0, 0));
    }
}

#[test]
fn the_test_host_sends_what_the_real_one_did() {
    for row in captures("service-bus") {
        let captured: Value = serde_json::from_str(text(&row, "body")).unwrap();
        let ours = sent(&row).invocation(row["dataType"] == "binary");
        assert_eq!(ours["Data"], captured["Data"]);
        for (key, value) in ours["Metadata"].as_object().unwrap() {
            // The real host also reformats a body's dates, and spells a key in its own way.
            if !(hides_metadata(&row) && ["EnqueuedTime", "subject"].contains(&key.as_str())) {
                assert_eq!(value, &captured["Metadata"][key], "{key} in {row}");
            }
        }
    }
}
