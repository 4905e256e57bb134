//! Tests certificate and proxy settings, from the environment and from local.settings.json.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use parking_lot::Mutex;
use serde_json::json;

use crate::common::azurite::Azurite;
use crate::common::{App, Handler, assert_has, serve};

fn set_local_setting(app: &App, name: &str, value: &str) {
    app.write(
        "local.settings.json",
        json!({"Values": {name: value}}).to_string(),
    );
}

#[tokio::test]
async fn a_certificate_is_trusted_in_any_file_encoding() {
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
    // Azurite also acts as the API. Any response from it shows that the TLS handshake succeeded.
    let app = app
        .with("AzureWebJobsStorage", &azurite.connection_string())
        .with("TARGET_URL", &azurite.blob);

    set_local_setting(&app, "SSL_CERT_FILE", "root.crt");
    let with_bom = format!("\u{FEFF}{}", pem.replace('\n', "\r\n"));
    for saved in [
        pem.clone().into_bytes(),
        certified.cert.der().to_vec(),
        with_bom.clone().into_bytes(),
        with_bom.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("\u{FEFF}{other}{with_bom}").into_bytes(),
        [b"# Zo\xEB\n", pem.as_bytes()].concat(),
    ] {
        app.write("root.crt", saved);
        // Run from another folder, to check that the path is relative to the app's folder.
        let mut command = app.command(&["send", "x", "--app", app.path("").to_str().unwrap()]);
        let sent = command
            .current_dir(app.path("ProcessQueue"))
            .output()
            .await
            .unwrap();
        assert_eq!(sent.status.code(), Some(0));
        assert_eq!(String::from_utf8(sent.stderr).unwrap(), String::new());
    }
    assert_has(
        Handler::start(&app).await.deliver("m", 1, "x").await.1,
        "parked function=ProcessQueue id=m attempt=1 kind=http_4",
    );
}

#[tokio::test]
async fn an_invalid_network_setting_is_reported() {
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
            "host.json contains no certificate",
        ),
        (
            "https_proxy",
            "socks5://me:hunter2@127.0.0.1:9",
            "the setting HTTPS_PROXY: this is not the URL of an HTTP proxy",
        ),
    ] {
        let app = App::new(json!({}));
        set_local_setting(&app, name, value);
        let sent = app.run(&["send", "x"]).await;
        assert_eq!(sent.code, 0);
        for output in [
            app.run(&["check", "--offline"]).await.failed(),
            sent.err,
            Handler::start(&app)
                .await
                .process
                .wait_for("warning: ")
                .await,
        ] {
            assert!(
                output.contains(problem) && !output.contains("hunter2"),
                "{output}"
            );
        }
    }
}

/// The host names end in `.invalid`, which never resolves, so only the proxy can be reached.
#[tokio::test]
async fn a_proxy_in_local_settings_is_used() {
    let requests = Arc::<Mutex<Vec<String>>>::default();
    let log = Arc::clone(&requests);
    let reject = async move |request: Request| {
        let has_credentials = request.headers().contains_key("proxy-authorization");
        log.lock().push(format!(
            "{} {} {has_credentials}",
            request.method(),
            request.uri()
        ));
        StatusCode::BAD_GATEWAY
    };
    let proxy = serve(Router::new().fallback(reject)).await;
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
        set_local_setting(&app, name, &value);
        // The retry is stored, so Azurite on loopback was reached directly.
        assert_has(
            Handler::start(&app).await.deliver("m", 1, "x").await.1,
            "retry function=",
        );
        assert_eq!(std::mem::take(&mut *requests.lock()), [expected]);
    }
}
