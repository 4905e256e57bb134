//! Tests `requeue init`, and the Azure template that it writes.

use serde_json::{Value, json};

use crate::common::{App, assert_has, assert_lacks, requeue};
use crate::docs::blocks;

#[tokio::test]
async fn without_a_step_it_writes_a_crate_that_passes_check_and_overwrites_nothing() {
    let mut app = App::new(json!({}));
    app.settings.clear();
    assert_has(app.run(&["init", "2nd app"]).await.ok(), "cd '2nd app'");
    let report = app
        .run(&["check", "--offline", "--app", "2nd app"])
        .await
        .ok();
    assert!(
        report.starts_with("ok     the configuration") && !report.contains("sampling"),
        "{report}"
    );
    assert_eq!(app.files("2nd app").len(), 9);
    let manifest = app.text("2nd app/Cargo.toml");
    assert_has(&manifest, r#"name = "app-2nd-app""#);
    assert_has(
        &manifest,
        &format!(
            "requeue = {{ path = {} }}",
            json!(env!("CARGO_MANIFEST_DIR"))
        ),
    );
    let shipped: Value = serde_json::from_str(include_str!("../../host.json")).unwrap();
    for key in ["extensions", "logging"] {
        assert_eq!(app.read("2nd app/host.json")[key], shipped[key]);
    }
    assert_eq!(
        app.read("2nd app/local.settings.json")["IsEncrypted"],
        false
    );

    app.write("third/.gitignore", "mine");
    assert_has(
        app.run(&["init", "third"]).await.failed(),
        "already has .gitignore, so nothing was written",
    );
    assert_eq!(std::fs::read_dir(app.path("third")).unwrap().count(), 1);
    assert_has(
        app.run(&["init", "fourth", "--source", "nowhere"])
            .await
            .failed(),
        "nowhere has no Cargo.toml",
    );
    app.run(&[
        "init",
        "fourth",
        "--source",
        "git@example.com:a/requeue.git",
    ])
    .await
    .ok();
    assert_has(
        std::fs::read_to_string(app.path("fourth/Cargo.toml")).unwrap(),
        r#"git = "ssh://git@example.com/a/requeue.git""#,
    );
}

#[tokio::test]
async fn each_kind_of_app_has_only_its_own_files_and_passes_check() {
    let common = [
        ".funcignore",
        ".gitignore",
        "PoisonReplay/function.json",
        "PoisonSweep/function.json",
        "ProcessQueue/function.json",
        "README.md",
        "azure.yaml",
        "host.json",
        "infra/main.bicep",
        "infra/main.parameters.json",
        "local.settings.json",
    ];
    let wheel = concat!(
        "vendor/requeue_functions_library-",
        env!("CARGO_PKG_VERSION"),
        "-py3-none-any.whl"
    );
    let tarball = concat!(
        "vendor/requeue-functions-",
        env!("CARGO_PKG_VERSION"),
        ".tgz"
    );
    for (step, own, hook) in [
        (
            "python",
            &["requirements.txt", "steps.py", "test_steps.py", wheel][..],
            "requeue",
        ),
        (
            "node",
            &[
                "main.mjs",
                "package.json",
                "steps.mjs",
                "steps.test.mjs",
                tarball,
            ],
            "requeue",
        ),
        ("http", &[], "requeue"),
        ("rust", &["Cargo.toml", "src/main.rs"], "cargo run --"),
    ] {
        let app = App::from_init(step).await;
        let mut files = app.files("");
        assert_eq!(files.len(), common.len() + own.len());
        files.retain(|it| !common.contains(&it.as_str()));
        assert_eq!(files, own);
        assert_has(app.text("azure.yaml"), &format!("run: {hook} package"));
        assert_lacks(app.run(&["check", "--offline"]).await.ok(), "main.bicep");
        assert_eq!(
            app.text("infra/main.bicep").contains("TARGET_URL"),
            step == "http"
        );
    }
    let app = App::new(json!({}));
    let ran = app
        .run(&["init", "new", "--step", "node", "--source", "."])
        .await;
    assert_has(ran.failed(), "--source is only for --step rust");
}

#[cfg(unix)]
#[tokio::test]
async fn a_terminal_is_asked_for_the_step() {
    for (keys, file) in [
        ("perl\n Node\n", Some("steps.mjs")),
        ("\nrust\n", Some("Cargo.toml")),
        ("\x04", None),
    ] {
        let app = App::new(json!({}));
        let mut terminal = crate::common::Terminal::run(&app, "init new");
        terminal.wait_for("Type python, node, http or rust").await;
        terminal.type_and_wait(keys).await;
        assert_eq!(app.path("new/azure.yaml").exists(), file.is_some());
        assert!(file.is_none_or(|it| app.path("new").join(it).exists()));
    }
}

#[cfg(unix)]
#[tokio::test]
async fn after_uvx_or_npx_it_prints_a_command_that_the_shell_finds() {
    for (folder, is_found) in [
        ("bin", true),
        ("uv/archive-v0/a/bin", false),
        ("_npx/a", false),
    ] {
        let app = App::new(json!({}));
        app.write(&format!("{folder}/requeue"), "");
        let path = app.path(folder).display().to_string();
        let out = app
            .with("PATH", &path)
            .run(&["init", "new", "--step", "http"])
            .await
            .ok();
        let command = if is_found {
            "requeue".into()
        } else {
            requeue()
        };
        assert_has(&out, &format!("  {} dev", command.display()));
        assert_eq!(out.contains("is not on your PATH"), !is_found);
    }
}

#[tokio::test]
async fn check_names_each_setting_that_the_template_lacks() {
    let app = App::from_init("http")
        .await
        .with("TOKEN", "t")
        .with("Bus", "Endpoint=sb://localhost");
    app.set(
        "requeue.functions.ProcessQueue.http.headers.Authorization",
        "%TOKEN%",
    );
    app.add_service_bus("Orders", "retryVia", json!({"queueName": "orders"}));
    let check = async || app.run(&["check", "--offline"]).await;
    let report = check().await.failed();
    assert_has(
        &report,
        "add `@secure() param TOKEN string`, and `TOKEN: TOKEN` to appSettings",
    );
    assert_has(
        &report,
        "the app needs the setting Bus, and the template lacks it",
    );
    assert_has(&report, "found 2 faults");
    assert_has(
        app.run(&["package"]).await.failed(),
        "needs the setting TOKEN",
    );

    // An app's own template can get its settings in ways that `check` does not see.
    let template = app.text("infra/main.bicep");
    app.write(
        "infra/main.bicep",
        template.replace("metadata requeue", "metadata other"),
    );
    assert_has(
        check().await.ok(),
        "note   infra/main.bicep: the app needs the setting TOKEN",
    );

    let entries = "appSettings = {\n  TOKEN: TOKEN\n  Bus__fullyQualifiedNamespace: bus";
    app.write(
        "infra/main.bicep",
        template.replace("appSettings = {", entries),
    );
    assert_lacks(check().await.ok(), "main.bicep");
}

#[tokio::test]
async fn check_notes_a_local_setting_that_a_steps_code_may_read() {
    let app = App::from_init("python").await;
    let mut settings = app.read("local.settings.json");
    settings["Values"]["STRIPE_KEY"] = "hunter2".into();
    app.write("local.settings.json", settings.to_string());
    let report = app.run(&["check", "--offline"]).await.ok();
    assert_has(&report, "STRIPE_KEY is only in local.settings.json");
    assert_lacks(&report, "hunter2");
    assert_has(
        app.run(&["check"]).await.failed(),
        "`requeue dev` installs them",
    );

    app.write(".built", crate::package::elf(62));
    app.set(
        "requeue.functions.ProcessQueue.process.command",
        ["java"].as_slice(),
    );
    let listed = app
        .run(&["package", "--binary", ".built", "--skip-check"])
        .await
        .ok();
    assert_has(listed, "  STRIPE_KEY (if a step's code reads it)");
}

#[test]
fn the_template_has_the_documented_alert() {
    let manual = include_str!("../../docs/guides/monitoring.md");
    let query = blocks(manual, "kusto").next().unwrap();
    assert_has(include_str!("../../infra/main.bicep"), query);
}
