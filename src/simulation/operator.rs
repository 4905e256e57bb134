//! The simulated operators and daily sweep.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::instance::Instance;
use super::scenario::{Action, KEYS};
use super::world::{DAY, FAULT_PERIOD, World};
use crate::envelope::{BlobFault, Key};
use crate::flow::WaitsFor;
use crate::operations::{
    self, Discard, Pace, Replay, ScanContext, Selector, Standing, View, Waiting,
};
use crate::policy::Rate;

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
                kind: Some(BlobFault::Gone.kind().to_owned()),
                ..Selector::default()
            },
            // Discards up to three messages, by id or by reference.
            1 => {
                let first_three = Selector {
                    limit: Some(3),
                    ..Selector::default()
                };
                let listed = poison
                    .list(View::Parked, &first_three, false, &context)
                    .await?
                    .messages;
                for message in &listed {
                    world.ledger.lock().mark_discarded(message.entry.id());
                }
                let entries = listed.iter().map(|message| &message.entry);
                if world.rng.lock().bool() {
                    Selector::of_refs(entries.map(|entry| entry.reference.clone()))
                } else {
                    Selector {
                        ids: Some(entries.map(|entry| entry.id().to_owned()).collect()),
                        ..Selector::default()
                    }
                }
            }
            // Replays every message, sometimes with a rate limit.
            _ => {
                let options = Replay {
                    pace: slow_if(choice == 2),
                    ..Replay::default()
                };
                let result = poison.replay(&everything(), &options, &context).await?;
                return Ok(("replayed", result.count()));
            }
        };
        poison
            .discard(&selector, Discard::default(), &context)
            .await
            .map(|result| ("discarded", result.count()))
    };
    match instance.run(operation).await {
        Some(Ok((event, count))) => world.count(event, count as u64),
        _ => interrupted(world, "interrupted replays and discards"),
    }
}

/// Replays, discards or skips each parked message that an ordered key waits for, until the run ends.
pub(super) async fn unblock_keys(world: Arc<World>) {
    loop {
        let interval = (DAY / 24).mul_f64(world.rng.lock().f64());
        sleep(interval).await;
        let instance = Instance::pick_random(&world);
        let Some(Ok(list)) = instance.run(Box::pin(instance.poison.keys())).await else {
            continue;
        };
        for status in list.keys {
            if let Some(WaitsFor::Parked { id }) = status.waits_for {
                let key = KEYS.into_iter().find(|it| *it == status.key.as_str());
                Box::pin(unblock(&world, key.unwrap(), id)).await;
            }
        }
    }
}

async fn unblock(world: &Arc<World>, key: &'static str, id: String) {
    let choice = world.rng.lock().u8(..3);
    if choice == 0 {
        return perform(world, Action::ResumeKey(key)).await;
    }
    let (instance, context) = (Instance::pick_random(world), ScanContext::default());
    let selector = Selector {
        ids: Some([id.clone()].into()),
        ..Selector::default()
    };
    let operation = async {
        if choice == 1 {
            return instance
                .poison
                .replay(&selector, &Replay::default(), &context)
                .await;
        }
        world.ledger.lock().mark_discarded(&id);
        instance
            .poison
            .discard(&selector, Discard::default(), &context)
            .await
    };
    match instance.run(operation).await {
        Some(Ok(result)) => world.count(
            ["replayed", "discarded"][usize::from(choice - 1)],
            result.count() as u64,
        ),
        _ => interrupted(world, "interrupted replays and discards"),
    }
}

/// The operator should have run the command again, because an ordered key may lack its wake-up.
fn interrupted(world: &World, event: &'static str) {
    world.count(event, 1);
    if world.function().policy.order.is_some() {
        world.ledger.lock().wake_ups.record_loss();
    }
}

/// Runs two uncoordinated operators, who retry and cancel waiting messages on the first day.
pub(super) async fn manage_waiting(world: &Arc<World>) {
    let is_enabled =
        world.scenario.faults.is_some() && world.function().queues.state_table.is_some();
    while is_enabled && world.elapsed() < DAY {
        let interval = (DAY / 12).mul_f64(world.rng.lock().f64());
        sleep(interval).await;
        perform(world, Action::RetryAndCancel).await;
    }
}

/// Retries every waiting message, or cancels the first few.
async fn retry_or_cancel(world: &Arc<World>) {
    let instance = Instance::pick_random(world);
    let context = ScanContext::default();
    let choice = world.rng.lock().u8(..5);
    let operation = async {
        let poison = &instance.poison;
        if choice < 2 {
            let (all, pace) = (everything(), slow_if(choice == 0));
            return ("retried", poison.retry(&all, pace, false, &context).await);
        }
        let first_few = Selector {
            standing: (choice == 2).then_some(Standing::Waiting(Waiting::Held)),
            limit: Some(5),
            ..everything()
        };
        (
            "cancelled",
            poison.cancel(&first_few, false, &context).await,
        )
    };
    match instance.run(operation).await {
        Some((event, Ok(result))) => {
            world.count(event, result.count() as u64);
            if event == "cancelled" {
                world.count("skipped cancellations", result.counts.skipped as u64);
            }
        }
        _ => interrupted(world, "interrupted retries and cancellations"),
    }
}

