//! The simulated step, and the API that it calls.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::ledger::{ApiCall, serial};
use super::world::{DAY, World};
use crate::step::{Failure, Job, Outcome};

pub(super) const LATENCY: Duration = Duration::from_millis(50);

/// Checks guarantees 2 to 4 on every run, and then fails in each of the ways that a step can.
pub(super) async fn step(world: Arc<World>, job: Job) -> Result<Outcome, Failure> {
    let max = world.function().policy.retry.max_attempts;
    world.check(4, job.attempt() <= max, || {
        format!("{job:?} ran, and maxAttempts is {max}")
    });
    let Some(serial) = world.ledger.lock().verify(&world, job.id(), job.bytes()) else {
        return Err(Failure::permanent("garbled", ""));
    };
    if world.inject_fault("panics") {
        // `resume_unwind` skips the panic hook, which would print a message.
        std::panic::resume_unwind(Box::new("a bug"));
    }
    if world.inject_fault("hangs") {
        sleep(DAY).await;
    }
    let snoozes: u8 = job.checkpoint()?.unwrap_or(0);
    match serial % 50 {
        _ if world.scenario.faults.is_none() => {}
        0 => return Err(Failure::permanent("declined", "no")),
        1 if job.attempt() == 1 && job.failures().is_empty() => {
            return Err(Failure::retry("quota", "").after(10 * DAY));
        }
        2 if snoozes < 2 => return Outcome::snooze_with(Duration::from_secs(90), &(snoozes + 1)),
        3..=9 if world.rng.lock().bool() => {
            return Err(Failure::retry("flaky", "\"é\"".repeat(200)));
        }
        _ => {}
    }
    if call(&world, job.bytes()).await {
        Ok(Outcome::done())
    } else {
        Err(Failure::retry("http_503", "down"))
    }
}

/// Calls the API, and returns whether it accepted the message.
pub(super) async fn call(world: &World, payload: &[u8]) -> bool {
    world.count("calls to the API", 1);
    let serial = serial(payload).unwrap();
    let at = world.elapsed();
    let succeeded = !world.is_during(&world.scenario.outages) && !(world.scenario.is_bad)(serial);
    world.ledger.lock().calls.push(ApiCall {
        at,
        serial,
        succeeded,
    });
    sleep(LATENCY).await;
    world.ledger.lock().messages[serial].successes += u64::from(succeeded);
    succeeded
}
