//! The simulated producer.

use std::time::Duration;

use bytes::Bytes;
use serde_json::json;
use tokio::time::sleep;

use super::world::World;
use crate::envelope::Envelope;
use crate::messages::MessageStore;
use crate::storage::Encoding;

pub(super) async fn produce(world: &World) {
    let store = world.reliable_store();
    for (serial, at) in world.scenario.send_times.iter().enumerate() {
        sleep(at.saturating_sub(world.elapsed())).await;
        let payload = payload(world, serial);
        let own_id = world.scenario.id_of.map(|id_of| id_of(serial));
        let id = send(world, &store, &payload, own_id.clone(), Duration::ZERO).await;
        for delay in (world.scenario.copies_of)(serial) {
            send(world, &store, &payload, own_id.clone(), delay).await;
        }
        world.ledger.lock().record_sent(id, payload);
        world.wake.notify_one();
    }
}

/// Returns the message's id.
async fn send(
    world: &World,
    store: &MessageStore,
    payload: &Bytes,
    id: Option<String>,
    delay: Duration,
) -> String {
    if let Ok(text) = store.encoding().encode(payload) {
        let receipt = world.memory.add(&store.queues().source, &text, delay, None);
        return id.unwrap_or(receipt.message_id);
    }
    // The payload does not fit in a plain message, so it is sent as `forwardTo` sends it.
    let id = id.unwrap_or_else(|| world.system.uuid().to_string());
    store
        .enqueue(&Envelope::new(&id, payload.clone()), delay)
        .await
        .unwrap();
    id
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
    let scenario = &world.scenario;
    // A sequence number is a number, or a string with leading zeros.
    let number = scenario.numbers.get(serial).map(|number| match serial % 2 {
        0 => json!(number),
        _ => json!(format!("{number:025}")),
    });
    let fields = [
        ("key", scenario.key_of.map(|key_of| json!(key_of(serial)))),
        ("id", scenario.id_of.map(|id_of| json!(id_of(serial)))),
        ("number", number),
    ];
    let fields = fields.map(|(name, it)| {
        it.map(|it| format!(r#","{name}":{it}"#))
            .unwrap_or_default()
    });
    let fields = fields.concat();
    if !fields.is_empty() {
        return format!(r#"{{"n":"{serial}|{}"{fields}}}"#, "x".repeat(size)).into();
    }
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
