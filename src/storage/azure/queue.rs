//! Queue calls.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use azure_core::Method;
use azure_storage::CloudLocation;
use azure_storage_queues::{
    PopReceipt, PopReceiptClient, QueueClient, QueueServiceClient, QueueServiceClientBuilder,
};
use bytes::Bytes;
use serde::Serialize;

use super::error::{Cause, absent_on};
use super::service::{Client, creating};
use super::workarounds::{Workarounds, unguard};
use crate::storage::{MAX_BATCH, QueueMessage, QueueName, QueueStorage, Receipt, Result};
use crate::util::time::Time;

/// Storage gives a message that never expires an expiry late in the year 9999.
const YEAR_9999: i64 = 253_370_764_800_000;

const NO_QUEUE: &[&str] = &["QueueNotFound"];

pub(super) struct AzureQueues {
    client: Client,
    /// Made on first use, because the SDK's builder sets up a TLS client that it never uses.
    sdk: OnceLock<QueueServiceClient>,
}

impl AzureQueues {
    pub(super) fn new(client: Client) -> Self {
        Self {
            client,
            sdk: OnceLock::new(),
        }
    }

    pub(super) async fn create(&self, queue: &QueueName) -> Result<()> {
        let create = async { Ok(self.queue(queue)?.create().await?) };
        self.client
            .run(|| format!("create queue {queue}"), create)
            .await
            .map(drop)
    }

    pub(super) async fn remove(&self, queue: &QueueName) -> Result<()> {
        let delete = async {
            absent_on(
                NO_QUEUE,
                self.queue(queue)?.delete().await.map_err(Cause::from),
            )
        };
        self.client
            .run(|| format!("delete queue {queue}"), delete)
            .await
            .map(drop)
    }

    async fn read<T>(
        &self,
        queue: &QueueName,
        call: impl Future<Output = Result<T, Cause>>,
    ) -> Result<Option<T>> {
        self.client
            .run(|| format!("read queue {queue}"), async {
                absent_on(NO_QUEUE, call.await)
            })
            .await
    }

    fn queue(&self, name: &QueueName) -> Result<QueueClient, Cause> {
        if let Some(sdk) = self.sdk.get() {
            return Ok(sdk.queue_client(name.to_string()));
        }
        // The SDK signs with the credentials' account, and ignores this one.
        let location = CloudLocation::Custom {
            account: String::new(),
            uri: self.client.url("")?.into(),
        };
        let mut options = self.client.options.clone();
        options.per_call_policies_mut().push(Arc::new(Workarounds));
        let builder =
            QueueServiceClientBuilder::with_location(location, self.client.credentials.clone());
        Ok(self
            .sdk
            .get_or_init(|| builder.client_options(options).build())
            .queue_client(name.to_string()))
    }

    fn pop_receipt_client(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
    ) -> Result<PopReceiptClient, Cause> {
        Ok(self
            .queue(queue)?
            .pop_receipt_client(PopReceipt::new(&receipt.message_id, &receipt.pop_receipt)))
    }
}

#[async_trait]
impl QueueStorage for AzureQueues {
    /// This does not use the SDK's call, which cannot say "never expires", and fails a put that has
    /// succeeded if it cannot parse the answer.
    async fn send(&self, queue: &QueueName, text: &str, delay: Duration) -> Result<()> {
        let put = || async {
            let mut url = self.client.url(&format!("{queue}/messages"))?;
            url.set_query(Some(&format!(
                "visibilitytimeout={}&messagettl=-1",
                delay.as_secs()
            )));
            self.client
                .send(Method::Post, url, &[], message_xml(text)?)
                .await
        };
        let create = async { Ok(self.queue(queue)?.create().await?) };
        self.client
            .run(|| format!("write to queue {queue}"), creating(put, create))
            .await
    }

