//! A `process` step under `check`, `try` and `work`.

use serde_json::json;

use super::{Language, python_app};
use crate::common::{App, assert_has, assert_lacks};

/// It notes each start and each orderly exit in the file `events`.
const TWO_STEPS: &str = r#"
import atexit
note = lambda event: print(event, file=open("events", "a"), flush=True)
note("start")
atexit.register(note, "exit")

@app.step("processqueue")
@app.step("Refunds")
def step(job):
    print("running", job.function)
    while job.text() == "slow" and not os.path.exists("go"):
        time.sleep(0.05)
"#;

fn two_functions() -> App {
    let app = python_app(json!({}), TWO_STEPS);
    let process = app.read("host.json")["requeue"]["functions"]["ProcessQueue"].take();
    app.set("requeue.defaults", process);
    app
}

fn events(app: &App) -> String {
    std::fs::read_to_string(app.path("events")).unwrap_or_default()
}

#[tokio::test]
async fn check_starts_a_shared_program_once_and_names_a_missing_step() {
    let app = two_functions();
    app.add_function("Refunds");
    app.add_function("Invoices");
    app.run(&["check", "--offline"]).await.ok();
    assert_eq!(events(&app), "");

    let report = app.run(&["check"]).await.failed();
    assert_has(&report, "ok     ProcessQueue: its program has its step");
    assert_has(&report, "ok     Refunds: its program has its step");
    assert_has(
        &report,
        "fault  Invoices: its program has steps only for Refunds, processqueue",
    );
    assert_has(report, "found 1 fault");
    assert_eq!(events(&app), "start\nexit\n");
}

#[tokio::test]
async fn check_shows_why_a_program_has_ended_and_finds_a_wrong_secret() {
    let report = python_app(json!({}), "import no_such_module")
        .run(&["check"])
        .await
        .failed();
    assert_has(
        &report,
        "step: ModuleNotFoundError: No module named 'no_such_module'",
    );
    assert_has(report, "ended before it listened (exit status: 1)");
    let app = python_app(json!({}), "os.environ['REQUEUE_SECRET'] = 'other'");
    assert_has(
        app.run(&["check"]).await.failed(),
        "rejects requeue's secret",
    );
}

#[tokio::test]
async fn work_shares_a_process_and_lets_a_step_finish_when_it_stops() {
    let app = two_functions();
    app.add_function("Refunds").put("17").await;
    let mut worker = app.spawn(&["work"]);
    worker.wait_for("done function=Refunds").await;
    app.queue.put("slow").await;
    worker.wait_for("step: running ProcessQueue").await;
    worker.signal("INT");
    worker.wait_for("finishing the running steps").await;
    app.write("go", "");
    assert!(worker.exit().await.success());
    worker.drain().await;
    assert_eq!(worker.out().matches("step: running").count(), 2);
    assert_lacks(worker.err(), "step failed");
    assert_eq!(
        (app.queue.count().await, events(&app)),
        (0, "start\nexit\n".into())
    );
}

#[tokio::test]
async fn try_says_that_a_missing_step_uses_no_attempt() {
    let app = python_app(json!({}), "app.step('charge')(print)");
    let report = app.run(&["try", "--send", "x"]).await.failed();
    assert_has(&report, "add a step for this function");
    assert_has(report, "returned to its queue, without using an attempt");
}

#[tokio::test]
async fn try_runs_the_step_only_when_asked_to() {
    let app = Language::TypeScript.app(json!({}));
    assert_has(
        app.run(&["try", "x"]).await.failed(),
        "add --send to run it",
    );
    let send = async |payload| app.run(&["try", "--send", payload]).await;
    assert_has(send("Zoë").await.ok(), "Zoë");
    let parked = send(r#"{"do": "park", "kind": "bad_amount", "message": "-1"}"#)
        .await
        .failed();
    assert_has(parked, "bad_amount");
    assert_has(
        send(r#"{"do": "crash"}"#).await.failed(),
        "ended (exit status: 3)",
    );
}
