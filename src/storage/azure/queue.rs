//! Queue Storage operations.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use azure_core::Method;
use azure_core::headers::HeaderName;
use azure_storage::CloudLocation;
use azure_storage_queues::{
    PopReceipt, PopReceiptClient, QueueClient, QueueServiceClient, QueueServiceClientBuilder,
};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::{Cause, none_on_codes};
use super::service::{Client, write_or_create};
use super::transport;
use super::workarounds::{Workarounds, strip_delimiters};
use crate::storage::{MAX_BATCH, QueueMessage, QueueName, QueueStorage, Receipt, Result};
use crate::time::Time;

/// The start of the year 9999, in Unix milliseconds. For a message that never expires, Storage
/// reports an expiration time late in that year.
const YEAR_9999: i64 = 253_370_764_800_000;

const QUEUE_NOT_FOUND: &[&str] = &["QueueNotFound"];

/// The errors that Storage returns for a stale pop receipt.
const STALE_RECEIPT: &[&str] = &["PopReceiptMismatch", "MessageNotFound", "QueueNotFound"];

pub(super) struct AzureQueues {
    client: Client,
    /// Created on first use, because the SDK's builder sets up a TLS client that it never uses.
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

    pub(super) async fn delete_queue(&self, queue: &QueueName) -> Result<()> {
        let delete = async {
            let result = self.queue(queue)?.delete().await;
            none_on_codes(QUEUE_NOT_FOUND, result.map_err(Cause::from))
        };
        self.client
            .run(|| format!("delete queue {queue}"), delete)
            .await
            .map(drop)
    }

