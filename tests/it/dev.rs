//! Tests `requeue dev`.

use std::net::TcpListener;
use std::path::Path;

use serde_json::json;

use crate::common::{
    App, Process, assert_has, assert_lacks, client, example, fetch, run_successfully, until,
    until_ended,
};

/// Points the app at an emulator that is not running, and returns the port for its queues.
fn without_emulator(app: App) -> (App, u16) {
    // No other test is given a port below the range of ephemeral ones.
    let is_free = |port: u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
    let mut ports = std::iter::repeat_with(|| fastrand::u16(20_000..30_000));
    let first = ports.find(|it| (*it..it + 3).all(is_free)).unwrap();
    let endpoints = (first..).zip(["Blob", "Queue", "Table"]);
    let endpoints = endpoints
        .map(|(port, it)| format!(";{it}Endpoint=http://127.0.0.1:{port}/devstoreaccount1"));
    let connection = format!(
        "UseDevelopmentStorage=true{}",
        endpoints.collect::<String>()
    );
    (app.with("AzureWebJobsStorage", &connection), first + 1)
}

async fn started(dev: &Process, times: usize) {
    until("the functions have started", async || {
        dev.out().matches("working function=ProcessQueue").count() >= times
    })
    .await;
}

fn edit(app: &App, file: &str, old: &str, new: &str) {
    assert_has(app.text(file), old);
    app.write(file, app.text(file).replace(old, new));
}

