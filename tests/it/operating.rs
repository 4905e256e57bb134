//! Tests confirmation prompts, `discard --export`, and lists that need several pages.

use std::collections::BTreeSet;
use std::time::Duration;

use axum::http::StatusCode;
use serde_json::{Value, json};

use crate::common::{
    Api, App, Handler, Host, KEY, Proxy, Verdict, assert_has, client, fetch, noise, parked, payload,
};

async fn park(app: &App, count: usize) {
    for n in 0..count {
        app.poison
            .put(parked(
                &format!("m{n}"),
                "permanent",
                "bad",
                &format!("order {n};"),
            ))
            .await;
    }
}

#[tokio::test]
async fn a_command_that_selects_nothing_says_what_to_do() {
    let app = App::new(json!({}));
    park(&app, 1).await;
    for (command, summary) in [
        ("poison replay --rate 20", "Replayed 0 messages.\n"),
        ("poison discard", "Discarded 0 messages.\n"),
    ] {
        let mut args: Vec<&str> = command.split(' ').collect();
        assert_has(app.run(&args).await.failed(), "or pass --all");

        args.extend(["--kind", "misspelled"]);
        let output = app.run(&args).await;
        assert_has(&output.err, "no message was selected");
        assert_eq!(output.ok(), summary);
    }
    assert_eq!(app.poison.count().await, 1);
}

#[cfg(unix)]
#[tokio::test]
async fn a_terminal_gets_a_prompt_even_if_the_output_is_redirected() {
    use crate::common::Terminal;

    let app = App::new(json!({}));
    park(&app, 2).await;
    for (command, question) in [
        (
            "poison discard --all",
            "Permanently discard 2 messages of ProcessQueue? [y/N] ",
        ),
        (
            "poison discard --all 2>&1 | tee log",
            "Permanently discard 2 messages",
        ),
        (
            "poison discard --all --json >log 2>&1",
            "Permanently discard 2 messages",
        ),
        ("poison replay --all 2>/dev/null", "Replay 2 messages"),
    ] {
        let mut terminal = Terminal::run(&app, command);
        terminal.wait_for(question).await;
        terminal.type_and_wait("\n").await;
        assert_eq!(app.poison.count().await, 2, "{command}");
    }

    let mut terminal = Terminal::run(&app, "poison discard --all 2>&1 | tee log");
    terminal.wait_for("[y/N]").await;
    let late = app.poison.put("parked while the prompt was open").await;
    terminal.type_and_wait("y\n").await;
    terminal.wait_for("Discarded 2 messages.").await;
    assert_eq!(app.parked().await[0]["id"], late);

    Terminal::run(&app, "poison discard --all --yes")
        .wait_for("Discarded 1 message.")
        .await;
}

