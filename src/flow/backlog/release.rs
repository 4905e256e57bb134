//! Puts held messages back on the queue, one page at a time.

use std::time::Duration;

use futures::future::join_all;
use tokio::time::Instant;

use super::Backlog;
use crate::storage::{Cursor, Result};
use crate::store::HeldMessage;
use crate::util::time::Time;

impl Backlog {
    /// Releases the oldest messages, one for each of `times`, and adds their number to `released`.
    /// It starts no new page after `deadline`.
    pub(crate) async fn release(
        &self,
        mut times: &[Time],
        deadline: Instant,
        released: &mut usize,
    ) -> Result<()> {
        let mut next = Some(Cursor::FIRST);
        while let Some(cursor) = next
            && !times.is_empty()
            && Instant::now() < deadline
        {
            let page;
            (page, next) = self.table().messages(times.len(), cursor).await?;
            let mut calls = Vec::new();
            for (message, &at) in page.iter().zip(times) {
                calls.push(self.release_at(message, at));
            }
            times = &times[calls.len()..];
            // All of them finish, even after an error. One that was cancelled between its two
            // calls would leave a duplicate.
            let results = join_all(calls).await;
            *released += results.iter().filter(|it| matches!(it, Ok(true))).count();
            results.into_iter().try_for_each(|it| it.map(drop))?;
        }
        Ok(())
    }

    async fn release_at(&self, message: &HeldMessage, at: Time) -> Result<bool> {
        let delay = Duration::from_secs(at.since(self.state.now()).as_secs());
        self.table().release(message, delay).await
    }
}
