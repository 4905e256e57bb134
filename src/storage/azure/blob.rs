//! Blob Storage operations. There are too few to justify the SDK's blob crate, so they use the SDK
//! only to sign requests.

use async_trait::async_trait;
use azure_core::{Method, Response};
use bytes::Bytes;

use super::error::{Cause, none_on_codes};
use super::service::{Client, write_or_create};
use super::transport;
use crate::storage::{BlobName, BlobStorage, CONTAINER, Result};

pub(super) struct AzureBlobs(pub(super) Client);

impl AzureBlobs {
    /// Sends a request for a blob. Returns `None` if the blob does not exist.
    async fn send_if_exists(
        &self,
        method: Method,
        name: &BlobName,
    ) -> Result<Option<Response>, Cause> {
        let url = self.0.url(&path(name))?;
        let result = self.0.send(method, url, &[], Bytes::new()).await;
        none_on_codes(&["BlobNotFound"], result)
    }
}

#[async_trait]
impl BlobStorage for AzureBlobs {
    async fn put_blob(&self, name: &BlobName, bytes: Bytes) -> Result<()> {
        let put = || async {
            let headers = [("x-ms-blob-type", "BlockBlob")];
            let url = self.0.url(&path(name))?;
            self.0.send(Method::Put, url, &headers, bytes.clone()).await
        };
        let create = async {
            let mut url = self.0.url(CONTAINER)?;
            url.set_query(Some("restype=container"));
            self.0.send(Method::Put, url, &[], Bytes::new()).await
        };
        let action = || format!("write blob {}", path(name));
        self.0
            .run(action, write_or_create(put, create))
            .await
            .map(drop)
    }

    async fn get_blob(&self, name: &BlobName) -> Result<Option<Bytes>> {
        let get = async {
            match self.send_if_exists(Method::Get, name).await? {
                Some(response) => Ok(Some(transport::body(response).await?)),
                None => Ok(None),
            }
        };
        self.0
            .run(|| format!("read blob {}", path(name)), get)
            .await
    }

    async fn delete_blob(&self, name: &BlobName) -> Result<()> {
        let action = || format!("delete blob {}", path(name));
        let delete = self.send_if_exists(Method::Delete, name);
        self.0.run(action, delete).await?;
        Ok(())
    }
}

fn path(name: &BlobName) -> String {
    format!("{CONTAINER}/{name}")
}