#[tokio::test]
async fn discard_with_export_keeps_every_message_that_it_deletes() {
    let proxy = Proxy::strict().await;
    let app = App::new(json!({})).through(&proxy);
    let large = noise(1, 49_152);
    park(&app, 40).await;
    app.poison.put(&large).await;
    app.poison(&["sweep"]).await;
    let before = app.parked().await;
    let discard = ["poison", "discard", "--all", "--export", "kept.jsonl"];

    for unusable in ["nowhere/kept.jsonl", "ProcessQueue"] {
        assert_has(
            app.run(&[&discard[..4], &[unusable]].concat())
                .await
                .failed(),
            "so nothing was discarded",
        );
    }
    app.run(&[&discard[..], &["--dry-run"]].concat()).await.ok();
    assert_eq!(app.poison.count().await, 41);
    assert!(!app.path("kept.jsonl").exists());

    // The first run fails partway, after an earlier one was killed in the middle of a line.
    app.write("kept.jsonl", r#"{"id": "cut"#);
    let mut deletes = 0..;
    proxy.set_rule(move |call| {
        if call.starts_with("DELETE") && deletes.next() >= Some(20) {
            Verdict::Reject(403)
        } else {
            Verdict::Pass
        }
    });
    assert_has(app.run(&discard).await.failed(), "403");
    proxy.always(Verdict::Pass);
    app.run(&discard).await.ok();

    let kept = std::fs::read_to_string(app.path("kept.jsonl")).unwrap();
    let kept: Vec<Value> = kept
        .lines()
        .skip(1)
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(before.iter().all(|message| kept.contains(message)));
    assert!(kept.iter().any(|message| payload(message) == large));
    assert_eq!(app.poison.count().await, 0);
    assert_eq!(app.queue.blobs().await, 0);
}

/// The shell's file size limit simulates a full disk.
#[cfg(unix)]
#[tokio::test]
async fn a_message_that_cannot_be_exported_is_not_discarded() {
    let app = App::new(json!({}));
    park(&app, 3).await;
    let output = app
        .shell("trap '' XFSZ; ulimit -f 0; \"$0\" poison discard --all --export kept.jsonl")
        .output()
        .await
        .unwrap();
    assert_has(
        String::from_utf8(output.stderr).unwrap(),
        "could not write to kept.jsonl",
    );
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(app.parked().await.len(), 3);
}

/// Follows `nextCursor` through a route's pages, and returns each response's size and messages.
async fn pages(url: &str) -> Vec<(usize, Vec<Value>)> {
    let mut pages = Vec::new();
    let mut cursor = String::new();
    loop {
        let bytes = client()
            .get(format!("{url}{cursor}"))
            .send()
            .await
            .unwrap()
            .bytes()
            .await
            .unwrap();
        let response: Value = serde_json::from_slice(&bytes).unwrap();
        pages.push((
            bytes.len(),
            response["messages"].as_array().unwrap().clone(),
        ));
        match response["nextCursor"].as_str() {
            Some(next) if pages.len() < 50 => cursor = format!("&cursor={next}"),
            _ => {
                assert_eq!(response["complete"], true);
                return pages;
            }
        }
    }
}

#[tokio::test]
async fn a_list_of_heavily_escaped_payloads_stays_within_the_size_limit() {
    let api = Api::new(|_| StatusCode::BAD_REQUEST).await;
    let app = App::new(json!({"poison": {"table": "failures"}})).calling(&api);
    app.add_route("Intake", "intake", "anonymous");
    app.set("requeue.functions.Intake.forwardTo", "ProcessQueue");
    let host = Host::start(&app).await;
    let nuls = vec![0; 10 << 20];
    let origin = host.handler.gateway(&app).await;
    for _ in 0..3 {
        let request = client()
            .post(format!("{origin}/api/intake"))
            .body(nuls.clone());
        assert_eq!(fetch(request).await.0, 202);
    }
    app.drained().await;

    let pages = pages(&format!(
        "{origin}/api/poison/ProcessQueue/messages?code={KEY}"
    ))
    .await;
    assert_eq!(
        pages
            .iter()
            .map(|(_, messages)| messages.len())
            .collect::<Vec<_>>(),
        [2, 1]
    );
    for (size, messages) in &pages {
        assert!(*size < 32 << 20);
        assert!(messages.iter().all(|message| payload(message) == nuls));
    }
}

#[tokio::test]
async fn a_cursor_continues_a_table_scan_after_a_count_or_time_limit() {
    let proxy = Proxy::strict().await;
    let app = App::new(json!({"timeout": "1s", "poison": {"table": "failures"}})).through(&proxy);
    park(&app, 220).await;
    app.poison(&["sweep"]).await;
    // A route's time limit is half of this.
    app.set("functionTimeout", "00:00:08");
    let handler = Handler::start(&app).await;
    let url = format!(
        "{}/api/poison/ProcessQueue/messages?code={KEY}",
        handler.gateway(&app).await
    );
    let ids = |pages: Vec<(usize, Vec<Value>)>| -> Vec<String> {
        assert!(pages.len() > 1);
        pages
            .iter()
            .flat_map(|(_, messages)| messages)
            .map(|message| message["id"].to_string())
            .collect()
    };

    let by_count = ids(pages(&format!("{url}&limit=70")).await);
    assert_eq!(by_count.len(), 220);
    assert_eq!(by_count.iter().collect::<BTreeSet<_>>().len(), 220);
    proxy.set_rule(|call| {
        if call.contains("$filter") {
            Verdict::Slow(Duration::from_millis(1200))
        } else {
            Verdict::Pass
        }
    });
    assert_eq!(
        ids(pages(&url).await).into_iter().collect::<BTreeSet<_>>(),
        by_count.into_iter().collect()
    );
    // The cursor also advances past pages in which nothing matches.
    assert_eq!(
        ids(pages(&format!("{url}&contains=order%20219;")).await),
        [r#""m219""#]
    );
    assert_has(
        fetch(client().get(format!("{url}&cursor=x'"))).await.1["error"]
            .as_str()
            .unwrap(),
        "pass the nextCursor",
    );

    proxy.always(Verdict::Pass);
    let first = app.run(&["poison", "list", "--limit", "200"]).await;
    let flag = first.err.split("continue with ").nth(1).unwrap().trim();
    assert_eq!(
        app.poison(&["discard", "--all", flag]).await,
        json!({"discarded": 20, "complete": true})
    );
    app.set("requeue.functions.ProcessQueue.poison", Value::Null);
    assert_has(
        app.run(&["poison", "list", flag]).await.failed(),
        "other stores have no stable order",
    );
}
