//! A function app in a temporary folder, with a queue of its own.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::languages::{in_repository, python};
use super::store::QueueCleanup;
use super::{Api, Process, Proxy, Queue, emulator};

/// The setting that names the handler's executable on this machine.
pub(crate) const EXECUTABLE: &str =
    "AzureFunctionsJobHost__customHandler__description__defaultExecutablePath";

pub(crate) fn requeue() -> PathBuf {
    env!("CARGO_BIN_EXE_requeue").into()
}

pub(crate) fn example(name: &str) -> PathBuf {
    let path = requeue()
        .with_file_name("examples")
        .join(format!("{name}{}", std::env::consts::EXE_SUFFIX));
    assert!(
        path.is_file(),
        "{} is missing; run plain `cargo test`, or `cargo build --examples` first",
        path.display()
    );
    path
}

pub(crate) struct App {
    folder: TempDir,
    pub(crate) program: PathBuf,
    pub(crate) settings: BTreeMap<String, String>,
    pub(crate) queue: Queue,
    pub(crate) poison: Queue,
    _cleanup: QueueCleanup,
}

pub(crate) struct Ran {
    pub(crate) code: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Ran {
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.out, self.err);
        self.out
    }

    /// Asserts that the command exited with status 1, and returns everything that it printed.
    #[track_caller]
    pub(crate) fn failed(self) -> String {
        assert_eq!(self.code, 1, "{}{}", self.out, self.err);
        self.out + &self.err
    }
}

