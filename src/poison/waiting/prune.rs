//! Deletes the rows that have outlived their messages from the index of retries.
//!
//! A delivery deletes its own row, so these are left by a failed call or a cleared queue.

use futures::future::try_join_all;

use crate::poison::FunctionMessages;
use crate::storage::{Cursor, Result, Row, Select};
use crate::store::{IndexedRetry, RetryIndex};

impl FunctionMessages {
    pub(in crate::poison) async fn prune_index(&self) -> Result<()> {
        let Some(index) = &self.store.retry_index() else {
            return Ok(());
        };
        let clock = self.store.clock();
        let not_yet_due = count_rows_where(index, |row| async {
            let key = row.key.clone();
            match IndexedRetry::parse(row) {
                Some(retry) if retry.copy.due_at > clock.now() => Ok(true),
                _ => index.rows().delete(&key).await.map(|_| false),
            }
        })
        .await?;

        // The only way to test a receipt is to use it, which disturbs a message that still waits.
        // So that is done only if the queue cannot have a message for every row.
        if not_yet_due > 0 && not_yet_due > self.store.source_queue().count().await? {
            count_rows_where(index, |row| async {
                let Some(retry) = IndexedRetry::parse(row) else {
                    return Ok(false);
                };
                let remaining = retry.copy.due_at.since(clock.now());
                index.reschedule(&retry, remaining).await
            })
            .await?;
        }
        Ok(())
    }
}

async fn count_rows_where<F: Future<Output = Result<bool>>>(
    index: &RetryIndex<'_>,
    test: impl Fn(Row) -> F,
) -> Result<usize> {
    let mut count = 0;
    let mut next = Some(Cursor::FIRST);
    while let Some(from) = next {
        let select = Select::Rows(Select::MAX_ROWS);
        let page = index.rows().query(select, &from).await?;
        next = page.next;
        let mut tests = Vec::new();
        for row in page.rows {
            tests.push(test(row));
        }
        let results = try_join_all(tests).await?;
        count += results.into_iter().filter(|&holds| holds).count();
    }
    Ok(count)
}
