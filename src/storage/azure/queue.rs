//! Queue Storage operations.

use std::time::Duration;

use async_trait::async_trait;
use azure_core::{Method, Response};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::error::{Cause, none_on_codes};
use super::service::{Client, header, write_or_create};
use super::transport;
use crate::storage::{MAX_BATCH, QueueMessage, QueueName, QueueStorage, Receipt, Result};
use crate::time::Time;

/// The start of the year 9999, in Unix milliseconds. For a message that never expires, Storage
/// reports an expiration time late in that year.
const YEAR_9999: i64 = 253_370_764_800_000;

const QUEUE_NOT_FOUND: &[&str] = &["QueueNotFound"];

/// The errors that Storage returns for a stale pop receipt.
const STALE_RECEIPT: &[&str] = &["PopReceiptMismatch", "MessageNotFound", "QueueNotFound"];

pub(super) struct AzureQueues(pub(super) Client);

/// A message in a response. Each operation returns only some of these fields.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listed {
    message_id: String,
    #[serde(default)]
    pop_receipt: String,
    message_text: Option<String>,
    #[serde(default)]
    dequeue_count: u64,
    insertion_time: Option<String>,
    expiration_time: Option<String>,
}

impl AzureQueues {
    pub(super) async fn create(&self, queue: &QueueName) -> Result<()> {
        let create = self.call(Method::Put, queue, "", &[], None);
        let created = self.0.run(|| format!("create queue {queue}"), create);
        created.await.map(drop)
    }

    pub(super) async fn delete_queue(&self, queue: &QueueName) -> Result<()> {
        let delete = self.call(Method::Delete, queue, "", &[], None);
        let delete = async { none_on_codes(QUEUE_NOT_FOUND, delete.await).map(drop) };
        self.0.run(|| format!("delete queue {queue}"), delete).await
    }

    async fn call(
        &self,
        method: Method,
        queue: &QueueName,
        path: &str,
        query: &[(&str, &str)],
        text: Option<&str>,
    ) -> Result<Response, Cause> {
        let mut url = self.0.url(&format!("{queue}/{path}"))?;
        for (name, value) in query {
            url.query_pairs_mut().append_pair(name, value);
        }
        let body = text.map(message_xml).transpose()?;
        self.0
            .send(method, url, &[], body.unwrap_or_default())
            .await
    }

    async fn list(
        &self,
        queue: &QueueName,
        query: &[(&str, &str)],
    ) -> Result<Vec<(QueueMessage, Receipt)>> {
        let list = async {
            let result = self.call(Method::Get, queue, "messages", query, None).await;
            let Some(response) = none_on_codes(QUEUE_NOT_FOUND, result)? else {
                return Ok(Vec::new());
            };
            // The parser trims whitespace, so each text gets delimiters. A `<` in a text is always
            // escaped, so only Storage can have written these tags.
            let xml = String::from_utf8_lossy(&transport::body(response).await?)
                .replace("<MessageText>", "<MessageText>|")
                .replace("</MessageText>", "|</MessageText>");
            let messages = parse(xml.as_bytes())?.into_iter();
            let read = |it: Listed| Some((it.message()?, it.receipt()));
            (messages.map(read).collect::<Option<_>>())
                .ok_or_else(|| Cause::Other("a message in the response is not valid".to_owned()))
        };
        self.0.run(|| format!("read queue {queue}"), list).await
    }
}

#[async_trait]
impl QueueStorage for AzureQueues {
    async fn send(
        &self,
        queue: &QueueName,
        text: &str,
        delay: Duration,
    ) -> Result<Option<Receipt>> {
        let delay = delay.as_secs().to_string();
        let query = [("visibilitytimeout", &*delay), ("messagettl", "-1")];
        let put = || self.call(Method::Post, queue, "messages", &query, Some(text));
        let put = write_or_create(put, self.call(Method::Put, queue, "", &[], None));
        let response = self
            .0
            .run(|| format!("write to queue {queue}"), put)
            .await?;
        // The message is stored, so a response that cannot be read is no error.
        let xml = transport::body(response).await.unwrap_or_default();
        let sent = parse(&xml).unwrap_or_default().pop();
        Ok((sent.map(Listed::receipt)).filter(|it| !it.pop_receipt.is_empty()))
    }

