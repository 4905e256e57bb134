//! Tests `urlFrom` and its guard. Every address here is on loopback, so that even a broken guard
//! could dial nothing else. The guard's unit tests cover the other addresses.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::StatusCode;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use super::{assert_done, assert_failed, errors, outcome};
use crate::common::{Api, App, Handler, Issuer, assert_has, until};

fn app(allowed_hosts: &[&str]) -> App {
    super::app(json!({"urlFrom": "/url", "allowedHosts": allowed_hosts}))
}

fn to(url: &str) -> Value {
    json!({"url": url})
}

#[tokio::test]
async fn a_listed_host_is_called_at_its_own_address() {
    let api = Api::healthy().await;
    let app = app(&["*.example.com", "127.0.0.1", "LocalHost"]);
    let handler = Handler::start(&app).await;
    for host in ["127.0.0.1", "localhost", "me:pw@localhost"] {
        let url = api.url.replace("127.0.0.1", host) + "/a%2Fb?k=1#top";
        assert_done(&outcome(&handler, &to(&url)).await);
        assert_eq!(api.calls().pop().unwrap().uri, "/orders/a%2Fb?k=1");
    }
    assert_eq!(api.calls()[2].headers["authorization"], "Basic bWU6cHc=");
}

#[tokio::test]
async fn a_wildcard_reaches_no_loopback_address_however_it_is_written() {
    let api = Api::healthy().await;
    let app = app(&["*"]);
    let handler = Handler::start(&app).await;
    for host in [
        "127.0.0.1",
        "127.1",
        "2130706433",
        "0x7f.0.0.1",
        "0177.0.0.1",
        "127.0.0.1.",
        "①②⑦.0.0.1",
        "[::1]",
        "[::ffff:127.0.0.1]",
        "hooks.example.com@127.0.0.1",
        // Only the address that this name resolves to gives it away.
        "localhost",
    ] {
        for scheme in ["http:", "https:"] {
            let url = api.url.replace("127.0.0.1", host).replace("http:", scheme);
            let line = outcome(&handler, &to(&url)).await;
            assert_failed(&line, "parked", "host_not_allowed");
        }
    }
    assert_eq!(api.count(), 0);
    for error in errors(&app).await {
        assert_has(error, "list it in allowedHosts without a wildcard");
    }
}

#[tokio::test]
async fn a_host_that_is_not_listed_is_not_called() {
    let api = Api::healthy().await;
    let app = app(&["localhost"]);
    let handler = Handler::start(&app).await;
    for url in [
        api.url.clone(),
        api.url.replace("//", "//localhost@"),
        api.url.replace("/orders", r"\@localhost/"),
        api.url.replace("/orders", "#@localhost/"),
    ] {
        let line = outcome(&handler, &to(&url)).await;
        assert_failed(&line, "parked", "host_not_allowed");
    }
    assert_eq!(api.count(), 0);
    let expected = "the host 127.0.0.1 is not in allowedHosts";
    assert_eq!(errors(&app).await, [expected; 4]);
}

#[tokio::test]
async fn a_value_that_is_not_a_url_is_an_invalid_payload() {
    let api = Api::healthy().await;
    let app = app(&["127.0.0.1"]);
    let handler = Handler::start(&app).await;
    for payload in [
        json!({}),
        json!({"url": 7}),
        to(""),
        to("/orders"),
        to("file:///orders"),
        to(&api.url.replace("http", "ftp")),
        to(&format!("{}\r\nX-Admin: 1", api.url)),
        to(&format!("{}/{}", api.url, "x".repeat(9000))),
    ] {
        let line = outcome(&handler, &payload).await;
        assert_failed(&line, "parked", "invalid_payload");
    }
    assert_eq!(api.count(), 0);
}

#[tokio::test]
async fn a_redirect_is_not_followed() {
    let inner = Api::healthy().await;
    let location = [("location", inner.url.clone())];
    let api = Api::new(move |_| (StatusCode::TEMPORARY_REDIRECT, location.clone())).await;
    let app = app(&["127.0.0.1"]);
    let line = outcome(&Handler::start(&app).await, &to(&api.url)).await;
    assert_failed(&line, "parked", "http_307");
    assert_eq!(inner.count(), 0);
}

#[tokio::test]
async fn a_proxy_is_used_only_for_a_host_that_needs_no_guard() {
    // A label this long does not fit in a DNS query, so its lookup fails without one.
    let host = format!("{}.invalid", "a".repeat(64));
    for (allowed, calls) in [("*", 0), ("*.invalid", 0), (host.as_str(), 2)] {
        let proxy = Api::new(|_| StatusCode::BAD_GATEWAY).await;
        let app = app(&[allowed]).with("ALL_PROXY", proxy.origin());
        let handler = Handler::start(&app).await;
        for scheme in ["http", "https"] {
            let line = outcome(&handler, &to(&format!("{scheme}://{host}/"))).await;
            assert!(line.starts_with("retry"), "{line}");
        }
        assert_eq!(proxy.count(), calls, "{allowed}");
        let checked = app.run(&["check", "--offline"]).await.ok();
        assert_eq!(checked.contains("without the proxy"), calls == 0);
    }
}

#[tokio::test]
async fn a_refused_host_does_not_cause_a_token_request() {
    let (api, issuer) = (Api::healthy().await, Issuer::start().await);
    let app = issuer.identity_of(app(&["localhost"]));
    let identity = json!({"managedIdentity": {"scope": "api://hooks"}});
    app.set("requeue.functions.ProcessQueue.http.auth", identity);
    let line = outcome(&Handler::start(&app).await, &to(&api.url)).await;
    assert_failed(&line, "parked", "host_not_allowed");
    assert_eq!((api.count(), issuer.0.count()), (0, 0));
}

#[derive(Default)]
struct Connections {
    opened: AtomicUsize,
    closed: AtomicUsize,
}

/// Starts a server that keeps each connection open, and returns its URL.
async fn counting_server(connections: Arc<Connections>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let connections = Arc::clone(&connections);
            connections.opened.fetch_add(1, Ordering::SeqCst);
            tokio::spawn(async move {
                // A request ends with the only closing brace in it.
                let (mut stream, mut request) = (BufReader::new(stream), Vec::new());
                while let Ok(1..) = stream.read_until(b'}', &mut request).await {
                    let response = b"HTTP/1.1 204 No Content\r\n\r\n";
                    stream.write_all(response).await.unwrap();
                }
                connections.closed.fetch_add(1, Ordering::SeqCst);
            });
        }
    });
    url
}

#[tokio::test]
async fn connections_are_reused_and_kept_for_only_the_latest_servers() {
    let app = app(&["127.0.0.1"]);
    let handler = Handler::start(&app).await;
    let connections = Arc::<Connections>::default();
    for _ in 0..100 {
        let payload = to(&counting_server(Arc::clone(&connections)).await);
        for _ in 0..2 {
            assert_done(&outcome(&handler, &payload).await);
        }
    }
    // A request can occasionally start before the previous connection is back in its pool.
    let opened = connections.opened.load(Ordering::SeqCst);
    assert!((100..150).contains(&opened), "{opened}");
    until("68 servers have no connection", async || {
        connections.closed.load(Ordering::SeqCst) >= 68
    })
    .await;
}
