//! Tests ordered keys with real processes on Azurite.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::common::{Api, App, Call, Handler, Host, Proxy, Verdict, assert_has, core, until};

pub(crate) fn app(per_key: Value) -> App {
    let options =
        json!({"stateTable": "requeue", "idFrom": "/id", "keyFrom": "/account", "timeout": "3s"});
    let app = App::new(options);
    app.set("requeue.functions.ProcessQueue.perKey", per_key);
    app.set("requeue.functions.ProcessQueue.perKey.ordered", true);
    app
}

pub(crate) fn sequenced() -> App {
    app(json!({"sequenceFrom": "/version"}))
}

pub(crate) fn event(account: &str, version: u64) -> String {
    json!({"id": format!("{account}{version}"), "account": account, "version": version}).to_string()
}

fn ids(calls: &[Call]) -> String {
    let ids: Vec<_> = calls.iter().map(|call| call.id.as_str()).collect();
    ids.join(" ")
}

/// Returns an API that gives this status to the message with this id, until the flag is set.
async fn failing_for(id: &'static str, status: StatusCode) -> (Api, Arc<AtomicBool>) {
    let is_fixed = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&is_fixed);
    let respond = move |call: &Call| {
        if call.id == id && !flag.load(Ordering::SeqCst) {
            status
        } else {
            StatusCode::OK
        }
    };
    (Api::new(respond).await, is_fixed)
}

async fn keys(app: &App) -> Value {
    serde_json::from_str::<Value>(&app.run(&["keys", "--json"]).await.ok()).unwrap()["keys"].take()
}

/// Sends 20 events for each of 12 accounts in a random order, to three instances of which some are
/// killed. A quarter of the calls fail. Returns the versions that each account's API accepted.
async fn shuffled_events(app: App, kills: usize) -> BTreeMap<String, Vec<u64>> {
    let accepted = Arc::new(Mutex::new(BTreeMap::<String, Vec<u64>>::new()));
    let (log, rng) = (
        Arc::clone(&accepted),
        Arc::new(Mutex::new(fastrand::Rng::with_seed(1))),
    );
    let api = Api::new(move |call| {
        if rng.lock().u8(..4) == 0 {
            return StatusCode::SERVICE_UNAVAILABLE;
        }
        let event: Value = serde_json::from_slice(&call.body).unwrap();
        let account = event["account"].as_str().unwrap().to_owned();
        (log.lock().entry(account).or_default()).push(event["version"].as_u64().unwrap());
        StatusCode::OK
    })
    .await;
    let app = app.calling(&api);
    app.set("requeue.functions.ProcessQueue.retry.factor", 1);
    app.set("extensions.queues.visibilityTimeout", "00:00:01");
    let mut events: Vec<_> = (0..240)
        .map(|n| event(&format!("a{}-", n % 12), 1 + n / 12))
        .collect();
    fastrand::Rng::with_seed(2).shuffle(&mut events);
    for event in events {
        app.queue.put(event).await;
    }
    let mut hosts = [
        Host::start(&app).await,
        Host::start(&app).await,
        Host::start(&app).await,
    ];
    for kill in 1..=kills {
        until("the API has more calls", async || api.count() >= 15 * kill).await;
        hosts[kill % 3].handler.restart(&app).await;
    }
    until("every event is accepted", async || {
        let accepted = accepted.lock();
        accepted.len() == 12
            && accepted
                .values()
                .all(|it| (1..=20).all(|n| it.contains(&n)))
    })
    .await;
    app.holding(0).await;
    // After a kill, a copy can arrive whose success was not yet among its key's latest.
    assert!(
        app.parked()
            .await
            .iter()
            .all(|it| it["kind"] == "sequence_passed")
    );
    accepted.lock().clone()
}

#[tokio::test]
async fn shuffled_events_arrive_in_order_through_failures_and_kills() {
    let _core = core().await;
    let accepted = shuffled_events(sequenced(), 6).await;
    assert!(accepted.values().all(|it| it.is_sorted()), "{accepted:?}");
    println!(
        "{} repeats",
        accepted.values().map(Vec::len).sum::<usize>() - 240
    );
}

