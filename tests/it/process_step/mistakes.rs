//! Commands and programs that are wrong. Each gets one line, and loses nothing.

use std::os::unix::fs::PermissionsExt;

use futures::future::join_all;
use serde_json::json;

use super::{outcome, python_app, ready};
use crate::common::languages::python;
use crate::common::{App, Handler, Host, assert_has, assert_lacks, until};

const DONE: &str = "app.step('ProcessQueue')(lambda job: None)";

/// It responds with the payload, as its status line and headers.
const RAW_SERVER: &str = r#"
import socket
with socket.create_server(("127.0.0.1", int(os.environ["PORT"]))) as server:
    while True:
        with server.accept()[0] as peer:
            request = b""
            while not request.endswith(b";") and (part := peer.recv(9999)):
                request += part + (b"200 OK;" if part.startswith(b"GET") else b"")
            head = request.partition(b"\r\n\r\n")[2][:-1]
            if head:
                peer.sendall(b"HTTP/1.1 %s\r\nconnection: close\r\n\r\n" % head)
"#;

fn script(contents: &str, mode: u32) -> App {
    let app = App::new(json!({})).starting(&["./steps"]);
    app.write("steps", contents);
    std::fs::set_permissions(app.path("steps"), PermissionsExt::from_mode(mode)).unwrap();
    app
}

#[tokio::test]
async fn a_program_that_cannot_serve_gets_one_line_and_uses_no_attempt() {
    let command = |command| App::new(json!({})).starting(command);
    let never = python_app(
        json!({"process": {"startTimeout": "1s"}}),
        "time.sleep(3600)",
    );
    let cases = [
        (
            command(&["pyhton3", "steps.py"]),
            "pyhton3 is not in the app's folder or on PATH",
        ),
        (
            command(&["touch ran; true"]),
            "put each argument in a string of its own",
        ),
        (
            script("#!/bin/sh\ntouch ran", 0o644),
            "./steps is not executable",
        ),
        (
            script("touch ran", 0o755),
            "check that it is built for this machine",
        ),
        (
            script("#!/bin/sh\r\ntouch ran", 0o755),
            "check its `#!` line",
        ),
        (
            script("#!/bin/sh\nexit 0", 0o755),
            "without an error; end it with `app.run()`",
        ),
        (never, "did not listen within 1s"),
    ];
    let run = async |(app, cause): &(App, &str)| {
        app.set("requeue.functions.ProcessQueue.retry.maxAttempts", 1);
        let handler = Handler::start(app).await;
        let line = outcome(&handler, "order").await;
        assert_has(
            line,
            "returned function=ProcessQueue id=m attempt=1 kind=not_ready ",
        );
        assert_eq!(app.queue.count().await, 1);
        let log = handler.process.err();
        assert_eq!(log.lines().count(), 1, "{log}");
        assert_has(&log, "requeue: step failed error=");
        assert_has(log, cause);
        assert_has(app.run(&["check"]).await.failed(), cause);
        assert_has(app.run(&["try", "--send", "x"]).await.failed(), cause);
        assert!(!app.path("ran").exists());
    };
    join_all(cases.iter().map(run)).await;
}

#[tokio::test]
async fn a_message_waits_for_a_program_that_listens_late() {
    let source = format!("{DONE}\nwhile not os.path.exists('go'): time.sleep(0.05)");
    let app = python_app(json!({"retry": {"maxAttempts": 1}}), &source);
    let id = app.queue.put("order").await;
    let host = Host::start(&app).await;
    host.wait_for("kind=not_ready").await;
    host.wait_for("it is not listening on 127.0.0.1:$PORT yet")
        .await;
    app.write("go", "");
    host.wait_for(&format!("done function=ProcessQueue id={id} attempt=1 "))
        .await;
}

