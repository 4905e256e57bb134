//! Tests keys and `concurrencyLimit` as an operator meets them, on Azurite.

use axum::http::StatusCode;
use serde_json::{Value, json};

use crate::common::{
    Api, App, Call, Handler, Host, KEY, assert_has, assert_lacks, client, fetch, parked, until,
};

const HOSTILE: &str = "a'b\"/\\#?% or RowKey ne '' <b>é\u{1F600}\n\u{1b}[2J\0";

pub(crate) fn app(per_key: Value) -> App {
    let mut options =
        json!({"stateTable": "requeue", "keyFrom": "/tenant", "rampUp": {"from": "50/s"}});
    options["perKey"] = per_key;
    App::new(options)
}

pub(crate) fn order(tenant: impl Into<Value>) -> String {
    json!({"tenant": tenant.into()}).to_string()
}

pub(crate) fn tenant(call: &Call) -> Value {
    serde_json::from_slice::<Value>(&call.body).unwrap()["tenant"].take()
}

async fn keys(app: &App) -> Vec<(Value, Value, Value)> {
    let list: Value = serde_json::from_str(&app.run(&["keys", "--json"]).await.ok()).unwrap();
    assert_eq!(list["complete"], true);
    let fields = |it: &Value| (it["key"].clone(), it["state"].clone(), it["held"].clone());
    list["keys"]
        .as_array()
        .unwrap()
        .iter()
        .map(fields)
        .collect()
}

