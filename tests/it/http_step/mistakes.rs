//! Tests that what people ordinarily type is accepted, or gets its true cause and a fix.

use serde_json::json;

use super::app;
use crate::common::{App, assert_has, assert_lacks};

#[tokio::test]
async fn check_gives_the_cause_and_the_fix() {
    let header = |value| json!({"http": {"headers": {"X-Key": value}}});
    for (options, expected) in [
        (
            json!({"http": {"url": "http://localhost/{{/id}}"}}),
            "sent as text; write {/order/id}",
        ),
        (header("${SECRET}"), "is used as text; write %NAME%"),
        (
            header("%UNEXPANDED%"),
            "in the app setting UNEXPANDED, a variable",
        ),
        (
            json!({"http": {"signingSecret": "${SECRET}"}}),
            "not valid; write %NAME%",
        ),
        (
            json!({"http": {"url": "${API}/orders"}}),
            "not valid; write %NAME%",
        ),
        (
            json!({"http": {"auth": {"oauth2": {"tokenUrl": "https://a.example", "clientId": "a", "clientSecret": "${SECRET}"}}}}),
            "clientSecret: a variable such as ${NAME}",
        ),
        (
            json!({"http": {"signingSecret": "whsec_c2VjcmV0"}}),
            "a key has only 6 bytes",
        ),
        (header("Malmö"), "write only ASCII"),
        (
            json!({"http": {"headers": {"Malmö": "a"}}}),
            "the letters a to z",
        ),
        (json!({"breaker": false}), "to turn it off, write null"),
        (json!({"breaker": true}), "{} if it needs none"),
        (
            json!({"maxConcurrency": false}),
            "to turn it off, write null",
        ),
        (
            json!({"stateTable": "requeue", "rateLimit": "1.000/h"}),
            r#"without a thousands separator, as in "1000/h""#,
        ),
        (
            json!({"retry": {"maxAttempts": "1.000"}}),
            "write a whole number",
        ),
        (
            json!({"http": {"auth": {"managedIdentity": {"scope": ["api://a", "api://b"]}}}}),
            "has one scope",
        ),
    ] {
        let app = App::new(options).with("UNEXPANDED", "${HUNTER2}");
        let report = app.run(&["check", "--offline"]).await.failed();
        assert_has(&report, expected);
        assert_has(&report, "found 1 fault");
        assert_lacks(&report, "HUNTER2");
    }
}

#[tokio::test]
async fn a_get_that_would_send_nothing_of_the_message_is_noted() {
    for (http, is_noted) in [
        (json!({"method": "GET"}), true),
        (json!({"method": "GET", "sendBody": false}), false),
        (
            json!({"method": "GET", "headers": {"X-Order": "{/id}"}}),
            false,
        ),
    ] {
        let report = app(http).run(&["check", "--offline"]).await.ok();
        assert_eq!(
            report.contains("the API gets none of it"),
            is_noted,
            "{report}"
        );
    }
}

#[tokio::test]
async fn one_allowed_host_needs_no_list_and_one_scope_can_have_one() {
    let auth = json!({"managedIdentity": {"scope": ["api://orders/.default"]}});
    let app = app(json!({"urlFrom": "/to", "allowedHosts": "hooks.example.com", "auth": auth}));
    let to = |host| json!({"to": format!("https://{host}/")}).to_string();
    app.run(&["try", &to("hooks.example.com")]).await.ok();
    assert_has(
        app.run(&["try", &to("example.com")]).await.failed(),
        "not in allowedHosts",
    );
}
