//! The Functions host: polls, invokes, and then deletes, hides or poisons.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::api;
use super::instance::Instance;
use super::ledger::serial;
use super::unreliable::{CALLS, Calls};
use super::world::{DAY, World};
use crate::engine::{Delivery, Disposition, Report, Requeued};
use crate::envelope::{self, MessageKind};
use crate::storage::{QueueMessage, QueueStorage, Receipt};

const BATCH: u8 = 16;
const AT_ONCE_PER_INSTANCE: usize = 32;
const VISIBILITY_TIMEOUT: Duration = Duration::from_secs(600);
const POLLING: Duration = Duration::from_secs(2);

pub(super) async fn poll(world: Arc<World>) {
    let room = Arc::new(Semaphore::new(
        AT_ONCE_PER_INSTANCE * world.scenario.instances,
    ));
    let queue = &world.function().queues.source;
    loop {
        let mut slots = Arc::clone(&room)
            .acquire_many_owned(BATCH.into())
            .await
            .unwrap();
        let batch = world
            .memory
            .receive(queue, BATCH, VISIBILITY_TIMEOUT)
            .await
            .unwrap();
        if batch.is_empty() {
            // Polls that would find nothing are skipped, and not counted.
            let next = world
                .memory
                .next_visible(queue)
                .map_or(DAY, |at| at.since(world.clock.now()));
            let _ = timeout(next.saturating_sub(POLLING), world.wake.notified()).await;
            sleep(POLLING).await;
            continue;
        }
        world.count("Storage operations", 1);
        for (message, receipt) in batch {
            let (world, slot) = (Arc::clone(&world), slots.split(1));
            tokio::spawn(async move {
                deliver(&world, &message, &receipt).await;
                world.wake.notify_one();
                drop(slot);
            });
        }
    }
}

async fn deliver(world: &Arc<World>, message: &QueueMessage, receipt: &Receipt) {
    let (host, queue) = (&world.config.host, &world.function().queues.source);
    let bytes = host.encoding.decode(&message.text).unwrap();
    if world.strikes("duplicate deliveries") {
        // The lease is lost at once, so another instance runs the message at the same time.
        world
            .memory
            .set_visibility(queue, receipt, Duration::ZERO)
            .await
            .unwrap();
    }
    let succeeded = message.dequeue_count <= host.max_dequeue_count
        && if world.scenario.options.is_some() {
            invoke(world, message, &bytes).await
        } else {
            api::call(world, &bytes).await
        };
    // The host dies before it has acted on the answer.
    if world.strikes("duplicate deliveries") {
        return;
    }
    world.count("Storage operations", 1);
    if !succeeded && message.dequeue_count < host.max_dequeue_count {
        world
            .memory
            .set_visibility(queue, receipt, host.visibility_timeout)
            .await
            .unwrap();
        return;
    }
    if !succeeded {
        let copy = world.memory.add(
            &queue.poison().unwrap(),
            &message.text,
            Duration::ZERO,
            Some(7 * DAY),
        );
        world.count("poisoned by the host", 1);
        world.count("Storage operations", 1);
        // Only a bare message starts with its serial number. The host has dropped its id.
        let mut ledger = world.ledger.lock();
        if let Some(serial) = serial(&bytes) {
            ledger.messages[serial].ids.push(copy.id.clone());
        }
        match envelope::parse(&bytes) {
            MessageKind::Envelope(envelope) => ledger.poisoned(&envelope.header.id),
            _ => ledger.poisoned(&copy.id),
        }
    }
    world.memory.delete(queue, receipt).await.unwrap();
    if world.scenario.faults.is_none() {
        world.stamp("seconds to drain");
    }
}

/// Says whether the answer was 200.
async fn invoke(world: &Arc<World>, message: &QueueMessage, bytes: &[u8]) -> bool {
    let delivery = Delivery {
        message_id: message.id.clone(),
        dequeue_count: message.dequeue_count,
        bytes: bytes.to_vec().into(),
    };
    let (instance, calls, start) = (
        Instance::any(world),
        Arc::<Mutex<Calls>>::default(),
        Instant::now(),
    );
    world.count("invocations", 1);
    let handled = CALLS.scope(Arc::clone(&calls), instance.engine.handle(delivery));
    let Some(report) = instance.life.run_until_cancelled(handled).await else {
        return false;
    };

    let carried = match envelope::parse(bytes) {
        MessageKind::Envelope(envelope) => envelope.header.attempt,
        _ => 1,
    };
    let expected = carried + message.dequeue_count - 1;
    world.check(4, report.attempt == expected, || {
        format!("{report:?} should be attempt {expected}")
    });
    check_invocation(world, &report, &calls.lock(), start.elapsed());
    report.disposition.is_ok()
}

/// Promises 1 and 6, as far as one invocation shows them.
fn check_invocation(world: &World, report: &Report, calls: &Calls, elapsed: Duration) {
    let function = world.function();
    let limit = match (function.policy.max_concurrency, report.kind.as_deref()) {
        (Some(_), _) => world
            .config
            .host
            .function_timeout
            .saturating_sub(calls.time),
        (None, Some("timeout")) => function.policy.timeout,
        (None, _) => api::LATENCY,
    };
    world.check(6, elapsed.saturating_sub(calls.time) <= limit, || {
        format!("{report:?} took {elapsed:?}")
    });

    let Ok(disposition) = report.disposition else {
        return;
    };
    let copies = usize::from(disposition != Disposition::Done);
    let is_end = matches!(disposition, Disposition::Done | Disposition::Parked(_))
        && report.kind.as_deref() != Some(envelope::BLOB_GONE);
    let results = usize::from(is_end && function.queues.result.is_some());
    world.check(
        1,
        calls.stored >= copies && calls.results == results,
        || format!("{report:?} was answered before its writes"),
    );
    world.check(6, calls.made <= copies, || {
        format!("{report:?} made {} Storage calls", calls.made)
    });
    world.count(
        "hops",
        u64::from(matches!(
            disposition,
            Disposition::Requeued {
                why: Requeued::Hop,
                ..
            }
        )),
    );
}
