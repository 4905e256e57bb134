//! Deletes the rows of retries and of probes that have outlived their messages.
//!
//! A delivery deletes its own row, so these are left by a failed call or a cleared queue. The rows of
//! idle keys and of abandoned slots go too.

use futures::future::try_join_all;

use crate::messages::{IndexedRetry, RetryIndex, Row};
use crate::operations::FunctionMessages;
use crate::storage::{Cursor, Result, Select};

impl FunctionMessages {
    pub(in crate::operations) async fn prune_index(&self) -> Result<()> {
        let Ok((table, index)) = &self.waiting_stores() else {
            return Ok(());
        };
        let now = self.system.now();
        let is_due = |retry: &IndexedRetry| retry.delay.due_at <= now;
        // A message can be on the queue long after it is due, behind a backlog or a stopped app.
        let rows = count_rows_where(index, |row| async {
            let key = row.key.clone();
            match IndexedRetry::parse(row) {
                Some(retry) if is_due(&retry) => index.verify(retry).await,
                Some(_) => Ok(true),
                None => index.rows().delete(&key).await.map(|_| false),
            }
        })
        .await?;

        // Verifying a row rewrites the delay of a message that is not due. So that is done only if
        // the queue cannot have a message for every row.
        if rows > 0 && rows > self.store.source_queue().count().await? {
            count_rows_where(index, |row| async {
                match IndexedRetry::parse(row) {
                    Some(retry) if !is_due(&retry) => index.verify(retry).await,
                    _ => Ok(false),
                }
            })
            .await?;
        }
        table.probes().prune().await?;
        match &self.control {
            Some(control) => Box::pin(control.prune()).await,
            None => Ok(()),
        }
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
        let rows;
        (rows, next) = index.rows().query(select, &from).await?;
        let mut tests = Vec::new();
        for row in rows {
            tests.push(test(row));
        }
        let results = try_join_all(tests).await?;
        count += results.into_iter().filter(|&holds| holds).count();
    }
    Ok(count)
}
