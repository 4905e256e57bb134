//! Tests `status`, `pause`, `resume`, `plan` and `check` for flow control, and its settings.

use axum::http::StatusCode;
use serde_json::{Value, json};

use crate::common::{Api, App, Handler, KEY, Proxy, Verdict, assert_has, client, fetch};

#[tokio::test]
async fn a_bad_setting_is_refused_with_its_key_and_a_fix() {
    let table = |mut options: Value| {
        options["stateTable"] = "requeue".into();
        options
    };
    for (options, key, fix) in [
        (
            json!({"rateLimit": "50/s"}),
            "rateLimit",
            r#"add "stateTable""#,
        ),
        (
            json!({"adaptiveRate": true}),
            "adaptiveRate",
            r#"add "stateTable""#,
        ),
        (
            table(json!({"adaptiveRate": "5/s"})),
            "adaptiveRate",
            "true or false",
        ),
        (json!({"stateTable": false}), "stateTable", "or null"),
        (json!({"rampUp": {}}), "rampUp", r#"add "stateTable""#),
        (
            json!({"stateTable": "my-state"}),
            "stateTable",
            "letters and digits",
        ),
        (
            table(json!({"rateLimit": 50})),
            "rateLimit",
            r#"such as "50/s""#,
        ),
        (
            table(json!({"rateLimit": "0/s"})),
            "rateLimit",
            r#"from "1/d""#,
        ),
        (table(json!({"rampUp": "5/s"})), "rampUp", "not an object"),
        (
            table(json!({"rampUp": {"from": "fast"}})),
            "rampUp.from",
            "3000/min",
        ),
        (
            table(json!({"rampUp": {"doubleEvery": "0s"}})),
            "rampUp.doubleEvery",
            "at least 1s",
        ),
        (
            table(json!({"rampUp": {"doubleEvry": "1s"}})),
            "rampUp.doubleEvry",
            "doubleEvery",
        ),
    ] {
        let error = App::new(options).run(&["plan"]).await.failed();
        assert_has(&error, &format!("requeue.functions.ProcessQueue.{key}: "));
        assert_has(&error, fix);
    }
    // A default can rely on a table that each function names for itself.
    let app = App::new(table(json!({})));
    app.set("requeue.defaults.rateLimit", "5/s");
    app.run(&["plan"]).await.ok();
}

#[tokio::test]
async fn plan_explains_the_settings() {
    let app = App::new(json!({"stateTable": "requeue", "breaker": {}, "rateLimit": "600/m"}));
    app.set("requeue.defaults.adaptiveRate", true);
    let text = app.run(&["plan"]).await.ok();
    for part in [
        "sees 5 messages fail in a row. One message then probes at growing intervals of up to 30s",
        "slows down to a rate that it learns",
        "at up to 600/m",
        "released at 5/s, doubling every 10s, up to 600/m. That takes 16m45s for 10000 messages",
    ] {
        assert_has(&text, part);
    }
    let plan: Value = serde_json::from_str(&app.run(&["plan", "--json"]).await.ok()).unwrap();
    assert_eq!(plan["functions"][0]["rateLimitPerSecond"], 10.0);
    assert_eq!(plan["functions"][0]["adaptiveRate"], true);

    let local = App::new(json!({"breaker": {}})).run(&["plan"]).await.ok();
    assert_has(local, "Each process has its own breaker");
}

#[tokio::test]
async fn check_tests_that_the_state_row_can_be_updated() {
    let proxy = Proxy::new().await;
    let app = App::new(json!({"stateTable": "requeue"})).through(&proxy);
    assert_has(app.run(&["check"]).await.ok(), "table requeue");
    proxy.set_rule(|call| {
        if call.starts_with("PUT /devstoreaccount1/requeue(") {
            return Verdict::RejectAs(403, "AuthorizationPermissionMismatch");
        }
        Verdict::Pass
    });
    assert_has(
        app.run(&["check"]).await.failed(),
        "could not write to table requeue",
    );

    let without_tables = proxy
        .connection
        .split(';')
        .filter(|it| !it.starts_with("Table"));
    let app = app.with(
        "AzureWebJobsStorage",
        &without_tables.collect::<Vec<_>>().join(";"),
    );
    assert_has(
        app.run(&["check", "--offline"]).await.failed(),
        "add TableEndpoint",
    );

    app.set("functionTimeout", "00:01:00");
    assert_has(
        app.run(&["check", "--offline"]).await.failed(),
        "leave at least 1m",
    );
}

#[tokio::test]
async fn the_commands_pause_one_function_at_a_time() {
    let app = App::new(json!({"stateTable": "requeue"}));
    app.add_function("Refunds");
    assert_has(app.run(&["pause"]).await.failed(), "choose with --function");
    for command in ["pause", "resume"] {
        let error = app.run(&[command, "-f", "Refunds"]).await.failed();
        assert_has(error, r#"add "stateTable": "requeue""#);
    }
    for duration in ["2", "0s", "soon"] {
        let refused = app.run(&["pause", "--for", duration]).await;
        assert_has(refused.err, "write a duration of at least 1s");
    }

    let open_ended = app.run(&["pause", "-f", "ProcessQueue"]).await;
    assert!(!open_ended.err.contains("parked"), "{}", open_ended.err);
    assert_has(open_ended.ok(), "ProcessQueue is paused");
    let paused = app
        .run(&["pause", "-f", "ProcessQueue", "--for", "2h"])
        .await;
    assert_has(paused.ok(), "ProcessQueue is paused until 2");
    app.queue.put("order").await;
    let table = app.run(&["status"]).await.ok();
    let lines: Vec<_> = table.lines().collect();
    assert_eq!(
        lines[0],
        "FUNCTION      QUEUED  RETRYING  HELD  PARKED  STATE"
    );
    assert_has(
        lines[1],
        "ProcessQueue       1         0     0       0  paused since 2",
    );
    assert_has(lines[1], ", resumes in ");
    assert_eq!(
        lines[2],
        "Refunds            0         -     -       0  running, no state table"
    );
    let resumed = app.run(&["resume", "-f", "ProcessQueue", "--json"]).await;
    assert_eq!(resumed.ok(), "{\"state\":\"running\"}\n");
}

#[tokio::test]
async fn the_routes_pause_and_resume() {
    let proxy = Proxy::new().await;
    let app = App::new(json!({"stateTable": "requeue"})).through(&proxy);
    let handler = Handler::start(&app).await;
    let base = format!("{}/api/poison", handler.gateway(&app).await);
    let post = |operation: &str, content_type: &str, body: &'static str| {
        let request = client().post(format!("{base}/ProcessQueue/{operation}"));
        let request = request.header("content-type", content_type).body(body);
        fetch(request.header("x-functions-key", KEY))
    };
    let get = |path: &str| fetch(client().get(format!("{base}/{path}?code={KEY}")));
    let status = async || get("functions").await.1["functions"][0].take();
    let json = "application/json";

    for (operation, content_type, body, cause) in [
        ("pause", json, r#"{"for": "soon"}"#, "`for` is invalid"),
        (
            "pause",
            json,
            r#"{"fro": "2h"}"#,
            "this route accepts: key, for",
        ),
        ("pause", "text/plain", "{}", "application/json"),
        (
            "resume",
            json,
            r#"{"for": "2h"}"#,
            "this route accepts: key",
        ),
    ] {
        let (code, response) = post(operation, content_type, body).await;
        assert_eq!(code, 400);
        assert_has(response["error"].as_str().unwrap(), cause);
    }
    assert_eq!(get("ProcessQueue/pause").await.0, 405);
    assert_eq!(status().await["state"], "running");

    let (_, paused) = post("pause", json, r#"{"for": "2h"}"#).await;
    let time = |key: &str| {
        paused[key]
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .unwrap()
    };
    assert_eq!(time("until").duration_since(time("since")).as_hours(), 2);
    assert_has(handler.deliver("a", 1, "x").await.1, "kind=paused");
    let function = status().await;
    assert_eq!(
        (&function["state"], &function["held"]),
        (&json!("paused"), &json!(1))
    );
    assert_eq!(post("resume", json, "").await.1["state"], "rampingUp");

    // The console must still show the parked messages if the state table is unavailable.
    proxy.set_rule(|call| {
        if call.contains("/requeue(") {
            return Verdict::Reject(403);
        }
        Verdict::Pass
    });
    let function = status().await;
    assert_eq!(
        (&function["parked"], &function["state"]),
        (&json!(0), &Value::Null)
    );
    assert_has(
        function["stateError"].as_str().unwrap(),
        "could not read table requeue",
    );
    assert_eq!(post("pause", json, "{}").await.0, 502);
    assert_has(
        app.run(&["status"]).await.failed(),
        "the state of ProcessQueue is unknown",
    );
}

#[tokio::test]
async fn status_says_why_the_breaker_is_open_and_keeps_watching_through_an_error() {
    let api = Api::new(|_| (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "3600")])).await;
    let proxy = Proxy::new().await;
    let breaker = json!({"failures": 2});
    let options =
        json!({"stateTable": "requeue", "breaker": breaker, "retry": {"firstDelay": "1h"}});
    let app = App::new(options).calling(&api).through(&proxy);
    let mut watch = app.spawn(&["status", "--watch"]);
    watch.wait_for("0         0     0       0  running").await;

    let handler = Handler::start(&app).await;
    for id in ["a", "b", "c"] {
        handler.deliver(id, 1, "x").await;
    }
    let rest = watch
        .wait_for(" 2     1       0  breaker open since 2")
        .await;
    assert_has(rest, "): http_503, next probe in ");

    proxy.always(Verdict::Reject(403));
    watch.wait_for("error: could not read queue").await;
    proxy.always(Verdict::Pass);
    app.run(&["resume"]).await.ok();
    watch.wait_for("ramping up since 2").await;
    watch.signal("INT");
    assert!(watch.exit().await.success());
}

#[tokio::test]
async fn status_stops_counting_in_time_and_says_so() {
    let proxy = Proxy::new().await;
    let app = App::new(json!({"stateTable": "requeue"})).through(&proxy);
    app.run(&["pause"]).await.ok();
    let held = (0..1001).map(|n| app.queue.put_row("held", json!({"RowKey": n.to_string()})));
    futures::StreamExt::for_each_concurrent(futures::stream::iter(held), 8, |put| put).await;
    assert_eq!(app.status().await["held"], 1001);

    proxy.set_rule(|call| {
        if call.contains("NextRowKey") {
            return Verdict::Hang;
        }
        Verdict::Pass
    });
    let (json, text) = tokio::join!(app.status(), app.run(&["status"]));
    assert_eq!(
        (&json["held"], &json["lowerBounds"]),
        (&json!(1000), &json!(["held"]))
    );
    assert_has(&text.err, "is a lower bound");
    assert_has(text.ok(), "0  1000+       0  paused");
}
