//! Tests the poison routes' validation and time limit, and the output of `requeue poison`.

use serde_json::{Value, json};

use crate::common::{App, Handler, KEY, Proxy, Verdict, assert_has, client, fetch, parked, until};

pub(crate) async fn post(url: String, body: &str) -> (u16, Value) {
    fetch(
        client()
            .post(url)
            .header("x-functions-key", KEY)
            .header("content-type", "application/json")
            .body(body.to_owned()),
    )
    .await
}

pub(crate) async fn get(url: String) -> (u16, Value) {
    fetch(client().get(url).header("x-functions-key", KEY)).await
}

#[tokio::test]
async fn an_invalid_request_changes_nothing() {
    for forwards in [true, false] {
        let app = App::new(json!({}));
        app.set("customHandler.enableForwardingHttpRequest", forwards);
        app.forward_poison_replay();
        app.set("extensions.http.routePrefix", "v1/admin");
        app.trigger("PoisonReplay", "route", "failed/{*path}");
        app.poison
            .put(parked("a", "exhausted", "http_503", "x"))
            .await;
        let handler = Handler::start(&app).await;
        let base = format!("{}/V1/admin/Failed", handler.gateway(&app).await);
        for (body, cause) in [
            ("{}", "no selector"),
            (r#"{"limit": 5}"#, "no selector"),
            (r#"{"all": false}"#, "no selector"),
            (r#"{"all": true, "knid": "x"}"#, "unknown parameter `knid`"),
            (r#"{"all": true, "ids": []}"#, "`ids` is invalid"),
            (r#"{"all": true, "ids": [""]}"#, "`ids` is invalid"),
            (r#"{"all": true, "refs": []}"#, "`refs` is invalid"),
            (r#"{"refs": ["a"]}"#, "pass the `ref` of a listed message"),
            (
                r#"{"refs": ["held.a.1"]}"#,
                "is the ref of a waiting message",
            ),
            (r#"{"all": true, "search": ""}"#, "`search` is invalid"),
            (r#"{"all": true, "kind": ""}"#, "`kind` is invalid"),
            (r#"{"all": true, "kind": null}"#, "`kind` is invalid"),
            (r#"{"reason": "tired"}"#, "write one of exhausted"),
            (r#"{"since": "soon"}"#, "`since` is invalid"),
            (r#"{"all": true, "limit": 0}"#, "`limit` is invalid"),
            (r#"{"all": true, "dryRun": "yes"}"#, "`dryRun` is invalid"),
            (
                r#"{"all": true, "dryRun": true, "dryRun": false}"#,
                "specified twice",
            ),
            (r#"{"all": true, "ratePerSecond": 0}"#, "`ratePerSecond`"),
            (r#"{"all": true, "payload": "x"}"#, "payload"),
            ("[]", "must be a JSON object"),
            ("", "must be a JSON object"),
        ] {
            for verb in ["replay", "discard"] {
                let (status, response) = post(format!("{base}/ProcessQueue/{verb}"), body).await;
                assert_has(response["error"].as_str().unwrap(), cause);
                assert_eq!(status, 400);
            }
        }
        assert_eq!(
            get(format!("{base}/ProcessQueue/discard?all=true")).await.0,
            405
        );
        assert_eq!(
            get(format!("{base}/ProcessQueue/messages?ids=")).await.0,
            400
        );
        let (status, response) = get(format!("{base}/Orders/groups")).await;
        assert_eq!(status, 404);
        let error = response["error"].as_str().unwrap();
        assert!(
            error.ends_with("the functions are: ProcessQueue"),
            "{error}"
        );

        let counts = json!({
            "name": "ProcessQueue",
            "queue": app.queue.name,
            "poisonQueue": app.poison.name,
            "queued": 0,
            "parked": 1,
            "state": "running", "learnedRate": null,
            "retrying": 0, "held": 0,
        });
        assert_eq!(
            get(format!("{base}/functions/")).await,
            (200, json!({"functions": [counts]}))
        );
        assert_eq!(
            get(format!(
                "{base}/processqueue/messages?ids=a,b&until=2026-01-01"
            ))
            .await
            .1,
            app.poison(&["list"]).await
        );
        assert_eq!(
            get(format!("{base}/processqueue/groups?since=2026-01-02"))
                .await
                .1,
            json!({"groups": [], "complete": true})
        );
        assert_eq!(
            post(format!("{base}/ProcessQueue/replay?kind=http_503"), "{}").await,
            (200, json!({"replayed": 1, "complete": true}))
        );
    }
}

#[tokio::test]
async fn a_route_stops_at_its_time_limit_and_reports_it() {
    let proxy = Proxy::new().await;
    let app = App::new(json!({"timeout": "1s"})).through(&proxy);
    // A route's time limit is 60 s, or half of this if that is less.
    app.set("functionTimeout", "00:00:06");
    app.poison.put("x").await;
    proxy.set_rule(|call| {
        if call.starts_with("POST") {
            Verdict::Hang
        } else {
            Verdict::Pass
        }
    });
    let handler = Handler::start(&app).await;
    let origin = handler.gateway(&app).await;
    let url = format!("{origin}/api/poison/ProcessQueue/replay");
    // On a busy machine, the time can be up before the route has reached the message.
    until("the route stops while it sends the message", async || {
        let (status, body) = post(url.clone(), r#"{"all": true}"#).await;
        assert_eq!((status, &body["replayed"]), (200, &json!(0)));
        body == json!({"replayed": 0, "unknown": 1, "complete": false})
    })
    .await;
    until("the message is visible again", async || {
        app.poison.peek().await.len() == 1
    })
    .await;
}

#[tokio::test]
async fn control_characters_and_formulas_are_escaped_in_the_output() {
    let app = App::new(json!({"poison": {"table": "failures"}}));
    let id = "=id' or 1 eq 1";
    let kind = "@kind\u{1b}[2J";
    app.poison
        .put(parked(id, "permanent", kind, "=1+1,\"a\"\nb"))
        .await;
    app.poison
        .put(parked(
            "b",
            "exhausted",
            "down",
            "\u{1b}]0;title\u{7}\u{9b}",
        ))
        .await;
    for args in [
        &["list"][..],
        &["groups"],
        &["show", id],
        &["show", "b"],
        &["export"],
        &["export", "--format", "csv"],
        &["list", "--json"],
    ] {
        let out = app.run(&[&["poison"], args].concat()).await.ok();
        assert!(!out.contains(['\u{1b}', '\u{7}', '\u{9b}']), "{out}");
    }
    assert_eq!(
        app.run(&["poison", "groups"]).await.ok(),
        "COUNT  REASON     KIND\n    1  exhausted  down\n    1  permanent  @kind\\u{1b}[2J\n"
    );

    let csv = app
        .run(&["poison", "export", "--format", "csv", "--ids", id])
        .await
        .ok();
    let row = csv::Reader::from_reader(csv.as_bytes())
        .records()
        .next()
        .unwrap()
        .unwrap();
    assert_eq!(
        [&row[0], &row[2], &row[7]],
        ["'=id' or 1 eq 1", r"'@kind\u{1b}[2J", "'=1+1,\"a\"\nb"]
    );
    let exported: Value =
        serde_json::from_str(&app.run(&["poison", "export", "--kind", "down"]).await.ok()).unwrap();
    assert_eq!(exported["payload"], "\u{1b}]0;title\u{7}\u{9b}");
    assert_has(
        app.run(&["poison", "show", "nobody"]).await.failed(),
        "no parked message has the id",
    );
    assert_has(
        app.run(&["poison", "discard"]).await.failed(),
        "no selector",
    );
}

#[tokio::test]
async fn poison_commands_do_not_need_the_settings_of_the_step() {
    let mut app = App::new(json!({}));
    app.settings.remove("TARGET_URL");
    assert_eq!(
        app.run(&["poison", "list"]).await.ok(),
        "No parked messages match.\n"
    );
    assert_has(
        app.run(&["work"]).await.failed(),
        "the app setting TARGET_URL is not set",
    );
}
