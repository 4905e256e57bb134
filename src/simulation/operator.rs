//! The people and timers around the function: a producer, an operator and the daily sweep.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use super::instance::Instance;
use super::world::{DAY, STORM, World};
use crate::envelope::{BLOB_GONE, Envelope};
use crate::poison::{Discard, Replay, ScanContext, Selector};
use crate::storage::Encoding;

pub(super) async fn produce(world: &World) {
    let (scenario, store) = (&world.scenario, world.reliable_store());
    for serial in 0..scenario.messages {
        let payload = payload(world, serial);
        let id = if let Ok(text) = store.encoding().encode(&payload) {
            world
                .memory
                .add(&store.queues().source, &text, Duration::ZERO, None)
                .id
        } else {
            // As `forwardTo` would.
            let id = store.random().uuid().to_string();
            store
                .enqueue(&Envelope::new(&id, payload.clone()), Duration::ZERO)
                .await
                .unwrap();
            id
        };
        world.ledger.lock().sent(id, payload);
        world.wake.notify_one();
        sleep(scenario.sent_over / u32::try_from(scenario.messages).unwrap()).await;
    }
}

fn payload(world: &World, serial: usize) -> Bytes {
    let (mut bytes, encoding) = (
        format!("{serial}|").into_bytes(),
        world.config.host.encoding,
    );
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

/// Two operators, who do not talk to each other, replay and discard throughout the storm.
pub(super) async fn attend(world: &Arc<World>) {
    while world.scenario.faults.is_some() && world.elapsed() < STORM {
        sleep(DAY / 6).await;
        tokio::join!(act(world), act(world));
    }
}

async fn act(world: &Arc<World>) {
    let (instance, run) = (Instance::any(world), ScanContext::default());
    let (choice, poison) = (world.rng.lock().u8(..5), &instance.poison);
    let operation = async {
        let selector = match choice {
            // Leftovers. Discarding them excuses no loss, since it must harm no live copy.
            0 => Selector {
                kind: Some(BLOB_GONE.to_owned()),
                ..Selector::default()
            },
            1 => {
                let some = poison
                    .list(
                        &Selector {
                            limit: Some(3),
                            ..Selector::default()
                        },
                        false,
                        &run,
                    )
                    .await?;
                let ids = some
                    .messages
                    .iter()
                    .map(|message| message.entry.id().to_owned());
                Selector {
                    ids: Some(
                        ids.inspect(|id| world.ledger.lock().discarding(id))
                            .collect(),
                    ),
                    ..Selector::default()
                }
            }
            _ => {
                let options = Replay {
                    rate_per_second: (choice == 2).then_some(0.5),
                    ..Replay::default()
                };
                let replayed = poison
                    .replay(
                        &Selector {
                            all: true,
                            ..Selector::default()
                        },
                        &options,
                        &run,
                    )
                    .await?;
                return Ok(("replayed", replayed.replayed));
            }
        };
        poison
            .discard(&selector, Discard::default(), &run)
            .await
            .map(|answer| ("discarded", answer.discarded))
    };
    match instance.life.run_until_cancelled(operation).await {
        Some(Ok((event, count))) => world.count(event, count as u64),
        _ => world.count("replays and discards cut short", 1),
    }
}

pub(super) async fn sweep_daily(world: Arc<World>) {
    while world.scenario.faults.is_some() {
        sleep(DAY).await;
        let instance = Instance::any(&world);
        instance
            .life
            .run_until_cancelled(instance.poison.sweep(&ScanContext::default()))
            .await;
    }
}
