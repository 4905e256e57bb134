//! Programs that crash or hang, and messages that make them.

use futures::future::{join, join_all};
use serde_json::json;

use super::{Language, outcome, python_app, ready};
use crate::common::{Api, Entity, Host, assert_has, assert_lacks, payload, until};

/// `crash` waits until five others are running. Those wait for it, and are done on their next run.
const CRASHES_AMONG_OTHERS: &str = r#"
import threading
six = threading.Barrier(6)

@app.step("ProcessQueue")
def step(job):
    if not any(it.kind == "interrupted" for it in job.failures):
        six.wait()
        if job.text() != "crash":
            time.sleep(3600)
    if job.text() == "crash":
        os._exit(3)
    return f"attempt {job.attempt}"
"#;

#[tokio::test]
async fn only_the_message_that_kills_the_process_uses_its_attempts() {
    let options = json!({"retry": {"maxAttempts": 2}, "breaker": {"failures": 2}});
    let app = python_app(options, CRASHES_AMONG_OTHERS);
    let results = app.results();
    let host = Host::start(&app).await;
    host.wait_for("step ready").await;
    for text in ["1", "2", "crash", "3", "4", "5"] {
        app.queue.put(text).await;
    }
    app.drained().await;

    let [parked] = app.parked().await.try_into().unwrap();
    assert_eq!(payload(&parked), b"crash");
    let history = parked["history"].as_array().unwrap().iter();
    let kinds: Vec<_> = history
        .map(|it| &it["kind"])
        .filter(|it| *it != "not_ready")
        .collect();
    assert_eq!(kinds, ["interrupted", "crash", "crash"]);
    assert_has(parked["history"].to_string(), "ended (exit status: 3)");
    let results = results.peek_json().await;
    assert_eq!(
        results
            .iter()
            .filter(|it| it["output"] == "attempt 1")
            .count(),
        5
    );
    assert_lacks(host.log(), "breaker");
}

#[tokio::test]
async fn a_crash_is_a_failure_and_the_next_message_finds_a_new_process() {
    for language in Language::LIBRARIES {
        let app = language.app(json!({}));
        let handler = ready(&app).await;
        let line = outcome(&handler, r#"{"do": "crash"}"#).await;
        assert_has(
            line,
            "retry function=ProcessQueue id=m attempt=1 kind=crash ",
        );
        let is_done = async || outcome(&handler, "next").await.starts_with("done ");
        until("a message is done", is_done).await;
    }
}

#[tokio::test]
async fn a_process_that_has_stopped_answering_is_replaced() {
    let replaced = async |language: Language| {
        let app = language.app(json!({"timeout": "2s"}));
        let mut handler = ready(&app).await;
        let line = outcome(&handler, r#"{"do": "block"}"#).await;
        assert_has(
            line,
            "retry function=ProcessQueue id=m attempt=1 kind=timeout ",
        );
        handler
            .process
            .wait_for("stopped answering, and was killed")
            .await;
        let is_done = async || outcome(&handler, "next").await.starts_with("done ");
        until("a message is done", is_done).await;
    };
    join(
        replaced(Language::AsyncPython),
        replaced(Language::TypeScript),
    )
    .await;
}

/// Such a step can hold a lock or a connection for which all later ones wait.
#[tokio::test]
async fn a_process_with_a_step_that_never_ends_is_replaced() {
    let replaced = async |language: Language| {
        let app = language.app(json!({"timeout": "2s"}));
        let mut handler = ready(&app).await;
        let stuck = async || outcome(&handler, r#"{"do": "get stuck"}"#).await;
        assert_has(stuck().await, "kind=timeout ");
        assert_lacks(handler.process.err(), "requeue: step failed");
        let is_replaced = async || stuck().await.contains("kind=interrupted ");
        until("the process is replaced", is_replaced).await;
        let cause = "step: the step is stuck after its timeout function=ProcessQueue id=m";
        handler.process.wait_for(cause).await;
    };
    join_all(Language::LIBRARIES.map(replaced)).await;
}

#[tokio::test]
async fn a_crash_is_not_blamed_on_a_message_if_an_earlier_step_may_still_run() {
    let app = Language::Python.app(json!({"timeout": "2s"}));
    let handler = ready(&app).await;
    for (command, kind) in [
        ("get stuck", "kind=timeout "),
        ("crash", "kind=interrupted "),
        ("crash", "kind=crash "),
    ] {
        assert_has(outcome(&handler, &json!({"do": command})).await, kind);
    }
}

#[tokio::test]
async fn a_redelivered_message_does_not_wait_to_be_alone() {
    let source = r#"
@app.step("ProcessQueue")
def step(job):
    if job.text() == "crash":
        os._exit(3)
    print("running")
    time.sleep(3600)
"#;
    let app = python_app(json!({"timeout": "200s"}), source);
    let handler = ready(&app).await;
    assert_has(outcome(&handler, "crash").await, "kind=crash ");
    until("it is due", async || !app.queue.peek().await.is_empty()).await;
    let copy = app.queue.peek_json().await[0].to_string();
    let redeliver = async {
        let is_running = async || handler.process.out().contains("step: running");
        until("the other message runs", is_running).await;
        handler.deliver("copy", 2, copy).await.1
    };
    tokio::select! {
        line = redeliver => assert_has(line, "id=m attempt=3 kind=not_ready "),
        line = outcome(&handler, "slow") => panic!("{line}"),
    }
}

#[tokio::test]
async fn messages_that_wait_for_themselves_do_not_stop_the_others() {
    let options = json!({"stateTable": "requeue", "breaker": {"failures": 5}});
    let app = Language::Python.app(options);
    let handler = ready(&app).await;
    for id in 0..10 {
        let later = r#"{"do": "snooze", "seconds": 600, "checkpoint": 1}"#;
        assert_has(
            handler.deliver(&id.to_string(), 1, later).await.1,
            "snoozed ",
        );
    }
    assert_has(outcome(&handler, "healthy").await, "done ");
}

#[tokio::test]
async fn a_message_from_service_bus_survives_a_crash() {
    let api = Api::healthy().await;
    let source = r#"
from urllib.request import urlopen

@app.step("ProcessQueue")
def step(job):
    if job.attempt == 1:
        os._exit(3)
    urlopen(os.environ["TARGET_URL"], f"{job.properties.subject} {job.text()}".encode())
"#;
    let app = python_app(json!({}), source)
        .calling(&api)
        .with("Bus", "Endpoint=sb://localhost");
    app.add_service_bus("Orders", "retryVia", json!({"queueName": "orders"}));
    let (mut host, orders) = (Host::start(&app).await, Entity::default());
    host.listen(&app, "Orders", &orders);
    orders.send("17", json!({"subject": "refund"}));
    assert_eq!(api.wait_for(1).await[0].text(), "refund 17");
    orders.drained().await;
    assert_eq!((orders.abandoned(), orders.dead_lettered()), (0, 0));
}
