//! Table Storage operations. There are too few to justify the SDK's table crate, so they use the
//! SDK only to sign requests.

use async_trait::async_trait;
use azure_core::headers::HeaderName;
use azure_core::{Method, Response};
use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::error::{Cause, none_on_codes};
use super::service::{Client, write_or_create};
use crate::storage::{
    Continuation, Cursor, QueueName, Result, Row, RowPage, TableName, TableStorage,
};
use crate::util::text::prefix;

const HEADERS: &[(&str, &str)] = &[
    ("accept", "application/json;odata=nometadata"),
    ("content-type", "application/json"),
    ("dataserviceversion", "3.0"),
    ("prefer", "return-no-content"),
];

const ROW_NOT_FOUND: &[&str] = &["ResourceNotFound", "EntityNotFound", "TableNotFound"];

/// The most bytes of an envelope that go in one property. A string property holds at most 32,768
/// UTF-16 code units, so an envelope is split across three.
const MAX_PROPERTY_BYTES: usize = 30_000;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-');

/// The table entity for one row. This is a stored format, so it must stay compatible.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Entity {
    partition_key: String,
    row_key: String,
    envelope: String,
    envelope2: String,
    envelope3: String,
}

pub(super) struct AzureTables(pub(super) Client);

#[async_trait]
impl TableStorage for AzureTables {
    async fn insert_row(&self, table: &TableName, partition: &QueueName, row: &Row) -> Result<()> {
        #[derive(Serialize)]
        #[serde(rename_all = "PascalCase")]
        struct Table<'a> {
            table_name: &'a TableName,
        }

        let (first, rest) = row
            .text
            .split_at(prefix(&row.text, MAX_PROPERTY_BYTES).len());
        let (second, third) = rest.split_at(prefix(rest, MAX_PROPERTY_BYTES).len());
        let entity = Entity {
            partition_key: partition.to_string(),
            row_key: row.key.clone(),
            envelope: first.to_owned(),
            envelope2: second.to_owned(),
            envelope3: third.to_owned(),
        };
        let insert = || async {
            match self.post(&table.to_string(), &entity).await {
                Err(cause) if cause.has_code("EntityAlreadyExists") => Ok(()),
                other => other.map(drop),
            }
        };
        let create = async { self.post("Tables", &Table { table_name: table }).await };
        let action = || format!("write to table {table}");
        self.0.run(action, write_or_create(insert, create)).await
    }

    async fn query_rows(
        &self,
        table: &TableName,
        partition: &QueueName,
        from: Option<&Cursor>,
    ) -> Result<RowPage> {
        // A page of 50 rows of the maximum size is 3 MB.
        self.query(table, partition, "$top=50", from).await
    }

    async fn count_rows(&self, table: &TableName, partition: &QueueName) -> Result<usize> {
        let mut count = 0;
        let mut from = None;
        loop {
            let page = self
                .query(table, partition, "$select=RowKey", from.as_ref())
                .await?;
            count += page.rows.len();
            from = page.next;
            if from.is_none() {
                return Ok(count);
            }
        }
    }

    async fn delete_row(
        &self,
        table: &TableName,
        partition: &QueueName,
        key: &str,
    ) -> Result<bool> {
        let path = format!(
            "{table}(PartitionKey='{partition}',RowKey={})",
            string_literal(key)
        );
        // Rows are never overwritten, so any version of this one is the version that was read.
        let headers = [HEADERS, &[("if-match", "*")]].concat();
        let delete = async {
            let url = self.0.url(&path)?;
            let result = self
                .0
                .send(Method::Delete, url, &headers, Bytes::new())
                .await;
            none_on_codes(ROW_NOT_FOUND, result)
        };
        let action = || format!("delete from table {table}");
        let deleted = self.0.run(action, delete).await?;
        Ok(deleted.is_some())
    }
}

impl AzureTables {
    async fn post(&self, path: &str, body: &impl Serialize) -> Result<Response, Cause> {
        let url = self.0.url(path)?;
        let body = azure_core::to_json(body)?;
        self.0.send(Method::Post, url, HEADERS, body).await
    }

    async fn query(
        &self,
        table: &TableName,
        partition: &QueueName,
        option: &str,
        from: Option<&Cursor>,
    ) -> Result<RowPage> {
        #[derive(Deserialize)]
        struct Entities {
            value: Vec<Entity>,
        }

        let query = async {
            let mut url = self.0.url(&format!("{table}()"))?;
            let Cursor {
                after,
                continuation,
            } = from.cloned().unwrap_or_default();
            let row_filter = after
                .as_deref()
                .map(|key| format!("%20and%20RowKey%20gt%20{}", string_literal(key)))
                .unwrap_or_default();
            url.set_query(Some(&format!(
                "$filter=PartitionKey%20eq%20'{partition}'{row_filter}&{option}"
            )));
            if let Some(Continuation { partition, row }) = continuation {
                url.query_pairs_mut()
                    .append_pair("NextPartitionKey", &partition)
                    .extend_pairs(row.map(|row| ("NextRowKey", row)));
            }
            let result = self.0.send(Method::Get, url, HEADERS, Bytes::new()).await;
            let Some(response) = none_on_codes(&["TableNotFound"], result)? else {
                return Ok(RowPage {
                    rows: Vec::new(),
                    next: None,
                });
            };
            let header = |name| {
                response
                    .headers()
                    .get_optional_string(&HeaderName::from_static(name))
            };
            let next = header("x-ms-continuation-nextpartitionkey").map(|partition| Cursor {
                after,
                continuation: Some(Continuation {
                    partition,
                    row: header("x-ms-continuation-nextrowkey"),
                }),
            });
            let entities = response.json::<Entities>().await?.value.into_iter();
            let rows = entities.map(|entity| Row {
                key: entity.row_key,
                text: entity.envelope + &entity.envelope2 + &entity.envelope3,
            });
            Ok(RowPage {
                rows: rows.collect(),
                next,
            })
        };
        self.0.run(|| format!("read table {table}"), query).await
    }
}

/// Quotes `text` as an `OData` string literal, and percent-encodes it for use in a URL.
fn string_literal(text: &str) -> String {
    format!(
        "'{}'",
        utf8_percent_encode(&text.replace('\'', "''"), ESCAPED)
    )
}
