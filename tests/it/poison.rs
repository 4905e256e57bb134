//! One suite for both poison stores, on a strict, busy account.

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

    let listed = app.parked().await;
    assert_eq!(listed, app.parked().await);
    let by_id: BTreeMap<String, Vec<u8>> = listed
        .iter()
        .map(|it| (it["id"].as_str().unwrap().to_owned(), payload(it)))
        .collect();
    assert!(by_id.values().collect::<BTreeSet<_>>() == sent.iter().collect() && by_id.len() == 150);
    let groups = [
        ("exhausted", "http_503", 80),
        ("permanent", "http_400", 30),
        ("host", "host_gave_up", 25),
        ("encoding", "not_base64", 10),
        ("unreadable", "later_version", 5),
    ];
    let groups = json!({"groups": groups.map(|(reason, kind, count)| json!({"reason": reason, "kind": kind, "count": count})), "complete": true});
    assert_eq!(app.poison(&["groups"]).await, groups);

    // Replayed while they still fail: each goes once, and comes back with its id and history.
    for dry in [&["--dry-run"][..], &[]] {
        assert_eq!(
            app.poison(&[&["replay", "--kind", "http_503"], dry].concat())
                .await,
            json!({"replayed": 80, "complete": true})
        );
    }
    assert_eq!(
        app.poison(&["replay", "--reason", "unreadable"]).await["replayed"],
        5
    );
    app.drained().await;
    assert_eq!(app.poison(&["groups"]).await, groups);
    for again in app
        .parked()
        .await
        .iter()
        .filter(|it| it["kind"] == "http_503")
    {
        assert!(by_id[again["id"].as_str().unwrap()] == payload(again));
        assert_eq!(
            (
                &again["replays"],
                &again["attempts"],
                again["history"].as_array().unwrap().len()
            ),
            (&json!(1), &json!(1), 2)
        );
    }

    // Replayed at a rate, in two calls.
    recovered.store(true, Ordering::SeqCst);
    let (before, start, turn) = (
        api.count(),
        Instant::now(),
        jiff::Timestamp::now() + Duration::from_secs(2),
    );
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
            &turn.to_string(),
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
    assert_eq!(
        [&first, &second].map(|it| (it["replayed"].as_u64(), it["complete"].as_bool())),
        [(Some(40), Some(false)), (Some(40), Some(true))]
    );
    for (index, call) in (0..).zip(&api.wait_for(before + 80).await[before..]) {
        assert!(
            call.at - start >= Duration::from_millis(1990 + 50 * index),
            "call {index} was early"
        );
    }

    // Edited, replayed and discarded, until none is left.
    let edited = by_id
        .iter()
        .find(|(_, bytes)| *bytes == b"bad 1")
        .unwrap()
        .0;
    assert_eq!(
        app.poison(&["replay", "--ids", edited, "--payload", "mended"])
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

    let delivered: BTreeMap<String, Vec<u8>> = api.calls()[before..]
        .iter()
        .map(|call| (call.id.clone(), call.body.to_vec()))
        .collect();
    let mut expected = by_id.clone();
    expected.insert(edited.clone(), b"mended".into());
    expected.retain(|_, bytes| !bytes.starts_with(b"bad ") && !bytes.starts_with(b"{\"$requeue"));
    assert!(delivered == expected && api.calls()[before..].iter().all(|call| call.attempt == 1));
    assert_eq!(
        (
            api.count() - before,
            app.parked().await.len(),
            app.queue.blobs().await
        ),
        (116, 0, 0)
    );
}

/// Gives their payloads.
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
        let envelope = json!({"$requeue": {"v": 1, "id": format!("e{n}"), "attempt": 4}, "payloadBase64": base64(&bytes)});
        app.poison
            .put(if n < 20 {
                bytes.clone()
            } else {
                envelope.to_string().into_bytes()
            })
            .await;
        sent.push(bytes);
    }
    until("all are parked", async || app.queue.count().await == 0).await;
    sent
}