#[tokio::test]
async fn a_key_says_what_it_waits_for_and_other_keys_go_on() {
    let (api, is_fixed) = failing_for("a1", StatusCode::SERVICE_UNAVAILABLE).await;
    let app = sequenced().calling(&api);
    app.set("requeue.functions.ProcessQueue.retry.firstDelay", "1h");
    let host = Host::start(&app).await;
    for (account, version) in [("a", 1), ("a", 3), ("a", 2), ("b", 2), ("c", 1)] {
        let (_, line) = host.handler.deliver("m", 1, event(account, version)).await;
        assert!(version == 1 || line.contains("kind=in_order"), "{line}");
    }
    assert_eq!(ids(&api.calls()), "a1 c1");
    let listed = keys(&app).await;
    let waits = |index: usize, field: &str| listed[index]["waitsFor"][field].clone();
    assert_eq!(
        [
            waits(0, "what"),
            waits(0, "id"),
            waits(1, "what"),
            waits(1, "number")
        ],
        ["retry", "a1", "number", "1"]
    );
    let table = app.run(&["keys"]).await.ok();
    assert_has(&table, "the retry of a1, in ");
    assert_has(&table, "number 1, or goes on in 1");
    let status = app.status().await;
    assert_eq!(
        (&status["retrying"], &status["held"]),
        (&json!(1), &json!(3))
    );
    let waiting = app.waiting(&["list", "--key", "a"]).await;
    let fields =
        |it: &Value| format!("{} {} {}", it["id"], it["state"], it["attempts"]).replace('"', "");
    let waiting: Vec<_> = waiting["messages"]
        .as_array()
        .unwrap()
        .iter()
        .map(fields)
        .collect();
    assert_eq!(waiting, ["a1 retrying 1", "a2 held 0", "a3 held 0"]);
    assert_eq!(
        app.waiting(&["groups", "--state", "retrying"]).await["groups"][0]["count"],
        1
    );

    is_fixed.store(true, Ordering::SeqCst);
    let retried = app.waiting(&["retry", "--key", "a"]).await;
    assert_eq!(
        (&retried["retried"], &retried["skipped"]),
        (&json!(1), &json!(2))
    );
    assert_eq!(ids(&api.wait_for(5).await[2..]), "a1 a2 a3");
    app.queue.put(event("b", 1)).await;
    assert_eq!(ids(&api.wait_for(7).await[5..]), "b1 b2");
    until("no key is listed", async || keys(&app).await == json!([])).await;
}

#[tokio::test]
async fn a_parked_first_message_pauses_its_key_until_an_operator_decides() {
    let edited = json!({"account": "other", "version": 1}).to_string();
    let cases: [(&[&str], &str); 4] = [
        (&["poison", "replay", "--ids", "a1"], "a1 a2 a3"),
        (&["poison", "discard", "--ids", "a1", "--yes"], "a2 a3"),
        (&["resume", "--key", "a"], "a2 a3"),
        (
            &["poison", "replay", "--ids", "a1", "--payload", &edited],
            "a1 a2 a3",
        ),
    ];
    let run = async |per_key: Value, (command, expected): (&[&str], &str)| {
        let (api, is_fixed) = failing_for("a1", StatusCode::BAD_REQUEST).await;
        let app = app(per_key).calling(&api);
        let host = Host::start(&app).await;
        for version in 1..=3 {
            host.handler.deliver("m", 1, event("a", version)).await;
        }
        host.wait_for("requeue: key paused function=ProcessQueue key=a id=a1 ")
            .await;
        let key = keys(&app).await[0].take();
        assert_eq!((&key["state"], &key["held"]), (&json!("paused"), &json!(2)));
        assert_eq!(
            (&key["waitsFor"], api.count()),
            (&json!({"what": "parked", "id": "a1"}), 1)
        );
        is_fixed.store(true, Ordering::SeqCst);
        app.run(command).await.ok();
        let mut calls = api.wait_for(1 + expected.split(' ').count()).await;
        // An edited replay that has left the key is in no order with it.
        calls[1..].sort_by_key(|call| !call.text().contains("other"));
        assert_eq!(ids(&calls[1..]), expected, "{command:?}");
    };
    let both = |case| [json!({}), json!({"sequenceFrom": "/version"})].map(|it| run(it, case));
    futures::future::join_all(cases.into_iter().flat_map(both)).await;
}

