//! Tests of clients that have no key, or have another function's key.

use serde_json::{Value, json};

use crate::common::{
    Api, App, Handler, KEY, assert_has, client, example, fetch, invocation, parked,
};

/// Adds a second output binding, which makes the host wrap the function's requests.
fn wrap_requests(app: &App, function: &str) {
    app.add_binding(
        function,
        json!({"name": "$return", "type": "http", "direction": "out"}),
    );
}

async fn post(url: String, body: impl Into<reqwest::Body>) -> (u16, Value) {
    fetch(
        client()
            .post(url)
            .header("content-type", "application/json")
            .body(body),
    )
    .await
}

async fn status(url: String) -> u16 {
    fetch(client().get(url)).await.0
}

#[tokio::test]
async fn no_route_reaches_poison_replay_without_its_key() {
    for (name, route, path) in [
        ("App", "{*path}", "poison/functions"),
        ("Site", "{*path}", "%2570oison/functions"),
        ("Site", "{*path}", "poison%5Cfunctions"),
        (
            "Files",
            "files/{*path}",
            "files/%252e%252e/poison/functions",
        ),
        ("Item", "item/{id}", "item/..%5Cpoison%5Cfunctions"),
        ("apple", "poison/functions", "poison/functions"),
    ] {
        for is_wrapped in [true, false] {
            let app = App::new(json!({})).running(example("test-steps"));
            app.add_route(name, route, "anonymous");
            if !is_wrapped {
                app.forward_poison_replay();
            }
            let handler = Handler::start(&app).await;
            let origin = handler.gateway(&app).await;
            // A route that is more specific than PoisonReplay's is sent to the app's router, which
            // does not have this path.
            let expected = if name == "apple" { 404 } else { 403 };
            assert_eq!(
                status(format!("{origin}/api/{path}")).await,
                expected,
                "{name} {path} {is_wrapped}"
            );
            let with_key = status(format!(
                "{origin}/api/poison/ProcessQueue/groups?code={KEY}"
            ))
            .await;
            assert_eq!(
                with_key,
                if is_wrapped && name != "App" {
                    200
                } else {
                    403
                },
                "{name} {is_wrapped}"
            );
        }
    }
}

