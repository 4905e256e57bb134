//! Tests what a host needs in order to start the handler, and what it is told if that fails.

use serde_json::{Value, json};

use crate::common::{App, EXECUTABLE, Handler, assert_has, assert_lacks, requeue};
use crate::docs::blocks;

/// `cargo build` is stood in for by a link to the binary that is being tested.
#[cfg(unix)]
#[tokio::test]
async fn what_cargo_builds_is_what_the_local_host_runs() {
    let mut clone = App::new(json!({}));
    clone.write(
        "local.settings.json",
        include_str!("../../local.settings.json"),
    );
    clone.write("Cargo.toml", "");
    let mut new = App::new(json!({}));
    new.run(&["init", "new"]).await.ok();
    for app in [&mut clone, &mut new] {
        app.settings.remove(EXECUTABLE);
    }
    for (app, folder, name) in [(clone, ".", "requeue"), (new, "new", "handler")] {
        let built = format!("target/debug/{name}");
        assert_eq!(
            app.read(&format!("{folder}/local.settings.json"))["Values"][EXECUTABLE],
            built
        );
        let host = app.read(&format!("{folder}/host.json"));
        assert_eq!(
            host["customHandler"]["description"]["defaultExecutablePath"],
            name
        );

        let check = ["check", "--offline", "--app", folder];
        let missing = format!("the executable {built} is missing");
        assert_has(app.run(&check).await.ok(), &missing);
        let path = app.path(folder).join(&built);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::os::unix::fs::symlink(requeue(), &path).unwrap();
        assert_lacks(app.run(&check).await.ok(), "is missing");
        Handler::start(&app.running(path)).await;
    }
}

#[tokio::test]
async fn an_executable_can_be_on_the_path() {
    let app = App::new(json!({})).with(EXECUTABLE, "requeue");
    assert_has(
        app.run(&["check", "--offline"]).await.ok(),
        "the executable requeue is missing",
    );
    let app = app.with("PATH", requeue().parent().unwrap().to_str().unwrap());
    assert_lacks(app.run(&["check", "--offline"]).await.ok(), "is missing");
}

#[tokio::test]
async fn every_line_of_a_failed_start_matches_the_documented_alert() {
    let manual = include_str!("../../docs/guides/monitoring.md");
    let query = blocks(manual, "kusto")
        .find(|it| it.contains("severityLevel"))
        .unwrap();
    for part in [
        r#"startswith "requeue: ""#,
        "Language Worker Process exited",
        "Failed to start Worker Channel",
        "Exceeded http worker restart retry count",
    ] {
        assert_has(query, part);
    }
    for (options, port, cause) in [
        (
            json!({"warning": 1, "timeout": "soon"}),
            "0",
            "`soon` is not valid",
        ),
        (
            json!({"http": {"url": "%MISSING%"}}),
            "0",
            "MISSING is not set",
        ),
        (json!({}), "none", "which is not a port"),
    ] {
        let app = App::new(options).with("FUNCTIONS_CUSTOMHANDLER_PORT", port);
        let output = app.run(&[]).await.failed();
        assert_eq!(output.matches(cause).count(), 1, "{output}");
        // The host would log a line with this word as a warning.
        assert_lacks(&output, "warn");
        assert!(
            output
                .lines()
                .all(|it| it.starts_with("requeue: cannot run: ")),
            "{output}"
        );
    }
}

#[tokio::test]
async fn check_finds_what_the_host_or_core_tools_would_not_understand() {
    let miscased = |outer: &str, inner: &str| {
        let app = App::new(json!({}));
        let mut host = app.read("host.json");
        host.as_object_mut().unwrap().remove("customHandler");
        host[outer] = json!({"description": Value::from_iter([(inner, "requeue")])});
        app.write("host.json", host.to_string());
        app
    };
    let unknown_mode = App::new(json!({}));
    unknown_mode.set("telemetryMode", "OTel");
    let mut other_cloud = App::new(json!({}))
        .with("AzureWebJobsStorage__accountName", "shop")
        .with("WEBSITE_HOSTNAME", "shop.azurewebsites.us");
    other_cloud.settings.remove("AzureWebJobsStorage");
    for (app, expected) in [
        (
            miscased("CustomHandler", "defaultExecutablePath"),
            "write customHandler",
        ),
        (
            miscased("customHandler", "defaultexecutablepath"),
            "write defaultExecutablePath",
        ),
        (unknown_mode, r#"write "OpenTelemetry""#),
        (other_cloud, "queue.core.usgovcloudapi.net"),
    ] {
        assert_has(app.run(&["check", "--offline"]).await.failed(), expected);
    }
}
