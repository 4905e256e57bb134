//! Table Storage operations.

mod batch;
mod odata;

use std::time::SystemTime;

use async_trait::async_trait;
use azure_core::{Method, Response};
use bytes::Bytes;
use httpdate::HttpDate;
use serde_json::json;
use url::Url;

use self::odata::{Entities, Properties};
use super::error::{Cause, none_on_codes};
use super::service::{Client, header, write_or_create};
use crate::storage::{
    Continuation, Cursor, ETag, Entity, Page, Partition, Result, Select, TableStorage, Version,
    Write,
};

type Header<'a> = (&'static str, &'a str);

const HEADERS: &[Header<'_>] = &[
    ("accept", "application/json;odata=nometadata"),
    ("content-type", "application/json"),
    ("dataserviceversion", "3.0"),
    ("prefer", "return-no-content"),
];

/// Replaces the first of [`HEADERS`]. A query returns each entity's `ETag` only as metadata.
const ACCEPT_ETAGS: Header<'_> = ("accept", "application/json;odata=minimalmetadata");

const NOT_FOUND: &[&str] = &["ResourceNotFound", "EntityNotFound", "TableNotFound"];

pub(super) struct AzureTables(pub(super) Client);

/// A [`Write`] as HTTP.
struct WriteRequest<'a> {
    method: Method,
    url: Url,
    if_match: Option<&'a str>,
    body: Bytes,
}

#[async_trait]
impl TableStorage for AzureTables {
    async fn get(&self, partition: &Partition, key: &str) -> Result<Option<(Entity, Version)>> {
        let get = async {
            let url = self.0.url(&odata::entity_path(partition, key))?;
            let result = self.0.send(Method::Get, url, HEADERS, Bytes::new()).await;
            let Some(response) = none_on_codes(NOT_FOUND, result)? else {
                return Ok(None);
            };
            let version = version(&response);
            let mut entity = Entity::from(response.json::<Properties>().await?);
            entity.etag.clone_from(&version.etag);
            Ok(Some((entity, version)))
        };
        self.0.run(action("read", partition), get).await
    }

    async fn query(
        &self,
        partition: &Partition,
        select: Select,
        from: &Cursor,
    ) -> Result<Page<Entity>> {
        let query = async {
            let mut url = self.0.url(&format!("{}()", partition.table))?;
            odata::set_query(&mut url, partition, select, from);
            let accept = matches!(select, Select::Rows(_)).then_some(ACCEPT_ETAGS);
            let headers = [HEADERS, accept.as_slice()].concat();
            let result = self.0.send(Method::Get, url, &headers, Bytes::new()).await;
            let Some(response) = none_on_codes(&["TableNotFound"], result)? else {
                return Ok(Page::default());
            };
            let next_partition = header(&response, "x-ms-continuation-nextpartitionkey").ok();
            let next = next_partition.map(|partition| Cursor {
                continuation: Some(Continuation {
                    partition,
                    row: header(&response, "x-ms-continuation-nextrowkey").ok(),
                }),
                ..from.clone()
            });
            let entities = response.json::<Entities>().await?.value;
            Ok((entities.into_iter().map(Entity::from).collect(), next))
        };
        self.0.run(action("read", partition), query).await
    }

    async fn write(&self, partition: &Partition, write: Write<'_>) -> Result<Option<Version>> {
        let call = async {
            let request = self.request(partition, write)?;
            let if_match = request.if_match.map(|etag| ("if-match", etag));
            let headers = [HEADERS, if_match.as_slice()].concat();
            let WriteRequest { url, body, .. } = &request;
            let send = || (self.0).send(request.method, url.clone(), &headers, body.clone());
            let response = self.unless_beaten(partition, &[write], send).await?;
            Ok(response.as_ref().map(version))
        };
        let verb = match write {
            Write::Delete(..) => "delete from",
            _ => "write to",
        };
        self.0.run(action(verb, partition), call).await
    }

    async fn batch(&self, partition: &Partition, writes: &[Write<'_>]) -> Result<bool> {
        let call = async {
            let requests = writes.iter().map(|&write| self.request(partition, write));
            let body = batch::body(&requests.collect::<Result<Vec<_>, _>>()?);
            let headers = [HEADERS, &[batch::CONTENT_TYPE]].concat();
            let send = || async {
                let (url, body) = (self.0.url("$batch")?, body.clone());
                let response = self.0.send(Method::Post, url, &headers, body).await?;
                batch::check(&response.into_body().collect_string().await?)
            };
            Ok(self.unless_beaten(partition, writes, send).await?.is_some())
        };
        self.0.run(action("write to", partition), call).await
    }
}

impl AzureTables {
    fn request<'a>(
        &self,
        partition: &Partition,
        write: Write<'a>,
    ) -> Result<WriteRequest<'a>, Cause> {
        let (method, entity, if_match) = match write {
            Write::Insert(entity) => (Method::Post, Some(entity), None),
            Write::Replace(entity, ETag(etag)) => (Method::Put, Some(entity), Some(&**etag)),
            Write::Merge(entity, ETag(etag)) => (Method::Merge, Some(entity), Some(&**etag)),
            Write::Upsert(entity) => (Method::Merge, Some(entity), None),
            Write::Delete(_, etag) => (Method::Delete, None, Some(etag.map_or("*", |it| &it.0))),
        };
        let url = match write {
            Write::Insert(_) => self.0.url(&partition.table)?,
            _ => self.0.url(&odata::entity_path(partition, write.key()))?,
        };
        let body = entity.map(|it| odata::to_json(partition, it)).transpose()?;
        Ok(WriteRequest {
            method,
            url,
            if_match,
            body: body.unwrap_or_default(),
        })
    }

    /// Sends the writes, creating the table if they need one. Returns `None` if the condition of one
    /// of them does not hold.
    async fn unless_beaten<T, F: Future<Output = Result<T, Cause>>>(
        &self,
        partition: &Partition,
        writes: &[Write<'_>],
        send: impl Fn() -> F,
    ) -> Result<Option<T>, Cause> {
        let only_inserts = writes
            .iter()
            .all(|it| matches!(it, Write::Insert(_) | Write::Upsert(_)));
        let result = if only_inserts {
            let create = async {
                let body = azure_core::to_json(&json!({"TableName": partition.table}))?;
                let url = self.0.url("Tables")?;
                self.0.send(Method::Post, url, HEADERS, body).await
            };
            write_or_create(send, create).await
        } else {
            send().await
        };
        match result {
            Err(cause) if cause.has_code("EntityAlreadyExists") => Ok(None),
            // After any other error, an insert has stored nothing, and nobody else has either.
            result if only_inserts => result.map(Some),
            Err(cause) if cause.has_status(412) => Ok(None),
            result => none_on_codes(NOT_FOUND, result),
        }
    }
}

fn action(verb: &str, partition: &Partition) -> impl FnOnce() -> String {
    move || format!("{verb} table {}", partition.table)
}

fn version(response: &Response) -> Version {
    let date = header::<HttpDate>(response, "date").map(SystemTime::from);
    Version {
        etag: header(response, "etag").ok().map(ETag),
        date: date.ok().map(Into::into),
    }
}
