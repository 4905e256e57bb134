//! The manual's programs, as a reader would run them.

use serde_json::json;
use tokio::process::Command;

use crate::common::languages::{in_repository, install_typescript_library, python, typescript};
use crate::common::{App, assert_has, core, find_tool, run_successfully};

/// Returns an app that has the example, which `page` has to show whole.
fn app_with(example: &str, page: &str, command: &[&str]) -> App {
    let read = |path: &str| std::fs::read_to_string(in_repository(path)).unwrap();
    let source = read(&format!("examples/{example}"));
    assert_has(read(page), &source);
    let app = App::new(json!({})).starting(command);
    app.write(example.split_once('/').unwrap().1, source);
    app
}

async fn charges_and_parks(app: &App) {
    assert_has(app.run(&["check"]).await.ok(), "its program has its step");
    let good = app.queue.put(r#"{"cents": 100}"#).await;
    app.queue.put(r#"{"cents": 0}"#).await;
    app.queue.put("{").await;
    let mut worker = app.spawn(&["work"]);
    worker
        .wait_for(&format!(
            "step: charging 100 with the idempotency key {good}"
        ))
        .await;
    worker.wait_for("kind=bad_amount reason=permanent").await;
    worker.wait_for("kind=invalid_json reason=permanent").await;
    app.drained().await;
    assert_eq!(app.parked().await.len(), 2);
}

#[tokio::test]
async fn the_readmes_python_step_works() {
    charges_and_parks(&app_with(
        "python/steps.py",
        "README.md",
        &[python(), "steps.py"],
    ))
    .await;
}

#[tokio::test]
async fn the_typescript_step_compiles_and_works() {
    let page = "docs/guides/process-step.md";
    let app = app_with("typescript/steps.mts", page, &["node", "main.mjs"]);
    app.write("main.mjs", include_str!("../../../examples/node/main.mjs"));
    install_typescript_library(&app).await;
    let mut compiler = Command::new(typescript().await);
    compiler.args([
        "--strict",
        "--skipLibCheck",
        "--module",
        "nodenext",
        "steps.mts",
    ]);
    run_successfully(compiler.current_dir(app.path(""))).await;
    charges_and_parks(&app).await;
}

#[tokio::test]
async fn the_go_step_works_without_a_library() {
    let Some(go) = find_tool(&["go"]) else { return };
    let app = app_with(
        "go/main.go",
        "docs/reference/step-protocol.md",
        &["./steps"],
    );
    let core = core().await;
    let mut compiler = Command::new(go);
    compiler
        .args(["build", "-o", "steps", "main.go"])
        .env("CGO_ENABLED", "0");
    run_successfully(compiler.current_dir(app.path(""))).await;
    drop(core);
    charges_and_parks(&app).await;
}
