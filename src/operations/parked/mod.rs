//! Finds the parked messages, in the poison queues or in the poison table.

mod blobs;
mod discard;
mod edit;
mod replay;
mod sweep;

pub(crate) use self::discard::Discard;
pub(crate) use self::replay::Replay;
use crate::operations::reference::Place;
use crate::operations::scan::{QueueScan, Run, ScanEnd, Summary, TableScan, parse_parked};
use crate::operations::{Entry, Error, FunctionMessages};
use crate::storage::Cursor;

impl FunctionMessages {
    /// Applies the action to the selected parked messages. If the store is a table, it first sweeps
    /// the poison queue into the table.
    pub(crate) async fn scan_parked(
        &self,
        run: Run<'_>,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        let Run {
            store,
            selector,
            context,
            ..
        } = run;
        let queues = store.queues();
        let supports_cursor = queues.poison_table.is_some() && queues.former.is_none();
        if selector.cursor.is_some() && !supports_cursor {
            let message = "a cursor only works on one queue's rows in poison.table, because other \
                           stores have no stable order; narrow the selection instead";
            return Err(Error::Invalid(message.to_owned()));
        }
        if queues.poison_table.is_none() {
            return self.scan_queues(run, summary).await;
        }
        // A sweep could add rows before the cursor, and adds none that a reference names.
        if selector.cursor.is_none() && selector.refs.is_none() {
            // The table must be scanned even if the sweep fails or is slow.
            match self
                .sweep_poison_queues(&context.with_half_the_time())
                .await
            {
                Ok(swept) => summary.coverage = swept.coverage,
                Err(error) => {
                    tracing::warn!("the sweep failed: {error}");
                    summary.coverage.complete = false;
                }
            }
        }
        let mut reached_end = true;
        for partition in store.poison_partitions() {
            let source = partition.queue();
            let after = selector.cursor.as_ref().map(|it| it.0.as_str());
            let parse = |row| parse_parked(row, source, &self.intake);
            let range = after.map_or(Cursor::FIRST, Cursor::after);
            let scan = TableScan::new(partition, Place::Table, range, selector, parse);
            reached_end &= run.scan(scan.with_claims(store), summary).await? == ScanEnd::Completed;
        }
        if supports_cursor && !reached_end {
            summary.coverage.next_cursor = summary.position.take();
        }
        Ok(())
    }

    /// Lets an ordered key go on, if it is paused for this message.
    async fn go_on_without(&self, parked: &Entry) -> Result<(), Error> {
        match &self.control {
            Some(control) => Ok(Box::pin(control.go_on_without(&parked.envelope.header)).await?),
            None => Ok(()),
        }
    }

    pub(crate) async fn scan_queues(
        &self,
        run: Run<'_>,
        summary: &mut Summary,
    ) -> Result<(), Error> {
        self.store.poison_queue()?;
        let Some(_guard) = run.context.run_until_stopped(self.scan_lock.lock()).await else {
            summary.coverage.stop_early();
            return Ok(());
        };
        for queue in self.store.all_poison_queues() {
            run.scan(QueueScan::new(run, queue), summary).await?;
        }
        Ok(())
    }
}
