//! Tests that operators can see and cancel a held message while it is the breaker's probe.

use std::sync::Arc;

use axum::http::StatusCode;
use serde_json::{Value, json};
use tokio::sync::{Mutex, mpsc};

use crate::common::{Api, App, Handler, Host, until};

/// An app with an open breaker and one held message, `a`.
struct Outage {
    app: App,
    api: Api,
    /// Each call for `a` waits for a status from here.
    responses: mpsc::UnboundedSender<StatusCode>,
    handler: Handler,
}

impl Outage {
    async fn start() -> Self {
        let (responses, statuses) = mpsc::unbounded_channel();
        let statuses = Arc::new(Mutex::new(statuses));
        let api = Api::slow(move |call| {
            let statuses = Arc::clone(&statuses);
            async move {
                let status = match &*call.id {
                    "a" => statuses.lock().await.recv().await,
                    _ => None,
                };
                status.unwrap_or(StatusCode::SERVICE_UNAVAILABLE)
            }
        })
        .await;
        let app = App::new(json!({
            "stateTable": "requeue",
            "timeout": "2m",
            "retry": {"firstDelay": "1h"},
            "breaker": {"failures": 1, "openFor": "1s"},
        }))
        .calling(&api);
        let handler = Handler::start(&app).await;
        handler.deliver("opens it", 1, "x").await;
        let header = json!({
            "v": 1, "id": "a", "attempt": 1, "firstAttemptAt": jiff::Timestamp::now().to_string(),
        });
        let envelope = json!({"$requeue": header, "payload": "Order 7"}).to_string();
        let key = format!("{:015}-a-0", jiff::Timestamp::now().as_millisecond());
        let row = json!({"RowKey": key, "Envelope": envelope});
        app.queue.put_row("held", row).await;
        app.poison(&["sweep"]).await;
        Self {
            app,
            api,
            responses,
            handler,
        }
    }

    async fn find(&self) -> Value {
        let search = ["list", "--state", "held", "--search", "order 7"];
        self.app.waiting(&search).await["messages"][0].take()
    }

    async fn cancel_probe(&self, held: &Value) {
        let cancel = ["park", "--ref", held["ref"].as_str().unwrap()];
        assert_eq!(
            self.app.waiting(&cancel).await,
            json!({"parked": 0, "skipped": 1, "probing": 1, "complete": true})
        );
    }

    /// Returns the reason and the number of failures of the message, once it is parked.
    async fn parked(&self) -> Value {
        until("it is parked", async || self.app.poison.count().await == 1).await;
        self.app.holding(0).await;
        let parked = self.app.parked().await.remove(0);
        json!([
            parked["reason"],
            parked["history"].as_array().unwrap().len()
        ])
    }
}

#[tokio::test]
async fn a_probe_stays_listed_with_its_time_and_is_parked_if_it_fails_after_a_cancellation() {
    let outage = Outage::start().await;
    let Outage { app, api, .. } = &outage;
    let held = outage.find().await;
    let _host = Host::start(app).await;
    outage.responses.send(StatusCode::BAD_GATEWAY).unwrap();
    api.wait_for(3).await;

    let probe = outage.find().await;
    assert_eq!(
        (&probe["probing"], &probe["kind"]),
        (&json!(true), &json!("http_502"))
    );
    assert_eq!(probe["since"], held["since"]);
    app.holding(1).await;
    outage.cancel_probe(&held).await;
    outage.responses.send(StatusCode::BAD_GATEWAY).unwrap();
    assert_eq!(outage.parked().await, json!(["cancelled", 2]));
    assert_eq!(api.count(), 3);
}

#[tokio::test]
async fn a_cancelled_probe_that_succeeds_is_done() {
    let outage = Outage::start().await;
    let Outage { app, api, .. } = &outage;
    let _host = Host::start(app).await;
    api.wait_for(2).await;
    outage.cancel_probe(&outage.find().await).await;
    outage.responses.send(StatusCode::OK).unwrap();
    app.holding(0).await;
    assert_eq!(app.poison.count().await, 0);
}

#[tokio::test]
async fn a_probe_that_is_cancelled_on_the_queue_does_not_run() {
    let outage = Outage::start().await;
    let Outage { app, api, .. } = &outage;
    let held = outage.find().await;
    let wake_up = app.queue.peek_json().await.remove(0);
    (outage.handler.deliver("wake-up", 1, wake_up.to_string())).await;
    outage.cancel_probe(&held).await;
    let _host = Host::start(app).await;
    assert_eq!(outage.parked().await, json!(["cancelled", 0]));
    assert_eq!(api.count(), 1);
}

#[tokio::test]
async fn a_stored_probe_finds_its_stored_cancellation() {
    let outage = Outage::start().await;
    let Outage { app, api, .. } = &outage;
    let row: Value =
        serde_json::from_str(include_str!("../fixtures/flow-v1/probing-row.json")).unwrap();
    let probe = row["Envelope"].as_str().unwrap().to_owned();
    app.queue.put_row("probing", row).await;
    outage.handler.deliver("copy", 1, probe).await;
    let parked = app.parked().await.remove(0);
    assert_eq!(
        json!([parked["reason"], parked["payload"], api.count()]),
        json!(["cancelled", "probing", 1])
    );
}

#[tokio::test]
async fn a_sweep_deletes_the_rows_of_probes_after_seven_days() {
    let app = App::new(json!({"stateTable": "requeue"}));
    // This creates the table.
    app.run(&["pause"]).await.ok();
    let key = |days: i64, n| {
        let due = jiff::Timestamp::now().as_millisecond() - days * 86_400_000;
        format!("{due:015}-{n}")
    };
    // They do not fit in one batch.
    let (old, recent): (Vec<_>, _) = ((0..101).map(|n| key(8, n)).collect(), key(6, 0));
    for key in old.iter().chain([&recent]) {
        app.queue.put_row("probing", json!({"RowKey": key})).await;
    }
    app.poison(&["sweep"]).await;
    for key in old.iter().chain([&recent]) {
        assert_eq!(app.queue.has_row("probing", key).await, *key == recent);
    }
}
