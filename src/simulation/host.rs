//! The simulated Functions host. It polls the queue and invokes the function. It then deletes the
//! message, sets its visibility timeout, or moves it to the poison queue.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::instance::Instance;
use super::ledger::serial;
use super::unreliable::{CALLS, Calls};
use super::world::{DAY, World};
use super::{api, duplicates, invocation};
use crate::engine::{Delivery, Disposition, Source};
use crate::envelope::{self, MessageKind, Reason};
use crate::storage::{QueueMessage, QueueStorage, Receipt};

const BATCH_SIZE: u8 = 16;
const CONCURRENCY_PER_INSTANCE: usize = 32;
const VISIBILITY_TIMEOUT: Duration = Duration::from_secs(600);
const POLLING_INTERVAL: Duration = Duration::from_secs(2);

pub(super) async fn poll(world: Arc<World>) {
    let capacity = Arc::new(Semaphore::new(
        CONCURRENCY_PER_INSTANCE * world.scenario.instances,
    ));
    let queue = &world.function().queues.source;
    loop {
        let mut slots = Arc::clone(&capacity)
            .acquire_many_owned(BATCH_SIZE.into())
            .await
            .unwrap();
        let batch = world
            .memory
            .receive(queue, BATCH_SIZE, VISIBILITY_TIMEOUT)
            .await
            .unwrap();
        if batch.is_empty() {
            // Polls that would find nothing are skipped, and not counted.
            let next = world
                .memory
                .next_visible(queue)
                .map_or(DAY, |at| at.since(world.system.now()));
            let _ = timeout(next.saturating_sub(POLLING_INTERVAL), world.wake.notified()).await;
            sleep(POLLING_INTERVAL).await;
            continue;
        }
        world.count("Storage operations", 1);
        if world.scenario.faults.is_none() {
            let length = world.queued().await as u64;
            world.record_maximum("queue length", length);
            if world.is_during(&world.scenario.outages) {
                world.record_maximum("queue length in an outage", length);
            }
        }
        for (message, receipt) in batch {
            let world = Arc::clone(&world);
            let slot = slots.split(1);
            tokio::spawn(async move {
                deliver(&world, &message, &receipt).await;
                world.wake.notify_one();
                drop(slot);
            });
        }
    }
}

async fn deliver(world: &Arc<World>, message: &QueueMessage, receipt: &Receipt) {
    let host = &world.config.host;
    let queue = &world.function().queues.source;
    let bytes = host.encoding.decode(&message.text).unwrap();
    if world.inject_fault("duplicate deliveries") {
        // The message becomes visible again at once, so another instance runs it concurrently.
        world
            .memory
            .update(queue, receipt, None, Duration::ZERO)
            .await
            .unwrap();
    }
    let is_wake_up = matches!(envelope::parse(&bytes), MessageKind::WakeUp(_));
    // This is rarer than other faults, because it can stall the held messages until the next sweep.
    let is_given_up = is_wake_up
        && world.rng.lock().u8(..50) == 0
        && world.inject_fault("wake-ups that the host gave up on");
    let succeeded = if message.dequeue_count > host.max_dequeue_count || is_given_up {
        false
    } else if world.scenario.options.is_some() {
        invoke(world, message, &bytes).await
    } else {
        api::call(world, &bytes).await.is_ok()
    };
    // The host crashes before it acts on the response.
    if world.inject_fault("duplicate deliveries") {
        return;
    }
    world.count("Storage operations", 1);
    if !succeeded && !is_given_up && message.dequeue_count < host.max_dequeue_count {
        world
            .memory
            .update(queue, receipt, None, host.visibility_timeout)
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
        // Only a plain message starts with its serial number. It has lost its original id, because
        // the host's copy gets a new one.
        let mut ledger = world.ledger.lock();
        if let Some(serial) = serial(&bytes) {
            ledger.messages[serial].ids.push(copy.message_id.clone());
        }
        // The message may have been killed with its key's lease, before it could send a wake-up.
        if world.function().policy.order.is_some() {
            ledger.wake_ups.record_loss();
        }
        match envelope::parse(&bytes) {
            MessageKind::Envelope(envelope) => ledger.mark_poisoned(&envelope.header.id),
            MessageKind::WakeUp(_) => ledger.wake_ups.record_loss(),
            _ => ledger.mark_poisoned(&copy.message_id),
        }
    }
    world.memory.delete(queue, receipt).await.unwrap();
}

/// Adds an invocation to a random instance that has room for it, and returns that instance's index.
fn take_place(world: &World) -> usize {
    let mut invocations = world.invocations.lock();
    loop {
        let index = world.rng.lock().usize(..invocations.len());
        if invocations[index] < CONCURRENCY_PER_INSTANCE {
            invocations[index] += 1;
            return index;
        }
    }
}

fn note_delivery(world: &World, bytes: &[u8]) {
    let ledger = &mut world.ledger.lock();
    let (serial, replays) = match envelope::parse(bytes) {
        MessageKind::Envelope(it) => (ledger.serial_of(&it.header.id), it.header.replays),
        _ => (serial(bytes), 0),
    };
    if let Some(serial) = serial {
        ledger.note_delivery(world, serial, replays);
    }
}

/// Invokes the handler, and returns whether it responded with 200.
async fn invoke(world: &Arc<World>, message: &QueueMessage, bytes: &[u8]) -> bool {
    let delivery = Delivery {
        message_id: message.id.clone(),
        source: Source::Queue {
            dequeue_count: message.dequeue_count,
        },
        bytes: bytes.to_vec().into(),
        invocation: None,
    };
    let is_ordered = world.function().policy.order.is_some();
    if is_ordered {
        note_delivery(world, bytes);
    }
    let index = take_place(world);
    let instance = Instance::at(world, index);
    let calls = Arc::<Mutex<Calls>>::default();
    let start = Instant::now();
    world.count("invocations", 1);
    let handled = CALLS.scope(Arc::clone(&calls), instance.engine.handle(delivery));
    let report = instance.run(Box::pin(handled)).await;
    world.invocations.lock()[index] -= 1;
    let Some(report) = report else {
        return false;
    };

    for report in report.held.iter().chain([&report]) {
        duplicates::check_report(world, report);
        invocation::count(world, report);
    }
    let stored_attempt = match envelope::parse(bytes) {
        MessageKind::Envelope(envelope) => envelope.header.attempt,
        MessageKind::WakeUp(_) => {
            world.count("wake-ups", 1);
            for held in &report.held {
                let has_expired =
                    matches!(held.disposition, Ok(Disposition::Parked(Reason::Deadline)));
                world.count("held messages that expired", has_expired.into());
                world.count("messages that a wake-up ran", (!has_expired).into());
            }
            world.check(
                6,
                start.elapsed() < world.config.host.function_timeout,
                || format!("a wake-up took {:?}", start.elapsed()),
            );
            return report.disposition.is_ok();
        }
        _ => 1,
    };
    let expected = stored_attempt + message.dequeue_count - 1;
    world.check(4, is_ordered || report.attempt == expected, || {
        format!("{report:?} should be attempt {expected}")
    });
    if matches!(report.disposition, Ok(Disposition::Held(_))) && serial(bytes).is_some() {
        world.record_maximum(
            "longest hold of a new message, in ms",
            start.elapsed().as_millis().try_into().unwrap(),
        );
    }
    invocation::check(world, &report, &calls.lock(), start.elapsed());
    report.disposition.is_ok()
}
