//! The parts of an envelope that can move to a blob: its payload and its properties.

use bytes::Bytes;

use crate::storage::BlobName;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Stored<T> {
    Inline(T),
    Blob(BlobName),
}

pub(crate) type Payload = Stored<Bytes>;

impl<T> Stored<T> {
    pub(crate) fn inline(&self) -> Option<&T> {
        match self {
            Self::Inline(value) => Some(value),
            Self::Blob(_) => None,
        }
    }

    pub(crate) fn blob(&self) -> Option<&BlobName> {
        match self {
            Self::Inline(_) => None,
            Self::Blob(name) => Some(name),
        }
    }
}

/// Why a blob cannot supply its part of an envelope. Trying again would not help.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BlobFault {
    /// It does not exist.
    Gone,
    /// It belongs to another queue, and was not read.
    Foreign,
    /// It should hold properties, and holds something else.
    Damaged,
}

impl BlobFault {
    pub(super) const ALL: [Self; 3] = [Self::Gone, Self::Foreign, Self::Damaged];

    /// Returns the kind that the message is parked with.
    pub(crate) fn kind(self) -> &'static str {
        match self {
            Self::Gone => "blob_gone",
            Self::Foreign => "foreign_blob",
            Self::Damaged => "damaged_blob",
        }
    }

    pub(crate) fn message(self) -> &'static str {
        match self {
            Self::Gone => {
                "the message's blob is gone, most likely because another copy was done, replayed \
                 or discarded"
            }
            Self::Foreign => {
                "the message names a blob of another queue; if this queue was renamed, replay with \
                 --former-queue"
            }
            Self::Damaged => {
                "the blob that serviceBusBlob names does not hold properties; restore it, and replay"
            }
        }
    }
}
