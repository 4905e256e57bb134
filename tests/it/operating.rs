//! Discarding with care, and lists that are too large for one answer.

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

#[cfg(unix)]
#[tokio::test]
async fn a_person_at_a_terminal_is_asked_wherever_the_output_goes() {
    use crate::common::Terminal;

    let app = App::new(json!({}));
    park(&app, 2).await;
    for (command, question) in [
        (
            "poison discard --all",
            "Discard, for good, 2 messages of ProcessQueue? [y/N] ",
        ),
        (
            "poison discard --all 2>&1 | tee log",
            "Discard, for good, 2 messages",
        ),
        (
            "poison discard --all --json >log 2>&1",
            "Discard, for good, 2 messages",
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
    let late = app.poison.put("parked while the question was open").await;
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
    let (app, large) = (App::new(json!({})).through(&proxy), noise(1, 49_152));
    park(&app, 40).await;
    app.poison.put(&large).await;
    app.poison(&["sweep"]).await;
    let (before, discard) = (
        app.parked().await,
        ["poison", "discard", "--all", "--export", "kept.jsonl"],
    );

    for unusable in ["nowhere/kept.jsonl", "ProcessQueue"] {
        assert_has(
            app.run(&[&discard[..4], &[unusable]].concat())
                .await
                .failed(),
            "so nothing was discarded",
        );
    }
    app.run(&[&discard[..], &["--dry-run"]].concat()).await.ok();
    assert!(app.poison.count().await == 41 && !app.path("kept.jsonl").exists());

    // The first run fails partway, after an earlier one was killed in the middle of a line.
    app.write("kept.jsonl", r#"{"id": "cut"#);
    let mut deletes = 0..;
    proxy.judge(move |call| {
        if call.starts_with("DELETE") && deletes.next() >= Some(20) {
            Verdict::Refuse(403)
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
    assert!(
        before.iter().all(|message| kept.contains(message))
            && kept.iter().any(|it| payload(it) == large)
    );
    assert_eq!((app.poison.count().await, app.queue.blobs().await), (0, 0));
}

/// The shell's limit on file size stands in for a full disk.
#[cfg(unix)]
#[tokio::test]
async fn a_message_that_cannot_be_exported_is_not_discarded() {
    let app = App::new(json!({}));
    park(&app, 3).await;
    let ran = app
        .shell("trap '' XFSZ; ulimit -f 0; \"$0\" poison discard --all --export kept.jsonl")
        .output()
        .await
        .unwrap();
    assert_has(
        String::from_utf8(ran.stderr).unwrap(),
        "could not write to kept.jsonl",
    );
    assert_eq!((ran.status.code(), app.parked().await.len()), (Some(1), 3));
}

/// Follows `nextCursor` through a route, and gives each answer's size and messages.
async fn pages(url: &str) -> Vec<(usize, Vec<Value>)> {
    let (mut pages, mut cursor) = (Vec::new(), String::new());
    loop {
        let bytes = client()
            .get(format!("{url}{cursor}"))
            .send()
            .await
            .unwrap()
            .bytes()
            .await
            .unwrap();
        let answer: Value = serde_json::from_slice(&bytes).unwrap();
        pages.push((bytes.len(), answer["messages"].as_array().unwrap().clone()));
        match answer["nextCursor"].as_str() {
            Some(next) if pages.len() < 50 => cursor = format!("&cursor={next}"),
            _ => {
                assert_eq!(answer["complete"], true);
                return pages;
            }
        }
    }
}

#[tokio::test]
async fn a_list_of_payloads_that_are_all_escapes_stays_small() {
    let api = Api::new(|_| StatusCode::BAD_REQUEST).await;
    let app = App::new(json!({"poison": {"table": "failures"}})).calling(&api);
    app.add_route("Intake", "intake", "anonymous");
    app.set("requeue.functions.Intake.forwardTo", "ProcessQueue");
    let (host, nuls) = (Host::start(&app).await, vec![0; 10 << 20]);
    let origin = host.handler.gateway(&app).await;
    for _ in 0..3 {
        assert_eq!(
            fetch(
                client()
                    .post(format!("{origin}/api/intake"))
                    .body(nuls.clone())
            )
            .await
            .0,
            202
        );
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
    assert!(
        pages
            .iter()
            .all(|(size, messages)| *size < 32 << 20
                && messages.iter().all(|it| payload(it) == nuls))
    );
}

#[tokio::test]
async fn a_cursor_pages_a_table_past_limits_of_count_and_time() {
    let proxy = Proxy::strict().await;
    let app = App::new(json!({"timeout": "1s", "poison": {"table": "failures"}})).through(&proxy);
    park(&app, 220).await;
    app.poison(&["sweep"]).await;
    // A route has half of this.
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
            .map(|it| it["id"].to_string())
            .collect()
    };

    let by_count = ids(pages(&format!("{url}&limit=70")).await);
    assert_eq!(
        (
            by_count.len(),
            by_count.iter().collect::<BTreeSet<_>>().len()
        ),
        (220, 220)
    );
    proxy.judge(|call| {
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
    // Pages in which nothing matches move on too.
    assert_eq!(
        ids(pages(&format!("{url}&contains=order%20219;")).await),
        [r#""m219""#]
    );
    assert_has(
        fetch(client().get(format!("{url}&cursor=x'"))).await.1["error"]
            .as_str()
            .unwrap(),
        "give the nextCursor",
    );

    proxy.always(Verdict::Pass);
    let first = app.run(&["poison", "list", "--limit", "200"]).await;
    let flag = first.err.split("go on with ").nth(1).unwrap().trim();
    assert_eq!(
        app.poison(&["discard", "--all", flag]).await,
        json!({"discarded": 20, "complete": true})
    );
    app.set("requeue.functions.ProcessQueue.poison", Value::Null);
    assert_has(
        app.run(&["poison", "list", flag]).await.failed(),
        "this store has no such order",
    );
}
