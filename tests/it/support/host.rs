//! A small Functions host. It starts the handler, invokes it for each message, and then deletes,
//! hides or poisons the message as the real one does.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use azure_storage_queues::operations::Message;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::{App, Process, Queue, base64, client, fetch};

/// The handler's process, which a test can invoke by hand.
pub(crate) struct Handler {
    pub(crate) process: Process,
    pub(super) port: Arc<AtomicU16>,
}

impl Handler {
    pub(crate) async fn start(app: &App) -> Self {
        let mut command = app.command(&[]);
        let mut process = Process::spawn(
            command.env("FUNCTIONS_CUSTOMHANDLER_PORT", "0").env("FUNCTIONS_APP_ROOT_PATH", app.path("")),
        );
        let port = process.wait_for("listening on 127.0.0.1:").await.parse().unwrap();
        let handler = Self { process, port: Arc::new(AtomicU16::new(port)) };
        client().get(handler.url("/")).send().await.unwrap();
        handler
    }

    /// SIGKILL, and a new process.
    pub(crate) async fn restart(&mut self, app: &App) {
        self.process.kill().await;
        let next = Self::start(app).await;
        self.port.store(next.port.load(Ordering::SeqCst), Ordering::SeqCst);
        self.process = next.process;
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port.load(Ordering::SeqCst))
    }

    pub(crate) async fn post(&self, path: &str, body: impl Into<reqwest::Body>) -> (u16, Value) {
        let request = client().post(self.url(path)).header("content-type", "application/json");
        fetch(request.header("x-azure-functions-invocationid", "inv-1").body(body)).await
    }

    /// Invokes `ProcessQueue`, and gives the status and the line in `Logs`.
    pub(crate) async fn deliver(
        &self,
        id: &str,
        dequeue_count: u64,
        bytes: impl AsRef<[u8]>,
    ) -> (u16, String) {
        let (status, answer) =
            self.post("/ProcessQueue", invocation(id, dequeue_count, bytes.as_ref())).await;
        (status, answer["Logs"][0].as_str().unwrap().to_owned())
    }
}

fn invocation(id: &str, dequeue_count: u64, bytes: &[u8]) -> String {
    json!({"Data": {"message": base64(bytes)}, "Metadata": {"DequeueCount": dequeue_count.to_string(), "Id": json!(id).to_string()}}).to_string()
}

pub(crate) struct Host {
    pub(crate) handler: Handler,
    _polling: AbortOnDropHandle<()>,
}

struct Listener {
    queue: Queue,
    poison: Queue,
    is_base64: bool,
    visibility: Duration,
    max_dequeue_count: u64,
    port: Arc<AtomicU16>,
    client: reqwest::Client,
}

impl Host {
    pub(crate) async fn start(app: &App) -> Self {
        let (handler, queues) = (Handler::start(app).await, &app.read("host.json")["extensions"]["queues"]);
        let listener = Listener {
            queue: app.queue.clone(),
            poison: app.poison.clone(),
            is_base64: queues["messageEncoding"] == "base64",
            visibility: Duration::from_secs(
                queues["visibilityTimeout"].as_str().unwrap()[6..].parse().unwrap(),
            ),
            max_dequeue_count: queues["maxDequeueCount"].as_u64().unwrap(),
            port: Arc::clone(&handler.port),
            client: client(),
        };
        Self { handler, _polling: AbortOnDropHandle::new(tokio::spawn(Arc::new(listener).poll())) }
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
                running.spawn(Arc::clone(&self).take(message));
            }
        }
    }

    async fn take(self: Arc<Self>, message: Message) {
        let text = &message.message_text;
        let bytes =
            if self.is_base64 { BASE64_STANDARD.decode(text).ok() } else { Some(text.clone().into_bytes()) };
        let leased = self.queue.client.pop_receipt_client(message.pop_receipt());
        match bytes {
            Some(bytes)
                if message.dequeue_count <= self.max_dequeue_count && self.invoke(&message, &bytes).await => {
            }
            Some(_) if message.dequeue_count < self.max_dequeue_count => {
                leased.update(text, self.visibility).await.unwrap();
                return;
            }
            _ => drop(self.poison.put_text(text).await),
        }
        leased.delete().await.unwrap();
    }

    async fn invoke(&self, message: &Message, bytes: &[u8]) -> bool {
        let request =
            self.client.post(format!("http://127.0.0.1:{}/ProcessQueue", self.port.load(Ordering::SeqCst)));
        let request = request.header("x-azure-functions-invocationid", uuid::Uuid::new_v4().to_string());
        let Ok(answer) =
            request.body(invocation(&message.message_id, message.dequeue_count, bytes)).send().await
        else {
            return false;
        };
        if !answer.status().is_success()
            || answer.headers().get("content-type").is_none_or(|value| value != "application/json")
        {
            return false;
        }
        let Ok(body) = answer.bytes().await else { return false };
        if !serde_json::from_slice::<Value>(&body).is_ok_and(|answer| answer.is_object()) {
            std::future::pending::<()>().await;
        }
        true
    }
}