#[tokio::test]
async fn arguments_and_settings_reach_the_program_as_they_are() {
    let source = "app.step('ProcessQueue')(lambda job: '|'.join(\
                  [*sys.argv[1:], os.environ['FROM_FILE'], open('here').read()]))";
    let app = python_app(json!({}), source).with("NAME", "a b");
    let app = app.starting(&[python(), "steps.py", "$HOME; `x` *", "%NAME%", ""]);
    app.write("local.settings.json", r#"{"Values": {"FROM_FILE": "Zoë"}}"#);
    app.write("here", "the app's folder");
    let shown = app.run(&["try", "--send", "x"]).await.ok();
    assert_has(shown, "$HOME; `x` *|a b||Zoë|the app's folder");
}

#[tokio::test]
async fn output_without_end_is_cut_off_and_has_no_secret() {
    let source = format!(
        "{DONE}\nimport threading\n\
         print(os.environ['REQUEUE_SECRET'], os.environ['AzureWebJobsStorage'], flush=True)\n\
         def flood():\n    while True: os.write(1, b'again\\n' * 1000)\n\
         threading.Thread(target=flood).start()"
    );
    let app = python_app(json!({}), &source);
    let mut handler = ready(&app).await;
    handler
        .process
        .wait_for("warning: step output dropped")
        .await;
    assert_has(outcome(&handler, "order").await, "done ");
    let log = handler.process.out();
    assert_has(&log, "step: <secret> ");
    let (_, key) = app.settings["AzureWebJobsStorage"]
        .split_once("AccountKey=")
        .unwrap();
    assert_lacks(log, &key[..20]);
    assert_eq!(handler.process.err().lines().count(), 1);
}

#[tokio::test]
async fn a_bad_header_is_never_a_success() {
    let app = python_app(json!({}), RAW_SERVER);
    let mut handler = ready(&app).await;
    for (headers, cause) in [
        ("Requeue-Outcome: parked", "Requeue-Outcome is not valid"),
        ("Requeue-Outcome:", "Requeue-Outcome is not valid"),
        (
            "Requeue-Outcome: retry\r\nRequeue-Outcome: park",
            "Requeue-Outcome is not valid",
        ),
        (
            "Requeue-Outcome: snooze\r\nRetry-After: soon",
            "a snooze needs a delay",
        ),
        (
            "Requeue-Outcome: snooze\r\nRetry-After: 1\r\nRequeue-Checkpoint: {}",
            "as base64",
        ),
        ("Requeue-Outcome : park", "the response is not valid HTTP"),
        (
            "Requeue-Outcome: park\r\nRequeue-Kind: a\nb",
            "the response is not valid HTTP",
        ),
    ] {
        let line = outcome(&handler, &format!("200 OK\r\n{headers};")).await;
        assert_has(
            line,
            "retry function=ProcessQueue id=m attempt=1 kind=invalid_response ",
        );
        handler.process.wait_for(cause).await;
    }
    assert_eq!(handler.process.err().lines().count(), 4);
    assert_eq!(app.queue.count().await, 7);
}

#[tokio::test]
async fn a_status_without_an_outcome_is_the_fault_of_the_deployment_or_the_message() {
    let app = python_app(json!({}), RAW_SERVER);
    let mut handler = ready(&app).await;
    for status in [401, 404, 405, 431, 501] {
        let line = outcome(&handler, &format!("{status} No;")).await;
        assert_has(
            line,
            &format!("returned function=ProcessQueue id=m attempt=1 kind=http_{status}"),
        );
        handler
            .process
            .wait_for(&format!("the server responded with {status}"))
            .await;
    }
    for (status, word) in [(200, "done "), (422, "parked "), (500, "retry ")] {
        assert!(
            outcome(&handler, &format!("{status} X;"))
                .await
                .starts_with(word)
        );
    }
}

#[tokio::test]
async fn a_message_whose_step_is_missing_is_done_after_the_next_deployment() {
    // The restart can use one attempt.
    let app = python_app(json!({"retry": {"maxAttempts": 2}}), "");
    app.set("extensions.queues.visibilityTimeout", "00:00:01");
    let id = app.queue.put("order").await;
    let mut host = Host::start(&app).await;
    host.wait_for("add a step for this function").await;
    until("it has gone back twice", async || {
        host.log().matches("kind=http_404").count() > 1
    })
    .await;
    app.write(
        "steps.py",
        format!("from requeue import App\napp = App()\n{DONE}\napp.run()"),
    );
    host.handler.restart(&app).await;
    host.wait_for(&format!("done function=ProcessQueue id={id} "))
        .await;
    assert!(app.parked().await.is_empty());
}

#[tokio::test]
async fn a_process_key_that_is_wrong_names_its_fix() {
    for (options, fix) in [
        (
            json!({"process": {"command": "python3 steps.py"}}),
            r#"["python3", "steps.py"]"#,
        ),
        (json!({"process": {"command": []}}), "the list is empty"),
        (
            json!({"process": {"command": [""]}}),
            "a program's name or path",
        ),
        (json!({"process": {}}), "command"),
        (json!({"process": {"comand": ["a"]}}), "`command`"),
        (json!({"process": {"command": ["a", "%UNSET%"]}}), "UNSET"),
        (
            json!({"process": {"command": ["a"]}, "http": {"url": "http://a/"}}),
            "remove",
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
}
