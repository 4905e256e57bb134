//! Poison operations that are swept, interrupted, or run side by side, on a strict, busy account.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::common::{
    App, Handler, Proxy, Queue, Verdict, assert_has, noise, parked, payload, unbase64, until,
};

fn stores() -> [Value; 2] {
    [json!({}), json!({"poison": {"table": "failures"}})]
}

async fn leave(queue: &Queue, count: usize) -> BTreeSet<Vec<u8>> {
    let sent: BTreeSet<Vec<u8>> = (1..count)
        .map(|n| format!("order {n}").into_bytes())
        .chain([noise(1, 49_152)])
        .collect();
    for bytes in &sent {
        queue.put(bytes).await;
    }
    sent
}

#[tokio::test]
async fn a_look_changes_nothing_and_says_when_it_has_not_seen_all() {
    let app = App::strict(json!({})).await;
    let mut texts = Vec::new();
    for n in 0..40 {
        texts.push(format!("not base64! {n}"));
        app.poison.put_text(&texts[n]).await;
    }
    app.set("extensions.queues.messageEncoding", "none");
    app.trigger("ProcessQueue", "queueName", app.poison.name.as_str());
    app.run(&["send", "  padded\t"]).await.ok();
    app.trigger("ProcessQueue", "queueName", app.queue.name.as_str());

    let listed = app.parked().await;
    assert_eq!(
        listed
            .iter()
            .filter(|it| it["expiresAt"].is_string())
            .count(),
        40
    );
    assert!(
        app.parked()
            .await
            .iter()
            .any(|it| it["payload"] == "  padded\t")
    );
    assert_eq!(
        app.poison(&["list", "--limit", "40"]).await["complete"],
        false
    );
    assert_eq!(
        app.poison(&["list", "--limit", "41"]).await["complete"],
        true
    );
    assert!(
        BTreeSet::from_iter(texts).is_subset(&app.poison.hide_all(600).await.into_iter().collect())
    );
    assert_eq!(
        app.poison(&["list"]).await,
        json!({"messages": [], "complete": false})
    );
    assert_has(
        app.run(&["poison", "export"]).await.failed(),
        "the export is not complete",
    );
}

#[tokio::test]
async fn what_a_killed_look_has_hidden_returns_by_itself() {
    let proxy = Proxy::strict().await;
    let app = App::new(json!({})).through(&proxy);
    leave(&app.poison, 40).await;
    proxy.judge(|call| {
        if call.starts_with("PUT") {
            Verdict::Hang
        } else {
            Verdict::Pass
        }
    });
    let mut look = app.spawn(&["poison", "list"]);
    until("all are hidden", async || {
        app.poison.peek().await.is_empty()
    })
    .await;
    look.kill().await;
    proxy.always(Verdict::Pass);
    until("they are back", async || {
        !app.poison.peek().await.is_empty()
    })
    .await;
    until("a look sees them all", async || {
        app.poison(&["groups"]).await["groups"][0]["count"] == 40
    })
    .await;
}

