//! The Storage emulator that `dev` uses.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::header::SERVER;

use crate::cli::azurite::Azurite;
use crate::cli::output::{note_azurite_install, say};
use crate::config::{Config, LOCAL_SETTINGS};
use crate::storage::azure::{Account, Credential, Service};

/// The folder in the app in which Azurite keeps the messages.
const FOLDER: &str = ".requeue";

/// Fails if a function's queue is in a real account, whose messages unfinished code must not take.
pub(super) fn require(config: &Config) -> Result<()> {
    for function in config.enabled() {
        ensure!(
            config.account(function)?.credential == Credential::emulator(),
            "{} is not the Storage emulator, and `dev` would take real messages from it; set it to \
             UseDevelopmentStorage=true in {LOCAL_SETTINGS}, and remove it from the environment, or \
             run `requeue work`",
            function.connection
        );
    }
    Ok(())
}

/// Starts Azurite where the app expects it, unless one is running.
pub(super) async fn start(config: &Config) -> Result<Option<Azurite>> {
    let function = (config.enabled().next())
        .context("the app has no queue function that is enabled, so there is nothing to run")?;
    let account = config.account(function)?;
    let queue = &account.endpoints.queue;
    let can_start =
        queue.scheme() == "http" && matches!(queue.host_str(), Some("127.0.0.1" | "localhost"));
    if !can_start || is_running(&account).await {
        say!(
            "Using the Storage emulator at {queue}, which is already running. Other apps on it \
             can take the messages of a queue with the same name."
        )?;
        return Ok(None);
    }

    let ports = [Service::Blob, Service::Queue, Service::Table]
        .map(|it| account.endpoints.get(it)?.port_or_known_default())
        .map(Option::unwrap_or_default);
    for port in ports {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port)).with_context(|| {
            format!(
                "Azurite needs port {port}; stop the program that has it, or add BlobEndpoint, \
                 QueueEndpoint and TableEndpoint with other ports to {}",
                function.connection
            )
        })?;
    }
    let folder = config.root.join(FOLDER);
    // The app's own .gitignore need not know of the folder.
    (fs::create_dir_all(&folder).and_then(|()| fs::write(folder.join(".gitignore"), "*\n")))
        .with_context(|| format!("could not write to {}", folder.display()))?;
    let azurite = Azurite::start_in(&folder, ports, note_azurite_install).await?;
    say!("Started Azurite, a Storage emulator, which keeps its messages in {FOLDER}.")?;
    Ok(Some(azurite))
}

async fn is_running(account: &Account) -> bool {
    let url = &account.endpoints.queue;
    let builder = account.network.client_builder(url).ok();
    let Some(client) = builder.and_then(|it| it.timeout(Duration::from_secs(10)).build().ok())
    else {
        return false;
    };
    let response = client.get(url.clone()).send().await;
    response.is_ok_and(|it| {
        (it.headers().get(SERVER)).is_some_and(|it| it.as_bytes().starts_with(b"Azurite"))
    })
}
