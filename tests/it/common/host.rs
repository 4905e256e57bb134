//! A small Functions host. It starts the handler, invokes it for each message, and then deletes,
//! hides or poisons the message as the real one does.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicUsize, Ordering};
use std::time::Duration;

use azure_storage_queues::operations::Message;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::{App, Entity, Process, Queue, base64, client, fetch, outputs, until};

/// The handler's process, which a test can invoke by hand.
pub(crate) struct Handler {
    pub(crate) process: Process,
    pub(super) port: Arc<AtomicU16>,
    deliveries: AtomicUsize,
}

impl Handler {
    pub(crate) async fn start(app: &App) -> Self {
        Self::start_with(app, &[]).await
    }

    pub(crate) async fn start_with(app: &App, args: &[&str]) -> Self {
        let mut command = app.command(args);
        let mut process = Process::spawn(
            command
                .env("FUNCTIONS_CUSTOMHANDLER_PORT", "0")
                .env("FUNCTIONS_APP_ROOT_PATH", app.path("")),
        );
        let port = process
            .wait_for("listening on 127.0.0.1:")
            .await
            .parse()
            .unwrap();
        let handler = Self {
            process,
            port: Arc::new(AtomicU16::new(port)),
            deliveries: AtomicUsize::new(0),
        };
        client().get(handler.url("/")).send().await.unwrap();
        handler
    }

    /// Kills the process with SIGKILL, and starts a new one.
    pub(crate) async fn restart(&mut self, app: &App) {
        self.process.kill().await;
        let next = Self::start(app).await;
        self.port
            .store(next.port.load(Ordering::SeqCst), Ordering::SeqCst);
        self.process = next.process;
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!(
            "http://127.0.0.1:{}{path}",
            self.port.load(Ordering::SeqCst)
        )
    }

    /// Sends an invocation, and returns the status and the JSON body of the response.
    pub(crate) async fn post(&self, path: &str, body: impl Into<reqwest::Body>) -> (u16, Value) {
        fetch(invocation_request(&client(), self.url(path), "posted").body(body)).await
    }

    /// Invokes `ProcessQueue` as a host with telemetry does, and returns the status.
    pub(crate) async fn deliver_traced(&self, id: &str, bytes: &[u8], traceparent: &str) -> u16 {
        let request = invocation_request(&client(), self.url("/ProcessQueue"), "traced")
            .header("traceparent", traceparent)
            .body(invocation(id, 1, bytes));
        fetch(request).await.0
    }

    /// Invokes `ProcessQueue` as `inv-1`, `inv-2` and so on. Returns the status, and the outcome's
    /// log line: the one in `Logs`, or else its alert.
    pub(crate) async fn deliver(
        &self,
        id: &str,
        dequeue_count: u64,
        bytes: impl AsRef<[u8]>,
    ) -> (u16, String) {
        let name = format!("inv-{}", self.deliveries.fetch_add(1, Ordering::SeqCst) + 1);
        let request = invocation_request(&client(), self.url("/ProcessQueue"), &name);
        let (status, response) =
            fetch(request.body(invocation(id, dequeue_count, bytes.as_ref()))).await;
        let mut line = response["Logs"][0].as_str().map(str::to_owned);
        until("the outcome is logged", async || {
            let alerts = self.process.err();
            let alert = alerts.lines().find(|alert| alert.ends_with(&name));
            line = line
                .take()
                .or(alert.map(|alert| alert.trim_start_matches("requeue: ").to_owned()));
            line.is_some()
        })
        .await;
        (status, line.unwrap())
    }
}

/// Returns a request with the headers of the host's invocations, whose bodies are always chunked.
pub(super) fn invocation_request(
    client: &reqwest::Client,
    url: String,
    id: &str,
) -> reqwest::RequestBuilder {
    client
        .post(url)
        .header("content-type", "application/json; charset=utf-8")
        .header("transfer-encoding", "chunked")
        .header("x-azure-functions-invocationid", id)
}

pub(crate) fn invocation(id: &str, dequeue_count: u64, bytes: &[u8]) -> String {
    let metadata = json!({"DequeueCount": dequeue_count.to_string(), "Id": json!(id).to_string()});
    json!({"Data": {"message": base64(bytes)}, "Metadata": metadata}).to_string()
}

type Outputs = Vec<(String, Vec<u8>)>;

pub(crate) struct Host {
    pub(crate) handler: Handler,
    invoker: Arc<Invoker>,
    listeners: JoinSet<()>,
}

/// Sends invocations to the handler, and records its logs and outputs.
pub(super) struct Invoker {
    port: Arc<AtomicU16>,
    client: reqwest::Client,
    outputs: Mutex<Outputs>,
    logs: Mutex<Vec<String>>,
}

struct Listener {
    queue: Queue,
    poison: Queue,
    is_base64: bool,
    visibility: Duration,
    max_dequeue_count: u64,
    bindings: Value,
    invoker: Arc<Invoker>,
}