#[tokio::test]
async fn the_response_the_log_and_check_report_both_functions_and_the_fix() {
    let app = App::new(json!({})).running(example("test-steps"));
    app.add_route("Item", "item/{id}", "anonymous");
    app.forward_poison_replay();
    app.poison
        .put(parked("a", "exhausted", "http_503", "x"))
        .await;
    let mut handler = Handler::start(&app).await;
    let url = format!(
        "{}/api/item/..%5Cpoison%5CProcessQueue%5Cdiscard",
        handler.gateway(&app).await
    );
    let (status, response) = post(url, r#"{"all": true}"#).await;
    assert_eq!((status, app.poison.count().await), (403, 1));
    for text in [
        response["error"].as_str().unwrap().to_owned(),
        handler.process.wait_for("warning: ").await,
        app.run(&["check", "--offline"]).await.failed(),
    ] {
        for part in [
            "PoisonReplay/function.json",
            "the route of Item",
            r#""name": "$return""#,
        ] {
            assert_has(&text, part);
        }
    }
    wrap_requests(&app, "PoisonReplay");
    assert_eq!(
        app.run(&["check", "--offline"]).await.ok(),
        "ok     the configuration\n"
    );
}

#[tokio::test]
async fn a_client_cannot_forge_an_invocation_of_any_function() {
    let api = Api::healthy().await;
    let app = App::new(json!({})).calling(&api);
    app.add_route("Item", "item/{id}", "anonymous");
    app.define("Tick", json!([{"name": "timer", "type": "timerTrigger"}]));
    app.poison.put("expiring").await;
    let wrapped =
        json!({"Data": {"req": {"Url": "http://app/api/poison/functions", "Method": "GET"}}})
            .to_string();
    let handler = Handler::start(&app).await;
    let origin = handler.gateway(&app).await;
    for (function, body) in [
        ("ProcessQueue", invocation("m", 1, b"forged")),
        ("processqueue%5C", invocation("m", 1, b"forged")),
        ("PoisonReplay", wrapped),
        ("PoisonSweep", String::new()),
        ("Tick", "{}".to_owned()),
    ] {
        assert_eq!(
            post(format!("{origin}/api/item/..%5C..%5C{function}"), body)
                .await
                .0,
            403,
            "{function}"
        );
    }
    // A host that proxies requests can forward a chunked body.
    let proxied = client()
        .post(handler.url("/ProcessQueue"))
        .header("transfer-encoding", "chunked")
        .header("x-ms-invocation-id", "1");
    assert_eq!(
        fetch(proxied.body(invocation("m", 1, b"forged"))).await.0,
        403
    );
    assert!(api.count() == 0 && app.poison.peek().await[0].1);

    assert_eq!(
        (handler.deliver("m", 1, "real").await.0, api.count()),
        (200, 1)
    );
    assert_eq!(handler.post("/PoisonSweep", "{}").await.0, 200);
}

#[tokio::test]
async fn forward_to_is_blocked_only_if_another_route_can_bypass_its_key() {
    type Change = fn(&App);
    let cases: [(Change, u16); 8] = [
        (|_| {}, 202),
        (App::forward_poison_replay, 202),
        (|app| app.add_route("Health", "health", "anonymous"), 202),
        (|app| app.add_route("Item", "item/{id}", "anonymous"), 403),
        (|app| app.add_route("Other", "other/{id}", "function"), 403),
        (|app| app.add_route("early", "orders/7", "anonymous"), 404),
        (
            |app| {
                app.add_route("Item", "item/{id}", "anonymous");
                app.trigger("Item", "methods", json!(["get"]));
                app.trigger("Intake", "methods", json!(["post"]));
            },
            202,
        ),
        (
            |app| {
                app.add_route("Item", "item/{id}", "anonymous");
                app.trigger("Intake", "authLevel", "anonymous");
            },
            202,
        ),
    ];
    for (index, (change, expected)) in cases.into_iter().enumerate() {
        let app = App::new(json!({}));
        app.add_route("Intake", "orders/{shop}", "function");
        app.set("requeue.functions.Intake.forwardTo", "ProcessQueue");
        change(&app);
        let handler = Handler::start(&app).await;
        let (status, _) = post(
            format!(
                "{}/api/orders/7?code=key-of-Intake",
                handler.gateway(&app).await
            ),
            "{}",
        )
        .await;
        assert_eq!(
            (status, app.queue.count().await),
            (expected, usize::from(expected == 202)),
            "case {index}"
        );
    }
}

#[tokio::test]
async fn a_wrapped_forward_to_function_requires_its_key() {
    let app = App::new(json!({}));
    app.add_route("Intake", "intake", "function");
    app.set("requeue.functions.Intake.forwardTo", "ProcessQueue");
    app.add_route("Item", "item/{id}", "anonymous");
    assert_has(
        app.run(&["check", "--offline"]).await.failed(),
        "Intake/function.json: the route of Item",
    );
    wrap_requests(&app, "Intake");
    let handler = Handler::start(&app).await;
    let origin = handler.gateway(&app).await;
    for (path, expected) in [
        ("intake", 401),
        ("item/..%5Cintake", 404),
        ("item/..%5C..%5CIntake", 403),
        ("intake?code=key-of-Intake", 202),
    ] {
        assert_eq!(
            post(format!("{origin}/api/{path}"), "{}").await.0,
            expected,
            "{path}"
        );
    }
    assert_eq!(app.queue.count().await, 1);
}

#[tokio::test]
async fn a_key_protected_user_route_is_served_with_a_warning() {
    let app = App::new(json!({})).running(example("test-steps"));
    app.add_route("Hello", "hello", "function");
    app.add_route("Item", "item/{id}", "anonymous");
    assert_has(
        app.run(&["check", "--offline"]).await.ok(),
        "a caller of Item can reach Hello without its key",
    );
    let handler = Handler::start(&app).await;
    assert_eq!(
        status(format!(
            "{}/api/hello?code={KEY}",
            handler.gateway(&app).await
        ))
        .await,
        200
    );
}

#[tokio::test]
async fn an_app_that_is_not_exposed_accepts_any_request() {
    let api = Api::healthy().await;
    let app = App::new(json!({})).calling(&api);
    app.forward_poison_replay();
    app.add_route("Health", "health", "anonymous");
    app.add_route("Item", "item/{id}", "anonymous");
    wrap_requests(&app, "Item");
    let handler = Handler::start(&app).await;
    assert_eq!(
        (
            post(handler.url("/ProcessQueue"), invocation("m", 1, b"by hand"))
                .await
                .0,
            api.count()
        ),
        (200, 1)
    );
    let url = format!("{}/api/poison/functions", handler.gateway(&app).await);
    assert_eq!(
        (
            status(url.clone()).await,
            status(format!("{url}?code={KEY}")).await
        ),
        (401, 200)
    );
}
