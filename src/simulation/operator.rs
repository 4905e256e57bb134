//! The simulated producer, operators and daily sweep.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use super::instance::Instance;
use super::world::{DAY, FAULT_PERIOD, World};
use crate::envelope::{BLOB_GONE, Envelope};
use crate::poison::{Discard, Replay, ScanContext, Selector};
use crate::storage::Encoding;

pub(super) async fn produce(world: &World) {
    let scenario = &world.scenario;
    let store = world.reliable_store();
    for serial in 0..scenario.messages {
        let payload = payload(world, serial);
        let id = if let Ok(text) = store.encoding().encode(&payload) {
            world
                .memory
                .add(&store.queues().source, &text, Duration::ZERO, None)
                .id
        } else {
            // The payload does not fit in a plain message, so it is sent as `forwardTo` sends it.
            let id = store.random().uuid().to_string();
            store
                .enqueue(&Envelope::new(&id, payload.clone()), Duration::ZERO)
                .await
                .unwrap();
            id
        };
        world.ledger.lock().record_sent(id, payload);
        world.wake.notify_one();
        sleep(scenario.send_period / u32::try_from(scenario.messages).unwrap()).await;
    }
}

fn payload(world: &World, serial: usize) -> Bytes {
    let mut bytes = format!("{serial}|").into_bytes();
    let encoding = world.config.host.encoding;
    let rng = &mut *world.rng.lock();
    let size = match rng.u8(..100) {
        _ if world.scenario.faults.is_none() => 0,
        0 | 1 => encoding.capacity() - rng.usize(..2000),
        2 => 100_000,
        _ => rng.usize(..200),
    };
    let is_binary = encoding == Encoding::Base64 && rng.bool();
    bytes.resize_with(size.max(bytes.len()), || {
        if is_binary {
            rng.u8(..)
        } else {
            rng.u8(b' '..=b'~')
        }
    });
    bytes.into()
}

/// Runs two uncoordinated operators, who replay and discard messages throughout the fault period.
pub(super) async fn run_operators(world: &Arc<World>) {
    while world.scenario.faults.is_some() && world.elapsed() < FAULT_PERIOD {
        sleep(DAY / 6).await;
        tokio::join!(replay_or_discard(world), replay_or_discard(world));
    }
}

/// Runs a randomly chosen replay or discard on a random instance.
async fn replay_or_discard(world: &Arc<World>) {
    let instance = Instance::pick_random(world);
    let context = ScanContext::default();
    let choice = world.rng.lock().u8(..5);
    let poison = &instance.poison;
    let operation = async {
        let selector = match choice {
            // Discards leftover duplicates. They are not marked as discarded in the ledger, because
            // discarding them must not harm a live copy.
            0 => Selector {
                kind: Some(BLOB_GONE.to_owned()),
                ..Selector::default()
            },
            // Discards up to three messages by id.
            1 => {
                let first_three = Selector {
                    limit: Some(3),
                    ..Selector::default()
                };
                let listed = poison.list(&first_three, false, &context).await?.messages;
                for message in &listed {
                    world.ledger.lock().mark_discarded(message.entry.id());
                }
                let ids = listed.iter().map(|message| message.entry.id().to_owned());
                Selector {
                    ids: Some(ids.collect()),
                    ..Selector::default()
                }
            }
            // Replays every message, sometimes with a rate limit.
            _ => {
                let all = Selector {
                    all: true,
                    ..Selector::default()
                };
                let options = Replay {
                    rate_per_second: if choice == 2 { Some(0.5) } else { None },
                    ..Replay::default()
                };
                let result = poison.replay(&all, &options, &context).await?;
                return Ok(("replayed", result.replayed));
            }
        };
        poison
            .discard(&selector, Discard::default(), &context)
            .await
            .map(|result| ("discarded", result.discarded))
    };
    match instance.killed.run_until_cancelled(operation).await {
        Some(Ok((event, count))) => world.count(event, count as u64),
        _ => world.count("interrupted replays and discards", 1),
    }
}

pub(super) async fn sweep_daily(world: Arc<World>) {
    while world.scenario.faults.is_some() {
        sleep(DAY).await;
        let instance = Instance::pick_random(&world);
        instance
            .killed
            .run_until_cancelled(instance.poison.sweep(&ScanContext::default()))
            .await;
    }
}
