//! Tests `duplicateDetection`, `history` and `find` on Azurite.

use axum::http::StatusCode;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::sync::Semaphore;

use crate::common::{
    Api, App, Handler, Host, KEY, Proxy, assert_has, assert_lacks, client, fetch, until,
};
use crate::http_step::recipes::recipe_in;

const HOSTILE: &str = "a'b\"/\\#?%, or RowKey ne '' <b>é\u{1F600}\n\u{1b}[2J\u{7f}";

fn app(keys: Value) -> App {
    let app = App::new(keys);
    app.set("requeue.defaults.stateTable", "requeue");
    app.set("requeue.defaults.idFrom", "/id");
    app
}

fn event(id: &str, order: &str) -> String {
    json!({"id": id, "order": order}).to_string()
}

pub(crate) async fn find(app: &App, id: &str) -> Value {
    serde_json::from_str(&app.run(&["find", "--json", "--", id]).await.ok()).unwrap()
}

/// Returns the id, the state and the attempt of each message that is found.
async fn states(app: &App, id: &str) -> Vec<String> {
    let fields =
        |it: &Value| format!("{} {} {}", it["id"], it["state"], it["attempt"]).replace('"', "");
    find(app, id).await["found"]
        .as_array()
        .unwrap()
        .iter()
        .map(fields)
        .collect()
}

/// Returns the partition and the key of an id's row.
pub(crate) fn row_of(id: &str) -> (String, String) {
    let digest = format!(
        "{:032x}",
        u128::from_be_bytes(*Sha256::digest(id).first_chunk().unwrap())
    );
    (format!("records-{}", &digest[..1]), digest)
}

#[tokio::test]
async fn events_that_are_sent_three_times_run_once() {
    let api = Api::healthy().await;
    let app = app(json!({"duplicateDetection": "24h"})).calling(&api);
    let results = app.results();
    for n in 0..300 {
        app.queue.put(event(&format!("e{}", n / 3), "x")).await;
    }
    let hosts = [Host::start(&app).await, Host::start(&app).await];
    app.drained().await;
    assert_eq!(
        (api.count(), api.message_count(), results.count().await),
        (100, 100, 100)
    );
    let dropped = hosts
        .iter()
        .map(|it| it.log().matches("duplicate function=").count());
    assert_eq!(dropped.sum::<usize>(), 200);
    assert_eq!(find(&app, "e7").await["found"][0]["duplicates"], 2);
}

#[tokio::test]
async fn a_copy_waits_for_a_running_one_and_runs_if_that_fails() {
    static ANSWER: Semaphore = Semaphore::const_new(0);
    let api = Api::slow(async |call| {
        ANSWER.acquire().await.unwrap().forget();
        [StatusCode::SERVICE_UNAVAILABLE, StatusCode::OK][call.attempt as usize - 1]
    })
    .await;
    let app = app(json!({"duplicateDetection": "1h"})).calling(&api);
    let handler = Handler::start(&app).await;
    let deliver =
        async |dequeue_count| handler.deliver("m", dequeue_count, event("e", "x")).await.1;
    let copy = async {
        api.wait_for(1).await;
        assert_has(deliver(1).await, "attempt=1 kind=copy_running");
        ANSWER.add_permits(2);
    };
    assert_has(tokio::join!(deliver(1), copy).0, "retry ");
    assert_has(deliver(2).await, "done ");
    // A copy that has used up its attempts is not parked either.
    app.set("requeue.functions.ProcessQueue.retry.maxAttempts", 1);
    let handler = Handler::start(&app).await;
    assert_has(
        handler.deliver("m", 5, event("e", "x")).await.1,
        "duplicate ",
    );
    assert_eq!(api.count(), 2);
}

