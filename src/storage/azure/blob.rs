//! Blob calls. There are too few to be worth the SDK's blob crate, so they use its signing alone.

use async_trait::async_trait;
use azure_core::{Method, Response};
use bytes::Bytes;

use super::error::{Cause, absent_on};
use super::service::{Client, creating};
use super::transport;
use crate::storage::{BlobName, BlobStorage, CONTAINER, Result};

pub(super) struct AzureBlobs(pub(super) Client);

impl AzureBlobs {
    async fn existing(&self, method: Method, name: &BlobName) -> Result<Option<Response>, Cause> {
        absent_on(
            &["BlobNotFound"],
            self.0
                .send(method, self.0.url(&path(name))?, &[], Bytes::new())
                .await,
        )
    }
}

#[async_trait]
impl BlobStorage for AzureBlobs {
    async fn put_blob(&self, name: &BlobName, bytes: Bytes) -> Result<()> {
        let put = || async {
            let headers = [("x-ms-blob-type", "BlockBlob")];
            self.0
                .send(
                    Method::Put,
                    self.0.url(&path(name))?,
                    &headers,
                    bytes.clone(),
                )
                .await
        };
        let create = async {
            let mut url = self.0.url(CONTAINER)?;
            url.set_query(Some("restype=container"));
            self.0.send(Method::Put, url, &[], Bytes::new()).await
        };
        self.0
            .run(
                || format!("write blob {}", path(name)),
                creating(put, create),
            )
            .await
    }

    async fn get_blob(&self, name: &BlobName) -> Result<Option<Bytes>> {
        let get = async {
            match self.existing(Method::Get, name).await? {
                Some(response) => Ok(Some(transport::body(response).await?)),
                None => Ok(None),
            }
        };
        self.0
            .run(|| format!("read blob {}", path(name)), get)
            .await
    }

    async fn delete_blob(&self, name: &BlobName) -> Result<()> {
        self.0
            .run(
                || format!("delete blob {}", path(name)),
                self.existing(Method::Delete, name),
            )
            .await
            .map(drop)
    }
}

fn path(name: &BlobName) -> String {
    format!("{CONTAINER}/{name}")
}