    async fn receive(
        &self,
        queue: &QueueName,
        max: u8,
        timeout: Duration,
    ) -> Result<Vec<(QueueMessage, Receipt)>> {
        let (max, timeout) = (max.to_string(), timeout.as_secs().to_string());
        let query = [("visibilitytimeout", &*timeout), ("numofmessages", &max)];
        self.list(queue, &query).await
    }

    async fn peek(&self, queue: &QueueName) -> Result<Vec<QueueMessage>> {
        let query = [
            ("peekonly", "true"),
            ("numofmessages", &MAX_BATCH.to_string()),
        ];
        let peeked = self.list(queue, &query).await?;
        Ok(peeked.into_iter().map(|(message, _)| message).collect())
    }

    async fn update(
        &self,
        queue: &QueueName,
        receipt: &Receipt,
        text: Option<&str>,
        timeout: Duration,
    ) -> Result<Option<Receipt>> {
        let update = async {
            let path = format!("messages/{}", receipt.message_id);
            let timeout = timeout.as_secs().to_string();
            let query = [
                ("popreceipt", &*receipt.pop_receipt),
                ("visibilitytimeout", &timeout),
            ];
            let result = self.call(Method::Put, queue, &path, &query, text).await;
            let Some(response) = none_on_codes(STALE_RECEIPT, result)? else {
                return Ok(None);
            };
            Ok(Some(Receipt {
                message_id: receipt.message_id.clone(),
                pop_receipt: header(&response, "x-ms-popreceipt")?,
            }))
        };
        let action = || format!("update a message on queue {queue}");
        self.0.run(action, update).await
    }

    async fn delete(&self, queue: &QueueName, receipt: &Receipt) -> Result<bool> {
        let delete = async {
            let path = format!("messages/{}", receipt.message_id);
            let query = [("popreceipt", &*receipt.pop_receipt)];
            let result = self.call(Method::Delete, queue, &path, &query, None).await;
            Ok(none_on_codes(STALE_RECEIPT, result)?.is_some())
        };
        let action = || format!("delete a message from queue {queue}");
        self.0.run(action, delete).await
    }

    async fn count(&self, queue: &QueueName) -> Result<usize> {
        let count = async {
            let get = self.call(Method::Get, queue, "", &[("comp", "metadata")], None);
            let response = none_on_codes(QUEUE_NOT_FOUND, get.await)?;
            response.map_or(Ok(0), |it| header(&it, "x-ms-approximate-messages-count"))
        };
        self.0.run(|| format!("read queue {queue}"), count).await
    }
}

impl Listed {
    fn message(&self) -> Option<QueueMessage> {
        let time = |text: Option<&str>| Some(Time::from(httpdate::parse_http_date(text?).ok()?));
        let text = self.message_text.as_deref()?;
        // An empty message may arrive as `<MessageText/>`, which has no delimiters.
        let inner = text.strip_prefix('|').and_then(|it| it.strip_suffix('|'));
        Some(QueueMessage {
            id: self.message_id.clone(),
            text: inner.unwrap_or(text).to_owned(),
            dequeue_count: self.dequeue_count.try_into().unwrap_or(u32::MAX),
            inserted_at: time(self.insertion_time.as_deref())?,
            expires_at: Some(time(self.expiration_time.as_deref())?)
                .filter(|it| it.millis() < YEAR_9999),
        })
    }

    fn receipt(self) -> Receipt {
        Receipt {
            message_id: self.message_id,
            pop_receipt: self.pop_receipt,
        }
    }
}

fn parse(xml: &[u8]) -> Result<Vec<Listed>, Cause> {
    #[derive(Deserialize)]
    struct List {
        #[serde(default, rename = "QueueMessage")]
        messages: Vec<Listed>,
    }

    Ok(azure_core::xml::read_xml::<List>(xml)?.messages)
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
