//! Runs the same tests on both poison stores, against a strict, busy storage account.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use serde_json::{Value, json};

use crate::common::{Api, App, Host, base64, noise, payload, until};

#[tokio::test]
async fn the_queue_store_accounts_for_every_message() {
    suite(json!({})).await;
}

#[tokio::test]
async fn the_table_store_accounts_for_every_message() {
    suite(json!({"table": "failures"})).await;
}

/// Each parked message's payload, by id.
type Payloads = BTreeMap<String, Vec<u8>>;

async fn suite(store: Value) {
    let recovered = Arc::new(AtomicBool::new(false));
    let is_up = Arc::clone(&recovered);
    let api = Api::new(move |call| match &call.body[..] {
        _ if is_up.load(Ordering::SeqCst) => StatusCode::OK,
        [b'b', b'a', b'd', ..] => StatusCode::BAD_REQUEST,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    })
    .await;
    let app = App::strict(json!({"retry": {"maxAttempts": 1}, "poison": store}))
        .await
        .calling(&api);
    let _host = Host::start(&app).await;
    let sent = park_150(&app).await;

    let by_id = assert_all_listed(&app, &sent).await;
    assert_groups(&app).await;
    replay_while_failing(&app, &by_id).await;

    recovered.store(true, Ordering::SeqCst);
    let before = api.count();
    replay_at_a_rate(&app, &api).await;
    let (edited, _) = by_id.iter().find(|(_, bytes)| *bytes == b"bad 1").unwrap();
    empty_the_store(&app, edited).await;

    let calls = &api.calls()[before..];
    let delivered: Payloads = calls
        .iter()
        .map(|call| (call.id.clone(), call.body.to_vec()))
        .collect();
    let mut expected = by_id.clone();
    expected.insert(edited.clone(), b"fixed".into());
    expected.retain(|_, bytes| !bytes.starts_with(b"bad ") && !bytes.starts_with(b"{\"$requeue"));
    assert!(delivered == expected);
    assert!(calls.iter().all(|call| call.attempt == 1));
    assert_eq!(calls.len(), 116);
    assert_eq!(app.parked().await.len(), 0);
    assert_eq!(app.queue.blobs().await, 0);
}

/// Checks that the list is repeatable and contains exactly the `sent` payloads, and returns them.
async fn assert_all_listed(app: &App, sent: &[Vec<u8>]) -> Payloads {
    let listed = app.parked().await;
    assert_eq!(listed, app.parked().await);
    let by_id: Payloads = listed
        .iter()
        .map(|message| (message["id"].as_str().unwrap().to_owned(), payload(message)))
        .collect();
    assert!(by_id.values().collect::<BTreeSet<_>>() == sent.iter().collect());
    assert_eq!(by_id.len(), 150);
    by_id
}

async fn assert_groups(app: &App) {
    let groups = [
        ("exhausted", "http_503", 80),
        ("permanent", "http_400", 30),
        ("host", "host_gave_up", 25),
        ("encoding", "not_base64", 10),
        ("unreadable", "later_version", 5),
    ]
    .map(|(reason, kind, count)| json!({"reason": reason, "kind": kind, "count": count}));
    assert_eq!(
        app.poison(&["groups"]).await,
        json!({"groups": groups, "complete": true})
    );
}

/// Replays messages that still fail. Each is sent once, and is parked again with its id and
/// history.
async fn replay_while_failing(app: &App, by_id: &Payloads) {
    for dry_run in [&["--dry-run"][..], &[]] {
        assert_eq!(
            app.poison(&[&["replay", "--kind", "http_503"], dry_run].concat())
                .await,
            json!({"replayed": 80, "complete": true})
        );
    }
    assert_eq!(
        app.poison(&["replay", "--reason", "unreadable"]).await["replayed"],
        5
    );
    app.drained().await;
    assert_groups(app).await;
    let listed = app.parked().await;
    for message in listed
        .iter()
        .filter(|message| message["kind"] == "http_503")
    {
        assert!(by_id[message["id"].as_str().unwrap()] == payload(message));
        assert_eq!(message["replays"], 1);
        assert_eq!(message["attempts"], 1);
        assert_eq!(message["history"].as_array().unwrap().len(), 2);
    }
}

/// Replays 80 messages in two commands, and checks that the rate holds across both.
async fn replay_at_a_rate(app: &App, api: &Api) {
    let before = api.count();
    let start = Instant::now();
    let start_at = jiff::Timestamp::now() + Duration::from_secs(2);
    let first = app
        .poison(&[
            "replay",
            "--reason",
            "exhausted",
            "--rate",
            "20",
            "--limit",
            "40",
            "--start-at",
            &start_at.to_string(),
        ])
        .await;
    let second = app
        .poison(&[
            "replay",
            "--reason",
            "exhausted",
            "--rate",
            "20",
            "--start-at",
            first["nextAt"].as_str().unwrap(),
        ])
        .await;
    assert_eq!(first["replayed"], 40);
    assert_eq!(first["complete"], false);
    assert_eq!(second["replayed"], 40);
    assert_eq!(second["complete"], true);
    for (index, call) in (0..).zip(&api.wait_for(before + 80).await[before..]) {
        assert!(
            call.at - start >= Duration::from_millis(1990 + 50 * index),
            "call {index} was early"
        );
    }
}

/// Replays `edited` with a new payload, and then discards or replays every other message.
async fn empty_the_store(app: &App, edited: &str) {
    assert_eq!(
        app.poison(&["replay", "--ids", edited, "--payload", "fixed"])
            .await["replayed"],
        1
    );
    assert_eq!(
        app.poison(&["discard", "--contains", "bad "]).await,
        json!({"discarded": 29, "complete": true})
    );
    assert_eq!(
        app.poison(&["discard", "--reason", "unreadable", "--since", "1h"])
            .await["discarded"],
        5
    );
    assert_eq!(
        app.poison(&["replay", "--all"]).await,
        json!({"replayed": 35, "complete": true})
    );
    app.drained().await;
}

/// Parks 150 messages for a variety of reasons, and returns their payloads.
async fn park_150(app: &App) -> Vec<Vec<u8>> {
    let mut sent = vec![
        noise(1, 49_152),
        [b"bad ", &noise(2, 49_148)[..]].concat(),
        vec![],
        b" \0\xFF ".into(),
    ];
    sent.extend((0..77).map(|n| format!("order {n}").into_bytes()));
    sent.extend((0..29).map(|n| format!("bad {n}").into_bytes()));
    sent.extend((0..5).map(|n| format!(r#"{{"$requeue": {{"v": 2}}, "n": {n}}}"#).into_bytes()));
    for bytes in &sent {
        app.queue.put(bytes).await;
    }
    for n in 0..10 {
        sent.push(format!("plain <{n}> & 'text'!").into_bytes());
        app.queue.put_text(&format!("plain <{n}> & 'text'!")).await;
    }
    for n in 0..25 {
        let bytes = if n == 0 {
            noise(3, 49_152)
        } else {
            format!("left {n}").into_bytes()
        };
        if n < 20 {
            app.poison.put(&bytes).await;
        } else {
            let header = json!({"v": 1, "id": format!("e{n}"), "attempt": 4});
            let envelope = json!({"$requeue": header, "payloadBase64": base64(&bytes)});
            app.poison.put(envelope.to_string()).await;
        }
        sent.push(bytes);
    }
    until("all are parked", async || app.queue.count().await == 0).await;
    sent
}
