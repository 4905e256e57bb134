//! Records every message that was sent, and what happened to it.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::concurrency::Running;
use super::order::{Keys, Progress};
use super::watchdog::WakeUpLog;
use super::world::World;
use crate::envelope::{Digest, Reason};
use crate::operations::{FunctionMessages, Listed, ScanContext, Selector, Standing, View};
use crate::startup::engine_options;

#[derive(Default)]
pub(super) struct Ledger {
    /// Indexed by serial number.
    pub(super) messages: Vec<Record>,
    pub(super) calls: Vec<ApiCall>,
    pub(super) learned_rates: Vec<Option<f64>>,
    pub(super) wake_ups: WakeUpLog,
    /// The latest second in which held rows were read, claimed or deleted, and their number.
    pub(super) held_entities: (u64, u64),
    pub(super) load: Load,
    pub(super) running: Running,
    pub(super) keys: Keys,
    serials: BTreeMap<String, usize>,
}

/// The entities that were read or written in each partition in each second, if the run has an end.
pub(super) type Load = BTreeMap<String, BTreeMap<u64, u64>>;

#[derive(Debug, PartialEq)]
pub(super) struct ApiCall {
    pub(super) at: Duration,
    pub(super) serial: usize,
    pub(super) succeeded: bool,
}

pub(super) struct Record {
    payload: Bytes,
    /// The original id, and any new id from the host moving the plain message to the poison queue.
    pub(super) ids: Vec<String>,
    pub(super) successes: u64,
    poisoned: bool,
    pub(super) discarded: bool,
    parked: bool,
    pub(super) progress: Progress,
    pub(super) digest: Digest,
    /// When its latest success was written to its id's row, and when its latest call ends.
    pub(super) recorded_success: Option<Duration>,
    pub(super) running_until: Duration,
}

/// Parses the serial number that every payload starts with, inside its JSON if it has a key.
pub(super) fn serial(payload: &[u8]) -> Option<usize> {
    let payload = payload.strip_prefix(br#"{"n":""#).unwrap_or(payload);
    let digits = payload.split(|&byte| byte == b'|').next()?;
    str::from_utf8(digits).ok()?.parse().ok()
}

impl Ledger {
    pub(super) fn record_sent(&mut self, id: String, payload: Bytes) {
        self.serials.insert(id.clone(), self.messages.len());
        self.messages.push(Record {
            progress: Progress::default(),
            digest: Digest::of(&payload),
            recorded_success: None,
            running_until: Duration::ZERO,
            payload,
            ids: vec![id],
            successes: 0,
            poisoned: false,
            discarded: false,
            parked: false,
        });
    }

    pub(super) fn mark_poisoned(&mut self, id: &str) {
        for record in self.with_id(id) {
            record.poisoned = true;
        }
    }

    pub(super) fn mark_discarded(&mut self, id: &str) {
        for record in self.with_id(id) {
            record.discarded = true;
        }
    }

    /// Returns the latest message that was sent with this id.
    pub(super) fn serial_of(&self, id: &str) -> Option<usize> {
        self.serials.get(id).copied()
    }

    pub(super) fn with_id(&mut self, id: &str) -> impl Iterator<Item = &mut Record> {
        self.messages
            .iter_mut()
            .filter(move |record| record.ids.iter().any(|known| known == id))
    }

    /// Checks a message's id and payload against guarantees 2 and 3, and returns its serial number.
    pub(super) fn verify(&self, world: &World, id: &str, payload: &[u8]) -> Option<usize> {
        let serial = serial(payload).filter(|&serial| {
            self.messages
                .get(serial)
                .is_some_and(|record| record.payload == payload)
        });
        world.check(3, serial.is_some(), || {
            format!("{id} has a payload that was never sent")
        });
        let ids = &self.messages[serial?].ids;
        world.check(2, ids.iter().any(|known| known == id), || {
            format!("{ids:?} has become {id}")
        });
        serial
    }

    /// Checks guarantees 1, 5 and 7 at the end of a run. Each message must have been delivered, parked
    /// intact with no expiration time, or deliberately discarded.
    pub(super) async fn audit(world: &World) {
        let held = world.held().await;
        world.check(7, held == 0, || format!("{held} messages are still held"));
        let left = world.queued().await;
        world.check(4, left == 0, || {
            format!("{left} messages are still on the queue")
        });
        world.count("index rows left", world.indexed().await as u64);
        world.count("slot rows left", world.rows("slots").await as u64);
        world.count("key rows left", world.rows("keys").await as u64);
        let visit = |Listed { entry, body, .. }: Listed| {
            world.check(5, entry.expires_at.is_none(), || {
                format!("{} will expire", entry.id())
            });
            let mut ledger = world.ledger.lock();
            if let Some(serial) = body
                .bytes()
                .and_then(|payload| ledger.verify(world, entry.id(), payload))
            {
                let key = world.scenario.key_of.map(|key_of| key_of(serial));
                world.check(
                    2,
                    entry
                        .key()
                        .is_none_or(|it| Some(it.as_str()) == key.as_deref()),
                    || format!("{} has lost its key {key:?}", entry.id()),
                );
                let record = &mut ledger.messages[serial];
                record.parked = true;
                if entry.standing == Standing::Parked(Reason::Cancelled) {
                    world.count("copies that ended cancelled", 1);
                    world.count("cancelled copies of delivered messages", record.successes);
                }
            }
            Ok(true)
        };
        let options = engine_options(&world.config, world.function());
        let poison = FunctionMessages::new(&options, world.reliable_store(), world.system.clone());
        let coverage = poison
            .inspect(
                View::Parked,
                &Selector::default(),
                true,
                &ScanContext::default(),
                visit,
            )
            .await
            .unwrap();
        assert!(
            coverage.complete && coverage.unseen == 0,
            "repeat with REQUEUE_SIM_SEED={}\n\
             the audit could not scan the whole poison store: {coverage:?}",
            world.scenario.seed
        );

        for record in &world.ledger.lock().messages {
            let outcome = match record {
                Record { successes: 1.., .. } => "messages that ended delivered",
                Record { parked: true, .. } => "messages that ended parked",
                Record {
                    discarded: true, ..
                } => "messages that ended discarded",
                Record { poisoned: true, .. } => "messages that expired",
                _ => "messages lost",
            };
            let has_sweep = world.scenario.options.is_some();
            world.check(5, outcome != "messages that expired" || !has_sweep, || {
                format!("{:?} expired from the poison queue", record.ids)
            });
            world.check(1, outcome != "messages lost", || {
                format!("{:?} is lost", record.ids)
            });
            world.count(outcome, 1);
            world.count("repeated successes", record.successes.saturating_sub(1));
        }
    }
}