#[tokio::test]
async fn cancelling_the_first_message_pauses_the_key_and_an_operators_own_pause_outlasts_that() {
    let (api, is_fixed) = failing_for("a1", StatusCode::SERVICE_UNAVAILABLE).await;
    let app = app(json!({})).calling(&api);
    app.set("requeue.functions.ProcessQueue.retry.firstDelay", "1h");
    let host = Host::start(&app).await;
    for version in 1..=3 {
        host.handler.deliver("m", 1, event("a", version)).await;
    }
    assert_eq!(app.waiting(&["park", "--ids", "a2"]).await["parked"], 1);
    assert_eq!(keys(&app).await[0]["state"], "running");
    assert_eq!(app.waiting(&["park", "--ids", "a1"]).await["parked"], 1);
    assert_eq!(keys(&app).await[0]["waitsFor"]["id"], "a1");

    app.run(&["pause", "--key", "a"]).await.ok();
    is_fixed.store(true, Ordering::SeqCst);
    app.poison(&["replay", "--all"]).await;
    app.holding(3).await;
    until("only the operator's pause is left", async || {
        keys(&app).await[0]["waitsFor"].is_null()
    })
    .await;
    assert_eq!(
        (&keys(&app).await[0]["state"], api.count()),
        (&json!("paused"), 1)
    );
    app.run(&["resume", "--key", "a"]).await.ok();
    assert_eq!(ids(&api.wait_for(4).await), "a1 a1 a2 a3");
}

#[tokio::test]
async fn cancelling_a_message_behind_a_parked_one_leaves_a_gap() {
    let (api, is_fixed) = failing_for("a1", StatusCode::BAD_REQUEST).await;
    let app = app(json!({"sequenceFrom": "/version"})).calling(&api);
    let host = Host::start(&app).await;
    for version in 1..=3 {
        host.handler.deliver("m", 1, event("a", version)).await;
    }
    assert_eq!(app.waiting(&["park", "--ids", "a2"]).await["parked"], 1);
    is_fixed.store(true, Ordering::SeqCst);
    app.poison(&["replay", "--ids", "a1"]).await;
    until("the key waits for the cancelled number", async || {
        keys(&app).await[0]["waitsFor"]["number"] == "2"
    })
    .await;
    app.poison(&["replay", "--ids", "a2"]).await;
    assert_eq!(ids(&api.wait_for(4).await), "a1 a1 a2 a3");
}

