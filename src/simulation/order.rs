//! Checks guarantee 9 whenever a step starts. It goes by what it has seen of Storage, of the API and
//! of the operators, and never by a key's state.

use std::collections::BTreeMap;
use std::time::Duration;

use super::ledger::{Ledger, Record};
use super::world::World;
use crate::envelope::{Header, Reason};
use crate::policy::{OnPark, Order};

/// The most by which two estimates of Storage's clock shorten the wait for a gap.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(20);

/// What has been seen of one message.
#[derive(Default)]
pub(super) struct Progress {
    first_delivery: Option<Duration>,
    /// When its first row was written.
    recorded: Option<Duration>,
    is_replayed: bool,
    /// Whether the API has accepted a call, even if the caller was killed.
    is_accepted: bool,
    is_parked: bool,
}

/// What has been seen of each key.
#[derive(Default)]
pub(super) struct Keys(BTreeMap<String, KeyProgress>);

#[derive(Default)]
struct KeyProgress {
    /// The message that has started, and has neither succeeded nor been parked.
    started: Option<usize>,
    /// The message that was parked after it had started, unless an operator has dealt with it.
    parked: Option<usize>,
    running_until: Duration,
    /// All of the key's messages, including those that have yet to be sent.
    serials: Vec<usize>,
    resumes_under_way: usize,
}

/// Returns `None` once a deployment has ended the order that the run began with.
fn order(world: &World) -> Option<Order> {
    let (first, deployed) = (world.function(), &world.deployed.lock().queue_functions[0]);
    let is_same_table = first.queues.state_table == deployed.queues.state_table;
    (first.policy.order.and(deployed.policy.order)).filter(|_| is_same_table)
}

fn key_of(world: &World, serial: usize) -> String {
    (world.scenario.key_of).map_or_else(String::new, |key_of| key_of(serial))
}

impl Ledger {
    fn key(&mut self, world: &World, serial: usize) -> &mut KeyProgress {
        let keys = &mut self.keys.0;
        if keys.is_empty() {
            for serial in 0..world.scenario.send_times.len() {
                keys.entry(key_of(world, serial))
                    .or_default()
                    .serials
                    .push(serial);
            }
        }
        keys.entry(key_of(world, serial)).or_default()
    }

    pub(super) fn note_delivery(&mut self, world: &World, serial: usize, replays: u32) {
        let progress = &mut self.messages[serial].progress;
        progress.first_delivery.get_or_insert(world.elapsed());
        progress.is_replayed |= replays > 0;
    }

    pub(super) fn note_row(&mut self, world: &World, header: &Header) {
        if let Some(serial) = self.serial_of(&header.id) {
            let progress = &mut self.messages[serial].progress;
            progress.recorded.get_or_insert(world.elapsed());
        }
    }

    pub(super) fn note_parked(&mut self, world: &World, header: &Header) {
        let Some((serial, parked)) = self.serial_of(&header.id).zip(header.parked.as_ref()) else {
            return;
        };
        // These come from the queue, or are copies, and say nothing about the message in its row.
        if matches!(parked.reason, Reason::Host | Reason::OutOfOrder) && header.position.is_none() {
            return;
        }
        self.messages[serial].progress.is_parked = true;
        let key = self.key(world, serial);
        if parked.reason != Reason::OutOfOrder
            && header.position.is_some()
            && key.started.take_if(|it| *it == serial).is_some()
            && key.resumes_under_way == 0
            && parked.reason != Reason::Unreadable
        {
            key.parked = Some(serial);
        }
    }

    /// Notes the start of a `resume --key` with 1, and its end with -1.
    pub(super) fn note_resume(&mut self, key: &str, change: isize) {
        let Some(key) = self.keys.0.get_mut(key) else {
            return;
        };
        key.resumes_under_way = key.resumes_under_way.saturating_add_signed(change);
        key.parked = None;
    }

    pub(super) fn note_call(
        &mut self,
        world: &World,
        serial: usize,
        time: Duration,
        succeeds: bool,
    ) {
        self.messages[serial].progress.is_accepted |= succeeds;
        let key = self.key(world, serial);
        key.running_until = world.elapsed() + time.min(world.function().policy.timeout);
        key.started.take_if(|_| succeeds);
    }
}

pub(super) fn check_start(world: &World, serial: usize) {
    let Some(order) = order(world) else { return };
    let (ledger, now) = (&mut *world.ledger.lock(), world.elapsed());
    world.count("ordered starts", 1);
    world.count(
        "ordered starts amid faults",
        (now < super::world::FAULT_PERIOD).into(),
    );
    let key = ledger.key(world, serial);
    let (started, parked) = (key.started.replace(serial), key.parked.take());
    world.check(9, key.running_until <= now, || {
        format!("{serial} started at {now:?}, while another call of its key was running")
    });
    let is_open = |other: &usize| *other != serial && !ledger.messages[*other].progress.is_accepted;
    world.check(9, !started.as_ref().is_some_and(is_open), || {
        format!("{serial} passed {started:?} at {now:?}, which had started")
    });
    let is_awaited = |other: &usize| {
        let Record {
            progress,
            discarded,
            ..
        } = &ledger.messages[*other];
        order.on_park == OnPark::Pause && !discarded && !progress.is_replayed
    };
    world.check(
        9,
        !parked.is_some_and(|it| is_open(&it) && is_awaited(&it)),
        || format!("{serial} passed {parked:?} at {now:?}, which was parked"),
    );
    if !ledger.messages[serial].progress.is_replayed {
        let passed = passed_predecessor(world, ledger, order, serial);
        world.check(9, passed.is_none(), || {
            format!("{serial} started before {passed:?} at {now:?}")
        });
    }
}

/// Returns a message that should have come first.
fn passed_predecessor(
    world: &World,
    ledger: &Ledger,
    order: Order,
    serial: usize,
) -> Option<usize> {
    let (key, unsent) = (key_of(world, serial), Progress::default());
    let progress = |it: usize| ledger.messages.get(it).map_or(&unsent, |it| &it.progress);
    let of_key = &ledger.keys.0[&key].serials;
    let mut open = of_key.iter().copied().filter(|&it| {
        let it = progress(it);
        !(it.is_accepted || it.recorded.is_some() && it.is_parked)
    });
    let Some(sequence) = order.sequence else {
        let arrival = progress(serial).first_delivery;
        return open.find(|&it| progress(it).recorded.is_some_and(|at| Some(at) < arrival));
    };
    let numbers = &world.scenario.numbers;
    open.filter(|&it| numbers[it] < numbers[serial])
        .find(|&it| {
            let waiting = of_key.iter().filter(|&&later| numbers[later] > numbers[it]);
            let missed_from = waiting.filter_map(|&later| progress(later).recorded).min();
            let given_until = progress(it).recorded.unwrap_or(world.elapsed());
            let was_awaited = |from| from + sequence.wait_for_gap <= given_until + CLOCK_TOLERANCE;
            !missed_from.is_some_and(was_awaited)
        })
}
