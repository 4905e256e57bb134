//! The settings for trusted certificates and proxies.
//!
//! They are read as app settings, so they work both in local.settings.json and in the environment.

use std::path::{Path, PathBuf};

use url::Url;

use crate::config::Settings;
use crate::net::tls::{Tls, TlsOptions};
use crate::net::{Network, parse_url};

pub(crate) const PROXIES: [&str; 3] = ["HTTPS_PROXY", "HTTP_PROXY", "ALL_PROXY"];

pub(crate) fn read(settings: &Settings, root: Option<&Path>) -> Network {
    // The host runs the handler in the app's folder, but a command can run anywhere, so look for a
    // relative path in the app's folder first.
    let locate = |path: PathBuf| {
        root.map(|root| root.join(&path))
            .filter(|in_app| in_app.exists())
            .unwrap_or(path)
    };
    let [https, http, all] = PROXIES.map(|name| settings.get(name).and_then(parse_proxy));
    let folders = settings
        .get("SSL_CERT_DIR")
        .into_iter()
        .flat_map(std::env::split_paths);
    let tls = TlsOptions {
        certificate_file: settings
            .get("SSL_CERT_FILE")
            .map(|path| locate(path.trim().into())),
        certificate_folders: folders
            .filter(|path| !path.as_os_str().is_empty())
            .map(locate)
            .collect(),
        ..TlsOptions::default()
    };
    Network {
        tls: Tls::new(tls),
        https_proxy: https.or_else(|| all.clone()),
        http_proxy: http.or(all),
        no_proxy: settings.get("NO_PROXY").map(str::to_owned),
    }
}

pub(crate) fn parse_proxy(text: &str) -> Option<Url> {
    if text.contains("://") {
        parse_url(text)
    } else {
        parse_url(&format!("http://{}", text.trim()))
    }
}
