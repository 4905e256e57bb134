//! `Producer`, on Azurite.

use std::time::{Duration, Instant};

use requeue::{Failure, Message, Producer};
use serde_json::json;

use crate::common::{Api, App, Host, Proxy, assert_has, example, noise};

#[tokio::test]
async fn any_payload_reaches_the_step_with_its_id() {
    let api = Api::healthy().await;
    let app = App::new(json!({})).calling(&api);
    let producer = app.producer();
    let like_an_envelope = br#"{"$requeue": {"v": 1, "id": "a", "attempt": 9}, "payload": ""}"#;
    let mut expected = Vec::new();
    for payload in [Vec::new(), like_an_envelope.into(), noise(1, 10 << 20)] {
        let id = producer.send(Message::new(payload.clone())).await.unwrap();
        expected.push((id, payload));
    }
    let message = Message::json(&(17, "a")).unwrap().with_id("order-17");
    assert_eq!(producer.send(message).await.unwrap(), "order-17");
    expected.push(("order-17".to_owned(), br#"[17,"a"]"#.into()));
    assert_eq!(app.queue.blobs().await, 1);
    assert!(app.queue.peek().await.iter().all(|(_, expires)| !expires));

    let _host = Host::start(&app).await;
    app.drained().await;
    let calls = api.calls();
    assert!(calls.iter().all(|call| call.attempt == 1));
    let mut received: Vec<_> = calls
        .into_iter()
        .map(|it| (it.id, it.body.to_vec()))
        .collect();
    received.sort();
    expected.sort();
    assert!(received == expected);
    assert_eq!(app.queue.blobs().await, 0);
}

#[tokio::test]
async fn a_delayed_message_waits_and_then_starts_at_attempt_1() {
    let api = Api::healthy().await;
    let app = App::new(json!({"retry": {"giveUpAfter": "1s"}})).calling(&api);
    let _host = Host::start(&app).await;
    let sent = Instant::now();
    let message = Message::new("later").with_delay(Duration::from_millis(2500));
    app.producer().send(message).await.unwrap();
    let call = &api.wait_for(1).await[0];
    assert!(call.at - sent >= Duration::from_millis(2500));
    assert_eq!(call.attempt, 1);
}

#[tokio::test]
async fn a_delay_beyond_the_limit_of_storage_is_accepted() {
    // The strict proxy rejects a visibility timeout of over 7 days, as the service does.
    let app = App::new(json!({})).through(&Proxy::strict().await);
    let producer = app.producer();
    for delay in [Duration::from_secs(30 * 86_400), Duration::MAX] {
        let message = Message::new("later").with_delay(delay);
        producer.send(message).await.unwrap();
    }
    assert_eq!(app.queue.count().await, 2);
    assert!(app.queue.peek().await.is_empty());
}

#[tokio::test]
async fn an_invalid_message_is_rejected_with_the_fix() {
    let app = App::new(json!({}));
    let producer = app.producer();
    for (message, fix) in [
        (Message::new("x").with_id(""), "an id of 1 to 1024 bytes"),
        (Message::new("x").with_id("é".repeat(513)), "is 1026 bytes"),
        (
            Message::new(vec![0; (10 << 20) + 1]),
            "send the blob's name",
        ),
    ] {
        let error = producer.send(message).await.unwrap_err();
        assert!(error.is_permanent());
        let failure = Failure::from(error);
        assert!(failure.is_permanent());
        assert_has(failure.message(), fix);
    }
    assert!(!app.queue.exists().await);
    let error = producer.send(Message::new("x").with_id("")).await;
    assert!(Failure::from(anyhow::Error::from(error.unwrap_err())).is_permanent());
}

#[tokio::test]
async fn errors_name_their_cause_and_no_secret() {
    let app = App::new(json!({}));
    let secret = "AccountName=a;AccountKey=aHVudGVyMg==";
    for (result, cause) in [
        (Producer::from_app(app.path(""), "Nope"), "ProcessQueue"),
        (
            Producer::from_connection(secret, "orders"),
            "pass that variable's name",
        ),
        (
            Producer::from_connection("orders", secret),
            "3 to 63 letters",
        ),
        (
            Producer::from_connection("UNSET_9", "orders"),
            "UNSET_9__accountName",
        ),
    ] {
        let error = format!("{:#}", result.unwrap_err());
        assert_has(&error, cause);
        assert!(!error.contains("aHVudGVyMg"), "{error}");
    }

    let connection = &app.settings["AzureWebJobsStorage"];
    let wrong_key = format!("{};AccountKey=aHVudGVyMg==", without_key(connection));
    let producer = app.with("AzureWebJobsStorage", &wrong_key).producer();
    let error = producer.send(Message::new("x")).await.unwrap_err();
    assert!(!error.is_permanent());
    assert_has(error.to_string(), "403");
    assert!(!format!("{error:?} {producer:?}").contains("aHVudGVyMg"));
    assert!(!Failure::from(error).is_permanent());
}

fn without_key(connection: &str) -> String {
    let parts = connection.split(';');
    let kept = parts.filter(|part| !part.is_empty() && !part.starts_with("AccountKey"));
    kept.collect::<Vec<_>>().join(";")
}

#[tokio::test]
async fn a_producer_without_the_app_works_under_either_encoding() {
    for encoding in ["base64", "none"] {
        let api = Api::healthy().await;
        let app = App::new(json!({})).calling(&api);
        app.set("extensions.queues.messageEncoding", encoding);
        let _host = Host::start(&app).await;

        let app = app.running(example("producer"));
        assert_has(app.run(&[&app.queue.name]).await.ok(), "charge-17");
        let call = &api.wait_for(1).await[0];
        assert_eq!(call.id, "charge-17");
        assert_eq!(call.text(), r#"{"number":17,"cents":1999}"#);
    }
}
