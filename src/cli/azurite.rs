//! Installs and runs Azurite, Microsoft's Storage emulator.
//!
//! The integration tests include this file, with `cache`, `signals` and `tool`, so it must not
//! depend on the rest of the crate.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, ChildStdin, Command};

use super::cache;
use super::signals::shield_from_ctrl_c;
use super::tool::npm;

const VERSION: &str = "3.37.0";
const ENTRY_POINT: &str = "node_modules/azurite/dist/src/azurite.js";
const NEEDS_NODE: &str =
    "Azurite needs Node.js 20 or later, with npm; install it from https://nodejs.org";
const START_TIMEOUT: Duration = Duration::from_secs(90);

/// A script that runs Azurite until standard input closes, which happens no matter how this process
/// exits. An Azurite that has a folder first saves its data, as it does on SIGTERM.
///
/// The script disables garbage collection of queues, which a short-lived Azurite does not need.
/// After a few thousand messages, one collection stalls every request for half a minute.
const LAUNCHER: &str = "process.stdout.on('error', () => {});\
    process.stdin.resume().on('close', () => {\
        const isSaving = process.argv.includes('--location') && process.emit('SIGTERM');\
        setTimeout(process.exit, isSaving ? 20000 : 0).unref();\
    });\
    require(process.argv[1] + '/../queue/utils/constants.js').DEFAULT_GC_INTERVAL_MS = 2 ** 31 - 1;\
    require(process.argv[1]);";

/// An Azurite process on 127.0.0.1, which ends on drop.
pub(crate) struct Azurite {
    process: Child,
    input: Option<ChildStdin>,
    pub(crate) blob: String,
    pub(crate) queue: String,
    pub(crate) table: String,
}

impl Azurite {
    /// Starts Azurite in memory and on free ports, with the additional `flags`. If it has to be
    /// installed first, `on_install` is called with the installation folder.
    pub(crate) async fn start(flags: &[&str], on_install: impl FnOnce(&Path)) -> Result<Self> {
        let flags = flags.iter().chain(&["--inMemoryPersistence"]);
        Self::launch(flags, [0; 3], on_install).await
    }

    /// Starts Azurite with its data in `folder`, on the `ports` for blobs, queues and tables.
    pub(crate) async fn start_in(
        folder: &Path,
        ports: [u16; 3],
        on_install: impl FnOnce(&Path),
    ) -> Result<Self> {
        let folder = std::path::absolute(folder)?;
        // The check would refuse a producer whose Azure SDK is newer than Azurite.
        let flags = ["--skipApiVersionCheck", "--location"].map(OsStr::new);
        Self::launch(flags.iter().chain([&folder.as_os_str()]), ports, on_install).await
    }

    async fn launch(
        flags: impl Iterator<Item = impl AsRef<OsStr>>,
        ports: [u16; 3],
        on_install: impl FnOnce(&Path),
    ) -> Result<Self> {
        let name = format!("azurite-{VERSION}");
        let install_dir = cache::folder(&name, ENTRY_POINT, async |staging, install_dir| {
            on_install(install_dir);
            install(staging).await
        })
        .await?;
        let mut node = Command::new("node");
        node.current_dir(&install_dir)
            .args(["-e", LAUNCHER, "--"])
            .arg(install_dir.join(ENTRY_POINT));
        node.args(["--disableTelemetry", "--silent"]).args(flags);
        for (service, port) in ["blob", "queue", "table"].into_iter().zip(ports) {
            node.args([
                &format!("--{service}Host"),
                "127.0.0.1",
                &format!("--{service}Port"),
                &port.to_string(),
            ]);
        }
        // A worker that is still finishing needs Azurite.
        let spawned = shield_from_ctrl_c(&mut node)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn();
        let mut process = spawned.with_context(|| format!("could not run node. {NEEDS_NODE}"))?;

        let stdout = process.stdout.take().context("node has no output")?;
        let mut lines = BufReader::new(stdout).lines();
        let mut azurite = Self {
            input: process.stdin.take(),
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

    /// Waits until the process has exited.
    pub(crate) async fn exit(&mut self) {
        let _ = self.process.wait().await;
    }

    /// Ends the process, and waits for that.
    pub(crate) async fn stop(mut self) {
        self.input = None;
        self.exit().await;
    }
}

/// Installs Azurite in `folder`.
async fn install(folder: &Path) -> Result<()> {
    std::fs::write(folder.join("package.json"), "{}")?;
    let mut npm = npm(folder);
    npm.args(["install", "--ignore-scripts", &format!("azurite@{VERSION}")]);
    let output = npm.output().await;
    let output = output.with_context(|| format!("could not run npm. {NEEDS_NODE}"))?;
    ensure!(
        output.status.success(),
        "npm could not install azurite@{VERSION}:\n{}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}
