//! The settings for trusted certificates and proxies.
//!
//! They are read as app settings, so they work both in local.settings.json and in the environment.

use std::path::{Path, PathBuf};

use url::Url;

use crate::config::{ConfigError, Settings};
use crate::util::net::{Network, parse_url};
use crate::util::tls::{Tls, TlsOptions, read_certificates};

const PROXIES: [&str; 3] = ["HTTPS_PROXY", "HTTP_PROXY", "ALL_PROXY"];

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

/// Returns an error for each unusable setting. Requests are still made without those settings.
pub(crate) fn errors(settings: &Settings, network: &Network) -> Vec<ConfigError> {
    let mut errors = Vec::new();
    let tls = network.tls.options();
    if let Some(Err(error)) = tls.certificate_file.as_deref().map(read_certificates) {
        errors.push(ConfigError::new(
            "the setting SSL_CERT_FILE",
            error.to_string(),
            "set it to a PEM or DER certificate file, or remove the setting",
        ));
    }
    for folder in tls
        .certificate_folders
        .iter()
        .filter(|folder| !folder.is_dir())
    {
        errors.push(ConfigError::new(
            "the setting SSL_CERT_DIR",
            format!("{} is not a folder", folder.display()),
            "set it to a folder of PEM certificates, or remove the setting",
        ));
    }
    // The error omits the proxy URL, because it may contain a password.
    for name in PROXIES {
        if let Some(text) = settings.get(name)
            && parse_proxy(text).is_none()
        {
            errors.push(ConfigError::new(
                format!("the setting {name}"),
                "this is not the URL of an HTTP proxy, so it is ignored",
                "use a URL such as http://proxy.example.com:8080",
            ));
        }
    }
    errors
}

fn parse_proxy(text: &str) -> Option<Url> {
    if text.contains("://") {
        parse_url(text)
    } else {
        parse_url(&format!("http://{}", text.trim()))
    }
}
