//! The entry point for `requeue work`, which polls the queues in place of the Functions host.

mod sweep;
mod visibility;

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

pub(crate) use self::sweep::sweep_daily;
use crate::config::HostOptions;
use crate::engine::{Contents, Delivery, Engine, Report, Source};
use crate::envelope::{self, MessageKind, Reason};
use crate::logging::{self, LogValue};
use crate::storage::{MAX_VISIBILITY_TIMEOUT, QueueMessage, Receipt, Result};
use crate::time::ceil_seconds;

/// The first polling interval on an empty queue. It doubles up to `maxPollingInterval`.
const MIN_POLLING_INTERVAL: Duration = Duration::from_millis(100);

/// Processes one function's queue. Any number of workers can share a queue.
pub(crate) struct Worker {
    pub(crate) engine: Arc<Engine>,
    pub(crate) host: HostOptions,
    /// The visibility timeout of a message that is being processed, from `--lease`. If this
    /// process dies, the message is delivered again after it.
    pub(crate) lease: Duration,
    /// Called after each delivery.
    pub(crate) observer: Box<dyn Fn(&Report) + Send + Sync>,
}

impl Worker {
    /// Polls until `stop` is cancelled, and then waits for the running steps.
    pub(crate) async fn run(self, stop: CancellationToken) {
        let worker = Arc::new(self);
        worker.engine.start();
        let queue = worker.engine.store().source_queue();
        let threshold = worker.new_batch_threshold();
        let mut running = JoinSet::new();
        let mut interval = MIN_POLLING_INTERVAL;
        let mut was_failing = false;
        while !stop.is_cancelled() {
            while running.try_join_next().is_some() {}
            if running.len() > threshold {
                stop.run_until_cancelled(running.join_next()).await;
                continue;
            }
            let received = queue.receive(worker.host.batch_size, worker.lease).await;
            worker.log_polling_change(was_failing, &received);
            was_failing = received.is_err();

            let batch = received.unwrap_or_default();
            if batch.is_empty() {
                let wait = interval.min(worker.host.max_polling_interval);
                stop.run_until_cancelled(sleep(wait)).await;
                interval = interval.saturating_mul(2);
            } else {
                interval = MIN_POLLING_INTERVAL;
            }
            for (message, receipt) in batch {
                running.spawn(Arc::clone(&worker).process_and_settle(message, receipt));
            }
        }
        let finish = async { while running.join_next().await.is_some() {} };
        worker.engine.stop(finish).await;
    }

    /// Returns `newBatchThreshold`, or the host's default for it.
    fn new_batch_threshold(&self) -> usize {
        if let Some(threshold) = self.host.new_batch_threshold {
            return threshold.into();
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        usize::from(self.host.batch_size) / 2 * cores
    }

    /// Logs when polling starts to fail and when it recovers, but not every failure.
    fn log_polling_change<T>(&self, was_failing: bool, received: &Result<T>) {
        let function = LogValue(self.engine.function());
        match received {
            Err(error) if !was_failing => logging::alert(&format!(
                "polling failed and will be retried function={function} error={}",
                LogValue(&error.to_string())
            )),
            Ok(_) if was_failing => tracing::info!("polling works again function={function}"),
            _ => {}
        }
    }

    /// Processes a message, and then deletes it or leaves it to be delivered again.
    async fn process_and_settle(self: Arc<Self>, message: QueueMessage, receipt: Receipt) {
        let queue = self.engine.store().source_queue();
        let work = Box::pin(self.process(&message));
        let (can_delete, receipt) =
            visibility::renew_during(&queue, receipt, self.lease, work).await;
        let settled = if can_delete {
            queue.delete(&receipt).await.map(drop)
        } else {
            let timeout = ceil_seconds(self.host.visibility_timeout).min(MAX_VISIBILITY_TIMEOUT);
            queue.update(&receipt, None, timeout).await.map(drop)
        };
        if let Err(error) = settled {
            let id = LogValue(&message.id);
            tracing::warn!("{error}; message {id} will be delivered again");
        }
    }

    /// Returns whether the message can be deleted, because it is done or a copy has been stored.
    async fn process(&self, message: &QueueMessage) -> bool {
        let max_dequeue_count = self.host.max_dequeue_count;
        let Some(bytes) = envelope::decode(&message.text, self.host.encoding) else {
            return self.copy_to_poison_queue(message, Reason::Encoding).await;
        };
        // A wake-up is never given up on, because held messages depend on it.
        let is_exempt = message.dequeue_count >= max_dequeue_count
            && matches!(envelope::parse(&bytes), MessageKind::WakeUp(_));
        if message.dequeue_count <= max_dequeue_count || is_exempt {
            let delivery = Delivery {
                message_id: message.id.clone(),
                bytes,
                source: Source::Queue {
                    dequeue_count: message.dequeue_count,
                },
                invocation: None,
            };
            let report = self.engine.handle(delivery).await;
            (self.observer)(&report);
            if report.disposition.is_ok() || is_exempt {
                return report.disposition.is_ok();
            }
        }
        message.dequeue_count >= max_dequeue_count
            && self.copy_to_poison_queue(message, Reason::Host).await
    }

    /// Does what the host would, except that the copy never expires. Returns whether it succeeded.
    async fn copy_to_poison_queue(&self, message: &QueueMessage, reason: Reason) -> bool {
        let copied = match self.engine.store().host_poison_queue() {
            Ok(queue) => queue.send(&message.text, Duration::ZERO).await,
            Err(error) => Err(error),
        };
        let fields = format!(
            "function={} id={} reason={reason}",
            LogValue(self.engine.function()),
            LogValue(&self.id_of(message))
        );
        logging::alert(&match &copied {
            Ok(()) => format!("parked {fields}"),
            Err(error) => format!("failed {fields} error={}", LogValue(&error.to_string())),
        });
        copied.is_ok()
    }

    /// Returns the id in the message's envelope or payload, or else the queue's id for the message.
    fn id_of(&self, message: &QueueMessage) -> String {
        let bytes = envelope::decode(&message.text, self.host.encoding);
        let open =
            |bytes| (self.engine.intake()).open(&message.id, &bytes, None, message.inserted_at);
        match bytes.map(open) {
            Some(Contents::New(envelope) | Contents::Stored(envelope)) => envelope.header.id,
            _ => message.id.clone(),
        }
    }
}