impl App {
    /// Copies the repository's own app, with fast polling and these keys for `ProcessQueue`.
    pub(crate) fn new(options: Value) -> Self {
        let name = format!("q{}", uuid::Uuid::new_v4().simple());
        let settings = [
            ("AzureWebJobsStorage", emulator().connection.as_str()),
            ("TARGET_URL", "http://127.0.0.1:9/"),
            (EXECUTABLE, env!("CARGO_BIN_EXE_requeue")),
        ];
        let app = Self {
            folder: TempDir::new().unwrap(),
            program: requeue(),
            settings: settings
                .map(|(name, value)| (name.to_owned(), value.to_owned()))
                .into(),
            queue: Queue::new(&name),
            poison: Queue::new(&format!("{name}-poison")),
            _cleanup: QueueCleanup(name.clone()),
        };
        for file in [
            "host.json",
            "ProcessQueue/function.json",
            "PoisonReplay/function.json",
            "PoisonSweep/function.json",
        ] {
            app.write(
                file,
                std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join(file)).unwrap(),
            );
        }
        app.trigger("ProcessQueue", "queueName", name);
        app.set("requeue.functions.ProcessQueue", options);
        app.set(
            "requeue.defaults",
            json!({"http": {"url": "%TARGET_URL%"}, "retry": {"firstDelay": "1s", "jitter": 0}}),
        );
        app.set("extensions.queues.maxPollingInterval", "00:00:00.100");
        app
    }

    /// Creates an app with `init --step`, whose installers have no registry to call.
    pub(crate) async fn from_init(step: &str) -> Self {
        let mut app = Self::new(json!({}));
        std::fs::remove_dir_all(app.path("")).unwrap();
        std::fs::create_dir(app.path("")).unwrap();
        app.run(&["init", ".", "--step", step]).await.ok();
        app.trigger("ProcessQueue", "queueName", app.queue.name.as_str());
        app.set("requeue.functions.ProcessQueue.retry.firstDelay", "1s");
        app.set("extensions.queues.maxPollingInterval", "00:00:00.100");

        let own = ["HOME", "REQUEUE_CACHE_DIR", "XDG_CACHE_HOME"];
        (app.settings).extend(std::env::vars().filter(|(name, _)| own.contains(&name.as_str())));
        app.settings.remove("TARGET_URL");
        let python = Path::new(python()).parent().unwrap().display();
        app.with(
            "PATH",
            &format!("{python}:{}", std::env::var("PATH").unwrap()),
        )
        .with("PIP_NO_INDEX", "1")
        .with("UV_OFFLINE", "1")
        .with("npm_config_offline", "true")
        .with("npm_config_update_notifier", "false")
    }

    /// Creates the same app on a strict, busy account.
    pub(crate) async fn strict(options: Value) -> Self {
        Self::new(options).through(&Proxy::strict().await)
    }

    pub(crate) fn calling(self, api: &Api) -> Self {
        self.with("TARGET_URL", &api.url)
    }

    pub(crate) fn through(self, proxy: &Proxy) -> Self {
        self.with("AzureWebJobsStorage", &proxy.connection)
    }

    pub(crate) fn with(mut self, setting: &str, value: &str) -> Self {
        self.settings.insert(setting.to_owned(), value.to_owned());
        self
    }

    pub(crate) fn running(self, program: PathBuf) -> Self {
        Self { program, ..self }
    }

    /// Gives `ProcessQueue` a `process` step, which can import the Python library.
    pub(crate) fn starting(self, command: &[&str]) -> Self {
        self.set("requeue.functions.ProcessQueue.process.command", command);
        self.with("PATH", &std::env::var("PATH").unwrap())
            .with("PYTHONPATH", &in_repository("libraries/python/src"))
    }

    /// Gives `ProcessQueue` a result queue.
    pub(crate) fn results(&self) -> Queue {
        let queue = Queue::new(&format!("{}-results", self.queue.name));
        self.set(
            "requeue.functions.ProcessQueue.resultQueue",
            queue.name.as_str(),
        );
        queue
    }

    /// Adds a queue function, with a queue of its own.
    pub(crate) fn add_function(&self, name: &str) -> Queue {
        let queue = Queue::new(&format!("{}-{}", self.queue.name, name.to_lowercase()));
        self.write(
            &format!("{name}/function.json"),
            self.read("ProcessQueue/function.json").to_string(),
        );
        self.trigger(name, "queueName", queue.name.as_str());
        queue
    }

    /// Adds or replaces a function, with these bindings.
    pub(crate) fn define(&self, name: &str, bindings: impl Into<Value>) {
        self.write(
            &format!("{name}/function.json"),
            json!({"bindings": bindings.into()}).to_string(),
        );
    }

    /// Adds an HTTP function that the host forwards, unless forwarding is off.
    pub(crate) fn add_route(&self, name: &str, route: &str, auth_level: &str) {
        let trigger =
            json!({"name": "req", "type": "httpTrigger", "route": route, "authLevel": auth_level});
        self.define(
            name,
            [
                trigger,
                json!({"name": "res", "type": "http", "direction": "out"}),
            ],
        );
    }

    /// Adds a function with a Service Bus trigger that has these keys, and whose `retryVia` or
    /// `parkIn`, as `mode` says, is `ProcessQueue`.
    pub(crate) fn add_service_bus(&self, name: &str, mode: &str, mut trigger: Value) {
        let defaults = [
            ("name", "message"),
            ("type", "serviceBusTrigger"),
            ("connection", "Bus"),
            ("dataType", "binary"),
        ];
        for (key, value) in defaults {
            trigger
                .as_object_mut()
                .unwrap()
                .entry(key)
                .or_insert(value.into());
        }
        self.define(name, [trigger]);
        self.set(&format!("requeue.functions.{name}.{mode}"), "ProcessQueue");
    }

    pub(crate) fn add_binding(&self, function: &str, binding: Value) {
        let mut bindings = self.read(&format!("{function}/function.json"))["bindings"].take();
        bindings.as_array_mut().unwrap().push(binding);
        self.define(function, bindings);
    }

    /// Makes `PoisonReplay` a function that the host forwards, as older apps have it.
    pub(crate) fn forward_poison_replay(&self) {
        self.add_route("PoisonReplay", "poison/{*rest}", "function");
    }

    pub(crate) fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    pub(crate) fn write(&self, file: &str, bytes: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(file).parent().unwrap()).unwrap();
        std::fs::write(self.path(file), bytes).unwrap();
    }

    pub(crate) fn text(&self, file: &str) -> String {
        std::fs::read_to_string(self.path(file)).unwrap()
    }

    /// Returns the path of every file in a folder of the app, in order.
    pub(crate) fn files(&self, folder: &str) -> Vec<String> {
        let folder = self.path(folder);
        let entries = walkdir::WalkDir::new(&folder).sort_by_file_name();
        let entries = entries.into_iter().map(Result::unwrap);
        (entries.filter(|it| it.file_type().is_file()))
            .map(|it| {
                it.path()
                    .strip_prefix(&folder)
                    .unwrap()
                    .display()
                    .to_string()
            })
            .collect()
    }

    /// Replaces the app's files with those of a package, apart from its queue.
    pub(crate) fn deploy(&self, zip: &Path) {
        let mut zip = zip::ZipArchive::new(std::fs::File::open(zip).unwrap()).unwrap();
        zip.extract(self.path("")).unwrap();
        self.trigger("ProcessQueue", "queueName", self.queue.name.as_str());
    }

    pub(crate) fn read(&self, file: &str) -> Value {
        serde_json::from_slice(&std::fs::read(self.path(file)).unwrap()).unwrap()
    }

    /// Sets a dotted key of host.json.
    pub(crate) fn set(&self, key: &str, value: impl Into<Value>) {
        let mut host = self.read("host.json");
        *key.split('.').fold(&mut host, |node, key| &mut node[key]) = value.into();
        self.write("host.json", format!("{host:#}"));
    }

    /// Sets a key of a function's trigger.
    pub(crate) fn trigger(&self, function: &str, key: &str, value: impl Into<Value>) {
        let file = format!("{function}/function.json");
        let mut definition = self.read(&file);
        definition["bindings"][0][key] = value.into();
        self.write(&file, format!("{definition:#}"));
    }

    /// Returns a command whose environment has only the settings, so it cannot find a real account.
    pub(crate) fn command(&self, args: &[&str]) -> Command {
        let mut command = self.isolated(&self.program);
        command.args(args);
        command
    }

    /// Returns a shell script in which `$0` is the program.
    #[cfg(unix)]
    pub(crate) fn shell(&self, script: &str) -> Command {
        let mut shell = self.isolated(Path::new("/bin/sh"));
        shell
            .args(["-c", script])
            .arg(&self.program)
            .env("PATH", "/usr/bin:/bin");
        shell
    }

    pub(crate) fn isolated(&self, program: &Path) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.folder.path())
            .env_clear()
            .envs(&self.settings)
            .kill_on_drop(true);
        command
    }

    /// Returns a producer for `ProcessQueue` that runs in the test's own process.
    pub(crate) fn producer(&self) -> requeue::Producer {
        // The name is unique, so that no setting in the test's environment can override it.
        let connection = format!("Storage{}", self.queue.name);
        let value = &self.settings["AzureWebJobsStorage"];
        let settings = json!({"Values": {&connection: value}});
        self.write("local.settings.json", settings.to_string());
        self.trigger("ProcessQueue", "connection", connection);
        requeue::Producer::from_app(self.path(""), "ProcessQueue").unwrap()
    }

    pub(crate) fn spawn(&self, args: &[&str]) -> Process {
        Process::spawn(&mut self.command(args))
    }

    pub(crate) async fn run(&self, args: &[&str]) -> Ran {
        self.pipe(args, b"").await
    }

    pub(crate) async fn pipe(&self, args: &[&str], input: &[u8]) -> Ran {
        let mut child = self
            .command(args)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let _ = child.stdin.take().unwrap().write_all(input).await;
        let output = child.wait_with_output().await.unwrap();
        let [out, err] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Ran {
            code: output.status.code().unwrap(),
            out,
            err,
        }
    }

    /// Runs `requeue poison … --json`.
    pub(crate) async fn poison(&self, args: &[&str]) -> Value {
        self.run_json("poison", args).await
    }

    /// Runs `requeue waiting … --json`.
    pub(crate) async fn waiting(&self, args: &[&str]) -> Value {
        self.run_json("waiting", args).await
    }

    /// Returns every waiting message.
    pub(crate) async fn waiting_list(&self) -> Vec<Value> {
        serde_json::from_value(self.waiting(&["list"]).await["messages"].take()).unwrap()
    }

    async fn run_json(&self, command: &str, args: &[&str]) -> Value {
        let ran = self.run(&[&[command], args, &["--json"]].concat()).await;
        serde_json::from_str(&ran.ok()).unwrap()
    }

    /// Returns every parked message.
    pub(crate) async fn parked(&self) -> Vec<Value> {
        let listing = self.poison(&["list", "-f", "ProcessQueue"]).await;
        assert_eq!(listing["complete"], true);
        listing["messages"].as_array().unwrap().clone()
    }

    /// Returns the first function in `requeue status --json`.
    pub(crate) async fn status(&self) -> Value {
        let json = self.run(&["status", "--json"]).await.ok();
        serde_json::from_str::<Value>(&json).unwrap()["functions"][0].take()
    }

    /// Waits until exactly this many messages are held.
    pub(crate) async fn holding(&self, count: usize) {
        let what = format!("{count} messages are held");
        super::until(&what, async || self.status().await["held"] == count).await;
    }

    /// Waits until exactly this many messages are in the index of retries.
    pub(crate) async fn retrying(&self, count: usize) {
        let what = format!("{count} messages are retrying");
        super::until(&what, async || self.status().await["retrying"] == count).await;
    }

    pub(crate) async fn drained(&self) {
        super::until("the queue is empty", async || self.queue.count().await == 0).await;
    }
}