#[tokio::test]
async fn it_keeps_its_messages_and_leaves_no_process_however_it_ends() {
    let (app, _) = without_emulator(App::from_init("python").await);
    for (run, (signal, code)) in [("INT", Some(0)), ("KILL", None), ("TERM", Some(0))]
        .into_iter()
        .enumerate()
    {
        let mut dev = app.spawn(&["dev"]);
        dev.wait_for("Started Azurite").await;
        started(&dev, 1).await;
        assert_eq!(dev.err().contains("installing requirements.txt"), run == 0);
        let status = app.status().await;
        assert_eq!(
            (&status["parked"], &status["queued"]),
            (&json!(run), &json!(run))
        );

        app.run(&["send", "--delay", "1h", "later"]).await.ok();
        app.run(&["send", r#"{"cents": 0}"#]).await.ok();
        dev.wait_for("attempt=1 kind=bad_amount reason=permanent")
            .await;
        until("the original is deleted", async || {
            app.status().await["queued"] == run + 1
        })
        .await;

        // They are Azurite, the worker, the step and its watchdog.
        let processes = dev.descendants();
        assert_eq!(processes.len(), 4);
        dev.signal(signal);
        assert_eq!(dev.exit().await.code(), code);
        until_ended(&processes).await;
    }
    let mut tests = app.isolated(&app.path(".venv/bin/python"));
    run_successfully(tests.args(["-m", "unittest", "test_steps"])).await;
}

#[tokio::test]
async fn it_follows_changes_and_outlasts_mistakes() {
    let app = App::from_init("node").await;
    app.write("generated.js", "same");
    let generate = "(await import('fs')).writeFileSync('generated.js', 'same');\nnew App";
    edit(&app, "main.mjs", "new App", generate);
    let mut dev = app.spawn(&["dev"]);
    dev.wait_for("Using the Storage emulator at").await;
    let console = dev.wait_for("The console is at ").await;
    app.queue.put(r#"{"cents": 1}"#).await;
    dev.wait_for("step: charging 1 ").await;
    dev.wait_for("done function=ProcessQueue").await;
    run_successfully(app.isolated(Path::new("npm")).arg("test")).await;

    // The command does not name this file. While the step is broken, a message is left alone.
    app.write("log.json", "a step's own data");
    edit(&app, "steps.mjs", "console.log(", "console.log((");
    dev.wait_for("steps.mjs has changed").await;
    dev.wait_for("SyntaxError").await;
    dev.wait_for("The functions are not running").await;
    let id = app.queue.put(r#"{"cents": 2}"#).await;
    let retried = "if (job.attempt < 2) throw new RangeError();\nconsole.log(\"again\",";
    edit(&app, "steps.mjs", "console.log((", retried);
    dev.wait_for(&format!(
        "retry function=ProcessQueue id={id} attempt=1 kind=RangeError"
    ))
    .await;
    dev.wait_for("step: again charging 2 ").await;

    app.set("requeue.functions.ProcessQueue.timeout", "soon");
    dev.wait_for("`soon` is not valid").await;
    app.add_function("Refunds");
    app.set("requeue.functions.Refunds.http.url", "http://127.0.0.1:9/");
    app.set("requeue.functions.ProcessQueue.timeout", "5s");
    dev.wait_for("working function=Refunds").await;
    let (_, status) = fetch(client().get(console.replace("/?", "/functions?"))).await;
    assert_eq!(status["functions"][1]["name"], "Refunds");
    assert_lacks(dev.out(), "log.json");
    assert_lacks(dev.out(), "generated.js");
    assert_lacks(dev.out(), "not_ready");
}

#[tokio::test]
async fn a_running_step_finishes_before_a_restart_but_not_after_a_second_signal() {
    let app = App::from_init("node").await;
    let wait = "console.log('began', order.cents);\n\
                while (!(await import('fs')).existsSync(`go${order.cents}`)) \
                await new Promise((go) => setTimeout(go, 50));\nconsole.log(\"charging\"";
    edit(&app, "steps.mjs", "console.log(\"charging\"", wait);
    let mut dev = app.spawn(&["dev"]);
    let id = app.queue.put(r#"{"cents": 1}"#).await;
    dev.wait_for("step: began 1").await;
    edit(&app, "main.mjs", "new App", "\nnew App");
    dev.wait_for("waiting for the running steps").await;
    app.write("go1", "");
    dev.wait_for(&format!("done function=ProcessQueue id={id} attempt=1"))
        .await;
    started(&dev, 2).await;

    app.queue.put(r#"{"cents": 2}"#).await;
    dev.wait_for("step: began 2").await;
    let processes = dev.descendants();
    dev.signal("INT");
    until("it waits", async || {
        dev.err().matches("waiting for the running").count() == 2
    })
    .await;
    dev.signal("INT");
    assert_eq!(dev.exit().await.code(), Some(130));
    until_ended(&processes).await;
    assert_eq!(app.queue.count().await, 1);
}

/// The fake `cargo` reports a binary that has Rust steps.
#[tokio::test]
async fn an_app_with_a_crate_is_built_and_runs_its_own_binary() {
    let app = App::from_init("rust")
        .await
        .with("CONFORMANCE", "1")
        .with("CARGO", "/bin/sh");
    let artifact = json!({"executable": example("test-steps")});
    app.write("build", format!("echo built >&2; echo '{artifact}'"));
    let dev = app.spawn(&["dev"]);
    started(&dev, 1).await;
    edit(&app, "src/main.rs", "API_URL", "URL");
    started(&dev, 2).await;
    assert_eq!(dev.err().matches("built").count(), 2);
}

#[tokio::test]
async fn it_says_why_it_has_no_emulator() {
    let (app, port) = without_emulator(App::from_init("http").await);
    let app = app.with("PATH", "/nowhere");
    assert_has(app.run(&["dev"]).await.failed(), "Azurite needs Node.js");

    let _other = TcpListener::bind(("127.0.0.1", port + 1)).unwrap();
    assert_has(
        app.run(&["dev"]).await.failed(),
        &format!("Azurite needs port {}", port + 1),
    );

    let real = "AccountName=shop;AccountKey=a2V5;QueueEndpoint=http://127.0.0.1:9/shop";
    let refusal = app
        .with("AzureWebJobsStorage", real)
        .run(&["dev"])
        .await
        .failed();
    assert_has(&refusal, "`dev` would take real messages");
    assert_lacks(&refusal, "a2V5");
}

/// The console's port is taken, so that `dev` ends before it looks for an emulator on the usual ports.
#[tokio::test]
async fn a_fresh_clone_gets_its_local_settings() {
    let mut app = App::from_init("node").await;
    let settings = app.text("local.settings.json");
    std::fs::remove_file(app.path("local.settings.json")).unwrap();
    app.settings.remove("AzureWebJobsStorage");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    assert_has(
        app.run(&["dev", "--port", &port]).await.failed(),
        "choose another --port",
    );
    assert_eq!(app.text("local.settings.json"), settings);
}
