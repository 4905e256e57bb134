//! Installs and runs Azurite, Microsoft's Storage emulator.
//!
//! The integration tests include this file, so it uses nothing else in the crate.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

const VERSION: &str = "3.37.0";
const ENTRY: &str = "node_modules/azurite/dist/src/azurite.js";
const NEEDS_NODE: &str =
    "Azurite needs Node.js 20 or later, with npm; install it from https://nodejs.org";
const START_LIMIT: Duration = Duration::from_secs(90);

/// Runs Azurite until standard input closes, which it does however this process ends.
///
/// It turns off the garbage collection of queues, which an Azurite this short-lived does not need.
/// After a few thousand messages, one collection stalls every request for half a minute.
const LAUNCHER: &str = "process.stdin.on('close', () => process.exit()).resume();\
    require(process.argv[1] + '/../queue/utils/constants.js').DEFAULT_GC_INTERVAL_MS = 2 ** 31 - 1;\
    require(process.argv[1]);";

/// An Azurite in memory, on free ports of 127.0.0.1. It ends when it is dropped.
pub(crate) struct Azurite {
    process: Child,
    pub(crate) blob: String,
    pub(crate) queue: String,
    pub(crate) table: String,
}

impl Azurite {
    /// Starts Azurite with any further `flags`. If it has to be installed, `announce` is told where.
    pub(crate) async fn start(flags: &[&str], announce: impl FnOnce(&Path)) -> Result<Self> {
        let home = install(announce).await?;
        let mut node = Command::new("node");
        node.current_dir(&home)
            .args(["-e", LAUNCHER, "--"])
            .arg(home.join(ENTRY));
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
        // In a group of its own, so that Ctrl-C does not end it under a worker that is finishing.
        #[cfg(unix)]
        node.process_group(0);
        let spawned = node
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn();
        let mut process = spawned.with_context(|| format!("could not run node. {NEEDS_NODE}"))?;

        let mut lines =
            BufReader::new(process.stdout.take().context("node has no output")?).lines();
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
            let Ok(Ok(Some(line))) = tokio::time::timeout(START_LIMIT, lines.next_line()).await
            else {
                bail!(
                    "Azurite did not start. {NEEDS_NODE}, or delete {} to have it installed again",
                    home.display()
                );
            };
            match line.split_once(" service is successfully listening at ") {
                Some(("Azurite Blob", url)) => azurite.blob = format!("{url}/devstoreaccount1"),
                Some(("Azurite Queue", url)) => azurite.queue = format!("{url}/devstoreaccount1"),
                Some(("Azurite Table", url)) => azurite.table = format!("{url}/devstoreaccount1"),
                _ => {}
            }
        }
        // Node would end on a write to a closed pipe.
        tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
        Ok(azurite)
    }

    pub(crate) fn connection_string(&self) -> String {
        let (name, key) = (
            azure_storage::EMULATOR_ACCOUNT,
            azure_storage::EMULATOR_ACCOUNT_KEY,
        );
        let Self {
            blob, queue, table, ..
        } = self;
        format!(
            "DefaultEndpointsProtocol=http;AccountName={name};AccountKey={key};BlobEndpoint={blob};QueueEndpoint={queue};TableEndpoint={table}"
        )
    }

    /// Ends it, and waits until it is gone.
    pub(crate) async fn stop(mut self) {
        let _ = self.process.kill().await;
    }
}

/// The folder that holds Azurite, after installing it there if need be.
async fn install(announce: impl FnOnce(&Path)) -> Result<PathBuf> {
    let chosen = std::env::var_os("REQUEUE_CACHE_DIR").map(PathBuf::from);
    let cache = std::path::absolute(chosen.unwrap_or_else(|| {
        dirs::cache_dir()
            .unwrap_or_else(std::env::temp_dir)
            .join("requeue")
    }))?;
    let home = cache.join(format!("azurite-{VERSION}"));
    if home.join(ENTRY).is_file() {
        return Ok(home);
    }
    let unwritable = || {
        format!(
            "could not write to {}; set REQUEUE_CACHE_DIR to a folder that you can",
            cache.display()
        )
    };
    let lock = fs::create_dir_all(&cache)
        .and_then(|()| File::create(cache.join("lock")))
        .with_context(unwritable)?;
    while let Err(TryLockError::WouldBlock) = lock.try_lock() {
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    if home.join(ENTRY).is_file() {
        return Ok(home);
    }
    announce(&home);
    // Beside its home and then renamed, so that an install which was cut short is never used.
    let staging = tempfile::tempdir_in(&cache).with_context(unwritable)?;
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
    let ran = npm
        .current_dir(staging.path())
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .output()
        .await;
    let ran = ran.with_context(|| format!("could not run npm. {NEEDS_NODE}"))?;
    ensure!(
        ran.status.success(),
        "npm could not install azurite@{VERSION}:\n{}",
        String::from_utf8_lossy(&ran.stderr).trim()
    );
    let _ = fs::remove_dir_all(&home);
    fs::rename(staging.path(), &home).with_context(unwritable)?;
    Ok(home)
}
