//! Tests the console in a browser, and the access checks of its local server.

use std::path::PathBuf;

use axum::http::StatusCode;
use serde_json::json;
use tokio::process::Command;

use crate::common::{
    Api, App, BusMessage, Call, Handler, Host, KEY, Proxy, Queue, Verdict, assert_has, client,
    core, fetch, find_tool, noise, npm_project, parked, payload, run_successfully,
};
use crate::keys::{self, order};
use crate::poison_faults::stores;
use crate::waiting::{failing_api, slow_retries};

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

#[tokio::test]
async fn parked_messages_can_be_handled_in_a_browser() {
    let Some(browser) = Browser::find().await else {
        return;
    };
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
    browser.run("parked.test.mjs", &app, &handler).await;

    assert_eq!(
        payload(&app.queue.peek_json().await[0]),
        br#"{"fixed": true}"#
    );
    assert_eq!(app.queue.count().await, 39);
    assert_eq!(app.poison.count().await, 3);
    assert!(!(handler.process.out() + &handler.process.err()).contains(KEY));
}

#[tokio::test]
async fn an_outage_can_be_handled_in_a_browser() {
    let Some(browser) = Browser::find().await else {
        return;
    };
    let api = Api::new(|call| match (call.attempt, call.id.starts_with("held")) {
        (1, false) => (
            StatusCode::SERVICE_UNAVAILABLE,
            [("retry-after", "3600")],
            "the bank is down",
        ),
        _ => (StatusCode::OK, [("retry-after", "0")], ""),
    })
    .await;
    let app = App::new(slow_retries()).calling(&api);
    app.set("requeue.defaults.breaker", json!({"failures": 3}));
    let host = Host::start(&app).await;
    for (id, payload) in [
        ("wrong", "wrong payment"),
        ("<b>id</b>", "<img src=x>"),
        ("right", "corrects wrong"),
        ("held-1", "held one"),
        ("held-2", "held two"),
    ] {
        host.handler.deliver(id, 1, payload).await;
    }
    browser.run("outage.test.mjs", &app, &host.handler).await;

    let calls = api.wait_for(6).await;
    let mut succeeded: Vec<_> = calls[3..].iter().map(Call::text).collect();
    succeeded.sort();
    assert_eq!(succeeded, ["<img src=x>", "corrects wrong", "held one"]);
    let parked: Vec<_> = app
        .parked()
        .await
        .iter()
        .map(|it| it["id"].clone())
        .collect();
    assert_eq!(parked, ["held-2", "wrong"]);
}

#[tokio::test]
async fn service_bus_properties_are_shown_in_a_browser() {
    let Some(browser) = Browser::find().await else {
        return;
    };
    let app = App::new(json!({}));
    app.add_service_bus(
        "Dead",
        "parkIn",
        json!({"queueName": "orders/$DeadLetterQueue"}),
    );
    let handler = Handler::start(&app).await;
    let small = json!({"<b>name</b>": "<img src=x>", "big": (1_u64 << 53) + 1, "DeadLetterReason": "TTLExpiredException"});
    let large = json!({"note": "x".repeat(10_000)});
    for (sequence_number, body, properties) in [(1, "small", small), (2, "large", large)] {
        let properties = json!({"messageId": "order-17", "applicationProperties": properties});
        let message = BusMessage {
            sequence_number,
            ..BusMessage::new(body, properties)
        };
        handler
            .post("/Dead", message.invocation(true).to_string())
            .await;
    }
    app.poison.put("from a queue").await;
    browser.run("properties.test.mjs", &app, &handler).await;
}

