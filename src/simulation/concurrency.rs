//! Checks guarantee 8 at the API, which goes on with a call even if its caller is killed.

use std::collections::BTreeMap;
use std::time::Duration;

use super::world::World;

/// When each running call ends, for the function and for each key.
#[derive(Default)]
pub(super) struct Running(BTreeMap<Option<String>, Vec<Duration>>);

/// Counts a call that starts now. It runs for `duration`, or until the step's timeout.
pub(super) fn start_call(world: &World, serial: usize, duration: Duration) {
    let policy = world.deployed.lock().queue_functions[0].policy.clone();
    let key = world.scenario.key_of.map(|key_of| key_of(serial));
    let of_key = key.map(|key| (policy.per_key.of(&key).concurrency_limit, Some(key)));
    let now = world.elapsed();
    let Running(running) = &mut world.ledger.lock().running;
    for (limit, scope) in of_key
        .into_iter()
        .chain([(policy.limits.concurrency_limit, None)])
    {
        let Some(limit) = limit.map(usize::from) else {
            continue;
        };
        let ends = running.entry(scope.clone()).or_default();
        ends.retain(|&end| end > now);
        ends.push(now + duration.min(policy.timeout));
        world.count(
            "calls that took the last slot",
            (ends.len() == limit).into(),
        );
        world.check(8, ends.len() <= limit, || {
            format!("{} calls run at {now:?} for the key {scope:?}", ends.len())
        });
    }
}