#[tokio::test]
async fn another_payload_under_an_id_is_parked_and_a_replay_runs_it() {
    let api = Api::healthy().await;
    let app = app(json!({"duplicateDetection": "1h"})).calling(&api);
    let host = Host::start(&app).await;
    let deliver = async |order| host.handler.deliver("m", 1, event(HOSTILE, order)).await.1;
    assert_has(deliver("first").await, "done ");
    assert_has(deliver("second").await, "reason=duplicate_id");
    let found = find(&app, HOSTILE).await["found"].take();
    assert_eq!(
        [&found[0]["id"], &found[0]["state"], &found[1]["reason"]],
        [HOSTILE, "done", "duplicate_id"]
    );
    assert_lacks(app.run(&["find", HOSTILE]).await.ok(), "\u{1b}");
    app.poison(&["replay", "--reason", "duplicate_id"]).await;
    assert_eq!(api.wait_for(2).await[1].text(), event(HOSTILE, "second"));
    app.drained().await;
    for order in ["first", "second"] {
        assert_has(deliver(order).await, "duplicate ");
    }
}

#[tokio::test]
async fn in_string_mode_only_a_message_with_its_own_id_is_dropped() {
    let api = Api::healthy().await;
    let app = app(json!({"duplicateDetection": "1h", "idFrom": "/eventId"})).calling(&api);
    app.trigger("ProcessQueue", "dataType", "string");
    let handler = Handler::start(&app).await;
    for (payload, calls) in [(json!({"id": 1}), 2), (json!({"id": 1, "eventId": "e"}), 3)] {
        let metadata = json!({"Id": "\"1\"", "DequeueCount": "1"});
        let invocation = json!({"Data": {"message": json!(payload.to_string()).to_string()}, "Metadata": metadata});
        for _ in 0..2 {
            assert_eq!(
                handler
                    .post("/ProcessQueue", invocation.to_string())
                    .await
                    .0,
                200
            );
        }
        assert_eq!(api.count(), calls);
    }
}

#[tokio::test]
async fn find_follows_a_message_through_every_state() {
    let api = Api::new(|call| match call.id.as_str() {
        "done" if call.attempt > 1 => (StatusCode::OK, ""),
        "parked" | "discarded" => (StatusCode::BAD_REQUEST, "secret"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "secret"),
    })
    .await;
    let keys = json!({"history": "7d", "historyIndex": "/order", "retry": {"firstDelay": "1h"}});
    let app = app(keys).calling(&api);
    let host = Host::start(&app).await;
    for id in ["done", "discarded", "parked", "retrying"] {
        host.handler.deliver("m", 1, event(id, "A-17")).await;
    }
    app.waiting(&["retry", "--ids", "done"]).await;
    app.poison(&["discard", "--ids", "discarded", "--yes"])
        .await;
    until("it is done", async || {
        states(&app, "done").await == ["done done 2"]
    })
    .await;
    app.run(&["pause"]).await.ok();
    Handler::start(&app)
        .await
        .deliver("m", 1, event("held", "A-17"))
        .await;

    let mut all = states(&app, "A-17").await;
    all.sort();
    let expected = [
        "discarded discarded 1",
        "done done 2",
        "held held 1",
        "parked parked 1",
        "retrying retrying 2",
    ];
    assert_eq!(all, expected);
    let done = find(&app, "done").await;
    assert_eq!(
        (&done["found"][0]["history"][0]["kind"], &done["complete"]),
        (&json!("http_503"), &json!(true))
    );
    assert_lacks(done.to_string(), "secret");
    assert_eq!(
        find(&app, "A-1").await,
        json!({"found": [], "complete": true})
    );

    let url = format!(
        "{}/api/poison/ProcessQueue/find?code={KEY}",
        host.handler.gateway(&app).await
    );
    assert_eq!(
        fetch(client().get(format!("{url}&id=done"))).await,
        (200, done)
    );
    for query in [
        "",
        "&id=",
        "&id=a&ids=b",
        &format!("&id={}", "x".repeat(1025)),
    ] {
        assert_eq!(
            fetch(client().get(format!("{url}{query}"))).await.0,
            400,
            "{query}"
        );
    }
}

