//! The simulated step, and the API that it calls.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::concurrency::start_call;
use super::ledger::{ApiCall, serial};
use super::world::{DAY, World};
use super::{duplicates, order};
use crate::step::{Failure, Job, Outcome};

pub(super) const LATENCY: Duration = Duration::from_millis(50);

/// Checks guarantees 2 to 4, 9 and 10 on every run, and then fails in each of the ways that a step can.
pub(super) async fn step(world: Arc<World>, job: Job) -> Result<Outcome, Failure> {
    let max = world.function().policy.retry.max_attempts;
    world.check(4, job.attempt() <= max, || {
        format!("{job:?} ran, and maxAttempts is {max}")
    });
    let Some(serial) = world.ledger.lock().verify(&world, job.id(), job.bytes()) else {
        return Err(Failure::permanent("garbled", ""));
    };
    order::check_start(&world, serial);
    duplicates::check_start(&world, serial);
    if world.inject_fault("panics") {
        // `resume_unwind` skips the panic hook, which would print a message.
        std::panic::resume_unwind(Box::new("a bug"));
    }
    if world.inject_fault("hangs") {
        note_call(&world, serial, DAY, false);
        sleep(DAY).await;
    }
    let snoozes: u8 = job.checkpoint()?.unwrap_or(0);
    match serial % 50 {
        _ if world.scenario.faults.is_none() => {}
        0 => return Err(Failure::permanent("declined", "no")),
        1 if job.attempt() == 1 && job.failures().is_empty() => {
            // An ordered key would wait until the faults are over.
            let is_ordered = world.function().policy.order.is_some();
            let delay = if is_ordered { DAY / 50 } else { 10 * DAY };
            return Err(Failure::retry("quota", "").after(delay));
        }
        2 if snoozes < 2 => return Outcome::snooze_with(Duration::from_secs(90), &(snoozes + 1)),
        3..=9 if world.rng.lock().bool() => {
            return Err(Failure::retry("flaky", "\"é\"".repeat(200)));
        }
        _ => {}
    }
    call(&world, job.bytes()).await.map(|()| Outcome::done())
}

pub(super) async fn call(world: &World, payload: &[u8]) -> Result<(), Failure> {
    world.count("calls to the API", 1);
    let serial = serial(payload).unwrap();
    let at = world.elapsed();
    let response = respond(world, serial);
    let call_time = (world.scenario.call_time)(serial, at);
    let succeeded = response.is_ok() && call_time < world.function().policy.timeout;
    note_call(world, serial, call_time, succeeded);
    world.ledger.lock().calls.push(ApiCall {
        at,
        serial,
        succeeded,
    });
    sleep(call_time.min(DAY)).await;
    world.ledger.lock().messages[serial].successes += u64::from(succeeded);
    response
}

fn note_call(world: &World, serial: usize, time: Duration, succeeds: bool) {
    start_call(world, serial, time);
    let (ledger, policy) = (&mut *world.ledger.lock(), &world.function().policy);
    ledger.messages[serial].running_until = world.elapsed() + time.min(policy.timeout);
    if policy.order.is_some() {
        ledger.note_call(world, serial, time, succeeds);
    }
}

fn respond(world: &World, serial: usize) -> Result<(), Failure> {
    let scenario = &world.scenario;
    let is_unlucky = scenario.failure_rate > 0.0 && world.rng.lock().f64() < scenario.failure_rate;
    let is_outage = world.is_during(&scenario.outages);
    let refusal = match (scenario.outage_throttles, &scenario.limit) {
        (Some(delay), _) if is_outage => Some(delay),
        _ if is_outage || is_unlucky || (scenario.is_bad)(serial) => {
            return Err(Failure::retry("http_503", "down"));
        }
        _ if (scenario.is_throttled)(serial) => Some(Duration::ZERO),
        (_, Some(limit)) if (scenario.is_limited)(serial) => {
            world.limiter.lock().refuse(limit, world.elapsed())
        }
        _ => None,
    };
    world.count("throttled calls", refusal.is_some().into());
    refusal.map_or(Ok(()), |delay| {
        Err(Failure::throttled("http_429", "slow down").after(delay))
    })
}
