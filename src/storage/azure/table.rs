//! Table calls. There are too few to be worth the SDK's table crate, so they use its signing alone.

use async_trait::async_trait;
use azure_core::headers::HeaderName;
use azure_core::{Method, Response};
use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::error::{Cause, absent_on};
use super::service::{Client, creating};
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

const NO_ROW: &[&str] = &["ResourceNotFound", "EntityNotFound", "TableNotFound"];

/// A string property holds 32,768 UTF-16 units, so an envelope is spread over three.
const PART: usize = 30_000;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-');

/// A row as it is stored. This is a stored format.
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

        let (first, rest) = row.text.split_at(prefix(&row.text, PART).len());
        let (second, third) = rest.split_at(prefix(rest, PART).len());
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
        self.0
            .run(
                || format!("write to table {table}"),
                creating(insert, create),
            )
            .await
    }

    async fn query_rows(
        &self,
        table: &TableName,
        partition: &QueueName,
        from: Option<&Cursor>,
    ) -> Result<RowPage> {
        // Fifty of the largest rows are 3 MB.
        self.query(table, partition, "$top=50", from).await
    }

    async fn count_rows(&self, table: &TableName, partition: &QueueName) -> Result<usize> {
        let (mut count, mut from) = (0, None);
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
            literal(key)
        );
        // Rows are never overwritten, so any version of this one is the version that was read.
        let headers = [HEADERS, &[("if-match", "*")]].concat();
        let delete = async {
            absent_on(
                NO_ROW,
                self.0
                    .send(Method::Delete, self.0.url(&path)?, &headers, Bytes::new())
                    .await,
            )
        };
        Ok(self
            .0
            .run(|| format!("delete from table {table}"), delete)
            .await?
            .is_some())
    }
}

impl AzureTables {
    async fn post(&self, path: &str, body: &impl Serialize) -> Result<Response, Cause> {
        self.0
            .send(
                Method::Post,
                self.0.url(path)?,
                HEADERS,
                azure_core::to_json(body)?,
            )
            .await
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
            let later = after
                .as_deref()
                .map(|key| format!("%20and%20RowKey%20gt%20{}", literal(key)))
                .unwrap_or_default();
            url.set_query(Some(&format!(
                "$filter=PartitionKey%20eq%20'{partition}'{later}&{option}"
            )));
            if let Some(Continuation { partition, row }) = continuation {
                url.query_pairs_mut()
                    .append_pair("NextPartitionKey", &partition)
                    .extend_pairs(row.map(|row| ("NextRowKey", row)));
            }
            let Some(response) = absent_on(
                &["TableNotFound"],
                self.0.send(Method::Get, url, HEADERS, Bytes::new()).await,
            )?
            else {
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
            let rows = entities.map(|it| Row {
                key: it.row_key,
                text: it.envelope + &it.envelope2 + &it.envelope3,
            });
            Ok(RowPage {
                rows: rows.collect(),
                next,
            })
        };
        self.0.run(|| format!("read table {table}"), query).await
    }
}

/// Any text as a string literal in a URL.
fn literal(text: &str) -> String {
    format!(
        "'{}'",
        utf8_percent_encode(&text.replace('\'', "''"), ESCAPED)
    )
}