#[tokio::test]
async fn any_key_can_be_paused_listed_selected_and_resumed() {
    let api = Api::healthy().await;
    let app = app(json!({"concurrencyLimit": 2, "rateLimit": "100/s"})).calling(&api);
    let host = Host::start(&app).await;
    let base = format!(
        "{}/api/poison/ProcessQueue",
        host.handler.gateway(&app).await
    );
    let post = |route: &str, key: &Value| {
        let request = client().post(format!("{base}/{route}?code={KEY}"));
        fetch(
            request
                .header("content-type", "application/json")
                .body(json!({"key": key}).to_string()),
        )
    };
    let longest = "é".repeat(512);
    let paused = [
        json!(HOSTILE),
        json!(longest),
        json!("null"),
        json!("17"),
        json!(null),
    ];
    for key in &paused {
        assert_eq!(post("pause", key).await.1["state"], "paused");
    }
    let too_long = post("pause", &json!(format!("{longest}x"))).await;
    assert_eq!(too_long.0, 400);

    // The number 17 is the key "17", and all that is not a key is null.
    let tenants = [
        json!(HOSTILE),
        json!(longest),
        json!("null"),
        json!(17),
        json!("17"),
    ];
    let unusable = [json!(true), json!({}), json!(format!("{longest}x"))];
    for tenant in tenants.into_iter().chain(unusable).chain([json!("other")]) {
        app.queue.put(order(tenant)).await;
    }
    app.holding(8).await;
    assert_eq!(tenant(&api.wait_for(1).await[0]), "other");
    let mut listed = keys(&app).await;
    listed[2..].sort_by_key(|(key, ..)| key.to_string());
    let expected = [(4, 3), (3, 2), (0, 1), (2, 1), (1, 1)];
    assert_eq!(
        listed,
        expected.map(|(key, held)| (paused[key].clone(), json!("paused"), json!(held)))
    );

    // A key is typed as the table shows it.
    let table = app.run(&["keys"]).await.ok();
    assert!(
        table.lines().count() == 6 && !table.contains('\u{1b}'),
        "{table}"
    );
    let shown = table.lines().find(|it| it.contains("RowKey")).unwrap();
    let shown = shown.split_once("  ").unwrap().0;
    for (flag, key, count) in [
        (shown, &paused[0], 1),
        ("null", &paused[4], 3),
        (r#""null""#, &paused[2], 1),
    ] {
        let found = app.waiting(&["list", "--key", flag]).await;
        let found = found["messages"].as_array().unwrap();
        assert!(
            found.len() == count && found.iter().all(|it| it["key"] == *key),
            "{found:?}"
        );
    }
    let without_key = fetch(client().get(format!("{base}/waiting?key=&code={KEY}"))).await;
    assert_eq!(without_key.1["messages"].as_array().unwrap().len(), 3);
    host.wait_for(r#" key="a'b\"/\\#?% or RowKey ne '' <b>é😀\n\u{1b}[2J\u{0}" kind=paused "#)
        .await;

    assert_eq!(app.waiting(&["park", "--key", "17"]).await["parked"], 2);
    assert_eq!(
        app.poison(&["groups", "--key", "17"]).await["groups"][0]["count"],
        2
    );
    assert_eq!(
        app.poison(&["discard", "--key", "other"]).await["discarded"],
        0
    );
    assert_has(
        app.run(&["resume", "--key", shown]).await.ok(),
        "is ramping up",
    );
    assert_eq!(tenant(&api.wait_for(2).await[1]), HOSTILE);
    for key in &paused {
        post("resume", key).await;
    }
    api.wait_for(7).await;
    app.holding(0).await;
    assert_eq!((keys(&app).await, api.count()), (vec![], 7));
}

#[tokio::test]
async fn a_key_travels_with_its_message_and_an_edit_or_an_old_envelope_gets_a_new_one() {
    let api = Api::new(|_| StatusCode::BAD_REQUEST).await;
    let app = app(json!(null)).calling(&api);
    app.queue.put(order("acme")).await;
    app.poison
        .put(parked("old", "permanent", "x", &order("before keys")))
        .await;
    // This key is found only when the blob is read.
    let large = json!({"tenant": "large", "padding": "x".repeat(100_000)}).to_string();
    app.producer()
        .send(requeue::Message::new(large))
        .await
        .unwrap();
    let mut host = Host::start(&app).await;
    host.wait_for("attempt=1 key=acme kind=http_400").await;
    host.wait_for("attempt=1 key=large kind=http_400").await;

    let edit = [
        "replay",
        "--key",
        "before keys",
        "--id",
        "old",
        "--payload",
        &order("edited"),
    ];
    assert_eq!(app.poison(&edit).await["replayed"], 1);
    host.wait_for("id=old attempt=1 key=edited").await;
    app.drained().await;
    app.set("requeue.functions.ProcessQueue.keyFrom", "/other");
    host.handler.restart(&app).await;
    assert_eq!(
        app.poison(&["replay", "--key", "acme"]).await["replayed"],
        1
    );
    host.wait_for("attempt=1 key=acme kind=http_400").await;
}

#[tokio::test]
async fn each_receiver_has_its_own_breaker() {
    let (dead, alive) = (
        Api::new(|_| StatusCode::BAD_GATEWAY).await,
        Api::healthy().await,
    );
    let app = App::new(json!({
        "http": {"urlFrom": "/url", "allowedHosts": "127.0.0.1"}, "stateTable": "requeue",
        "breaker": {"failures": 2}, "perKey": {"breaker": {"failures": 2}},
        "retry": {"firstDelay": "1h"},
    }));
    let key = dead.origin().trim_start_matches("http://");
    let to = |api: &Api| json!({"url": api.url}).to_string();
    assert_has(
        app.run(&["try", &to(&dead)]).await.ok(),
        &format!("Key    {key}\n"),
    );
    // Neither process sees enough failures by itself.
    for id in ["a", "b"] {
        Handler::start(&app).await.deliver(id, 1, to(&dead)).await;
    }
    assert_eq!(
        keys(&app).await,
        [(json!(key), json!("breakerOpen"), json!(0))]
    );
    assert_has(app.run(&["keys"]).await.ok(), "breaker open since");
    assert_eq!(app.status().await["state"], "running");
    let (_, line) = Handler::start(&app).await.deliver("c", 1, to(&alive)).await;
    assert_has(line, "done ");
}

#[tokio::test]
async fn the_slot_of_a_killed_process_is_free_after_its_lease() {
    let api = Api::slow(async |call: Call| {
        if call.id == "killed" {
            std::future::pending::<()>().await;
        }
    })
    .await;
    let app = App::new(json!({"stateTable": "requeue", "concurrencyLimit": 1, "timeout": "3s"}))
        .calling(&api);
    let mut handler = Handler::start(&app).await;
    tokio::select! {
        _ = handler.deliver("killed", 1, "x") => panic!("the call has ended"),
        _ = api.wait_for(1) => {}
    }
    handler.process.kill().await;
    app.queue.put("next").await;
    let host = Host::start(&app).await;
    host.wait_for("kind=concurrency_limit").await;

    let calls = api.wait_for(2).await;
    assert!(calls[1].at - calls[0].at > std::time::Duration::from_secs(20));
    assert_eq!((calls[1].text().as_str(), calls[1].attempt), ("next", 1));
    host.wait_for("done function").await;
    app.holding(0).await;
    assert!(!app.queue.has_row("slots", "function-0000").await);
}

#[tokio::test]
async fn a_held_message_whose_run_was_interrupted_is_delivered_so_that_attempts_count() {
    let api = Api::healthy().await;
    let app = app(json!({"concurrencyLimit": 1})).calling(&api);
    app.set("requeue.defaults.retry.giveUpAfter", "36500d");
    app.run(&["pause"]).await.ok();
    let stored: Value =
        serde_json::from_str(include_str!("../fixtures/flow-v1/key-rows.json")).unwrap();
    app.queue.put_row("held", stored["held"][0].clone()).await;
    app.run(&["resume"]).await.ok();
    let host = Host::start(&app).await;
    host.wait_for("done function").await;
    host.wait_for("woke function").await;
    let log = host.log();
    let done = log.lines().find(|it| it.starts_with("done")).unwrap();
    let invocation = done.rsplit(' ').next().unwrap();
    assert_eq!(
        log.lines().filter(|it| it.ends_with(invocation)).count(),
        1,
        "{log}"
    );
}

#[tokio::test]
async fn stored_rows_and_wake_ups_of_keys_open_and_idle_ones_are_swept() {
    let api = Api::healthy().await;
    let app = app(json!({"breaker": {}, "concurrencyLimit": 1})).calling(&api);
    app.set("requeue.defaults.retry.giveUpAfter", "36500d");
    app.run(&["pause"]).await.ok();
    app.run(&["resume"]).await.ok();
    let stored: Value =
        serde_json::from_str(include_str!("../fixtures/flow-v1/key-rows.json")).unwrap();
    let rows = |partition: &str| stored[partition].as_array().unwrap().clone();
    for partition in ["keys", "slots", "held"] {
        for row in rows(partition) {
            app.queue.put_row(partition, row).await;
        }
    }
    assert_eq!(
        keys(&app).await,
        [(json!("abc"), json!("breakerOpen"), json!(2))]
    );

    app.run(&["resume", "--key", "abc"]).await.ok();
    app.queue.clear().await;
    for wake_up in rows("wakeUps") {
        app.queue.put(wake_up.to_string()).await;
    }
    let _host = Host::start(&app).await;
    api.wait_for(2).await;
    app.holding(0).await;
    app.poison(&["sweep"]).await;
    for (partition, row) in [("keys", &rows("keys")[1]), ("slots", &rows("slots")[0])] {
        let key = row["RowKey"].as_str().unwrap();
        until("the row is gone", async || {
            !app.queue.has_row(partition, key).await
        })
        .await;
    }
}

#[tokio::test]
async fn a_malformed_row_stops_only_its_key_until_it_is_resumed() {
    let api = Api::healthy().await;
    let app = app(json!({"rateLimit": "100/s", "concurrencyLimit": 1})).calling(&api);
    let handler = Handler::start(&app).await;
    handler.deliver("first", 1, order("other")).await;
    let row = json!({"RowKey": "ba7816bf8f01cfea414140de5dae2223", "Key": "\"abc\"", "State": "{"});
    app.queue.put_row("keys", row).await;
    assert_has(
        handler.deliver("a", 1, order("abc")).await.1,
        "key=abc kind=paused",
    );
    assert_lacks(handler.process.err(), "state table failed");
    assert_has(handler.deliver("b", 1, order("third")).await.1, "done ");
    app.run(&["resume", "--key", "abc"]).await.ok();
    let _host = Host::start(&app).await;
    assert_eq!(api.wait_for(3).await[2].id, "a");
}

#[tokio::test]
async fn plan_and_try_explain_the_keys() {
    let app = app(json!({
        "concurrencyLimit": 2, "rateLimit": "5/s", "breaker": {},
        "overrides": {"acme": {"rateLimit": "50/s", "breaker": null}},
    }));
    app.set("requeue.functions.ProcessQueue.concurrencyLimit", 4);
    let plan = app.run(&["plan"]).await.ok();
    let plan = plan.split_whitespace().collect::<Vec<_>>().join(" ");
    for sentence in [
        "The whole app runs at most 4 steps at once",
        "A message's key is the value at /tenant",
        "Each key has at most 2 steps at once, a rate of up to 5/s, and a breaker that opens after 5",
        "The key acme instead has at most 2 steps at once, and a rate of up to 50/s.",
    ] {
        assert_has(&plan, sentence);
    }
    assert_has(
        app.run(&["plan", "--json"])
            .await
            .ok()
            .replace([' ', '\n'], ""),
        r#""overrides":{"acme":{"rateLimitPerSecond":50.0,"concurrencyLimit":2}}"#,
    );
    assert_has(app.run(&["try", &order(17)]).await.ok(), "Key    17\n");
    assert_has(
        app.run(&["try", "{}"]).await.err,
        "the key is null, because there is no usable value at /tenant",
    );
}

#[tokio::test]
async fn mistakes_name_their_fix() {
    let receivers = json!({"urlFrom": "/url", "allowedHosts": "*"});
    for (options, fix) in [
        (json!({"concurrencyLimit": 4}), "needs a state table"),
        (
            json!({"keyFrom": "/a", "perKey": {}}),
            "needs a state table",
        ),
        (
            json!({"stateTable": "requeue", "concurrencyLimit": 0}),
            "from 1 to 1000",
        ),
        (
            json!({"stateTable": "requeue", "perKey": {}}),
            r#""keyFrom": "/tenant""#,
        ),
        (
            json!({"stateTable": "requeue", "keyFrom": "/a", "perKey": {"maxConcurrency": 1}}),
            "unknown key",
        ),
        (json!({"keyFrom": "tenant"}), "keyFrom"),
        (
            json!({"http": receivers, "breaker": {}}),
            r#""perKey": {"breaker": {}}"#,
        ),
        (
            json!({"http": receivers, "stateTable": "requeue", "perKey": {"overrides": {"a.example": {}}}}),
            "with its port",
        ),
    ] {
        assert_has(
            App::new(options)
                .run(&["check", "--offline"])
                .await
                .failed(),
            fix,
        );
    }
    let app = App::new(json!({"stateTable": "requeue"}));
    for command in [&["keys"][..], &["pause", "--key", "a"]] {
        assert_has(
            app.run(command).await.failed(),
            "ProcessQueue has no keys; add a pointer",
        );
    }
}
