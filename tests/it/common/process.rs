//! Runs a child process and captures its output.

use std::io::Write;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};
use tokio::process::{Child, Command};

use super::until;

/// A child process, which is killed on drop.
pub(crate) struct Process {
    child: Child,
    out: Arc<Mutex<String>>,
    err: Arc<Mutex<String>>,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let mut child = command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        Self {
            out: collect(child.stdout.take().unwrap()),
            err: collect(child.stderr.take().unwrap()),
            child,
        }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id().unwrap()
    }

    /// Returns the most memory that the process has had, in mebibytes.
    #[cfg(target_os = "linux")]
    pub(crate) fn peak_memory(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let (_, rest) = status.split_once("VmHWM:").unwrap();
        rest.split_whitespace()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
            / 1024
    }

    /// Returns the ids of the processes that it has started, directly or not.
    #[cfg(target_os = "linux")]
    pub(crate) fn descendants(&self) -> Vec<u32> {
        let entries = std::fs::read_dir("/proc").unwrap().flatten();
        let ids = entries.filter_map(|it| it.file_name().to_str()?.parse().ok());
        let all: Vec<(u32, String)> = ids.map(|id| (id, status(id))).collect();
        let (mut found, mut parents) = (Vec::new(), vec![self.id()]);
        while let Some(parent) = parents.pop() {
            let line = format!("PPid:\t{parent}\n");
            let children = all.iter().filter(|it| it.1.contains(&line)).map(|it| it.0);
            parents.extend(children.clone());
            found.extend(children);
        }
        found
    }

    pub(crate) fn out(&self) -> String {
        self.out.lock().clone()
    }

    pub(crate) fn err(&self) -> String {
        self.err.lock().clone()
    }

    /// Waits for `text` on either stream, and returns the rest of its line.
    pub(crate) async fn wait_for(&mut self, text: &str) -> String {
        let mut found = None;
        until(&format!("it prints `{text}`"), async || {
            let has_ended = self.child.try_wait().unwrap().is_some() && self.is_drained();
            let printed = self.out() + &self.err();
            found = printed
                .split_once(text)
                .map(|(_, rest)| rest.lines().next().unwrap_or_default().to_owned());
            assert!(
                found.is_some() || !has_ended,
                "it ended without printing `{text}`:\n{printed}"
            );
            found.is_some()
        })
        .await;
        found.unwrap()
    }

    /// Waits until both streams have been read to their end.
    pub(crate) async fn drain(&self) {
        until("its output has been read", async || self.is_drained()).await;
    }

    fn is_drained(&self) -> bool {
        Arc::strong_count(&self.out) + Arc::strong_count(&self.err) == 2
    }

    pub(crate) fn signal(&self, name: &str) {
        assert!(
            std::process::Command::new("sh")
                .args(["-c", &format!("kill -{name} {}", self.id())])
                .status()
                .unwrap()
                .success()
        );
    }

    pub(crate) async fn kill(&mut self) {
        self.child.kill().await.unwrap();
    }

    pub(crate) async fn exit(&mut self) -> ExitStatus {
        until("it exits", async || {
            self.child.try_wait().unwrap().is_some()
        })
        .await;
        self.child.wait().await.unwrap()
    }
}

#[cfg(target_os = "linux")]
fn status(id: u32) -> String {
    std::fs::read_to_string(format!("/proc/{id}/status")).unwrap_or_default()
}

#[cfg(target_os = "linux")]
pub(crate) async fn until_ended(ids: &[u32]) {
    let has_ended = |id: &u32| status(*id).is_empty() || status(*id).contains("zombie");
    until("the processes have ended", async || {
        ids.iter().all(has_ended)
    })
    .await;
}

fn collect(stream: impl AsyncRead + Unpin + Send + 'static) -> Arc<Mutex<String>> {
    let text = Arc::<Mutex<String>>::default();
    let mut lines = BufReader::new(stream).lines();
    let shared = Arc::clone(&text);
    tokio::spawn(async move {
        while let Ok(Some(line)) = lines.next_line().await {
            shared.lock().extend([&line, "\n"]);
        }
    });
    text
}

pub(crate) async fn run_successfully(command: &mut Command) {
    let output = command.kill_on_drop(true).output().await.unwrap();
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
}

/// Returns the first of these programs that is on `PATH`, or else reports a skipped test.
pub(crate) fn find_tool(names: &[&str]) -> Option<PathBuf> {
    let folders: Vec<_> = std::env::split_paths(&std::env::var_os("PATH").unwrap()).collect();
    let mut paths = (names.iter()).flat_map(|name| folders.iter().map(move |it| it.join(name)));
    let found = paths.find(|path| path.is_file());
    if found.is_none() {
        skip(&format!("there is no {} on PATH", names[0]));
    }
    found
}

/// Reports that a test lacks a tool. That is a failure if `REQUEUE_REQUIRE_TOOLS` is set.
pub(crate) fn skip(cause: &str) {
    assert!(
        std::env::var_os("REQUEUE_REQUIRE_TOOLS").is_none(),
        "{cause}"
    );
    // The test runner would capture the output of `eprintln!`.
    let _ = writeln!(std::io::stderr(), "skipped a test: {cause}");
}

/// Returns a folder of the repository, in which npm has installed `package`.
pub(crate) async fn npm_project(folder: &str, package: &str) -> PathBuf {
    static INSTALLING: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

    let folder = PathBuf::from_iter([env!("CARGO_MANIFEST_DIR"), folder]);
    let _installing = INSTALLING.lock().await;
    if !folder.join("node_modules").join(package).is_dir() {
        let install = ["install", "--no-package-lock", "--ignore-scripts"];
        run_successfully(Command::new("npm").args(install).current_dir(&folder)).await;
    }
    folder
}
