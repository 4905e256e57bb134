//! Certificates and proxies, from the environment and from local.settings.json.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use parking_lot::Mutex;
use serde_json::json;

use crate::common::azurite::Azurite;
use crate::common::{App, Handler, assert_has, serve};

fn set_locally(app: &App, name: &str, value: &str) {
    app.write(
        "local.settings.json",
        json!({"Values": {name: value}}).to_string(),
    );
}

#[tokio::test]
async fn a_certificate_is_trusted_however_it_was_saved() {
    let app = App::new(json!({}));
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let other = rcgen::generate_simple_self_signed(["other".to_owned()])
        .unwrap()
        .cert
        .pem();
    let pem = certified.cert.pem();
    app.write("cert.pem", &pem);
    app.write("key.pem", certified.signing_key.serialize_pem());
    let [cert, key] =
        ["cert.pem", "key.pem"].map(|name| app.path(name).to_str().unwrap().to_owned());
    let azurite = Azurite::start(&["--cert", &cert, "--key", &key], |_| {})
        .await
        .unwrap();
    // Azurite stands in for the API too. Any status from it shows that TLS worked.
    let app = app
        .with("AzureWebJobsStorage", &azurite.connection_string())
        .with("TARGET_URL", &azurite.blob);

    set_locally(&app, "SSL_CERT_FILE", "root.crt");
    let marked = format!("\u{FEFF}{}", pem.replace('\n', "\r\n"));
    for saved in [
        pem.clone().into_bytes(),
        certified.cert.der().to_vec(),
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("\u{FEFF}{other}{marked}").into_bytes(),
        [b"# Zo\xEB\n", pem.as_bytes()].concat(),
    ] {
        app.write("root.crt", saved);
        // From another folder, since the path is relative to the app's.
        let mut command = app.command(&["send", "x", "--app", app.path("").to_str().unwrap()]);
        let sent = command
            .current_dir(app.path("ProcessQueue"))
            .output()
            .await
            .unwrap();
        assert_eq!(
            (sent.status.code(), String::from_utf8(sent.stderr).unwrap()),
            (Some(0), String::new())
        );
    }
    assert_has(
        Handler::start(&app).await.deliver("m", 1, "x").await.1,
        "parked function=ProcessQueue id=m attempt=1 kind=http_4",
    );
}

#[tokio::test]
async fn a_setting_that_cannot_be_used_is_named() {
    for (name, value, problem) in [
        (
            "SSL_CERT_FILE",
            "missing.pem",
            "the setting SSL_CERT_FILE: missing.pem cannot be read",
        ),
        (
            "SSL_CERT_DIR",
            "missing",
            "the setting SSL_CERT_DIR: missing is not a folder",
        ),
        (
            "SSL_CERT_FILE",
            "host.json",
            "host.json holds no certificate",
        ),
        (
            "https_proxy",
            "socks5://me:hunter2@127.0.0.1:9",
            "the setting HTTPS_PROXY: this is not the URL of an HTTP proxy",
        ),
    ] {
        let app = App::new(json!({}));
        set_locally(&app, name, value);
        let sent = app.run(&["send", "x"]).await;
        assert_eq!(sent.code, 0);
        for said in [
            app.run(&["check", "--offline"]).await.failed(),
            sent.err,
            Handler::start(&app)
                .await
                .process
                .wait_for("warning: ")
                .await,
        ] {
            assert!(
                said.contains(problem) && !said.contains("hunter2"),
                "{said}"
            );
        }
    }
}

/// The names are under `.invalid`, which never resolves, so only the proxy can be dialled.
#[tokio::test]
async fn a_proxy_in_local_settings_is_used() {
    let asked = Arc::<Mutex<Vec<String>>>::default();
    let log = Arc::clone(&asked);
    let refuse = async move |request: Request| {
        let has_login = request.headers().contains_key("proxy-authorization");
        log.lock().push(format!(
            "{} {} {has_login}",
            request.method(),
            request.uri()
        ));
        StatusCode::BAD_GATEWAY
    };
    let proxy = serve(Router::new().fallback(refuse)).await;
    for (name, value, url, expected) in [
        (
            "HTTPS_PROXY",
            format!("http://me:hunter2@{proxy}"),
            "https://api.invalid/a",
            "CONNECT api.invalid:443 true",
        ),
        (
            "http_proxy",
            proxy.to_string(),
            "http://api.invalid/a",
            "POST http://api.invalid/a false",
        ),
    ] {
        let app = App::new(json!({})).with("TARGET_URL", url);
        set_locally(&app, name, &value);
        // The retry is stored, so Azurite on loopback was reached directly.
        assert_has(
            Handler::start(&app).await.deliver("m", 1, "x").await.1,
            "retry function=",
        );
        assert_eq!(std::mem::take(&mut *asked.lock()), [expected]);
    }
}