    async fn receive(
        &self,
        queue: &QueueName,
        max: u8,
        visibility_timeout: Duration,
    ) -> Result<Vec<(QueueMessage, Receipt)>> {
        let get = async {
            Ok(self
                .queue(queue)?
                .get_messages()
                .number_of_messages(max)
                .visibility_timeout(visibility_timeout)
                .await?)
        };
        let got = self
            .read(queue, get)
            .await?
            .into_iter()
            .flat_map(|answer| answer.messages);
        Ok(got
            .map(|got| {
                let times = (got.insertion_time.into(), got.expiration_time.into());
                let message = message(
                    got.message_id.clone(),
                    &got.message_text,
                    got.dequeue_count,
                    times,
                );
                (
                    message,
                    Receipt {
                        message_id: got.message_id,
                        pop_receipt: got.pop_receipt,
                    },
                )
            })
            .collect())
    }

    async fn peek(&self, queue: &QueueName) -> Result<Vec<QueueMessage>> {
        let peek = async {
            Ok(self
                .queue(queue)?
                .peek_messages()
                .number_of_messages(MAX_BATCH)
                .await?)
        };
        let seen = self
            .read(queue, peek)
            .await?
            .into_iter()
            .flat_map(|answer| answer.messages);
        Ok(seen
            .map(|seen| {
                let times = (seen.insertion_time.into(), seen.expiration_time.into());
                message(
                    seen.message_id,
                    &seen.message_text,
                    seen.dequeue_count,
                    times,
                )
            })
            .collect())
    }

    async fn set_visibility(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
        duration: Duration,
    ) -> Result<Option<Receipt>> {
        // `Workarounds` drops the text from the request.
        let update = async {
            held(
                self.pop_receipt_client(queue, receipt)?
                    .update("", duration)
                    .await,
            )
        };
        let updated = self
            .client
            .run(|| format!("update a message on queue {queue}"), update)
            .await?;
        Ok(updated.map(|updated| Receipt {
            message_id: receipt.message_id.clone(),
            pop_receipt: updated.pop_receipt,
        }))
    }

    async fn delete(&self, queue: &QueueName, receipt: &Receipt) -> Result<bool> {
        let delete = async { held(self.pop_receipt_client(queue, receipt)?.delete().await) };
        Ok(self
            .client
            .run(|| format!("delete a message from queue {queue}"), delete)
            .await?
            .is_some())
    }

    async fn count(&self, queue: &QueueName) -> Result<usize> {
        let metadata = self
            .read(queue, async {
                Ok(self.queue(queue)?.get_metadata().await?)
            })
            .await?;
        Ok(metadata.map_or(0, |metadata| metadata.approximate_messages_count))
    }
}

/// Takes the answers to a stale pop receipt as an absent value.
fn held<T>(result: azure_core::Result<T>) -> Result<Option<T>, Cause> {
    absent_on(
        &["PopReceiptMismatch", "MessageNotFound", "QueueNotFound"],
        result.map_err(Cause::from),
    )
}

fn message_xml(text: &str) -> Result<Bytes, Cause> {
    #[derive(Serialize)]
    #[serde(rename_all = "PascalCase")]
    struct RequestBody<'a> {
        message_text: &'a str,
    }

    let xml = azure_core::xml::to_xml(&RequestBody { message_text: text })?;
    if memchr::memchr2(b'\r', b'\n', &xml).is_none() {
        return Ok(xml);
    }
    // An XML parser turns a literal CR or CRLF into LF, and leaves a character reference alone.
    Ok(String::from_utf8_lossy(&xml)
        .replace('\r', "&#13;")
        .replace('\n', "&#10;")
        .into())
}

fn message(
    id: String,
    guarded: &str,
    dequeue_count: u64,
    (inserted, expires): (SystemTime, SystemTime),
) -> QueueMessage {
    QueueMessage {
        id,
        text: unguard(guarded),
        dequeue_count: dequeue_count.try_into().unwrap_or(u32::MAX),
        inserted_at: inserted.into(),
        expires_at: Some(Time::from(expires)).filter(|end| end.millis() < YEAR_9999),
    }
}
