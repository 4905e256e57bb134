//! The Azurite instance that all tests share, and a simple queue client for it.

use std::sync::{LazyLock, mpsc};
use std::time::Duration;

use azure_core::headers::Headers;
use azure_core::{ClientOptions, Context, Method};
use azure_storage::clients::{ServiceType, finalize_request, new_pipeline_from_options};
use azure_storage::{CloudLocation, StorageCredentials};
use azure_storage_queues::{QueueClient, QueueServiceClient, QueueServiceClientBuilder};
use futures::StreamExt;
use serde_json::Value;

use super::azurite::Azurite;
use super::{base64, unbase64};

pub(crate) struct Emulator {
    pub(crate) connection: String,
    pub(crate) queue: String,
    pub(crate) blob: String,
    pub(crate) table: String,
    runtime: tokio::runtime::Handle,
}

pub(crate) fn emulator() -> &'static Emulator {
    static SHARED: LazyLock<anyhow::Result<Emulator>> = LazyLock::new(|| {
        let (sender, started) = mpsc::channel();
        // Azurite runs on a thread that outlives each test's runtime, and exits with this process.
        std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap();
            runtime.block_on(async {
                let result = Azurite::start(&[], |_| {}).await;
                let emulator = match &result {
                    Ok(azurite) => Ok(Emulator {
                        connection: azurite.connection_string(),
                        queue: azurite.queue.clone(),
                        blob: azurite.blob.clone(),
                        table: azurite.table.clone(),
                        runtime: tokio::runtime::Handle::current(),
                    }),
                    Err(error) => Err(anyhow::anyhow!("{error:#}")),
                };
                sender.send(emulator).unwrap();
                std::future::pending::<()>().await;
            });
        });
        started.recv()?
    });
    SHARED
        .as_ref()
        .unwrap_or_else(|error| panic!("the tests need Azurite, and could not start it: {error:#}"))
}

fn queue_service() -> QueueServiceClient {
    let location = CloudLocation::Custom {
        account: String::new(),
        uri: emulator().queue.clone(),
    };
    let pooled = azure_core::TransportOptions::new(std::sync::Arc::new(super::client()));
    QueueServiceClientBuilder::with_location(location, StorageCredentials::emulator())
        .transport(pooled)
        .build()
}

/// Deletes the queues whose names start with this text, when it is dropped.
///
/// Each call to Azurite reads the messages of every queue. Those that earlier tests leave behind
/// would slow it down until writes time out and are repeated.
pub(super) struct QueueCleanup(pub(super) String);

impl Drop for QueueCleanup {
    fn drop(&mut self) {
        let prefix = std::mem::take(&mut self.0);
        emulator().runtime.spawn(async move {
            let service = queue_service();
            let mut pages = service.list_queues().prefix(prefix).into_stream();
            while let Some(Ok(page)) = pages.next().await {
                for queue in page.queues {
                    let _ = service.queue_client(queue.name).delete().await;
                }
            }
        });
    }
}

#[derive(Clone)]
pub(crate) struct Queue {
    pub(crate) name: String,
    pub(super) client: QueueClient,
}