#[tokio::test]
async fn the_sweep_keeps_ids_and_reasons_and_ends_expiry() {
    for options in stores()
        .into_iter()
        .chain([json!({"poison": {"queue": "<queue>-parked"}})])
    {
        let app = App::strict(options).await;
        let ids = [
            app.poison.put("bare").await,
            app.poison.put_text("plain!").await,
            "p".to_owned(),
        ];
        app.poison
            .put(parked("p", "permanent", "http_400", "x"))
            .await;
        let (status, answer) = Handler::start(&app)
            .await
            .post("/PoisonSweep", r#"{"Data": {"timer": {}}}"#)
            .await;
        assert_eq!(
            (status, &answer["Logs"]),
            (
                200,
                &json!(["swept function=ProcessQueue messages=3 complete=true"])
            )
        );
        assert_eq!(
            app.poison(&["sweep"]).await,
            json!({"swept": 0, "complete": true})
        );

        let listed = app.parked().await;
        for (id, reason) in ids.iter().zip(["host", "encoding", "permanent"]) {
            assert!(
                listed.iter().any(|it| it["id"] == *id
                    && it["reason"] == reason
                    && it["expiresAt"].is_null()),
                "{listed:?}"
            );
        }
        assert_eq!(listed.len(), 3);
    }
}

#[tokio::test]
async fn sweeping_twice_into_a_table_makes_no_second_row() {
    let proxy = Proxy::strict().await;
    let app = App::new(json!({"poison": {"table": "failures"}})).through(&proxy);
    leave(&app.poison, 5).await;
    proxy.judge(|call| {
        if call.starts_with("DELETE") {
            Verdict::Refuse(403)
        } else {
            Verdict::Pass
        }
    });
    assert_has(app.run(&["poison", "sweep"]).await.failed(), "403");
    proxy.always(Verdict::Pass);
    assert_eq!((app.parked().await.len(), app.poison.count().await), (5, 0));
}

#[tokio::test]
async fn an_error_at_any_call_of_a_replay_loses_nothing() {
    for options in stores() {
        for broken in 0.. {
            let proxy = Proxy::strict().await;
            let app = App::new(options.clone()).through(&proxy);
            let sent = leave(&app.poison, 2).await;
            let mut calls = 0..;
            // Showing a message again is spared, so that the count below need not wait for a lease.
            let is_spared = |call: &str| call.starts_with("PUT") && call.contains("popreceipt");
            proxy.judge(move |call| {
                if !is_spared(call) && calls.next() == Some(broken) {
                    Verdict::Refuse(403)
                } else {
                    Verdict::Pass
                }
            });
            app.run(&["poison", "replay", "--all"]).await;
            let is_last = proxy.take_calls().len() <= broken;

            // The replayed copies join the parked ones, where a listing reads their blobs too.
            proxy.always(Verdict::Pass);
            let copies = app.queue.peek().await;
            for (text, _) in &copies {
                app.poison.put_text(text).await;
            }
            let found: BTreeSet<Vec<u8>> = app.parked().await.iter().map(payload).collect();
            assert!(found == sent, "call {broken}");
            if is_last {
                assert!(broken > 5 && copies.len() == 2);
                break;
            }
        }
    }
}

#[tokio::test]
async fn two_operators_lose_nothing_and_functions_keep_to_their_own_rows() {
    for options in stores() {
        let app = App::strict(options.clone()).await;
        let other = Queue::new(&format!("{}-poison", app.add_function("Other").name));
        app.set("requeue.functions.Other", options);
        other.put("theirs").await;
        app.poison(&["sweep", "-f", "Other"]).await;
        leave(&app.poison, 70).await;
        let ids: BTreeSet<String> = app
            .parked()
            .await
            .iter()
            .map(|it| it["id"].to_string())
            .collect();

        let replay = async || app.poison(&["replay", "--all", "-f", "ProcessQueue"]).await;
        tokio::join!(replay(), replay());
        let copies = app.queue.hide_all(600).await;
        let id = |text: &String| {
            serde_json::from_slice::<Value>(&unbase64(text)).unwrap()["$requeue"]["id"].to_string()
        };
        assert_eq!(
            (
                copies.iter().map(id).collect::<BTreeSet<_>>(),
                app.parked().await
            ),
            (ids, vec![])
        );
        assert_eq!(
            app.poison(&["list", "-f", "Other"]).await["messages"][0]["payload"],
            "theirs"
        );
    }
}

#[tokio::test]
async fn a_message_that_cannot_be_swept_holds_up_no_other() {
    let proxy = Proxy::strict().await;
    let app = App::new(json!({"poison": {"table": "failures"}})).through(&proxy);
    app.poison.put(noise(2, 49_152)).await;
    leave(&app.poison, 40).await;
    proxy.judge(|call| {
        if call.contains("requeue-payloads") {
            Verdict::Refuse(403)
        } else {
            Verdict::Pass
        }
    });
    assert_has(
        app.run(&["poison", "sweep"]).await.failed(),
        "stopped after 39 messages",
    );
    assert_eq!(
        app.poison(&["discard", "--all"]).await,
        json!({"discarded": 39, "complete": false})
    );
    assert_eq!(app.poison.count().await, 2);
}

#[tokio::test]
async fn an_edit_replaces_one_message_and_a_lost_payload_is_not_replayed() {
    let app = App::strict(json!({})).await;
    for text in ["first", "second"] {
        app.poison
            .put(parked("twice", "permanent", "bad", text))
            .await;
    }
    assert_eq!(
        app.poison(&["replay", "--id", "twice", "--payload", "new"])
            .await,
        json!({"replayed": 1, "complete": false})
    );
    app.poison
        .put(r#"{"$requeue": {"v": 1, "id": "gone", "attempt": 1}, "payloadBlob": "no/such"}"#)
        .await;
    assert_eq!(
        app.poison(&["replay", "--all"]).await,
        json!({"replayed": 1, "skipped": 1, "complete": true})
    );
    assert!(
        app.run(&["poison", "export", "--format", "csv"])
            .await
            .ok()
            .ends_with(",,,true\n")
    );
}