#[tokio::test]
async fn find_says_where_it_could_not_look() {
    let api = Api::new(|_| StatusCode::BAD_REQUEST).await;
    let app = App::new(json!({})).calling(&api);
    Handler::start(&app).await.deliver("m", 1, "x").await;
    let found = find(&app, "m").await;
    let places: Vec<_> = found["notSearched"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| &it["place"])
        .collect();
    assert_eq!(
        (&found["found"][0]["state"], &found["complete"]),
        (&json!("parked"), &json!(false))
    );
    assert_eq!(places, ["waiting", "history"]);
    assert_has(app.run(&["find", "m"]).await.err, r#"add "history": "7d""#);
}

#[tokio::test]
async fn a_record_that_cannot_be_written_does_not_fail_a_message_that_is_done() {
    let (api, proxy) = (Api::healthy().await, Proxy::new().await);
    proxy.forbid("MERGE");
    for key in ["history", "duplicateDetection"] {
        let app = app(json!({key: "1h"})).calling(&api).through(&proxy);
        let mut handler = Handler::start(&app).await;
        assert_has(handler.deliver("m", 1, "x").await.1, "done ");
        handler
            .process
            .wait_for("the history was not updated function=ProcessQueue id=m")
            .await;
    }
}

#[tokio::test]
async fn the_sweep_deletes_expired_rows_even_if_the_history_is_off() {
    let api = Api::healthy().await;
    let app = app(json!({"history": "1s", "historyIndex": "/order"})).calling(&api);
    let handler = Handler::start(&app).await;
    for n in 0..150 {
        handler
            .deliver("m", 1, event(&n.to_string(), "shared"))
            .await;
    }
    app.set("requeue.functions.ProcessQueue.history", "1h");
    Handler::start(&app)
        .await
        .deliver("m", 1, event("kept", "shared"))
        .await;
    until("the rows have expired", async || {
        states(&app, "shared").await == ["kept done 1"]
    })
    .await;
    let has_row = async |id: &str| {
        let (partition, key) = row_of(id);
        app.queue.has_row(&partition, &key).await
    };
    assert!(has_row("149").await);
    app.set("requeue.functions.ProcessQueue", json!({}));
    assert_eq!(app.poison(&["sweep"]).await["complete"], true);
    for n in 0..150 {
        assert!(!has_row(&n.to_string()).await, "{n}");
    }
    assert!(has_row("kept").await);
}

#[tokio::test]
async fn the_recipe_for_payments_works_as_the_manual_shows() {
    let api = Api::failing_once().await;
    let page = include_str!("../../docs/guides/duplicates.md");
    let (app, first) = recipe_in(page, "A recipe for payments");
    let app = app.calling(&api);
    app.set("requeue.functions.ProcessQueue.retry.firstDelay", "1s");
    let mut second = first.clone();
    (second["eventId"], second["version"]) = ("evt-1043".into(), 2.into());
    second["order"]["id"] = "A-18".into();
    for message in [&second, &first, &first] {
        app.queue.put(message.to_string()).await;
    }
    let _host = Host::start(&app).await;
    until("both are done", async || {
        states(&app, "A-18").await == ["evt-1043 done 2"]
    })
    .await;
    let calls: Vec<_> = api.calls().into_iter().map(|it| it.id).collect();
    assert_eq!(calls, ["evt-1042", "evt-1042", "evt-1043", "evt-1043"]);
    let shown = crate::docs::blocks(page, "text").next().unwrap();
    let without_times = |text: &str| text.replace(|c: char| c.is_ascii_digit(), "0");
    until("the copy is dropped", async || {
        find(&app, "A-17").await["found"][0]["duplicates"] == 1
    })
    .await;
    let printed = app.run(&["find", "A-17"]).await.ok();
    assert_eq!(
        without_times(&format!("$ requeue find A-17\n{printed}")),
        without_times(shown)
    );
}
