//! A message's way through its attempts, on a strict, busy account.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use serde_json::json;

use crate::common::{
    Api, App, Call, Handler, Host, assert_has, base64, noise, parked, payload, unbase64, until,
};

fn fails_twice(call: &Call) -> StatusCode {
    if call.attempt >= 3 || call.body == "healthy" {
        StatusCode::OK
    } else {
        StatusCode::SERVICE_UNAVAILABLE
    }
}

#[tokio::test]
async fn a_hundred_messages_ride_out_an_outage_on_schedule() {
    let api = Api::new(fails_twice).await;
    let app = App::strict(json!({"retry": {"firstDelay": "2s", "factor": 3}}))
        .await
        .calling(&api);
    let mut ids = Vec::new();
    for order in 0..100 {
        ids.push(app.queue.put(format!("order {order}")).await);
    }
    let host = Host::start(&app).await;
    api.wait_for(100).await;
    let healthy = app.queue.put("healthy").await;
    let calls = api.wait_for(301).await;
    app.drained().await;

    for (order, id) in ids.iter().enumerate() {
        let own: Vec<&Call> = calls
            .iter()
            .filter(|call| call.text() == format!("order {order}"))
            .collect();
        assert_eq!(
            own.iter()
                .map(|call| (&call.id, call.attempt))
                .collect::<Vec<_>>(),
            [(id, 1), (id, 2), (id, 3)]
        );
        assert!(
            own[1].at - own[0].at >= Duration::from_secs(2)
                && own[2].at - own[1].at >= Duration::from_secs(6)
        );
        let log = host.log();
        let life: Vec<&str> = log.lines().filter(|line| line.contains(id)).collect();
        assert!(
            life[0].contains("delay=2s")
                && life[1].contains("delay=6s")
                && life[2].contains("done"),
            "{life:?}"
        );
    }
    let first_success = calls
        .iter()
        .find(|call| fails_twice(call).is_success())
        .unwrap();
    assert_eq!(
        (&first_success.id, api.count(), app.poison.count().await),
        (&healthy, 301, 0)
    );
}

#[tokio::test]
async fn any_bytes_are_the_same_on_the_third_attempt() {
    let binary = vec![
        vec![],
        vec![0, 27, 255],
        " padded\r\n".into(),
        noise(1, 36_000),
        noise(2, 49_152),
        vec![b'"'; 49_152],
        vec![1; 20_000],
    ];
    let text = [
        "<a b=\"c\">&amp;]]></a>".to_owned(),
        "Zoë 🚀".repeat(1000),
        "\"".repeat(40_000),
        "x".repeat(65_536),
    ];
    for (encoding, payloads) in [
        ("base64", binary),
        ("none", text.map(String::into_bytes).to_vec()),
    ] {
        let api = Api::new(fails_twice).await;
        let app = App::strict(json!({"retry": {"factor": 1}}))
            .await
            .calling(&api);
        app.set("extensions.queues.messageEncoding", encoding);
        for bytes in &payloads {
            app.queue
                .put_text(&if encoding == "none" {
                    String::from_utf8(bytes.clone()).unwrap()
                } else {
                    base64(bytes)
                })
                .await;
        }
        let _host = Host::start(&app).await;
        until("a payload is in a blob", async || {
            app.queue.blobs().await > 0
        })
        .await;
        let calls = api.wait_for(3 * payloads.len()).await;
        app.drained().await;

        let third: HashSet<Vec<u8>> = calls
            .iter()
            .filter(|call| call.attempt == 3)
            .map(|call| call.body.to_vec())
            .collect();
        assert!(third == payloads.into_iter().collect(), "{encoding}");
        assert_eq!((app.queue.blobs().await, app.poison.count().await), (0, 0));
    }
}

#[tokio::test]
async fn what_still_fails_is_parked_with_its_reason_for_ever() {
    let api = Api::new(|call| match call.text().as_str() {
        "permanent" => (StatusCode::NOT_FOUND, [("retry-after", "1")]),
        "deadline" => (
            StatusCode::TOO_MANY_REQUESTS,
            [("retry-after", "999999999999999999999999999999")],
        ),
        _ => (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "0")]),
    })
    .await;
    let app = App::strict(json!({"retry": {"maxAttempts": 2}}))
        .await
        .calling(&api);
    let results = app.results();
    let _host = Host::start(&app).await;
    for (index, (reason, kind, attempts)) in [
        ("permanent", "http_404", 1),
        ("deadline", "http_429", 1),
        ("exhausted", "http_503", 2),
    ]
    .into_iter()
    .enumerate()
    {
        let id = app.queue.put(reason).await;
        app.drained().await;
        let (stored, result) = (
            &app.poison.peek_json().await[index],
            &results.peek_json().await[index],
        );
        let header = &stored["$requeue"];
        assert_eq!(
            (
                &header["id"],
                &header["parked"]["reason"],
                &stored["payload"]
            ),
            (&json!(id), &json!(reason), &json!(reason))
        );
        assert_eq!(
            (
                header["history"].as_array().unwrap().len(),
                &header["parked"]["queue"]
            ),
            (attempts, &json!(app.queue.name))
        );
        assert_eq!(
            (
                &result["status"],
                &result["attempts"],
                &result["error"]["kind"]
            ),
            (&json!("parked"), &json!(attempts), &json!(kind))
        );
    }
    assert!(
        app.poison
            .peek()
            .await
            .iter()
            .chain(&results.peek().await)
            .all(|(_, expires)| !expires)
    );
}

