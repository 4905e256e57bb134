//! What was sent, against what became of it.

use bytes::Bytes;

use super::world::World;
use crate::poison::{Listed, ParkedMessages, ScanContext, Selector};
use crate::storage::QueueStorage;

#[derive(Default)]
pub(super) struct Ledger {
    /// By serial number.
    pub(super) messages: Vec<Record>,
}

pub(super) struct Record {
    payload: Bytes,
    /// Its id, and any that the host gave it by poisoning it bare.
    pub(super) ids: Vec<String>,
    pub(super) successes: u64,
    poisoned: bool,
    discarded: bool,
    parked: bool,
}

/// The number that every payload starts with.
pub(super) fn serial(payload: &[u8]) -> Option<usize> {
    str::from_utf8(payload.split(|&byte| byte == b'|').next()?)
        .ok()?
        .parse()
        .ok()
}

impl Ledger {
    pub(super) fn sent(&mut self, id: String, payload: Bytes) {
        self.messages.push(Record {
            payload,
            ids: vec![id],
            successes: 0,
            poisoned: false,
            discarded: false,
            parked: false,
        });
    }

    pub(super) fn poisoned(&mut self, id: &str) {
        for record in self.with_id(id) {
            record.poisoned = true;
        }
    }

    pub(super) fn discarding(&mut self, id: &str) {
        for record in self.with_id(id) {
            record.discarded = true;
        }
    }

    fn with_id(&mut self, id: &str) -> impl Iterator<Item = &mut Record> {
        self.messages
            .iter_mut()
            .filter(move |record| record.ids.iter().any(|known| known == id))
    }

    /// Checks a sighting of a message against promises 2 and 3, and gives its serial number.
    pub(super) fn witness(&self, world: &World, id: &str, payload: &[u8]) -> Option<usize> {
        let serial = serial(payload).filter(|&serial| {
            self.messages
                .get(serial)
                .is_some_and(|it| it.payload == payload)
        });
        world.check(3, serial.is_some(), || {
            format!("{id} has bytes that nobody sent")
        });
        let ids = &self.messages[serial?].ids;
        world.check(2, ids.iter().any(|known| known == id), || {
            format!("{ids:?} has become {id}")
        });
        serial
    }

    /// Promises 1 and 5: at the very end, each message was delivered, is parked whole and for good,
    /// or was discarded on purpose.
    pub(super) async fn audit(world: &World) {
        let queues = &world.function().queues;
        let left = world.memory.count(&queues.source).await.unwrap();
        world.check(4, left == 0, || {
            format!("{left} messages never came to an end")
        });
        let see = |Listed { entry, body }: Listed| {
            world.check(5, entry.expires_at.is_none(), || {
                format!("{} will expire", entry.id())
            });
            let mut ledger = world.ledger.lock();
            if let Some(serial) = body
                .bytes()
                .and_then(|payload| ledger.witness(world, entry.id(), payload))
            {
                ledger.messages[serial].parked = true;
            }
            Ok(true)
        };
        let poison = ParkedMessages::new("ProcessQueue", world.reliable_store());
        let coverage = poison
            .inspect(&Selector::default(), true, &ScanContext::default(), see)
            .await
            .unwrap();
        assert!(
            coverage.complete && coverage.unseen == 0,
            "repeat with REQUEUE_SIM_SEED={}\nthe audit could not see the whole store: {coverage:?}",
            world.scenario.seed
        );

        for record in &world.ledger.lock().messages {
            let end = match record {
                Record { successes: 1.., .. } => "messages that ended delivered",
                Record { parked: true, .. } => "messages that ended parked",
                Record {
                    discarded: true, ..
                } => "messages that ended discarded",
                Record { poisoned: true, .. } => "messages that expired",
                _ => "messages lost",
            };
            let has_sweep = world.scenario.options.is_some();
            world.check(5, end != "messages that expired" || !has_sweep, || {
                format!("{:?} is gone from poison", record.ids)
            });
            world.check(1, end != "messages lost", || {
                format!("{:?} is lost", record.ids)
            });
            world.count(end, 1);
            world.count("repeated successes", record.successes.saturating_sub(1));
        }
    }
}
