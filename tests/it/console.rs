//! Tests the console in a browser, and the access checks of its local server.

use std::io::Write;
use std::path::Path;

use serde_json::json;
use tokio::process::Command;

use crate::common::{App, Handler, KEY, assert_has, client, fetch, noise, parked, payload};

#[tokio::test]
async fn the_local_console_checks_the_token_and_the_host_header() {
    let app = App::new(json!({}));
    app.poison.put("x").await;
    let mut console = app.spawn(&["poison", "console"]);
    let url = console.wait_for("The console is at ").await;
    let (origin, token) = url.split_once("/?code=").unwrap();
    assert!(origin.starts_with("http://127.0.0.1:") && token.len() == 32);

    let page = client().get(&url).send().await.unwrap();
    assert_has(
        page.headers()["content-security-policy"].to_str().unwrap(),
        "default-src 'none'; script-src 'sha256-",
    );
    let discard = || {
        client()
            .post(format!("{origin}/ProcessQueue/discard"))
            .body(r#"{"all": true}"#)
    };
    let json_discard = || discard().header("content-type", "application/json");
    for (request, status) in [
        (client().get(origin), 401),
        (json_discard(), 401),
        (json_discard().header("x-functions-key", &token[1..]), 401),
        (
            json_discard()
                .header("x-functions-key", token)
                .header("host", "other.example"),
            403,
        ),
        (
            discard()
                .header("x-functions-key", token)
                .header("content-type", "text/plain"),
            400,
        ),
    ] {
        assert_eq!(fetch(request).await.0, status);
        assert_eq!(app.poison.count().await, 1);
    }
    assert_eq!(
        fetch(json_discard().header("x-functions-key", token)).await,
        (200, json!({"discarded": 1, "complete": true}))
    );
}

/// This test is skipped if there is no browser, unless `REQUEUE_REQUIRE_BROWSER` is set.
#[tokio::test]
async fn the_console_works_in_a_browser() {
    let folders: Vec<_> = std::env::split_paths(&std::env::var_os("PATH").unwrap()).collect();
    let mut browsers = ["chromium", "chromium-browser", "google-chrome"]
        .into_iter()
        .flat_map(|name| folders.iter().map(move |folder| folder.join(name)));
    let Some(browser) = browsers.find(|path| path.is_file()) else {
        assert!(
            std::env::var_os("REQUEUE_REQUIRE_BROWSER").is_none(),
            "there is no chromium on PATH"
        );
        // The test runner would capture the output of `eprintln!`.
        return writeln!(
            std::io::stderr(),
            "skipped the console's browser test: there is no chromium on PATH"
        )
        .unwrap();
    };
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/browser");
    if !folder.join("node_modules/playwright-core").is_dir() {
        run_successfully(
            Command::new("npm")
                .args(["install", "--no-package-lock", "--ignore-scripts"])
                .current_dir(&folder),
        )
        .await;
    }

    let app = App::new(json!({}));
    app.add_function("Quiet");
    let markup = r#"</pre><img src=x onerror="window.hacked=1"><script>window.hacked=1</script>"#;
    app.poison
        .put(parked("<b>id</b>", "permanent", "<i>kind</i>", markup))
        .await;
    app.poison
        .put(parked(
            "json",
            "permanent",
            "http_400",
            r#"{"big":12345678901234567890123,"tags":[]}"#,
        ))
        .await;
    app.poison.put(b"\xFF\x00A").await;
    app.poison.put(noise(1, 49_152)).await;
    for n in 0..40 {
        app.poison
            .put(parked(
                &format!("o{n}"),
                "exhausted",
                "http_503",
                &format!("order {n};"),
            ))
            .await;
    }
    app.poison(&["sweep", "-f", "ProcessQueue"]).await;
    let handler = Handler::start(&app).await;
    let url = format!("{}/api/poison?code={KEY}", handler.gateway(&app).await);
    run_successfully(
        Command::new("node")
            .arg("console.test.mjs")
            .arg(browser)
            .arg(url)
            .current_dir(&folder),
    )
    .await;

    assert_eq!(
        payload(&app.queue.peek_json().await[0]),
        br#"{"fixed": true}"#
    );
    assert_eq!(app.queue.count().await, 39);
    assert_eq!(app.poison.count().await, 3);
    assert!(!(handler.process.out() + &handler.process.err()).contains(KEY));
}

async fn run_successfully(command: &mut Command) {
    let output = command.kill_on_drop(true).output().await.unwrap();
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
}
