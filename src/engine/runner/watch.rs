//! What a runner does for the other instances: it records whose turn it is, leaves them what it has
//! no room for, and makes way for its successor.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{MAX_RUNNING, Runner, TICK};
use crate::engine::with_storage_timeout;
use crate::storage::Result;

/// How often it records whose turn it is, and releases what it has no room to run.
const SLOW_TICK: Duration = Duration::from_secs(1);

impl Runner<'_> {
    /// Closes the line once the successor has taken over, or the process is stopping.
    pub(super) async fn watch(&self) {
        let (mut next_record, mut next_release) = (Instant::now(), Instant::now() + SLOW_TICK);
        while self.patience().wait_for(sleep(TICK)).await.is_some()
            && self.backlog.is_active(self.wake_up, TICK / 2).await
            && !self.engine.gate.is_closed()
        {
            let now = Instant::now();
            let latest = self.progress.lock().latest.take_if(|_| now >= next_record);
            if let Some(lane) = latest {
                next_record = now + SLOW_TICK;
                self.backlog.end_turn(lane).await;
            }
            if now >= next_release {
                next_release = now + SLOW_TICK;
                self.note(with_storage_timeout(self.release_overflow()).await);
            }
        }
        self.line.closed.cancel();
    }

    /// If this process is full, puts what else could run now on the queue, for other processes.
    async fn release_overflow(&self) -> Result<()> {
        let starts = std::mem::take(&mut self.progress.lock().starts);
        let gate = &self.engine.gate;
        if !gate.is_full() && self.running.load(Relaxed) < MAX_RUNNING {
            return Ok(());
        }
        let rate = (self.pace.limit).map_or(self.ramp_rate(), |it| it.min(self.ramp_rate()));
        let times = (starts + 1..).take_while(|&count| rate.interval() * count <= SLOW_TICK);
        let times: Vec<_> = times.map(|_| self.backlog.now()).collect();
        let (heads, released) = (self.backlog.heads(true).await?, AtomicUsize::new(0));
        let result = self
            .backlog
            .release(&heads, &times, Some(gate), &released)
            .await;
        self.progress.lock().ended.released += released.into_inner();
        result
    }

    /// Gives up the wake-up's place if it has no more to do, so that the next one is not surplus.
    pub(super) async fn hand_over(&self) -> Result<()> {
        let resigns = self.progress.lock().resigns;
        if resigns && !with_storage_timeout(self.backlog.stop(self.wake_up)).await? {
            with_storage_timeout(self.backlog.table().send_wake_up(Duration::ZERO)).await?;
        }
        Ok(())
    }
}
