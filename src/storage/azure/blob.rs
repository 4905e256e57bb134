//! Blob Storage operations. There are too few to justify the SDK's blob crate, so they use the SDK
//! only to sign requests.

use async_trait::async_trait;
use azure_core::{Method, Response};
use bytes::Bytes;
use serde::Deserialize;

use super::error::{Cause, none_on_codes};
use super::service::{Client, write_or_create};
use super::transport;
use crate::storage::{
    BlobCursor, BlobMark, BlobName, BlobStorage, CONTAINER, MarkedBlobs, QueueName, Result,
};

/// The response of List Blobs.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Listing {
    blobs: Blobs,
    next_marker: String,
}

#[derive(Default, Deserialize)]
struct Blobs {
    #[serde(default, rename = "Blob")]
    items: Vec<Blob>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Blob {
    name: String,
    metadata: Metadata,
}

/// A blob's mark. This is a stored format.
#[derive(Default, Deserialize)]
struct Metadata {
    #[serde(default, rename = "doneat")]
    done_at: String,
    #[serde(default, rename = "unownedat")]
    unowned_at: String,
}

impl Metadata {
    fn mark(&self) -> Option<BlobMark> {
        let done = self.done_at.parse().map(BlobMark::Done);
        let unowned = self.unowned_at.parse().map(BlobMark::Unowned);
        done.or(unowned).ok()
    }

    /// Returns the header that stores a mark.
    fn header(mark: BlobMark) -> (&'static str, String) {
        match mark {
            BlobMark::Done(at) => ("x-ms-meta-doneat", at.to_string()),
            BlobMark::Unowned(at) => ("x-ms-meta-unownedat", at.to_string()),
        }
    }
}

impl From<Listing> for MarkedBlobs {
    fn from(Listing { blobs, next_marker }: Listing) -> Self {
        let marked = |Blob { name, metadata }| Some((name.try_into().ok()?, metadata.mark()?));
        Self {
            blobs: blobs.items.into_iter().filter_map(marked).collect(),
            next: (!next_marker.is_empty()).then_some(BlobCursor(next_marker)),
        }
    }
}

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

    async fn mark_blob(&self, name: &BlobName, mark: BlobMark) -> Result<()> {
        let write = async {
            let mut url = self.0.url(&path(name))?;
            url.set_query(Some("comp=metadata"));
            let (header, at) = Metadata::header(mark);
            let result = self
                .0
                .send(Method::Put, url, &[(header, &at)], Bytes::new())
                .await;
            none_on_codes(&["BlobNotFound"], result).map(drop)
        };
        let action = || format!("mark blob {}", path(name));
        self.0.run(action, write).await
    }

    async fn marked_blobs(
        &self,
        queue: &QueueName,
        from: Option<BlobCursor>,
    ) -> Result<MarkedBlobs> {
        let list = async {
            let mut url = self.0.url(CONTAINER)?;
            url.set_query(Some(
                "restype=container&comp=list&include=metadata&maxresults=1000",
            ));
            url.query_pairs_mut()
                .append_pair("prefix", &format!("{queue}/"))
                .extend_pairs(from.map(|BlobCursor(marker)| ("marker", marker)));
            let result = self.0.send(Method::Get, url, &[], Bytes::new()).await;
            let Some(response) = none_on_codes(&["ContainerNotFound"], result)? else {
                return Ok(MarkedBlobs::default());
            };
            let body = transport::body(response).await?;
            Ok(azure_core::xml::read_xml::<Listing>(&body)?.into())
        };
        (self.0.run(|| format!("list container {CONTAINER}"), list)).await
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_in_the_services_form_gives_only_valid_marks() {
        let blob = |name, metadata| {
            format!(
                "<Blob><Name>{name}</Name><Properties><Etag>1</Etag></Properties>{metadata}<OrMetadata /></Blob>"
            )
        };
        let blobs = [
            blob(
                "q/a",
                "<Metadata><doneat>2026-12-25T00:00:00Z</doneat><x>1</x></Metadata>",
            ),
            blob("q/b", "<Metadata />"),
            blob("q/c", "<Metadata><doneat>yes</doneat></Metadata>"),
            blob("q/d", ""),
        ];
        for (marker, has_next) in [
            ("<NextMarker />", false),
            ("<NextMarker>2!8</NextMarker>", true),
        ] {
            let xml = format!(
                "\u{FEFF}<?xml version=\"1.0\" encoding=\"utf-8\"?><EnumerationResults \
                 ContainerName=\"c\"><Prefix>q/</Prefix><Blobs>{}</Blobs>{marker}</EnumerationResults>",
                blobs.concat()
            );
            let page: MarkedBlobs = azure_core::xml::read_xml::<Listing>(xml.as_bytes())
                .unwrap()
                .into();
            let names: Vec<_> = page
                .blobs
                .iter()
                .map(|(name, _)| name.to_string())
                .collect();
            assert_eq!(
                (names, page.next.is_some()),
                (vec!["q/a".to_owned()], has_next)
            );
        }
    }
}
