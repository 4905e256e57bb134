//! Tests placeholders and `bodyFrom`, with payloads that cannot be trusted.

use axum::http::StatusCode;
use serde_json::json;

use super::{app, assert_done, assert_failed, errors, outcome};
use crate::common::{Api, App, Entity, Handler, Host, assert_has, payload};

fn with_id_everywhere(api: &Api) -> App {
    let url = "%TARGET_URL%/{/order/id}/ship?q={/order/id}&v=1";
    app(json!({"url": url, "headers": {"X-Order": "order {/order/id}"}})).calling(api)
}

#[tokio::test]
async fn a_value_is_escaped_for_its_place() {
    let api = Api::healthy().await;
    let app = with_id_everywhere(&api);
    let handler = Handler::start(&app).await;
    for (id, in_url, in_header) in [
        (r#""A-17""#, "A-17", "A-17"),
        (
            "12345678901234567890123",
            "12345678901234567890123",
            "12345678901234567890123",
        ),
        ("1.50", "1.50", "1.50"),
        ("true", "true", "true"),
        (r#""%2e%2e""#, "%252e%252e", "%252e%252e"),
        (r#""a/b\\c""#, "a%2Fb%5Cc", r"a/b\c"),
        (r#""//evil""#, "%2F%2Fevil", "//evil"),
        (
            r#""a?admin=1&v=2""#,
            "a%3Fadmin%3D1%26v%3D2",
            "a?admin=1&v=2",
        ),
        (r##""#top""##, "%23top", "#top"),
        (r#""@localhost:9""#, "%40localhost%3A9", "@localhost:9"),
        (
            r#""a\r\nX-Admin: 1""#,
            "a%0D%0AX-Admin%3A%201",
            "a%0D%0AX-Admin: 1",
        ),
        (r#""Zoë\u0000+""#, "Zo%C3%AB%00%2B", "Zo%C3%AB%00+"),
        (
            r#""{/x} %TARGET_URL%""#,
            "%7B%2Fx%7D%20%25TARGET_URL%25",
            "{/x} %25TARGET_URL%25",
        ),
    ] {
        let sent = format!(r#"{{"order": {{"id": {id}}}}}"#);
        assert_done(&outcome(&handler, &sent).await);
        let call = api.calls().pop().unwrap();
        assert_eq!(call.uri, *format!("/orders/{in_url}/ship?q={in_url}&v=1"));
        assert_eq!(call.headers["x-order"], format!("order {in_header}"));
        assert!(!call.headers.contains_key("x-admin"));
        assert_eq!(call.text(), sent);
    }
}

#[tokio::test]
async fn an_unusable_value_parks_the_whole_message_and_sends_nothing() {
    let api = Api::healthy().await;
    let app = with_id_everywhere(&api);
    let handler = Handler::start(&app).await;
    let with_id = |id: &str| format!(r#"{{"order": {{"id": {id}}}}}"#);
    let deep = |depth| "[".repeat(depth) + &"]".repeat(depth);
    for (sent, problem) in [
        (with_id(r#""..""#), "would climb the path"),
        (with_id(r#""../admin""#), "would climb the path"),
        (with_id(r#""a\\..\\admin""#), "would climb the path"),
        (with_id(r#"".""#), "`.` or `..`"),
        (with_id(r#""""#), "/order/id is empty"),
        (with_id("null"), "/order/id is missing or null"),
        (with_id("{}"), "is not a string"),
        (with_id(r#""\ud800""#), "is not a string"),
        (with_id(&deep(20_000)), "is not a string"),
        (
            with_id(&json!("x".repeat(40_000)).to_string()),
            "is over 8192 bytes",
        ),
        (
            with_id(&json!("é".repeat(1400)).to_string()),
            "is over 8192 bytes",
        ),
        (deep(20_000), "/order/id is missing or null"),
        ("[".repeat(40_000), "is not JSON"),
        ("order 17".to_owned(), "is not JSON"),
        (String::new(), "is not JSON"),
    ] {
        assert_failed(&outcome(&handler, &sent).await, "parked", "invalid_payload");
        assert_has(&errors(&app).await[0], problem);
        assert!(payload(&app.parked().await[0]) == sent.as_bytes());
        app.poison.clear().await;
    }
    assert_eq!(api.count(), 0);
}

#[tokio::test]
async fn a_value_is_found_beside_deep_nesting() {
    let api = Api::healthy().await;
    let app = with_id_everywhere(&api);
    let deep = "[".repeat(200_000) + &"]".repeat(200_000);
    let sent = format!(r#"{{"deep": {deep}, "order": {{"id": 7}}}}"#);
    assert_done(&outcome(&Handler::start(&app).await, &sent).await);
    assert_eq!(api.calls()[0].uri, "/orders/7/ship?q=7&v=1");
}

#[tokio::test]
async fn a_url_without_a_placeholder_is_sent_as_it_always_was() {
    let api = Api::healthy().await;
    for (written, sent) in [
        (
            "/{id}/{}?filter={\"a\":1}",
            "/orders/%7Bid%7D/%7B%7D?filter={%22a%22:1}",
        ),
        ("/a%%2Fb/../c?x=%%7B/y%%7D#{id}", "/orders/c?x=%7B/y%7D"),
        ("?key=%KEY%", "/orders?key=a{/b}"),
    ] {
        let headers = json!({"X-Filter": "{\"a\": {}}", "X-Key": "%KEY%"});
        let app = app(json!({"url": format!("%TARGET_URL%{written}"), "headers": headers}));
        let app = app.calling(&api).with("KEY", "a{/b}");
        assert_done(&outcome(&Handler::start(&app).await, "not JSON").await);
        let call = api.calls().pop().unwrap();
        assert_eq!(call.uri, sent);
        assert_eq!(call.headers["x-filter"], "{\"a\": {}}");
        assert_eq!(call.headers["x-key"], "a{/b}");
    }
}

#[tokio::test]
async fn a_setting_that_is_the_whole_url_can_have_placeholders() {
    let api = Api::healthy().await;
    let app = app(json!({})).with("TARGET_URL", &format!("{}/{{/ids/1}}/{{/a~1b}}", api.url));
    let sent = json!({"ids": [6, 7], "a/b": "c"});
    assert_done(&outcome(&Handler::start(&app).await, &sent).await);
    assert_eq!(api.calls()[0].uri, "/orders/7/c");
}

#[tokio::test]
async fn body_from_sends_the_values_own_bytes() {
    let api = Api::healthy().await;
    let app = app(json!({"bodyFrom": "/data"})).calling(&api);
    let handler = Handler::start(&app).await;
    for data in [
        "{ \"z\": 1.10,\n\"a\": 1e400, \"z\": \"\\u00e9\" }",
        "\"text\"",
        "[]",
    ] {
        assert_done(&outcome(&handler, &format!("\u{FEFF}{{\"data\": {data} }}")).await);
        let call = api.calls().pop().unwrap();
        assert_eq!(call.text(), data);
        assert_eq!(call.headers["content-type"], "application/json");
    }
    assert_failed(&outcome(&handler, "{}").await, "parked", "invalid_payload");
    assert_eq!(api.count(), 3);
}

#[tokio::test]
async fn a_service_bus_property_is_used_on_every_attempt() {
    let api = Api::new(|call| match call.attempt {
        1 => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::OK,
    })
    .await;
    let http = json!({
        "url": "%TARGET_URL%/{/$properties/tenant}/{/order}?s={/$properties/sys.Subject}",
        "headers": {"X-Priority": "{/$properties/priority}"},
        "bodyFrom": "/$properties/tenant",
    });
    let app = App::new(json!({"idFrom": "/$properties/sys.MessageId", "http": http}));
    let app = app.calling(&api).with("Bus", "Endpoint=sb://localhost");
    app.add_service_bus("Orders", "retryVia", json!({"queueName": "orders"}));
    let (mut host, orders) = (Host::start(&app).await, Entity::default());
    host.listen(&app, "Orders", &orders);

    let forged = json!({"order": 17, "$properties": {"tenant": "forged"}}).to_string();
    let own = json!({"tenant": "a/b", "priority": 3});
    let properties = json!({"messageId": "m-1", "subject": "x y", "applicationProperties": own});
    orders.send(forged.clone(), properties);
    for call in api.wait_for(2).await {
        assert_eq!(call.uri, "/orders/a%2Fb/17?s=x%20y");
        assert_eq!(call.headers["x-priority"], "3");
        assert_eq!((call.text().as_str(), call.id.as_str()), ("\"a/b\"", "m-1"));
    }

    orders.send(forged, json!({}));
    host.wait_for("kind=invalid_payload").await;
    assert_has(&errors(&app).await[0], "/$properties/tenant is missing");
}
