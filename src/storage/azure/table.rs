//! Table Storage operations. There are too few to justify the SDK's table crate, so they use the
//! SDK only to sign requests.

use std::ops::Bound;

use async_trait::async_trait;
use azure_core::headers::HeaderName;
use azure_core::{Method, Response};
use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use url::Url;

use super::error::{Cause, none_on_codes};
use super::service::{Client, write_or_create};
use crate::storage::{
    Continuation, Cursor, ETag, PartitionKey, Result, Row, RowPage, Select, TableName,
    TableStorage, Version,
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

/// The table entity for a state row. This is a stored format too.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct StateEntity {
    partition_key: String,
    row_key: String,
    state: String,
}

pub(super) const STATE_ROW_KEY: &str = "state";

pub(super) struct AzureTables(pub(super) Client);

#[async_trait]
impl TableStorage for AzureTables {
    async fn insert_row(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        row: &Row,
    ) -> Result<()> {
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
        let action = || format!("write to table {table}");
        self.0.run(action, self.insert(table, &entity)).await?;
        Ok(())
    }

    async fn query_rows(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        select: Select,
        from: &Cursor,
    ) -> Result<RowPage> {
        let query = self.query(table, partition, select, from);
        self.0.run(|| format!("read table {table}"), query).await
    }

    async fn delete_row(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        key: &str,
    ) -> Result<bool> {
        // These rows are never overwritten, so any version is the version that was read.
        let headers = [HEADERS, &[("if-match", "*")]].concat();
        let delete = async {
            let url = self.row_url(table, partition, key)?;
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

    async fn read_state(
        &self,
        table: &TableName,
        partition: &PartitionKey,
    ) -> Result<Option<(String, Version)>> {
        let read = async {
            let url = self.row_url(table, partition, STATE_ROW_KEY)?;
            let result = self.0.send(Method::Get, url, HEADERS, Bytes::new()).await;
            let Some(response) = none_on_codes(ROW_NOT_FOUND, result)? else {
                return Ok(None);
            };
            let version = version(&response)?;
            Ok(Some((response.json::<StateEntity>().await?.state, version)))
        };
        self.0.run(|| format!("read table {table}"), read).await
    }

    async fn write_state(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        text: &str,
        etag: Option<&ETag>,
    ) -> Result<Option<Version>> {
        let entity = StateEntity {
            partition_key: partition.to_string(),
            row_key: STATE_ROW_KEY.to_owned(),
            state: text.to_owned(),
        };
        let write = async {
            let Some(ETag(etag)) = etag else {
                let inserted = self.insert(table, &entity).await?;
                return inserted.as_ref().map(version).transpose();
            };
            let url = self.row_url(table, partition, STATE_ROW_KEY)?;
            let headers = [HEADERS, &[("if-match", etag)]].concat();
            let body = azure_core::to_json(&entity)?;
            let updated = match self.0.send(Method::Put, url, &headers, body).await {
                Err(cause) if cause.has_status(412) => None,
                result => none_on_codes(ROW_NOT_FOUND, result)?,
            };
            updated.as_ref().map(version).transpose()
        };
        let action = || format!("write to table {table}");
        self.0.run(action, write).await
    }
}

impl AzureTables {
    fn row_url(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        key: &str,
    ) -> Result<Url, Cause> {
        let key = string_literal(key);
        self.0
            .url(&format!("{table}(PartitionKey='{partition}',RowKey={key})"))
    }

    /// Inserts an entity, creating the table if necessary. Returns `None` if the entity exists.
    async fn insert(
        &self,
        table: &TableName,
        entity: &impl Serialize,
    ) -> Result<Option<Response>, Cause> {
        #[derive(Serialize)]
        #[serde(rename_all = "PascalCase")]
        struct Table<'a> {
            table_name: &'a TableName,
        }

        let insert = || async {
            let result = self.post(&table.to_string(), entity).await;
            none_on_codes(&["EntityAlreadyExists"], result)
        };
        let create = async { self.post("Tables", &Table { table_name: table }).await };
        write_or_create(insert, create).await
    }

    async fn post(&self, path: &str, body: &impl Serialize) -> Result<Response, Cause> {
        let url = self.0.url(path)?;
        let body = azure_core::to_json(body)?;
        self.0.send(Method::Post, url, HEADERS, body).await
    }

    async fn query(
        &self,
        table: &TableName,
        partition: &PartitionKey,
        select: Select,
        from: &Cursor,
    ) -> Result<RowPage, Cause> {
        #[derive(Deserialize)]
        struct Entities {
            value: Vec<Entity>,
        }

        let row_filter = match &from.start {
            Bound::Excluded(key) => format!("%20and%20RowKey%20gt%20{}", string_literal(key)),
            Bound::Included(key) => format!("%20and%20RowKey%20ge%20{}", string_literal(key)),
            Bound::Unbounded => String::new(),
        };
        let projection = match select {
            Select::Rows(_) => "",
            Select::Keys(_) => "&$select=RowKey",
        };
        let mut url = self.0.url(&format!("{table}()"))?;
        url.set_query(Some(&format!(
            "$filter=PartitionKey%20eq%20'{partition}'{row_filter}&$top={}{projection}",
            select.page_size()
        )));
        if let Some(Continuation { partition, row }) = &from.continuation {
            url.query_pairs_mut()
                .append_pair("NextPartitionKey", partition)
                .extend_pairs(row.as_ref().map(|row| ("NextRowKey", row)));
        }
        let result = self.0.send(Method::Get, url, HEADERS, Bytes::new()).await;
        let Some(response) = none_on_codes(&["TableNotFound"], result)? else {
            return Ok(RowPage::default());
        };
        let next_partition = header(&response, "x-ms-continuation-nextpartitionkey");
        let next = next_partition.map(|partition| Cursor {
            start: from.start.clone(),
            continuation: Some(Continuation {
                partition,
                row: header(&response, "x-ms-continuation-nextrowkey"),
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
    }
}

fn header(response: &Response, name: &'static str) -> Option<String> {
    let name = HeaderName::from_static(name);
    response.headers().get_optional_string(&name)
}

fn version(response: &Response) -> Result<Version, Cause> {
    let etag = header(response, "etag")
        .ok_or_else(|| Cause::Other("the response has no ETag header".to_owned()))?;
    let date = header(response, "date").and_then(|text| httpdate::parse_http_date(&text).ok());
    Ok(Version {
        etag: ETag(etag),
        date: date.map(Into::into),
    })
}

/// Quotes `text` as an `OData` string literal, and percent-encodes it for use in a URL.
fn string_literal(text: &str) -> String {
    format!(
        "'{}'",
        utf8_percent_encode(&text.replace('\'', "''"), ESCAPED)
    )
}