    /// Runs a read operation. Returns `None` if the queue does not exist.
    async fn read<T>(
        &self,
        queue: &QueueName,
        call: impl Future<Output = Result<T, Cause>>,
    ) -> Result<Option<T>> {
        self.client
            .run(|| format!("read queue {queue}"), async {
                none_on_codes(QUEUE_NOT_FOUND, call.await)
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
        let sdk = self
            .sdk
            .get_or_init(|| builder.client_options(options).build());
        Ok(sdk.queue_client(name.to_string()))
    }

    fn pop_receipt_client(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
    ) -> Result<PopReceiptClient, Cause> {
        let receipt = PopReceipt::new(&receipt.message_id, &receipt.pop_receipt);
        Ok(self.queue(queue)?.pop_receipt_client(receipt))
    }
}

#[async_trait]
impl QueueStorage for AzureQueues {
    /// Sends the request directly. The SDK's Put Message cannot specify that a message never
    /// expires, and it reports a successful write as failed if it cannot parse the response.
    async fn send(
        &self,
        queue: &QueueName,
        text: &str,
        visibility_timeout: Duration,
    ) -> Result<Option<Receipt>> {
        let put = || async {
            let mut url = self.client.url(&format!("{queue}/messages"))?;
            url.set_query(Some(&format!(
                "visibilitytimeout={}&messagettl=-1",
                visibility_timeout.as_secs()
            )));
            self.client
                .send(Method::Post, url, &[], message_xml(text)?)
                .await
        };
        let create = async { Ok(self.queue(queue)?.create().await?) };
        let action = || format!("write to queue {queue}");
        let response = self
            .client
            .run(action, write_or_create(put, create))
            .await?;
        let xml = transport::body(response).await;
        Ok(xml.ok().and_then(|xml| parse_receipt(&xml)))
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
        let Some(response) = self.read(queue, get).await? else {
            return Ok(Vec::new());
        };
        let mut batch = Vec::with_capacity(response.messages.len());
        for received in response.messages {
            let message = queue_message(
                received.message_id.clone(),
                &received.message_text,
                received.dequeue_count,
                received.insertion_time.into(),
                received.expiration_time.into(),
            );
            let receipt = Receipt {
                message_id: received.message_id,
                pop_receipt: received.pop_receipt,
            };
            batch.push((message, receipt));
        }
        Ok(batch)
    }

    async fn peek(&self, queue: &QueueName) -> Result<Vec<QueueMessage>> {
        let peek = async {
            Ok(self
                .queue(queue)?
                .peek_messages()
                .number_of_messages(MAX_BATCH)
                .await?)
        };
        let Some(response) = self.read(queue, peek).await? else {
            return Ok(Vec::new());
        };
        let messages = response.messages.into_iter().map(|peeked| {
            queue_message(
                peeked.message_id,
                &peeked.message_text,
                peeked.dequeue_count,
                peeked.insertion_time.into(),
                peeked.expiration_time.into(),
            )
        });
        Ok(messages.collect())
    }

    async fn set_visibility(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
        timeout: Duration,
    ) -> Result<Option<Receipt>> {
        // `Workarounds` removes the empty text from the request.
        let update = async {
            let client = self.pop_receipt_client(queue, receipt)?;
            none_if_stale(client.update("", timeout).await)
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

    /// Sends the request directly, because `Workarounds` removes the text from the SDK's.
    async fn replace(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
        text: &str,
        timeout: Duration,
    ) -> Result<Option<Receipt>> {
        let message_id = &receipt.message_id;
        let update = async {
            let mut url = self.client.url(&format!("{queue}/messages/{message_id}"))?;
            url.query_pairs_mut()
                .append_pair("popreceipt", &receipt.pop_receipt)
                .append_pair("visibilitytimeout", &timeout.as_secs().to_string());
            let result = self.client.send(Method::Put, url, &[], message_xml(text)?);
            let Some(response) = none_on_codes(STALE_RECEIPT, result.await)? else {
                return Ok(None);
            };
            let header = HeaderName::from_static("x-ms-popreceipt");
            Ok(Some(Receipt {
                message_id: message_id.clone(),
                pop_receipt: response.headers().get_as(&header)?,
            }))
        };
        let action = || format!("update a message on queue {queue}");
        self.client.run(action, update).await
    }

    async fn delete(&self, queue: &QueueName, receipt: &Receipt) -> Result<bool> {
        let delete =
            async { none_if_stale(self.pop_receipt_client(queue, receipt)?.delete().await) };
        let action = || format!("delete a message from queue {queue}");
        let deleted = self.client.run(action, delete).await?;
        Ok(deleted.is_some())
    }

    async fn count(&self, queue: &QueueName) -> Result<usize> {
        let get = async { Ok(self.queue(queue)?.get_metadata().await?) };
        let metadata = self.read(queue, get).await?;
        Ok(metadata.map_or(0, |metadata| metadata.approximate_messages_count))
    }
}

fn none_if_stale<T>(result: azure_core::Result<T>) -> Result<Option<T>, Cause> {
    none_on_codes(STALE_RECEIPT, result.map_err(Cause::from))
}

/// Parses the response to Put Message.
fn parse_receipt(xml: &[u8]) -> Option<Receipt> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct List {
        queue_message: Sent,
    }
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Sent {
        message_id: String,
        pop_receipt: String,
    }

    let List { queue_message } = azure_core::xml::read_xml(xml).ok()?;
    Some(Receipt {
        message_id: queue_message.message_id,
        pop_receipt: queue_message.pop_receipt,
    })
}

fn message_xml(text: &str) -> Result<Bytes, Cause> {
    #[derive(Serialize)]
    #[serde(rename = "QueueMessage", rename_all = "PascalCase")]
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

fn queue_message(
    id: String,
    delimited_text: &str,
    dequeue_count: u64,
    inserted: SystemTime,
    expires: SystemTime,
) -> QueueMessage {
    QueueMessage {
        id,
        text: strip_delimiters(delimited_text),
        dequeue_count: dequeue_count.try_into().unwrap_or(u32::MAX),
        inserted_at: inserted.into(),
        expires_at: Some(Time::from(expires)).filter(|time| time.millis() < YEAR_9999),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Azurite accepts any root element, but Storage does not.
    #[test]
    fn the_body_of_put_message_has_the_documented_elements() {
        assert_eq!(
            message_xml("a<b\r\n").ok().unwrap(),
            "<QueueMessage><MessageText>a&lt;b&#13;&#10;</MessageText></QueueMessage>"
        );
    }
}