fn everything() -> Selector {
    Selector {
        all: true,
        ..Selector::default()
    }
}

fn slow_if(is_slow: bool) -> Pace {
    Pace {
        rate: is_slow.then_some(Rate::of_second(0.5)),
        start_at: None,
    }
}

/// Pauses and resumes the function throughout the fault period, and leaves it running.
pub(super) async fn pause_at_random(world: &Arc<World>) {
    if world.scenario.faults.is_none() || world.function().queues.state_table.is_none() {
        return;
    }
    let random_time = |longest: Duration| longest.mul_f64(world.rng.lock().f64());
    while world.elapsed() < FAULT_PERIOD {
        sleep(random_time(DAY / 2)).await;
        let is_open_ended = world.rng.lock().bool();
        let duration = (!is_open_ended).then(|| random_time(DAY / 24));
        perform(world, Action::Pause(duration)).await;
        world.count("pauses", 1);
        sleep(random_time(DAY / 12)).await;
        if is_open_ended || world.rng.lock().u8(..4) == 0 {
            perform(world, Action::Resume).await;
        }
    }
    perform(world, Action::Resume).await;
}

/// Does the same for one key after another.
pub(super) async fn pause_keys_at_random(world: &Arc<World>) {
    if world.scenario.faults.is_none() || world.scenario.key_of.is_none() {
        return;
    }
    let random_time = |longest: Duration| longest.mul_f64(world.rng.lock().f64());
    while world.elapsed() < FAULT_PERIOD {
        sleep(random_time(DAY / 4)).await;
        let key = world.rng.lock().choice(KEYS).unwrap();
        let is_open_ended = world.rng.lock().bool();
        let duration = (!is_open_ended).then(|| random_time(DAY / 24));
        perform(world, Action::PauseKey(key, duration)).await;
        world.count("pauses of a key", 1);
        sleep(random_time(DAY / 12)).await;
        if is_open_ended {
            perform(world, Action::ResumeKey(key)).await;
        }
    }
    for key in KEYS {
        perform(world, Action::ResumeKey(key)).await;
    }
}

pub(super) async fn follow_script(world: &Arc<World>) {
    for &(at, action) in &world.scenario.script {
        sleep(at.saturating_sub(world.elapsed())).await;
        perform(world, action).await;
    }
}

pub(super) async fn sweep_daily(world: Arc<World>) {
    while world.scenario.faults.is_some() {
        sleep(DAY).await;
        perform(&world, Action::Sweep).await;
    }
}

/// Performs an action on a random instance. It may fail, or be killed.
async fn perform(world: &Arc<World>, action: Action) {
    let instance = Instance::pick_random(world);
    let poison = &instance.poison;
    let losses = world.ledger.lock().wake_ups.losses();
    let operation = async {
        match action {
            Action::Pause(duration) => drop(poison.pause(None, duration).await?),
            Action::Resume => drop(poison.resume(None).await?),
            Action::PauseKey(key, duration) => {
                drop(poison.pause(Key::new(key).ok().as_ref(), duration).await?);
            }
            Action::ResumeKey(key) => drop(poison.resume(Key::new(key).ok().as_ref()).await?),
            Action::Sweep => drop(poison.sweep(&ScanContext::default()).await?),
            Action::RetryAndCancel => {
                let operator = || Box::pin(retry_or_cancel(world));
                tokio::join!(operator(), operator());
            }
            Action::ClearQueue => world.memory.clear(&world.function().queues.source),
            Action::ReadStatus => {
                let control = poison.control()?;
                control.state().await?;
                let rate = control.learned_rate();
                (world.ledger.lock().learned_rates).push(rate.map(Rate::per_second));
            }
            Action::Deploy(options) => world.deploy(options),
        }
        Ok::<_, operations::Error>(())
    };
    let note_resume = |change| {
        if let Action::ResumeKey(key) = action {
            world.ledger.lock().note_resume(key, change);
        }
    };
    note_resume(1);
    let succeeded = matches!(instance.run(Box::pin(operation)).await, Some(Ok(())));
    note_resume(-1);
    let wake_ups = &mut world.ledger.lock().wake_ups;
    match (action, succeeded) {
        (Action::Sweep | Action::Resume, true) => wake_ups.record_replaced(losses),
        // The operator has seen an error, and should have run the command again.
        (
            Action::Pause(_) | Action::Resume | Action::PauseKey(..) | Action::ResumeKey(_),
            false,
        )
        | (Action::ClearQueue, _) => {
            wake_ups.record_loss();
        }
        _ => {}
    }
}
