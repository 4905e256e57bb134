//! Checks the guarantees that apply to a single invocation.

use std::time::Duration;

use super::unreliable::Calls;
use super::watchdog;
use super::world::World;
use super::{api, log};
use crate::engine::{Disposition, Report, Requeued, storage_margin};
use crate::envelope::{BlobFault, Reason};

/// Checks guarantees 1, 6 and 7 for a message that is not a wake-up.
pub(super) fn check(world: &World, report: &Report, calls: &Calls, elapsed: Duration) {
    let function = world.function();
    let step_time = match report.kind.as_deref() {
        Some("timeout") => function.policy.timeout,
        _ => api::LATENCY,
    };
    let limit = if function.policy.max_concurrency.is_some() {
        world.config.host.function_timeout
    } else if function.queues.state_table.is_some() {
        // It can also wait for its turn, and for other invocations' calls to the table.
        step_time + storage_margin(&function.queues)
    } else if calls.has_read_blob {
        // In a burst of large payloads, it can also wait for memory while others are being read.
        step_time + calls.time + Duration::from_millis(100)
    } else {
        step_time + calls.time
    };
    world.check(6, elapsed <= limit, || {
        format!("{report:?} took {elapsed:?}")
    });

    let Ok(disposition) = report.disposition else {
        return;
    };
    let has_lost_blob = report.kind.as_deref() == Some(BlobFault::Gone.kind());
    world.count("copies whose blob was gone", has_lost_blob.into());
    let copies = usize::from(!matches!(
        disposition,
        Disposition::Done | Disposition::Duplicate
    ));
    if function.policy.order.is_some() {
        // Its row is its only copy, and the watchdog sees to it that the key moves on.
        let log = &mut world.ledger.lock().wake_ups;
        return log.held_keys.extend(calls.held.clone().map(|(key, _)| key));
    }
    let is_final =
        matches!(disposition, Disposition::Done | Disposition::Parked(_)) && !has_lost_blob;
    let results = usize::from(is_final && function.queues.result.is_some());
    world.check(
        1,
        calls.stored >= copies && calls.results == results,
        || format!("{report:?} was returned before its writes finished"),
    );
    world.check(6, calls.count <= copies, || {
        format!("{report:?} made {} Storage calls", calls.count)
    });
    match (disposition, &calls.held) {
        (Disposition::Held(_), Some((key, written_at))) => {
            let log = &mut world.ledger.lock().wake_ups;
            log.held_keys.insert(key.clone());
            let owner = watchdog::owner(key.lane());
            world.count("holds by a key", owner.is_some().into());
            world.check(7, log.latest_due.get(&owner) >= Some(written_at), || {
                format!("no wake-up arrives after {report:?}")
            });
            world.count("holds", 1);
        }
        (Disposition::Requeued { why, .. }, _) => {
            world.count("hops", u64::from(why == Requeued::Hop));
            world.count("retries", u64::from(why == Requeued::Retry));
        }
        (Disposition::Parked(_), _) => world.count("parks", 1),
        _ => {}
    }
}

/// Counts what has become of a message, whether it was delivered or a wake-up has run it.
pub(super) fn count(world: &World, report: &Report) {
    let Report {
        id, disposition, ..
    } = report;
    log::trace(world, format_args!("{id} {disposition:?}"));
    let event = match report.disposition {
        Ok(Disposition::Parked(Reason::OutOfOrder)) => "messages parked as out of order",
        Ok(Disposition::Parked(Reason::DuplicateId)) => "conflicting ids",
        Ok(it) if it.is_failed_probe() => "failed probes",
        _ if report.kind.as_deref() == Some("copy_running") => "copies that found a lease",
        _ => return,
    };
    world.count(event, 1);
}
