//! The built-in worker: polls the queues as the host would, where there is no host.

mod lease;

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::config::HostOptions;
use crate::engine::{Delivery, Engine, Report};
use crate::envelope::{self, MessageKind};
use crate::logging::{self, LogValue};
use crate::poison::{ParkedMessages, ScanContext};
use crate::storage::{MAX_VISIBILITY_TIMEOUT, QueueMessage, Receipt, Result};
use crate::util::time::ceil_seconds;

/// The first pause on an empty queue. It doubles up to `maxPollingInterval`.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

const SWEEP_EVERY: Duration = Duration::from_secs(86_400);
const SWEEP_AGAIN: Duration = Duration::from_secs(300);

/// Works one function's queue. Any number can share a queue.
pub(crate) struct Worker {
    pub(crate) engine: Arc<Engine>,
    pub(crate) host: HostOptions,
    /// How long a message stays hidden after this process has died.
    pub(crate) lease: Duration,
    pub(crate) observer: Box<dyn Fn(&Report) + Send + Sync>,
}

impl Worker {
    /// Works until `stop` is cancelled, and then finishes what is running.
    pub(crate) async fn run(self, stop: CancellationToken) {
        let (worker, mut running) = (Arc::new(self), JoinSet::new());
        let (host, store, function) = (
            &worker.host,
            &worker.engine.store,
            LogValue(&worker.engine.function),
        );
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let threshold = host
            .new_batch_threshold
            .map_or_else(|| usize::from(host.batch_size) / 2 * cores(), usize::from);
        let (mut pause, mut is_away) = (SHORTEST_PAUSE, false);
        while !stop.is_cancelled() {
            while running.try_join_next().is_some() {}
            if running.len() > threshold {
                stop.run_until_cancelled(running.join_next()).await;
                continue;
            }
            let batch = store
                .storage
                .get(&store.queues.source, host.batch_size, worker.lease)
                .await;
            match (&batch, is_away) {
                (Err(error), false) => logging::alert(&format!(
                    "polling failed, and will go on function={function} error={}",
                    LogValue(&error.to_string())
                )),
                (Ok(_), true) => {
                    tracing::info!("polling works again function={function}");
                }
                _ => {}
            }
            is_away = batch.is_err();
            let batch = batch.unwrap_or_default();
            if batch.is_empty() {
                stop.run_until_cancelled(sleep(pause.min(host.max_polling_interval)))
                    .await;
                pause = pause.saturating_mul(2);
            }
            for (message, lease) in batch {
                pause = SHORTEST_PAUSE;
                running.spawn(Arc::clone(&worker).take(message, lease));
            }
        }
        worker.engine.close();
        while running.join_next().await.is_some() {}
    }

    async fn take(self: Arc<Self>, message: QueueMessage, lease: Receipt) {
        let store = &self.engine.store;
        let queue = &store.queues.source;
        let (may_delete, lease) = lease::hold(
            &*store.storage,
            queue,
            lease,
            self.lease,
            self.process(&message),
        )
        .await;
        let settled = if may_delete {
            store.storage.delete(queue, &lease).await.map(drop)
        } else {
            store
                .storage
                .hide(
                    queue,
                    &lease,
                    ceil_seconds(self.host.visibility_timeout).min(MAX_VISIBILITY_TIMEOUT),
                )
                .await
                .map(drop)
        };
        if let Err(error) = settled {
            tracing::warn!(
                "{error}; message {} will be delivered again",
                LogValue(&message.id)
            );
        }
    }

    /// Says whether the message is safe elsewhere, or done.
    async fn process(&self, message: &QueueMessage) -> bool {
        let limit = self.host.max_dequeue_count;
        let Some(bytes) = envelope::decode(&message.text, self.host.encoding) else {
            return self.poison(message, "encoding").await;
        };
        if message.dequeue_count <= limit {
            let delivery = Delivery {
                message_id: message.id.clone(),
                dequeue_count: message.dequeue_count,
                bytes,
            };
            let report = self.engine.handle(delivery).await;
            (self.observer)(&report);
            if report.disposition.is_ok() {
                return true;
            }
        }
        message.dequeue_count >= limit && self.poison(message, "host").await
    }

    /// Copies the text to the poison queue as the host would, except that it never expires.
    async fn poison(&self, message: &QueueMessage, reason: &str) -> bool {
        let store = &self.engine.store;
        let copied: Result<()> = async {
            let queue = store
                .queues
                .source
                .poison()
                .map_or_else(|| store.poison_queue().cloned(), Ok)?;
            store
                .storage
                .put(&queue, &message.text, Duration::ZERO)
                .await
        }
        .await;
        let id = match envelope::decode(&message.text, self.host.encoding)
            .map(|bytes| envelope::open(&bytes))
        {
            Some(MessageKind::Envelope(envelope)) => envelope.header.id,
            _ => message.id.clone(),
        };
        let fields = format!(
            "function={} id={} reason={reason}",
            LogValue(&self.engine.function),
            LogValue(&id)
        );
        logging::alert(&match &copied {
            Ok(()) => format!("parked {fields}"),
            Err(error) => format!("failed {fields} error={}", LogValue(&error.to_string())),
        });
        copied.is_ok()
    }
}

/// Does the work of `PoisonSweep`: now, and then daily until `stop` is cancelled.
pub(crate) async fn sweep_daily(poison: ParkedMessages, stop: CancellationToken) {
    let run = ScanContext::until(stop.clone());
    while !stop.is_cancelled() {
        let line = poison.sweep_unattended(&run).await;
        let pause = if line.is_alert() {
            SWEEP_AGAIN
        } else {
            SWEEP_EVERY
        };
        line.write();
        stop.run_until_cancelled(sleep(pause)).await;
    }
}
