//! Tests the mistakes in the HTTP step's keys that prevent start-up.

use serde_json::{Value, json};

use crate::common::{App, Authority, assert_has, assert_lacks};

/// Asserts that the handler exits with an error that has the key and the fix, as `check` does.
async fn assert_refused(options: Value, key: &str, fix: &str) {
    let certificate = Authority::new().client_pem();
    let app = App::new(options)
        .with("TARGET_URL", "https://localhost:9/")
        .with("PEM", &certificate)
        .with("HALF_PEM", &certificate[..certificate.len() - 60])
        .with("FUNCTIONS_CUSTOMHANDLER_PORT", "0");
    for args in [&["check", "--offline"][..], &[]] {
        let output = app.run(args).await.failed();
        assert_has(&output, &format!("requeue.functions.ProcessQueue.{key}"));
        assert_has(&output, fix);
        assert_lacks(&output, "hunter2");
        assert_lacks(&output, certificate.lines().rev().nth(3).unwrap());
    }
}

async fn assert_all_refused(cases: impl IntoIterator<Item = (Value, &str, &str)>) {
    for (http, key, fix) in cases {
        assert_refused(json!({"http": http}), &format!("http{key}"), fix).await;
    }
}

#[tokio::test]
async fn a_bad_pointer_or_placeholder() {
    assert_refused(json!({"idFrom": "$.id"}), "idFrom", "such as /order/id").await;
    assert_all_refused([
        (
            json!({"bodyFrom": "data"}),
            ".bodyFrom",
            "such as /order/id",
        ),
        (json!({"bodyFrom": "/a~b"}), ".bodyFrom", "~0 for a ~"),
        (
            json!({"bodyFrom": "/$properties"}),
            ".bodyFrom",
            "one name after",
        ),
        (
            json!({"bodyFrom": "/$properties/sys.Nope"}),
            ".bodyFrom",
            "sys.MessageId",
        ),
        (
            json!({"urlFrom": "url", "allowedHosts": ["*"]}),
            ".urlFrom",
            "such as /order/id",
        ),
        (
            json!({"doneWhen": {"ok": true}}),
            ".doneWhen.ok",
            "such as /order/id",
        ),
        (
            json!({"url": "https://a/{/id?code=hunter2"}),
            ".url",
            "a } at the end",
        ),
        (
            json!({"url": "https://{/tenant}.a/"}),
            ".url",
            "use urlFrom",
        ),
        (json!({"url": "https://a:{/port}/"}), ".url", "use urlFrom"),
        (json!({"url": "https://a{/path}"}), ".url", "use urlFrom"),
        (json!({"url": "https://{/user}@a/"}), ".url", "use urlFrom"),
        (json!({"url": "{/url}"}), ".url", "use urlFrom"),
        (
            json!({"url": "a.example/{/id}"}),
            ".url",
            "starts with https://",
        ),
        (
            json!({"headers": {"Host": "{/host}"}}),
            ".headers.Host",
            "a fixed host",
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_bad_destination() {
    let hosts = |hosts: Value| json!({"urlFrom": "/url", "allowedHosts": hosts});
    let with_breaker = json!({"http": hosts(json!(["*"])), "breaker": {}});
    assert_refused(with_breaker, "http.urlFrom", r#""breaker": null"#).await;
    let adaptive =
        json!({"http": hosts(json!(["*"])), "stateTable": "requeue", "adaptiveRate": true});
    assert_refused(adaptive, "http.urlFrom", r#""adaptiveRate": false"#).await;
    assert_all_refused([
        (
            json!({"urlFrom": "/url"}),
            ": `allowedHosts`",
            "for any public host",
        ),
        (
            json!({"allowedHosts": ["a"]}),
            ".allowedHosts",
            "add urlFrom",
        ),
        (
            json!({"url": "https://a/", "urlFrom": "/url"}),
            ".urlFrom",
            "remove one",
        ),
        (hosts(json!([])), ".allowedHosts", "add a host"),
        (
            hosts(json!(["https://a.example"])),
            ".allowedHosts",
            "without a scheme",
        ),
        (
            hosts(json!(["a.*.example"])),
            ".allowedHosts",
            "*.example.com",
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_bad_auth() {
    let identity = json!({"managedIdentity": {"scope": "api://orders"}});
    let client = |url| json!({"tokenUrl": url, "clientId": "c", "clientSecret": "hunter2"});
    let both = json!({"managedIdentity": {"scope": "s"}, "oauth2": client("https://a/")});
    assert_all_refused([
        (
            json!({"auth": {}}),
            ".auth",
            "add managedIdentity or oauth2",
        ),
        (json!({"auth": both}), ".auth.oauth2", "remove one"),
        (
            json!({"auth": {"managedIdentity": {}}}),
            ".auth.managedIdentity: `scope`",
            "/.default",
        ),
        (
            json!({"auth": {"oauth2": {"clientId": "c"}}}),
            ".auth.oauth2: `clientSecret`",
            "%CLIENT_SECRET%",
        ),
        (
            json!({"auth": {"oauth2": client("http://a/?hunter2")}}),
            ".auth.oauth2.tokenUrl",
            "https",
        ),
        (
            json!({"auth": identity, "url": "http://a/"}),
            ".url",
            "use an https URL",
        ),
        (
            json!({"auth": identity, "url": "https://me:hunter2@a/"}),
            ".url",
            "remove one",
        ),
        (
            json!({"auth": identity, "headers": {"authorization": "hunter2"}}),
            ".headers.authorization",
            "remove one",
        ),
        (
            json!({"auth": identity, "urlFrom": "/url", "allowedHosts": ["*"]}),
            ".auth",
            "list the hosts",
        ),
    ])
    .await;
}

#[tokio::test]
async fn a_bad_certificate() {
    let tls = |key: &str, value: &str| json!({"tls": {key: value}});
    let unencrypted = json!({"url": "http://a/", "tls": {"clientCertificate": "%PEM%"}});
    assert_all_refused([
        (
            tls("caFile", "missing.pem"),
            ".tls.caFile",
            "missing.pem cannot be read",
        ),
        (
            tls("caFile", "host.json"),
            ".tls.caFile",
            "contains no certificate",
        ),
        (tls("caFile", "%PEM%"), ".tls.caFile", "the path of a file"),
        (
            tls("clientCertificate", "client.pfx"),
            ".tls.clientCertificate",
            "not a path",
        ),
        (
            tls("clientCertificate", "%HALF_PEM%"),
            ".tls.clientCertificate",
            "with its key",
        ),
        (unencrypted, ".tls", "use an https URL"),
    ])
    .await;
}

#[tokio::test]
async fn a_rule_that_would_lose_a_message_or_means_nothing() {
    assert_all_refused([
        (
            json!({"doneStatuses": [503]}),
            ".doneStatuses",
            "has not done the work",
        ),
        (
            json!({"doneStatuses": [429]}),
            ".doneStatuses",
            "has not done the work",
        ),
        (
            json!({"doneStatuses": [404], "retryStatuses": [404]}),
            ".doneStatuses",
            "remove it",
        ),
        (json!({"doneWhen": {}}), ".doneWhen", "add one"),
        (
            json!({"doneWhen": {"/ok": [true]}}),
            ".doneWhen./ok",
            "write",
        ),
    ])
    .await;
}