#[tokio::test]
async fn an_edit_changes_only_what_was_edited_in_a_browser() {
    let Some(browser) = Browser::find().await else {
        return;
    };
    for options in stores() {
        let app = App::new(options);
        app.set("requeue.functions.ProcessQueue.idFrom", "/order");
        for bytes in [
            &br#"{"order":"A17","event":"created"}"#[..],
            br#"{"order":"A17","event":"refund","cents":-5}"#,
            br#"{"order":"A17","event":"shipped"}"#,
            b"name,cents\r\nAnna,-5\r\n",
            b"mixed-1\r\nb\nc\rd\r\nend-1",
        ] {
            app.poison.put(bytes).await;
        }
        let handler = Handler::start(&app).await;
        browser.run("editing.test.mjs", &app, &handler).await;

        let replayed: Vec<_> = app.queue.peek_json().await.iter().map(payload).collect();
        let expected: [&[u8]; 3] = [
            br#"{"order":"A17","event":"refund","cents":5}"#,
            b"name,cents\r\nAnna,5\r\n",
            b"mixed1\r\nb\nc\rd\r\nend1\r\nnew",
        ];
        assert_eq!(replayed, expected);
        let parked: Vec<_> = app.parked().await.iter().map(payload).collect();
        assert_eq!(parked, [br#"{"order":"A17","event":"created"}"#]);
    }
}

#[tokio::test]
async fn a_change_reports_what_it_did_in_a_browser() {
    let Some(browser) = Browser::find().await else {
        return;
    };
    let proxy = Proxy::new().await;
    let app = App::new(json!({"poison": {"table": "failures"}})).through(&proxy);
    let other = Queue::new(&format!("{}-poison", app.add_function("Other").name));
    other.put_parked(3, "lost").await;
    for (count, kind) in [(60, "refused"), (10, "lost"), (40, "stopped")] {
        app.poison.put_parked(count, kind).await;
    }
    app.queue.put("x").await;
    app.queue.clear().await;
    // Storage takes 25 copies, and refuses the five that are left of their batch.
    let (send, mut sends) = (format!("POST /devstoreaccount1/{}/", app.queue.name), 0);
    proxy.set_rule(move |call| {
        sends += usize::from(call.starts_with(&send));
        match sends {
            26.. if call.starts_with(&send) => Verdict::Reject(403),
            _ => Verdict::Pass,
        }
    });
    let handler = Handler::start(&app).await;
    browser.run("changing.test.mjs", &app, &handler).await;

    assert_eq!((app.queue.count().await, other.count().await), (25, 0));
    assert_eq!(app.parked().await.len(), 35 + 30);
}

#[tokio::test]
async fn messages_can_be_found_and_read_in_a_browser() {
    let Some(browser) = Browser::find().await else {
        return;
    };
    let app = App::new(json!({}));
    let many = Queue::new(&format!("{}-poison", app.add_function("Many").name));
    many.put_parked(250, "http_503").await;
    for n in 0..10 {
        app.add_function(&format!("Quiet{n}"));
    }
    let at = |second| format!("2026-01-01T00:00:0{second}Z");
    let history = [(1, 1), (7, 2), (1, 4)].map(|(attempt, second)| {
        json!({"attempt": attempt, "at": at(second), "kind": "http_503", "message": ""})
    });
    let header = json!({
        "v": 1, "id": "again", "attempt": 1, "replays": 1, "firstAttemptAt": at(3),
        "history": history, "parked": {"reason": "permanent", "at": at(4)},
    });
    let replayed = json!({"$requeue": header, "payload": "pay \u{202E}001\u{7}"}).to_string();
    let utf16: Vec<u8> = "Grace Hopper"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in [
        &br#"{"name":"Ada Lovelace"}"#[..],
        br#"{"name":"O\u0027Brien"}"#,
        b"Zo\xEB Smith",
        &utf16,
        replayed.as_bytes(),
    ] {
        app.poison.put(bytes).await;
    }
    let handler = Handler::start(&app).await;
    browser.run("finding.test.mjs", &app, &handler).await;
    assert_eq!((app.parked().await.len(), many.count().await), (5, 249));
}

#[tokio::test]
async fn two_operators_do_not_mislead_each_other_in_a_browser() {
    let Some(browser) = Browser::find().await else {
        return;
    };
    let api = failing_api().await;
    let app = App::new(slow_retries()).calling(&api);
    let host = Host::start(&app).await;
    for n in 0..10 {
        host.handler.deliver(&format!("m{n}"), 1, "x").await;
    }
    browser.run("operators.test.mjs", &app, &host.handler).await;
    assert_eq!((api.count(), app.parked().await.len()), (20, 10));
}

#[tokio::test]
async fn keys_can_be_handled_in_a_browser() {
    const MARKUP: &str = "<img src=x>&a=#'\"";

    let Some(browser) = Browser::find().await else {
        return;
    };
    let api = Api::new(|call| match call.id.as_str() {
        "first" => (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "3600")]),
        _ => (StatusCode::OK, [("retry-after", "0")]),
    })
    .await;
    let app = keys::app(json!({"breaker": {"failures": 1}})).calling(&api);
    app.run(&["pause", "--key", "null"]).await.ok();
    let host = Host::start(&app).await;
    for id in ["first", "a", "b", "c"] {
        host.handler.deliver(id, 1, order(MARKUP)).await;
    }
    host.handler.deliver("none", 1, "{}").await;
    browser.run("keys.test.mjs", &app, &host.handler).await;
    assert_eq!(api.wait_for(4).await.len(), 4);
    assert_eq!(app.parked().await[0]["id"], "none");
}

#[tokio::test]
async fn a_search_shows_a_timeline_in_a_browser() {
    let Some(browser) = Browser::find().await else {
        return;
    };
    let api = Api::new(|call| match call.id.as_str() {
        "parked" => (StatusCode::BAD_REQUEST, [("retry-after", "0")]),
        "retrying" => (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "3600")]),
        _ if call.attempt == 1 => (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "0")]),
        _ => (StatusCode::OK, [("retry-after", "0")]),
    })
    .await;
    let app = crate::order::sequenced().calling(&api);
    app.set("requeue.defaults.duplicateDetection", "1h");
    app.set("requeue.defaults.historyIndex", "/order");
    let host = Host::start(&app).await;
    let done = "<img src=x>,&id=#";
    for (id, version) in [
        (done, 1),
        (done, 1),
        ("parked", 1),
        ("retrying", 1),
        ("held", 2),
    ] {
        let event = json!({"id": id, "account": id, "version": version, "order": "A-17"});
        host.handler.deliver("m", 1, event.to_string()).await;
    }
    host.wait_for("duplicate function=").await;
    browser.run("history.test.mjs", &app, &host.handler).await;
}

struct Browser {
    path: PathBuf,
    scripts: PathBuf,
    _core: tokio::sync::SemaphorePermit<'static>,
}

impl Browser {
    async fn find() -> Option<Self> {
        let path = find_tool(&["chromium", "chromium-browser", "google-chrome"])?;
        let scripts = npm_project("tests/browser", "playwright-core").await;
        Some(Self {
            path,
            scripts,
            _core: core().await,
        })
    }

    async fn run(&self, script: &str, app: &App, handler: &Handler) {
        let url = format!("{}/api/poison?code={KEY}", handler.gateway(app).await);
        let mut node = Command::new("node");
        node.arg(script).arg(&self.path).arg(url);
        run_successfully(node.current_dir(&self.scripts)).await;
    }
}