impl Host {
    pub(crate) async fn start(app: &App) -> Self {
        let handler = Handler::start(app).await;
        let queues = &app.read("host.json")["extensions"]["queues"];
        let invoker = Arc::new(Invoker {
            port: Arc::clone(&handler.port),
            client: client(),
            outputs: Mutex::default(),
            logs: Mutex::default(),
        });
        let listener = Listener {
            queue: app.queue.clone(),
            poison: app.poison.clone(),
            is_base64: queues["messageEncoding"] == "base64",
            visibility: Duration::from_secs(
                queues["visibilityTimeout"].as_str().unwrap()[6..]
                    .parse()
                    .unwrap(),
            ),
            max_dequeue_count: queues["maxDequeueCount"].as_u64().unwrap(),
            bindings: app.read("ProcessQueue/function.json")["bindings"].take(),
            invoker: Arc::clone(&invoker),
        };
        let mut listeners = JoinSet::new();
        listeners.spawn(Arc::new(listener).poll());
        Self {
            handler,
            invoker,
            listeners,
        }
    }

    /// Connects a function's Service Bus trigger to `entity`.
    pub(crate) fn listen(&mut self, app: &App, function: &str, entity: &Entity) {
        let bindings = app.read(&format!("{function}/function.json"))["bindings"].take();
        let (entity, invoker) = (entity.clone(), Arc::clone(&self.invoker));
        self.listeners
            .spawn(entity.listen(invoker, function.to_owned(), bindings));
    }

    /// Returns the host's log: the lines in `Logs`, and then the handler's two output streams.
    pub(crate) fn log(&self) -> String {
        let process = &self.handler.process;
        [
            self.invoker.logs.lock().join("\n"),
            process.out(),
            process.err(),
        ]
        .join("\n")
    }

    /// Returns each value that the host has written to an output binding, with the binding's name.
    pub(crate) fn outputs(&self) -> Outputs {
        self.invoker.outputs.lock().clone()
    }

    pub(crate) async fn wait_for(&self, text: &str) {
        until(&format!("the host logs `{text}`"), async || {
            self.log().contains(text)
        })
        .await;
    }
}

impl Listener {
    async fn poll(self: Arc<Self>) {
        let mut running = JoinSet::new();
        loop {
            while running.len() > 16 || running.try_join_next().is_some() {
                if running.len() > 16 {
                    running.join_next().await;
                }
            }
            let get = self
                .queue
                .client
                .get_messages()
                .number_of_messages(16)
                .visibility_timeout(Duration::from_secs(600));
            let batch = get.await.map(|it| it.messages).unwrap_or_default();
            if batch.is_empty() {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            for message in batch {
                running.spawn(Arc::clone(&self).process(message));
            }
        }
    }

    async fn process(self: Arc<Self>, message: Message) {
        let text = &message.message_text;
        let bytes = if self.is_base64 {
            BASE64_STANDARD.decode(text).ok()
        } else {
            Some(text.clone().into_bytes())
        };
        let received = self.queue.client.pop_receipt_client(message.pop_receipt());
        match bytes {
            Some(bytes)
                if message.dequeue_count <= self.max_dequeue_count
                    && self.invoke(&message, &bytes).await => {}
            Some(_) if message.dequeue_count < self.max_dequeue_count => {
                received.update(text, self.visibility).await.unwrap();
                return;
            }
            _ => drop(self.poison.put_text(text).await),
        }
        received.delete().await.unwrap();
    }

    async fn invoke(&self, message: &Message, bytes: &[u8]) -> bool {
        let body = invocation(&message.message_id, message.dequeue_count, bytes);
        self.invoker
            .invoke("ProcessQueue", &self.bindings, body)
            .await
    }
}

impl Invoker {
    fn url(&self, path: &str) -> String {
        format!(
            "http://127.0.0.1:{}/{path}",
            self.port.load(Ordering::SeqCst)
        )
    }

    pub(super) async fn wait_until_ready(&self) {
        while self.client.get(self.url("")).send().await.is_err() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Returns whether the host would count the invocation as a success.
    pub(super) async fn invoke(&self, function: &str, bindings: &Value, body: String) -> bool {
        let id = uuid::Uuid::new_v4().to_string();
        let request = invocation_request(&self.client, self.url(function), &id);
        let Ok(response) = request.body(body).send().await else {
            return false;
        };
        if !response.status().is_success()
            || response
                .headers()
                .get("content-type")
                .is_none_or(|value| value != "application/json")
        {
            return false;
        }
        let Ok(body) = response.bytes().await else {
            return false;
        };
        let Ok(response @ Value::Object(_)) = serde_json::from_slice(&body) else {
            return std::future::pending().await;
        };
        let written = outputs::written(bindings, &response);
        self.outputs.lock().extend(written);
        let lines = response["Logs"].as_array().into_iter().flatten();
        self.logs
            .lock()
            .extend(lines.map(|line| line.as_str().unwrap().to_owned()));
        true
    }
}
