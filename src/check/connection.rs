//! Finds the settings of a connection that are ignored, or will probably make its calls fail.

use crate::config::connection::cloud::Cloud;
use crate::config::connection::entra::{
    AZURE_CLIENT_ID, AZURE_CLIENT_SECRET, AZURE_FEDERATED_TOKEN_FILE, AZURE_TENANT_ID,
};
use crate::config::connection::network::{PROXIES, parse_proxy};
use crate::config::connection::{IdentitySettings, PUBLIC_SUFFIX};
use crate::config::{Config, ConfigError, QueueFunction, Settings};
use crate::net::tls::read_certificates;

pub(super) fn identity_errors(config: &Config, function: &QueueFunction) -> Vec<ConfigError> {
    let checks = [unsupported_credential, wrong_cloud];
    let run = |check: fn(&Settings, &IdentitySettings<'_>) -> _| {
        check(&config.settings, &config.identity(function)?)
    };
    checks.into_iter().filter_map(run).collect()
}

/// Returns an error if the connection has a credential that requeue ignores.
fn unsupported_credential(
    settings: &Settings,
    identity: &IdentitySettings<'_>,
) -> Option<ConfigError> {
    let is_set = |name: &str| settings.get(name).is_some();
    if is_set(&identity.setting_name("credential"))
        || is_set(&identity.setting_name("clientSecret"))
    {
        return None;
    }
    let certificate_settings = [
        identity.setting_name("clientCertificate"),
        "AZURE_CLIENT_CERTIFICATE_PATH".to_owned(),
    ];
    if !is_set(AZURE_CLIENT_SECRET)
        && let Some(name) = certificate_settings.iter().find(|name| is_set(name))
    {
        return Some(ConfigError::new(
            format!("the setting {name}"),
            "requeue cannot sign in with a certificate, so it does not use the same \
                 identity as the host",
            "use a managed identity, a workload identity or a client secret",
        ));
    }
    let present = [AZURE_CLIENT_SECRET, AZURE_FEDERATED_TOKEN_FILE]
        .into_iter()
        .find(|name| is_set(name))?;
    let missing = [AZURE_TENANT_ID, AZURE_CLIENT_ID]
        .into_iter()
        .find(|name| !is_set(name))?;
    Some(ConfigError::new(
        format!("the setting {present}"),
        format!("it is ignored without {missing}"),
        format!("set {missing}, or remove {present}"),
    ))
}

/// Returns an error if the app is in another Azure cloud than the one that `accountName` implies.
fn wrong_cloud(settings: &Settings, identity: &IdentitySettings<'_>) -> Option<ConfigError> {
    let hosts = ["AZURE_AUTHORITY_HOST", "WEBSITE_HOSTNAME"].map(|it| settings.get(it));
    let cloud = (hosts.into_iter().flatten()).find_map(Cloud::other_than_public)?;
    let queue = identity.endpoints().ok()?.queue;
    let setting = identity.setting_name("accountName");
    (settings.get(&setting).is_some() && queue.domain()?.ends_with(PUBLIC_SUFFIX)).then(|| {
        ConfigError::new(
            format!("the setting {setting}"),
            "this names an account in the public cloud, but the app is in another cloud",
            format!(
                "set {0}__blobServiceUri, {0}__queueServiceUri and {0}__tableServiceUri, as in \
                 https://<account>.queue.{1}",
                identity.name, cloud.storage_suffix
            ),
        )
    })
}

/// Returns an error for each unusable certificate or proxy setting. Requests are made without it.
pub(crate) fn network_errors(
    Config {
        settings, network, ..
    }: &Config,
) -> Vec<ConfigError> {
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
