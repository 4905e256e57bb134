//! Bounds the memory that large bodies take, so that a flood of them cannot end the process.
//!
//! Requests, payloads, responses and lists each have a budget of their own. One invocation can draw
//! on them in that order, so no two can be waiting for each other.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

/// A body of up to this size is not counted, and never waits.
const SMALL: usize = 128 << 10;

/// The most that is reserved for one body. Only one larger body can be in memory at a time.
const LARGE: usize = 16 << 20;

/// A number of bytes, which its clones share.
#[derive(Clone)]
pub(crate) struct Budget {
    bytes: Arc<Semaphore>,
    oversize: Arc<Semaphore>,
}

/// A part of a [`Budget`], which is given back on drop.
#[must_use]
pub(crate) struct Reservation(OwnedSemaphorePermit);

/// Why a body was not read.
pub(crate) enum ReadError<E> {
    TooLarge,
    /// Other bodies had the budget for too long.
    NoRoom,
    Source(E),
}

impl Budget {
    /// `bytes` must be at least [`LARGE`], and at least any amount that is reserved.
    pub(crate) fn new(bytes: usize) -> Self {
        Self {
            bytes: Arc::new(Semaphore::new(bytes)),
            oversize: Arc::new(Semaphore::new(1)),
        }
    }

    /// Returns a separate budget, which takes turns with this one for bodies above [`LARGE`].
    pub(crate) fn sibling(&self, bytes: usize) -> Self {
        Self {
            oversize: Arc::clone(&self.oversize),
            ..Self::new(bytes)
        }
    }

    /// Returns `None` if there is no room within `patience`.
    pub(crate) async fn reserve(&self, bytes: usize, patience: Duration) -> Option<Reservation> {
        acquire(&self.bytes, bytes, patience).await
    }

    /// Reads a body of up to `limit` bytes, whose length may be `declared`. It counts against the
    /// budget until its last clone is dropped.
    pub(crate) async fn read<E>(
        &self,
        chunks: impl Stream<Item = Result<Bytes, E>>,
        declared: Option<u64>,
        limit: usize,
        patience: Duration,
    ) -> Result<Bytes, ReadError<E>> {
        let declared = declared.map(|length| usize::try_from(length).unwrap_or(usize::MAX));
        let most = declared.unwrap_or(limit);
        if most > limit {
            return Err(ReadError::TooLarge);
        }
        let mut chunks = pin!(chunks);
        let mut body = Vec::new();
        let (mut reserved, mut oversize) = (None, None);
        let mut length = declared.unwrap_or(0);
        let mut chunk = Bytes::new();
        loop {
            // Reserving all that the body can need at once keeps two half-read bodies from waiting
            // for each other.
            if length > SMALL && reserved.is_none() {
                let reservation = self.reserve(most.min(LARGE), patience).await;
                reserved = Some(reservation.ok_or(ReadError::NoRoom)?);
                body.reserve_exact(declared.unwrap_or(0).min(LARGE));
            }
            if length > LARGE && oversize.is_none() {
                let reservation = acquire(&self.oversize, 1, patience).await;
                oversize = Some(reservation.ok_or(ReadError::NoRoom)?);
            }
            body.extend_from_slice(&chunk);
            let Some(next) = chunks.next().await else {
                break;
            };
            chunk = next.map_err(ReadError::Source)?;
            length = body.len() + chunk.len();
            if length > most {
                return Err(ReadError::TooLarge);
            }
        }
        let Some(reserved) = reserved else {
            return Ok(body.into());
        };
        body.shrink_to_fit();
        let reservations = (reserved.shrink_to(body.len()), oversize);
        Ok(Bytes::from_owner(Counted {
            body,
            _reservations: reservations,
        }))
    }
}

impl Reservation {
    /// Gives back what is reserved beyond `bytes`.
    pub(crate) fn shrink_to(mut self, bytes: usize) -> Self {
        drop(self.0.split(self.0.num_permits().saturating_sub(bytes)));
        self
    }
}

async fn acquire(
    permits: &Arc<Semaphore>,
    count: usize,
    patience: Duration,
) -> Option<Reservation> {
    let acquired = Arc::clone(permits).acquire_many_owned(count.try_into().ok()?);
    timeout(patience, acquired)
        .await
        .ok()?
        .ok()
        .map(Reservation)
}

struct Counted {
    body: Vec<u8>,
    _reservations: (Reservation, Option<Reservation>),
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use futures::stream;

    use super::*;

    const MIB: usize = 1 << 20;

    /// Reads a body that arrives at a mebibyte a second, with a limit of 40 MiB.
    async fn read(
        budget: &Budget,
        mebibytes: usize,
        is_declared: bool,
        patience: u64,
    ) -> Result<Bytes, &'static str> {
        let chunks = stream::repeat(Bytes::from(vec![7; MIB]))
            .take(mebibytes)
            .then(async |chunk| {
                tokio::time::sleep(Duration::from_secs(1)).await;
                Ok::<_, ()>(chunk)
            });
        let declared = is_declared.then_some((mebibytes * MIB) as u64);
        let read = budget.read(chunks, declared, 40 * MIB, Duration::from_secs(patience));
        read.await.map_err(|error| match error {
            ReadError::TooLarge => "too large",
            ReadError::NoRoom => "no room",
            ReadError::Source(()) => "broken",
        })
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_counts_with_its_own_size_until_its_last_clone_is_dropped() {
        let budget = Budget::new(20 * MIB);
        let slice = read(&budget, 10, false, 0).await.unwrap().slice(..1);
        let second = read(&budget, 10, true, 0).await.unwrap();
        assert_eq!(read(&budget, 1, true, 5).await, Err("no room"));
        let small = stream::iter([Ok::<_, ()>(second.slice(..SMALL))]);
        assert!(budget.read(small, None, MIB, Duration::ZERO).await.is_ok());
        drop(slice);
        assert_eq!(read(&budget, 10, true, 0).await, Ok(second));
    }

    #[tokio::test(start_paused = true)]
    async fn bodies_of_any_size_take_turns_without_a_deadlock() {
        let budget = Budget::new(2 * LARGE);
        let sizes = [40, 17, 3, 40, 16, 1, 25];
        let reads = sizes.map(async |size| {
            read(&budget, size, size % 2 == 1, 1000)
                .await
                .unwrap()
                .len()
                / MIB
        });
        assert_eq!(join_all(reads).await, sizes);
    }

    #[tokio::test(start_paused = true)]
    async fn a_declared_excess_is_refused_unread() {
        let (budget, start) = (Budget::new(LARGE), tokio::time::Instant::now());
        assert_eq!(read(&budget, 41, true, 0).await, Err("too large"));
        assert_eq!(start.elapsed(), Duration::ZERO);
        assert_eq!(read(&budget, 41, false, 0).await, Err("too large"));
    }
}
