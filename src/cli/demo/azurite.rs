//! Installs and runs Azurite, Microsoft's Storage emulator.
//!
//! The integration tests include this file, so it must not depend on the rest of the crate.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

const VERSION: &str = "3.37.0";
const ENTRY_POINT: &str = "node_modules/azurite/dist/src/azurite.js";
const NEEDS_NODE: &str =
    "Azurite needs Node.js 20 or later, with npm; install it from https://nodejs.org";
const START_TIMEOUT: Duration = Duration::from_secs(90);

/// A script that runs Azurite until standard input closes, which happens no matter how this process
/// exits.
///
/// The script disables garbage collection of queues, which a short-lived Azurite does not need.
/// After a few thousand messages, one collection stalls every request for half a minute.
const LAUNCHER: &str = "process.stdin.on('close', () => process.exit()).resume();\
    require(process.argv[1] + '/../queue/utils/constants.js').DEFAULT_GC_INTERVAL_MS = 2 ** 31 - 1;\
    require(process.argv[1]);";

/// An in-memory Azurite process on free ports of 127.0.0.1. The process is killed on drop.
pub(crate) struct Azurite {
    process: Child,
    pub(crate) blob: String,
    pub(crate) queue: String,
    pub(crate) table: String,
}

impl Azurite {
    /// Starts Azurite with the additional `flags`. If it has to be installed first, `on_install` is
    /// called with the installation folder.
    pub(crate) async fn start(flags: &[&str], on_install: impl FnOnce(&Path)) -> Result<Self> {
        let install_dir = install(on_install).await?;
        let mut node = Command::new("node");
        node.current_dir(&install_dir)
            .args(["-e", LAUNCHER, "--"])
            .arg(install_dir.join(ENTRY_POINT));
        node.args(["--inMemoryPersistence", "--disableTelemetry", "--silent"])
            .args(flags);
        for service in ["blob", "queue", "table"] {
            node.args([
                &format!("--{service}Host"),
                "127.0.0.1",
                &format!("--{service}Port"),
                "0",
            ]);
        }
        // Use a separate process group, so that Ctrl-C does not kill Azurite while a worker is
        // still finishing.
        #[cfg(unix)]
        node.process_group(0);
        let spawned = node
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn();
        let mut process = spawned.with_context(|| format!("could not run node. {NEEDS_NODE}"))?;

        let stdout = process.stdout.take().context("node has no output")?;
        let mut lines = BufReader::new(stdout).lines();
        let mut azurite = Self {
            process,
            blob: String::new(),
            queue: String::new(),
            table: String::new(),
        };
        while [&azurite.blob, &azurite.queue, &azurite.table]
            .iter()
            .any(|url| url.is_empty())
        {
            let Ok(Ok(Some(line))) = tokio::time::timeout(START_TIMEOUT, lines.next_line()).await
            else {
                bail!(
                    "Azurite did not start. {NEEDS_NODE}, or delete {} to reinstall it",
                    install_dir.display()
                );
            };
            match line.split_once(" service is successfully listening at ") {
                Some(("Azurite Blob", url)) => azurite.blob = format!("{url}/devstoreaccount1"),
                Some(("Azurite Queue", url)) => azurite.queue = format!("{url}/devstoreaccount1"),
                Some(("Azurite Table", url)) => azurite.table = format!("{url}/devstoreaccount1"),
                _ => {}
            }
        }
        // Keep reading the output, because Node exits if it writes to a closed pipe.
        tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
        Ok(azurite)
    }

    pub(crate) fn connection_string(&self) -> String {
        let name = azure_storage::EMULATOR_ACCOUNT;
        let key = azure_storage::EMULATOR_ACCOUNT_KEY;
        let Self {
            blob, queue, table, ..
        } = self;
        format!(
            "DefaultEndpointsProtocol=http;AccountName={name};AccountKey={key};\
             BlobEndpoint={blob};QueueEndpoint={queue};TableEndpoint={table}"
        )
    }

    /// Kills the process and waits for it to exit.
    pub(crate) async fn stop(mut self) {
        let _ = self.process.kill().await;
    }
}

/// Installs Azurite if necessary, and returns its folder.
async fn install(on_install: impl FnOnce(&Path)) -> Result<PathBuf> {
    let cache = match std::env::var_os("REQUEUE_CACHE_DIR") {
        Some(folder) => PathBuf::from(folder),
        None => dirs::cache_dir()
            .unwrap_or_else(std::env::temp_dir)
            .join("requeue"),
    };
    let cache = std::path::absolute(cache)?;
    let install_dir = cache.join(format!("azurite-{VERSION}"));
    if install_dir.join(ENTRY_POINT).is_file() {
        return Ok(install_dir);
    }
    let write_error = || {
        format!(
            "could not write to {}; set REQUEUE_CACHE_DIR to a writable folder",
            cache.display()
        )
    };
    let lock = fs::create_dir_all(&cache)
        .and_then(|()| File::create(cache.join("lock")))
        .with_context(write_error)?;
    while let Err(TryLockError::WouldBlock) = lock.try_lock() {
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    if install_dir.join(ENTRY_POINT).is_file() {
        return Ok(install_dir);
    }
    on_install(&install_dir);
    // Install into a temporary folder and then rename it, so that an interrupted installation is
    // never used.
    let staging = tempfile::tempdir_in(&cache).with_context(write_error)?;
    fs::write(staging.path().join("package.json"), "{}")?;
    let mut npm = Command::new(if cfg!(windows) { "npm.cmd" } else { "npm" });
    npm.args([
        "install",
        "--ignore-scripts",
        "--no-audit",
        "--no-fund",
        "--loglevel=error",
        &format!("azurite@{VERSION}"),
    ]);
    let output = npm
        .current_dir(staging.path())
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .output()
        .await;
    let output = output.with_context(|| format!("could not run npm. {NEEDS_NODE}"))?;
    ensure!(
        output.status.success(),
        "npm could not install azurite@{VERSION}:\n{}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    let _ = fs::remove_dir_all(&install_dir);
    fs::rename(staging.path(), &install_dir).with_context(write_error)?;
    Ok(install_dir)
}
