//! Tests `demo`, `plan`, and the conventions that every command follows.

use std::process::Stdio;

use serde_json::{Value, json};

use crate::common::{App, Process, assert_has, client, fetch, requeue};

fn demo(args: &[&str]) -> Process {
    crate::common::emulator();
    Process::spawn(
        tokio::process::Command::new(requeue())
            .arg("demo")
            .args(args)
            .current_dir(std::env::temp_dir()),
    )
}

#[tokio::test]
async fn the_demo_prints_each_attempt_and_exits() {
    let mut demo = demo(&[]);
    for line in [
        "order 101  attempt 1  succeeded",
        "order 102  attempt 2  http_503  retry in 2s",
        "order 105  exhausted         4  503",
        "61 orders are held in the state table",
        "the probe succeeds, and the breaker closes",
        "ramping up",
        "All 61 orders succeeded.",
    ] {
        demo.wait_for(line).await;
    }
    assert!(demo.exit().await.success());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_demo_stays_up_with_its_console_and_leaves_no_process() {
    for (signal, code) in [("INT", Some(0)), ("KILL", None)] {
        let mut demo = demo(&["--console"]);
        if signal == "INT" {
            let page = format!("http://{}", demo.wait_for("  http://").await);
            let url = |route: &str| page.replace("/?", &format!("/{route}?"));
            let post = |route: &str, body: &'static str| {
                let request = client().post(url(route));
                fetch(
                    request
                        .header("content-type", "application/json")
                        .body(body),
                )
            };
            let (_, mut status) = fetch(client().get(url("functions"))).await;
            let status = status["functions"][0].take();
            assert_eq!(status["state"], "breakerOpen");
            assert_eq!(
                (&status["retrying"], &status["parked"]),
                (&json!(6), &json!(2))
            );
            // One of the 40 can be on the queue, as the probe.
            assert!(status["held"].as_u64() >= Some(39), "{status}");

            let (_, keys) = fetch(client().get(url("SendWebhooks/keys"))).await;
            let worst = &keys["keys"][0];
            assert_eq!(
                (&worst["key"], &worst["state"]),
                (&json!("northwind"), &json!("breakerOpen"))
            );
            post("SendWebhooks/resume", r#"{"key": "northwind"}"#).await;
            demo.wait_for("The receiver of northwind is back.").await;

            post("ProcessQueue/resume", "{}").await;
            demo.wait_for("The API is back.").await;
            assert_eq!(
                post("ProcessQueue/replay", r#"{"all": true}"#).await.1,
                json!({"replayed": 2, "complete": true})
            );
            demo.wait_for("order 104  attempt 1  succeeded").await;
        }
        demo.wait_for("order 101").await;
        let azurite = demo.descendants();
        assert_eq!(azurite.len(), 1);
        demo.signal(signal);
        assert_eq!(demo.exit().await.code(), code);
        crate::common::until_ended(&azurite).await;
    }
}

#[tokio::test]
async fn the_demo_says_that_it_needs_node() {
    let app = App::new(json!({}));
    let cache = app.path("cache");
    let app = app
        .with("PATH", "/nowhere")
        .with("REQUEUE_CACHE_DIR", cache.to_str().unwrap());
    assert_has(app.run(&["demo"]).await.failed(), "needs Node.js");
}

#[tokio::test]
async fn plan_depends_only_on_the_effective_policy() {
    let exponential = App::new(json!({"retry": {
        "firstDelay": "00:00:10", "factor": 3, "maxAttempts": 4,
        "jitter": 0.5, "giveUpAfter": "100s",
    }}));
    let listed = App::new(json!({"retry": {
        "schedule": ["10s", "30s", "1m30s"],
        "jitter": "0.5", "giveUpAfter": "1m40s",
    }}));
    let plan = exponential.run(&["plan", "--json"]).await.ok();
    assert_eq!(plan, listed.run(&["plan", "--json"]).await.ok());
    let plan = &serde_json::from_str::<Value>(&plan).unwrap()["functions"][0];
    let range = |shortest, longest| json!({"shortest": shortest, "longest": longest});
    assert_eq!(
        plan["attempts"][2],
        json!({"attempt": 3, "delaySeconds": range(15, 30), "elapsedSeconds": range(20, 40)})
    );
    assert_eq!(
        plan["givesUp"]["longest"],
        json!({"attempt": 3, "elapsedSeconds": 40, "reason": "deadline"})
    );
    assert_has(
        exponential.run(&["plan"]).await.ok(),
        "after attempt 3 to 4 (giveUpAfter is reached before maxAttempts, which is 4), \
         40s to 1m5s after the first",
    );

    let endless = App::new(json!({"retry": {
        "maxAttempts": u32::MAX, "factor": 1e300, "maxDelay": "1s", "giveUpAfter": "36525d",
    }}));
    assert_has(
        endless.run(&["plan"]).await.ok(),
        "after attempt 3155760001",
    );
}

#[tokio::test]
async fn the_encoding_of_a_file_does_not_change_its_meaning() {
    let mut app = App::new(json!({"retry": {"maxAttempts": "%TRIES%"}}));
    app.write(
        "local.settings.json",
        format!(
            "{:#}",
            json!({"Values": {"TRIES": 3, "AzureWebJobsStorage": "junk"}})
        ),
    );
    let clean = app.run(&["plan", "--json"]).await.ok();
    assert_has(&clean, r#""maxAttempts":3"#);
    for file in [
        "host.json",
        "local.settings.json",
        "ProcessQueue/function.json",
    ] {
        let text = format!("\u{FEFF}// Zoë\n{:#}", app.read(file))
            .replace('"', "'")
            .replace("\n}", ",\n}")
            .replace('\n', "\r\n")
            .to_uppercase()
            .replace("TRUE", "true");
        app.write(
            file,
            text.encode_utf16()
                .flat_map(u16::to_be_bytes)
                .collect::<Vec<_>>(),
        );
    }
    assert_eq!(app.run(&["plan", "--json"]).await.ok(), clean);
    app.run(&["send", "the environment wins"]).await.ok();
    app.settings.clear();
    app.write(
        "local.settings.json",
        b"{\n\"Values\": {\"A\": \"Zo\xEB\"}}",
    );
    assert_has(
        app.run(&["plan"]).await.failed(),
        "local.settings.json: line 2 is not valid UTF-8; save the file as UTF-8",
    );
}

#[tokio::test]
async fn commands_print_plain_text_and_tolerate_a_closed_pipe() {
    let app = App::new(json!({})).with("RUST_BACKTRACE", "1");
    assert_eq!(
        app.run(&["--version"]).await.ok(),
        format!("requeue {}\n", env!("CARGO_PKG_VERSION"))
    );
    let help = app.run(&[]).await.ok();
    assert!(help.contains("Usage: requeue") && !help.contains('\u{1b}'));
    assert_has(app.run(&["completions", "bash"]).await.ok(), "--dry-run");
    assert_eq!(
        app.run(&["plan", "--app", "nowhere"])
            .await
            .failed()
            .lines()
            .count(),
        1
    );

    for n in 0..40 {
        app.poison.put(format!("order {n}")).await;
    }
    for args in [
        &["plan"][..],
        &["--help"],
        &[],
        &["completions", "zsh"],
        &["check"],
        &["poison", "list"],
        &["poison", "export"],
        &["poison", "export", "--format", "csv"],
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = app
            .command(args)
            .stdout(writer)
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
            .wait_with_output()
            .await
            .unwrap();
        assert_eq!(
            (ran.status.code(), String::from_utf8(ran.stderr).unwrap()),
            (Some(0), String::new()),
            "{args:?}"
        );
    }
    assert_eq!(app.parked().await.len(), 40);
}

#[tokio::test]
async fn an_id_is_an_argument_or_a_flag_in_every_command() {
    let app = App::new(json!({"stateTable": "requeue"}));
    app.poison.put_parked(3, "http_503").await;
    for id in [&["m1"][..], &["--id", "m1"]] {
        for (command, key) in [
            ("show", "messages"),
            ("list", "messages"),
            ("groups", "groups"),
        ] {
            let found = app.poison(&[&[command], id].concat()).await;
            assert_eq!(found[key].as_array().unwrap().len(), 1);
        }
        for (command, key) in [("replay", "replayed"), ("discard", "discarded")] {
            assert_eq!(
                app.poison(&[&[command, "--dry-run"], id].concat()).await[key],
                1
            );
        }
        for command in ["retry", "park"] {
            assert_eq!(app.waiting(&[&[command], id].concat()).await["skipped"], 1);
        }
        let shown = app.run(&[&["waiting", "show"], id].concat()).await;
        assert_has(shown.failed(), r#"no waiting message has the id "m1""#);
    }
    assert_eq!(
        app.poison(&["discard", "m0", "--id", "m2"]).await["discarded"],
        2
    );
    assert_eq!(app.parked().await[0]["id"], "m1");
}

#[tokio::test]
async fn the_plan_has_the_concurrency_and_what_delays_a_probe() {
    for table in [json!("requeue"), json!(null)] {
        let app = App::new(json!({"stateTable": table, "breaker": {}, "maxConcurrency": 8}));
        let plan = app.run(&["plan"]).await.ok();
        assert_has(&plan, "at most 8 steps at once");
        assert_has(
            &plan,
            "probes at growing intervals of up to 30s, or as late as the API's Retry-After asks, up to 1h",
        );
        assert_has(
            app.run(&["plan", "--json"]).await.ok(),
            r#""maxConcurrency""#,
        );
    }
}
