//! Table Storage: entities with text properties, in partitions that are ordered by key.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use async_trait::async_trait;

use super::{Partition, Result};
use crate::time::Time;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Entity {
    pub(crate) key: String,
    /// A stored property that is not text is left out, so that it cannot make an entity unreadable.
    pub(super) properties: BTreeMap<String, String>,
    /// Set on an entity that has been read with its properties.
    pub(crate) etag: Option<ETag>,
}

impl Entity {
    pub(crate) fn new(key: impl Into<String>) -> Self {
        Self {
            key: key.into(),
            ..Self::default()
        }
    }

    pub(crate) fn with(mut self, name: &str, value: &(impl ToString + ?Sized)) -> Self {
        self.properties.insert(name.to_owned(), value.to_string());
        self
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.properties.get(name).map(String::as_str)
    }
}

/// Identifies one version of an entity.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ETag(pub(super) String);

/// The version of an entity that was read or written.
#[derive(Clone, Debug)]
pub(crate) struct Version {
    /// `None` after a deletion, or if a proxy has dropped the header.
    pub(crate) etag: Option<ETag>,
    /// The time of the response on the service's clock, rounded down to a whole second.
    pub(crate) date: Option<Time>,
}

/// A change to one entity, with the condition on which it is made.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Write<'a> {
    /// Adds an entity, unless its key is taken.
    Insert(&'a Entity),
    /// Replaces this version.
    Replace(&'a Entity, &'a ETag),
    /// Sets properties of this version, and keeps its others.
    Merge(&'a Entity, &'a ETag),
    /// Sets properties of any version, or else adds the entity.
    Upsert(&'a Entity),
    /// Deletes the entity with this key, but with an `ETag` only that version.
    Delete(&'a str, Option<&'a ETag>),
}

impl<'a> Write<'a> {
    /// The most writes in a batch.
    pub(crate) const MAX_BATCH: usize = 100;

    pub(crate) fn key(self) -> &'a str {
        match self {
            Self::Insert(it) | Self::Replace(it, _) | Self::Merge(it, _) | Self::Upsert(it) => {
                &it.key
            }
            Self::Delete(key, _) => key,
        }
    }
}

/// What a query returns, and the most entities in its page.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Select {
    Rows(usize),
    /// Entities without their properties.
    Keys(usize),
}

impl Select {
    /// The usual size of a page. With the largest envelopes, it is 3 MB.
    pub(crate) const MAX_ROWS: usize = 50;

    /// The most entities that the service returns in a page.
    pub(crate) const MAX_KEYS: usize = 1000;

    pub(super) fn page_size(self) -> usize {
        let (Self::Rows(count) | Self::Keys(count)) = self;
        count.clamp(1, Self::MAX_KEYS)
    }
}

/// Some items in key order, and where the next page starts unless this is the last.
pub(crate) type Page<T> = (Vec<T>, Option<Cursor>);

/// The part of a partition that a query has yet to read.
#[derive(Clone, Debug)]
pub(crate) struct Cursor {
    pub(super) start: Bound<String>,
    /// The first key that is left out.
    pub(super) end: Option<String>,
    pub(super) continuation: Option<Continuation>,
    pub(super) filter: Option<Filter>,
}

impl Cursor {
    pub(crate) const FIRST: Self = Self::new(Bound::Unbounded);

    pub(crate) fn after(key: &str) -> Self {
        Self::new(Bound::Excluded(key.to_owned()))
    }

    pub(crate) fn at(key: &str) -> Self {
        Self::new(Bound::Included(key.to_owned()))
    }

    /// Ends the query before `key`.
    pub(crate) fn before(self, key: &str) -> Self {
        let end = Some(key.to_owned());
        Self { end, ..self }
    }

    pub(crate) fn contains(&self, key: &str) -> bool {
        let end = self
            .end
            .as_deref()
            .map_or(Bound::Unbounded, Bound::Excluded);
        RangeBounds::<str>::contains(&(self.start.as_ref().map(String::as_str), end), key)
    }

    /// Starts the query after `key`, unless it already starts later.
    pub(crate) fn skipping_to(self, key: &str) -> Self {
        match &self.start {
            Bound::Included(start) | Bound::Excluded(start) if key < start.as_str() => self,
            _ => Self {
                start: Bound::Excluded(key.to_owned()),
                continuation: None,
                ..self
            },
        }
    }

    /// Returns only the entities that match. The service skips the others, and never transfers them.
    pub(crate) fn filtered(self, filter: Filter) -> Self {
        let filter = Some(filter);
        Self { filter, ..self }
    }

    const fn new(start: Bound<String>) -> Self {
        Self {
            start,
            end: None,
            continuation: None,
            filter: None,
        }
    }
}

/// A condition on one property. Its texts must be printable ASCII.
#[derive(Clone, Debug)]
pub(crate) enum Filter {
    /// The value does not start with `skipped`, or starts with the longer prefix `kept`.
    Prefix {
        property: &'static str,
        skipped: String,
        kept: String,
    },
    /// The entity has the property, and its value sorts before `limit`.
    Below {
        property: &'static str,
        limit: String,
    },
}

/// The service's continuation token.
#[derive(Clone, Debug)]
pub(super) struct Continuation {
    pub(super) partition: String,
    pub(super) row: Option<String>,
}

#[async_trait]
pub(crate) trait TableStorage: Send + Sync {
    async fn get(&self, partition: &Partition, key: &str) -> Result<Option<(Entity, Version)>>;

    /// Returns one page. It can be empty, and still not be the last.
    async fn query(
        &self,
        partition: &Partition,
        select: Select,
        from: &Cursor,
    ) -> Result<Page<Entity>>;

    /// Returns `None`, and changes nothing, if another write came first. That can be this very one,
    /// if its response was lost and its request was repeated.
    async fn write(&self, partition: &Partition, write: Write<'_>) -> Result<Option<Version>>;

    /// Makes up to [`Write::MAX_BATCH`] writes to different keys, all or none, and returns whether it
    /// made them.
    async fn batch(&self, partition: &Partition, writes: &[Write<'_>]) -> Result<bool>;
}