impl Queue {
    pub(crate) fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            client: queue_service().queue_client(name),
        }
    }

    /// Sends `text` without encoding it, with a time-to-live of 7 days. Returns the message id.
    pub(crate) async fn put_text(&self, text: &str) -> String {
        if let Ok(put) = self.client.put_message(text).await {
            return put.queue_message.message_id;
        }
        self.client.create().await.unwrap();
        self.client
            .put_message(text)
            .await
            .unwrap()
            .queue_message
            .message_id
    }

    pub(crate) async fn put(&self, bytes: impl AsRef<[u8]>) -> String {
        self.put_text(&base64(bytes)).await
    }

    /// Puts `count` parked messages on the queue, with the ids `m0`, `m1` and so on.
    pub(crate) async fn put_parked(&self, count: usize, kind: &str) {
        for n in 0..count {
            let (id, payload) = (format!("m{n}"), format!("order {n};"));
            (self.put_without_expiry(super::parked(&id, "exhausted", kind, &payload))).await;
        }
    }

    pub(crate) async fn exists(&self) -> bool {
        self.client.get_metadata().await.is_ok()
    }

    /// Sends a message that never expires, like those that requeue writes.
    pub(crate) async fn put_without_expiry(&self, bytes: impl AsRef<[u8]>) {
        let until_9999 = Duration::from_secs(8000 * 366 * 86_400);
        let put = || self.client.put_message(base64(&bytes)).ttl(until_9999);
        if put().await.is_err() {
            self.client.create().await.unwrap();
            put().await.unwrap();
        }
    }

    pub(crate) async fn clear(&self) {
        self.client.clear_messages().await.unwrap();
    }

    /// Returns the number of messages, including invisible ones.
    pub(crate) async fn count(&self) -> usize {
        self.client
            .get_metadata()
            .await
            .map_or(0, |metadata| metadata.approximate_messages_count)
    }

    /// Returns the text of each of the first 32 visible messages, and whether it will expire.
    pub(crate) async fn peek(&self) -> Vec<(String, bool)> {
        let messages = self
            .client
            .peek_messages()
            .number_of_messages(32)
            .await
            .map(|response| response.messages)
            .unwrap_or_default();
        messages
            .into_iter()
            .map(|message| (message.message_text, message.expiration_time.year() < 9999))
            .collect()
    }

    pub(crate) async fn peek_json(&self) -> Vec<Value> {
        self.peek()
            .await
            .iter()
            .map(|(text, _)| serde_json::from_slice(&unbase64(text)).unwrap())
            .collect()
    }

    /// Receives every visible message, as another consumer would, and returns their texts. They
    /// stay invisible for `seconds`.
    pub(crate) async fn hide_all(&self, seconds: u64) -> Vec<String> {
        let mut texts = Vec::new();
        loop {
            let get = self
                .client
                .get_messages()
                .number_of_messages(32)
                .visibility_timeout(Duration::from_secs(seconds));
            let batch = get
                .await
                .map(|response| response.messages)
                .unwrap_or_default();
            if batch.is_empty() {
                return texts;
            }
            texts.extend(batch.into_iter().map(|message| message.message_text));
        }
    }

    /// Adds an entity to the table `requeue`, which must exist, in a partition of this queue. The
    /// one without a name is that of its parked messages.
    pub(crate) async fn put_row(&self, partition: &str, mut entity: Value) {
        let key = format!("{}.{partition}", self.name);
        entity["PartitionKey"] = key.trim_end_matches('.').into();
        let url = format!("{}/requeue", emulator().table);
        let headers = [
            ("accept", "application/json;odata=nometadata"),
            ("content-type", "application/json"),
        ];
        let body = entity.to_string();
        call(ServiceType::Table, Method::Post, &url, &headers, body)
            .await
            .unwrap();
    }

    /// Returns whether a partition of the state table has a row with this key.
    pub(crate) async fn has_row(&self, partition: &str, key: &str) -> bool {
        self.row(partition, key).await.is_some()
    }

    pub(crate) async fn row(&self, partition: &str, key: &str) -> Option<Value> {
        let (table, queue) = (&emulator().table, &self.name);
        let url = format!("{table}/requeue(PartitionKey='{queue}.{partition}',RowKey='{key}')");
        let headers = [("accept", "application/json;odata=nometadata")];
        let row = call(
            ServiceType::Table,
            Method::Get,
            &url,
            &headers,
            String::new(),
        );
        Some(serde_json::from_str(&row.await?).unwrap())
    }

    /// Returns the name of each payload blob that belongs to this queue, and the header of its mark.
    async fn list_blobs(&self) -> Vec<(String, Option<&'static str>)> {
        let url = format!(
            "{}/requeue-payloads?restype=container&comp=list&include=metadata&prefix={}/",
            emulator().blob,
            self.name
        );
        let listing = call(ServiceType::Blob, Method::Get, &url, &[], String::new()).await;
        let listing = listing.unwrap_or_default();
        let blobs = listing.split("<Blob><Name>").skip(1);
        let parse = |blob: &str| {
            (
                blob.split('<').next().unwrap().to_owned(),
                ["x-ms-meta-doneat", "x-ms-meta-unownedat"]
                    .into_iter()
                    .find(|mark| blob.contains(&mark.replace("x-ms-meta-", "</"))),
            )
        };
        blobs.map(parse).collect()
    }

    /// Returns the number of this queue's payload blobs that are not marked for the sweep.
    pub(crate) async fn blobs(&self) -> usize {
        let blobs = self.list_blobs().await;
        blobs.iter().filter(|(_, mark)| mark.is_none()).count()
    }

    pub(crate) async fn marked_blobs(&self) -> usize {
        let blobs = self.list_blobs().await;
        blobs.iter().filter(|(_, mark)| mark.is_some()).count()
    }

    /// Makes each mark look as if it had been made this many days ago.
    pub(crate) async fn backdate_marks(&self, days: i64) {
        let at = (jiff::Timestamp::now() - jiff::SignedDuration::from_hours(24 * days)).to_string();
        for (name, mark) in self.list_blobs().await {
            let Some(mark) = mark else { continue };
            let url = format!("{}/requeue-payloads/{name}?comp=metadata", emulator().blob);
            let headers = [(mark, &*at)];
            call(
                ServiceType::Blob,
                Method::Put,
                &url,
                &headers,
                String::new(),
            )
            .await
            .unwrap();
        }
    }
}

pub(crate) async fn delete_table(name: &str) {
    let url = format!("{}/Tables('{name}')", emulator().table);
    let headers = [("accept", "application/json;odata=nometadata")];
    call(
        ServiceType::Table,
        Method::Delete,
        &url,
        &headers,
        String::new(),
    )
    .await
    .unwrap();
}

/// Calls Azurite, and returns the body of its response, or `None` after a 404.
async fn call(
    service: ServiceType,
    method: Method,
    url: &str,
    headers: &[(&'static str, &str)],
    body: String,
) -> Option<String> {
    let mut request = finalize_request(
        url.parse().unwrap(),
        method,
        Headers::new(),
        Some(body.into()),
    )
    .unwrap();
    for &(name, value) in headers {
        request.insert_header(name, value.to_owned());
    }
    let pipeline =
        new_pipeline_from_options(ClientOptions::default(), StorageCredentials::emulator());
    match pipeline
        .send(Context::new().insert(service), &mut request)
        .await
    {
        Ok(response) => Some(response.into_body().collect_string().await.unwrap()),
        Err(error) => {
            assert_eq!(error.as_http_error().unwrap().status(), 404);
            None
        }
    }
}
