//! What the libraries do beyond a Rust step, and their own unit tests.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::json;
use tokio::process::Command;

use super::{Language, outcome, python_app, ready};
use crate::common::languages::{in_repository, python, typescript};
use crate::common::{App, assert_has, assert_lacks, core, run_successfully, until};

#[tokio::test]
async fn the_python_library_passes_its_own_tests() {
    let mut command = Command::new(python());
    command.args(["-W", "error", "-m", "unittest", "discover", "tests"]);
    command.env("PYTHONPATH", in_repository("libraries/python/src"));
    run_successfully(command.current_dir(in_repository("libraries/python"))).await;
}

#[tokio::test]
async fn the_typescript_library_passes_its_own_tests() {
    let tests = in_repository("libraries/typescript/tests/library.test.mjs");
    run_successfully(Command::new("node").args(["--test", &tests])).await;
}

#[tokio::test]
async fn an_exception_is_logged_once_with_its_traceback_and_the_id() {
    for language in Language::LIBRARIES {
        let app = language.app(json!({}));
        let handler = ready(&app).await;
        outcome(&handler, r#"{"do": "throw", "message": "no funds"}"#).await;
        let log = || handler.process.out() + &handler.process.err();
        let is_whole = async || log().contains(": no funds") && log().contains("/conformance.");
        until("the traceback is logged", is_whole).await;
        let line = "step: the step failed function=ProcessQueue id=m attempt=1\n";
        assert_eq!(log().matches(line).count(), 1, "{}", log());
    }
}

#[tokio::test]
async fn a_step_that_has_not_done_its_work_is_not_done() {
    for language in Language::LIBRARIES {
        let app = language.app(json!({}));
        let handler = ready(&app).await;
        let returned = outcome(&handler, r#"{"do": "return a failure", "kind": "own"}"#).await;
        assert_has(returned, "kind=own reason=permanent");
        let thrown = outcome(&handler, r#"{"do": "throw a snooze"}"#).await;
        assert_has(
            thrown,
            "snoozed function=ProcessQueue id=m attempt=1 delay=1m ",
        );
        let never_run = outcome(&handler, r#"{"do": "return a generator"}"#).await;
        assert_has(never_run, "kind=invalid_output reason=permanent");
        if language != Language::TypeScript {
            assert_has(
                outcome(&handler, r#"{"do": "exit"}"#).await,
                "kind=SystemExit delay",
            );
            let own = outcome(&handler, r#"{"do": "park with own class"}"#).await;
            assert_has(own, "kind=error reason=permanent");
        }
        if language == Language::AsyncPython {
            let exited = outcome(&handler, r#"{"do": "exit in a task"}"#).await;
            assert_has(exited, "kind=SystemExit delay");
        }
        assert_has(outcome(&handler, "next").await, "done ");
        assert_lacks(handler.process.err(), "requeue: step failed");
    }
}

#[tokio::test]
async fn a_step_that_returns_as_soon_as_its_time_is_up_is_not_done() {
    let _core = core().await;
    let source =
        "@app.step('ProcessQueue')\ndef step(job):\n    while not job.timed_out: time.sleep(0)";
    let app = python_app(json!({"timeout": "200ms"}), source);
    let handler = ready(&app).await;
    for _ in 0..20 {
        assert_lacks(outcome(&handler, "order").await, "done ");
    }
}

#[cfg(feature = "opentelemetry")]
#[tokio::test]
async fn a_steps_own_span_is_a_child_of_the_attempts() {
    use crate::common::{Collector, npm_project, skip};

    npm_project("tests/programs", "@opentelemetry/sdk-trace-node").await;
    let import = Command::new(python())
        .args(["-c", "import opentelemetry.sdk"])
        .output();
    let has_python_sdk = import.await.unwrap().status.success();
    for language in Language::LIBRARIES {
        if language != Language::TypeScript && !has_python_sdk {
            skip("python3 has no opentelemetry-sdk");
            continue;
        }
        let collector = Collector::start().await;
        let app = (language.app(json!({})).with("OWN_SPANS", "1"))
            .with("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url)
            .with("OTEL_EXPORTER_OTLP_PROTOCOL", "http/protobuf");
        app.set("telemetryMode", "OpenTelemetry");
        let results = app.results();
        let handler = ready(&app).await;
        assert_has(outcome(&handler, r#"{"do": "span"}"#).await, "done ");

        let spans = collector.spans(1).await;
        let attempt = spans
            .iter()
            .find(|it| it.name.starts_with("process"))
            .unwrap();
        let trace = u128::from_be_bytes(attempt.trace_id[..].try_into().unwrap());
        let span = u64::from_be_bytes(attempt.span_id[..].try_into().unwrap());
        let parent = &results.peek_json().await[0]["output"];
        assert_eq!(*parent, format!("{trace:032x}-{span:016x}"), "{language:?}");
    }
}

/// The binary embeds the compiled library, which is therefore in the repository.
#[tokio::test]
async fn the_compiled_typescript_library_is_current() {
    let (library, fresh) = (in_repository("libraries/typescript"), App::new(json!({})));
    let mut compiler = Command::new(typescript().await);
    compiler.args(["--project", &library, "--outDir"]);
    run_successfully(compiler.arg(fresh.path("dist"))).await;
    let read = |folder: &Path| {
        let files = folder.join("dist").read_dir().unwrap().map(Result::unwrap);
        let files = files.map(|it| (it.file_name(), std::fs::read(it.path()).unwrap()));
        files.collect::<BTreeMap<_, _>>()
    };
    let is_current = read(&fresh.path("")) == read(Path::new(&library));
    assert!(is_current, "run `npm run build` in {library}");
}
