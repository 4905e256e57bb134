//! The simulated producer.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::sleep;

use super::world::World;
use crate::envelope::Envelope;
use crate::storage::Encoding;

pub(super) async fn produce(world: &World) {
    let store = world.reliable_store();
    for (serial, at) in world.scenario.send_times.iter().enumerate() {
        sleep(at.saturating_sub(world.elapsed())).await;
        let payload = payload(world, serial);
        let id = if let Ok(text) = store.encoding().encode(&payload) {
            world
                .memory
                .add(&store.queues().source, &text, Duration::ZERO, None)
                .message_id
        } else {
            // The payload does not fit in a plain message, so it is sent as `forwardTo` sends it.
            let id = world.system.uuid().to_string();
            store
                .enqueue(&Envelope::new(&id, payload.clone()), Duration::ZERO)
                .await
                .unwrap();
            id
        };
        world.ledger.lock().record_sent(id, payload);
        world.wake.notify_one();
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
    if let Some(key_of) = world.scenario.key_of {
        let key = serde_json::json!(key_of(serial));
        return format!(r#"{{"n":"{serial}|{}","key":{key}}}"#, "x".repeat(size)).into();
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