#[tokio::test]
async fn a_number_is_read_exactly_and_one_that_is_late_or_missing_is_parked() {
    let api = Api::healthy().await;
    let first = 1_u64 << 53;
    let per_key = json!({"sequenceFrom": "/version", "firstSequence": first, "waitForGap": "2s"});
    let app = app(per_key).calling(&api);
    let host = Host::start(&app).await;
    let message = |id: &str, version: &str| {
        format!(r#"{{"id": "{id}", "account": "a", "version": {version}}}"#)
    };
    let deliver =
        async |id, version: String| host.handler.deliver("m", 1, message(id, &version)).await.1;
    assert_has(deliver("third", format!("{}.0", first + 2)).await, "held ");
    assert_has(deliver("first", format!("\"000{first}\"")).await, "done ");
    assert_eq!(ids(&api.wait_for(2).await), "first third");
    host.wait_for(&format!(
        "gap skipped function=ProcessQueue key=a missing={}",
        first + 1
    ))
    .await;
    app.drained().await;

    assert_has(
        deliver("first", format!("\"000{first}\"")).await,
        "duplicate ",
    );
    assert_has(
        deliver("second", (first + 1).to_string()).await,
        "kind=sequence_passed reason=out_of_order",
    );
    assert_has(
        deliver("again", first.to_string()).await,
        "kind=sequence_passed",
    );
    for version in ["null", "-1", "1.5", "\"seven\"", "[1]", "1e400"] {
        assert_has(
            deliver("none", version.to_owned()).await,
            "kind=no_sequence reason=out_of_order",
        );
    }
    assert_has(deliver("fourth", (first + 3).to_string()).await, "done ");
    assert_eq!(
        app.poison(&["replay", "--reason", "out_of_order"]).await["replayed"],
        8
    );
    api.wait_for(11).await;
    app.holding(0).await;
    assert_eq!((app.parked().await.len(), api.count()), (0, 11));
}

#[tokio::test]
async fn a_large_message_keeps_its_place() {
    let api = Api::failing_once().await;
    let app = sequenced().calling(&api);
    let large = |version: u64| {
        json!({"id": format!("a{version}"), "account": "a", "version": version, "x": "x".repeat(200_000)}).to_string()
    };
    for version in [2, 1] {
        (app.producer()
            .send(requeue::Message::new(large(version)))
            .await)
            .unwrap();
    }
    let _host = Host::start(&app).await;
    let calls = api.wait_for(4).await;
    assert_eq!(
        (ids(&calls), calls[3].text()),
        ("a1 a1 a2 a2".to_owned(), large(2))
    );
    until("both blobs are marked", async || {
        app.queue.marked_blobs().await == 2
    })
    .await;
}

#[tokio::test]
async fn nothing_runs_without_the_table_and_a_cleared_queue_loses_nothing() {
    let (api, proxy) = (Api::healthy().await, Proxy::new().await);
    let app = sequenced().calling(&api).through(&proxy);
    let handler = Handler::start(&app).await;
    for version in [3, 2, 1] {
        handler.deliver("m", 1, event("a", version)).await;
    }
    proxy.forbid("/requeue");
    let (status, line) = handler.deliver("m", 1, event("b", 1)).await;
    assert_eq!((status, ids(&api.calls())), (200, "a1".to_owned()));
    assert_has(
        line,
        "returned function=ProcessQueue id=b1 attempt=1 key=b kind=state_table",
    );
    proxy.always(Verdict::Pass);

    app.queue.clear().await;
    let _host = Host::start(&app).await;
    app.poison(&["sweep"]).await;
    assert_eq!(ids(&api.wait_for(3).await), "a1 a2 a3");
}

#[tokio::test]
async fn the_stored_rows_of_version_1_open() {
    let api = Api::healthy().await;
    let app = sequenced().calling(&api);
    app.set("requeue.defaults.duplicateDetection", "30000d");
    app.run(&["check"]).await.ok();
    let rows = include_str!("../fixtures/flow-v1/records-v1.json");
    for (partition, rows) in serde_json::from_str::<BTreeMap<String, Vec<Value>>>(rows).unwrap() {
        for row in rows {
            app.queue.put_row(&partition, row).await;
        }
    }
    let listed = keys(&app).await;
    let waits_for = [0, 1].map(|index| &listed[index]["waitsFor"]["id"]);
    assert_eq!(waits_for, ["b2", "a8"]);
    assert_eq!(app.waiting_list().await.len(), 3);
    let found = crate::history::find(&app, "A-17").await["found"].take();
    assert_eq!(
        [&found[0]["history"][0]["kind"], &found[1]["state"]],
        ["http_503", "discarded"]
    );
    assert_eq!(found[0]["duplicates"], 3);

    let host = Host::start(&app).await;
    for (account, version) in [("x", 1), ("a", 7)] {
        let copy = format!(
            r#"{{"id":"{account}{version}","account":"{account}","version":{version},"order":"A-17"}}"#
        );
        assert_has(host.handler.deliver("m", 1, copy).await.1, "duplicate ");
    }
    assert_eq!(
        (ids(&api.wait_for(2).await), api.calls()[0].attempt),
        ("a8 a9".to_owned(), 3)
    );
    app.run(&["resume", "--key", "b"]).await.ok();
    assert_eq!(api.wait_for(3).await[2].id, "b5");
}

#[tokio::test]
async fn start_up_refuses_what_cannot_keep_its_promise() {
    let cases = [
        (
            json!({"perKey": {"ordered": true}, "stateTable": "requeue"}),
            "perKey needs keyFrom",
        ),
        (
            json!({"perKey": {"ordered": true}, "keyFrom": "/a"}),
            "needs a state table",
        ),
        (
            json!({"perKey": {"sequenceFrom": "/v"}}),
            "does nothing without ordered",
        ),
        (
            json!({"perKey": {"ordered": true, "waitForGap": "1m"}}),
            "does nothing without sequenceFrom",
        ),
        (
            json!({"perKey": {"ordered": true, "onPark": "stop"}}),
            r#"write "pause" or "continue""#,
        ),
        (
            json!({"perKey": {"sequenceFrom": "/v", "firstSequence": -1}}),
            "a whole number of 0 or more",
        ),
        (
            json!({"perKey": {"overrides": {"a": {"ordered": true}}}}),
            "unknown key",
        ),
        (json!({"history": "7d"}), "needs a state table"),
        (json!({"duplicateDetection": "1d"}), "needs a state table"),
        (
            json!({"duplicateDetection": true, "stateTable": "requeue"}),
            "write a duration",
        ),
        (
            json!({"historyIndex": "/a", "stateTable": "requeue"}),
            "there is no history to index",
        ),
    ];
    for (options, expected) in cases {
        assert_has(App::new(options).run(&["work"]).await.failed(), expected);
    }
    let detecting = || App::new(json!({"stateTable": "requeue", "duplicateDetection": "1d"}));
    for app in [sequenced(), detecting()] {
        let output =
            json!({"name": "$return", "type": "queue", "direction": "out", "queueName": "out"});
        app.add_binding("ProcessQueue", output);
        assert_has(
            app.run(&["work"]).await.failed(),
            "never learns whether the host wrote it",
        );
    }
    let (queue, bus) = (detecting(), detecting());
    queue.trigger("ProcessQueue", "dataType", "string");
    bus.add_service_bus(
        "Orders",
        "retryVia",
        json!({"queueName": "o", "dataType": "string"}),
    );
    for app in [queue, bus] {
        assert_has(
            app.run(&["work"]).await.failed(),
            r#"add a pointer such as "idFrom""#,
        );
    }
}

#[tokio::test]
async fn plan_and_try_explain_the_order() {
    let app = sequenced();
    assert_has(
        app.run(&["plan"]).await.ok(),
        "by the number at /version, from 1",
    );
    let plan: Value = serde_json::from_str(&app.run(&["plan", "--json"]).await.ok()).unwrap();
    let expected = json!({"ordered": true, "onPark": "pause", "sequenceFrom": "/version",
                          "firstSequence": "1", "waitForGapSeconds": 900.0});
    assert_eq!(plan["functions"][0]["perKey"], expected);
    assert_has(app.run(&["try", &event("a", 7)]).await.ok(), "Number 7");
    assert_has(
        app.run(&["try", "{}"]).await.err,
        "would be parked as out_of_order",
    );
}

#[tokio::test]
#[ignore = "prints figures for the docs"]
async fn figures() {
    let late = |versions: &Vec<u64>| {
        (1..versions.len())
            .filter(|&n| versions[..n].iter().any(|it| *it > versions[n]))
            .count()
    };
    let unordered = App::new(json!({"idFrom": "/id"}));
    for (name, app, kills) in [("unordered", unordered, 0), ("ordered", sequenced(), 12)] {
        let accepted = shuffled_events(app, kills).await;
        let calls: usize = accepted.values().map(Vec::len).sum();
        println!(
            "{name}: {} of {calls} late",
            accepted.values().map(late).sum::<usize>()
        );
    }
    let api = Api::healthy().await;
    let app = sequenced().calling(&api);
    let host = Host::start(&app).await;
    for version in (1..=1500).rev() {
        host.handler.deliver("m", 1, event("a", version)).await;
    }
    let calls = api.wait_for(1500).await;
    println!(
        "one key: {:.0}/s",
        1499.0 / (calls[1499].at - calls[0].at).as_secs_f64()
    );
}