#[tokio::test]
async fn a_redelivery_uses_an_attempt_and_none_runs_past_the_budget() {
    let api = Api::healthy().await;
    let app = App::strict(json!({"retry": {"maxAttempts": 12}}))
        .await
        .calling(&api);
    let handler = Handler::start(&app).await;
    assert_has(
        handler.deliver("m", 10, "x").await.1,
        "returned function=ProcessQueue id=m attempt=10 kind=last_delivery",
    );
    let copy = app.queue.peek_json().await[0].to_string();
    assert_has(
        handler.deliver("copy", 4, &copy).await.1,
        "id=m attempt=13 kind=interrupted reason=exhausted",
    );
    assert_has(
        handler.deliver("copy", u64::MAX, &copy).await.1,
        "attempt=4294967295",
    );
    assert_eq!(api.count(), 0);
    assert_has(
        handler.deliver("copy", 3, &copy).await.1,
        "done function=ProcessQueue id=m attempt=12",
    );
}

#[tokio::test]
async fn a_long_delay_hops_without_running_the_step() {
    let api = Api::new(|_| StatusCode::BAD_GATEWAY).await;
    let app = App::strict(json!({"retry": {"schedule": ["10d"], "giveUpAfter": "30d"}}))
        .await
        .calling(&api);
    let handler = Handler::start(&app).await;
    assert_has(handler.deliver("m", 1, "x").await.1, "delay=10d");

    let (start, due) = (
        Instant::now(),
        jiff::Timestamp::now() + Duration::from_secs(2),
    );
    let early =
        json!({"$requeue": {"v": 1, "id": "n", "attempt": 2, "notBefore": due}, "payload": "x"});
    assert_has(
        handler.deliver("copy", 1, early.to_string()).await.1,
        "hop function=ProcessQueue id=n attempt=2",
    );
    assert_eq!((api.count(), app.queue.count().await), (1, 2));
    let _host = Host::start(&app).await;
    let last = &api.wait_for(2).await[1];
    assert!(
        (last.id.as_str(), last.attempt) == ("n", 2) && last.at - start >= Duration::from_secs(2)
    );
}

#[tokio::test]
async fn an_unreadable_envelope_is_parked_whole_and_goes_back_as_it_was() {
    let api = Api::healthy().await;
    let app = App::strict(json!({})).await.calling(&api);
    let handler = Handler::start(&app).await;
    let original = r#"{ "$requeue": {"v": 2, "id": "m", "new": 1.50}, "payload": "x" }"#;
    assert_has(
        handler.deliver("q1", 1, original).await.1,
        "id=m attempt=1 kind=later_version reason=unreadable",
    );
    let wrapper = &app.poison.peek_json().await[0];
    assert_eq!(
        (payload(wrapper), &wrapper["$requeue"]["v"]),
        (original.into(), &json!(1))
    );

    assert_has(
        handler.deliver("q2", 1, wrapper.to_string()).await.1,
        "restored",
    );
    assert_eq!(
        app.poison(&["replay", "--all"]).await,
        json!({"replayed": 1, "complete": true})
    );
    let back: Vec<Vec<u8>> = app
        .queue
        .peek()
        .await
        .iter()
        .map(|(text, _)| unbase64(text))
        .collect();
    assert_eq!((back, api.count()), (vec![original.into(); 2], 0));
}

#[tokio::test]
async fn a_parked_message_moved_back_by_hand_starts_afresh() {
    let api = Api::new(|_| StatusCode::GONE).await;
    let app = App::strict(json!({"retry": {"maxAttempts": 1}}))
        .await
        .calling(&api);
    Handler::start(&app)
        .await
        .deliver("moved", 1, parked("m", "exhausted", "http_503", "x"))
        .await;
    let (call, header) = (
        &api.calls()[0],
        &app.poison.peek_json().await[0]["$requeue"],
    );
    assert_eq!((call.id.as_str(), call.attempt), ("m", 1));
    assert_eq!(
        (
            &header["replays"],
            header["history"].as_array().unwrap().len()
        ),
        (&json!(1), 2)
    );
}
