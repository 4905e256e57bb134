//! Tests the breaker through the gate. Its rules are the same wherever its state is.

use std::time::Duration;

use tokio::time::{Instant, advance};

use super::*;
use crate::config::{Files, Settings};
use crate::startup::store_on;
use crate::step::{Cause, Failure, Outcome, StepResult};
use crate::storage::memory::Memory;
use crate::time::Time;

const SECOND: Duration = Duration::from_secs(1);

/// Returns a gate without a state table and one with. Each opens after two failures.
fn gates() -> [Gate; 2] {
    ["", "stateTable: 'state'"].map(|table| {
        let options = format!(
            "{{breaker: {{failures: 2, openFor: '10s'}}, retry: {{schedule: ['60s']}}, {table}}}"
        );
        let files = Files::single("F", "orders", "", &options);
        let config = crate::check::load(&files, Settings::default()).unwrap();
        let (function, start) = (&config.queue_functions[0], Instant::now());
        let system = System::default().with_clock(move || Time::default().plus(start.elapsed()));
        let memory = Arc::new(Memory::new(system.clone()));
        let table = store_on(memory, &config, function, system.clone()).state_table();
        let backlog = |it| {
            Arc::new(Backlog::new(
                "F".into(),
                it,
                function.policy.clone(),
                &system,
            ))
        };
        Gate::new("F", &function.policy, &system, table.map(backlog))
    })
}

fn down() -> Failure {
    Failure::retry("down", "")
}

async fn acquire(gate: &Gate) -> Option<Permit<'_>> {
    let header = Box::leak(Box::new(Header::new("other")));
    gate.acquire(header, Patience::new(SECOND)).await.ok()
}

async fn run(gate: &Gate, id: &str, result: StepResult) {
    let header = Header::new(id);
    let permit = gate.acquire(&header, Patience::new(SECOND)).await.unwrap();
    permit.record(&result).await;
}

async fn open_until_probe(gate: &Gate) {
    run(gate, "a", Err(down())).await;
    run(gate, "b", Err(Failure::throttled("busy", ""))).await;
    advance(SECOND * 3 / 4).await;
    assert!(acquire(gate).await.is_none());
    advance(SECOND / 4).await;
}

#[tokio::test(start_paused = true)]
async fn only_different_messages_that_fail_in_a_row_open_it() {
    for gate in &gates() {
        for between in [Ok(Outcome::done()), Err(Failure::permanent("bad", ""))] {
            run(gate, "a", Err(down())).await;
            run(gate, "b", between).await;
        }
        run(gate, "c", Err(down())).await;
        run(gate, "c", Err(down())).await;
        run(gate, "d", Err(down().with_cause(Cause::NotStarted))).await;
        run(gate, "d", Err(down().with_cause(Cause::NotSent))).await;
        run(gate, "e", Err(down())).await;
        assert!(acquire(gate).await.is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn one_message_probes_at_a_time_until_one_succeeds() {
    for gate in &gates() {
        open_until_probe(gate).await;
        acquire(gate).await.unwrap().cancel().await;
        run(gate, "c", Err(Failure::permanent("bad", ""))).await;
        run(gate, "d", Err(down().with_cause(Cause::NotSent))).await;
        drop(acquire(gate).await.unwrap());
        assert!(acquire(gate).await.is_none());
        advance(600 * SECOND).await;
        let probe = acquire(gate).await.unwrap();
        assert!(probe.function.probe.is_some() && acquire(gate).await.is_none());
        probe.record(&Ok(Outcome::done())).await;
        assert!(acquire(gate).await.zip(acquire(gate).await).is_some());
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_latest_keys_stay_in_memory() {
    let [_, gate] = &gates();
    for number in 0..3 * MAX_CACHED_KEYS.get() {
        let header = Header {
            key: Key::new(&number.to_string()).ok(),
            ..Header::new("id")
        };
        let permit = gate.acquire(&header, Patience::new(SECOND)).await.unwrap();
        permit.record(&Ok(Outcome::done())).await;
    }
    // Each key's state refers to the function's, as do the function's scope and its backlog.
    assert_eq!(
        Arc::strong_count(&gate.function.state),
        MAX_CACHED_KEYS.get() + 2
    );
}

#[tokio::test(start_paused = true)]
async fn retry_after_counts_up_to_the_longest_delay() {
    for gate in &gates() {
        open_until_probe(gate).await;
        run(gate, "c", Err(down().after(Duration::MAX))).await;
        advance(59 * SECOND).await;
        assert!(acquire(gate).await.is_none());
        advance(SECOND).await;
        assert!(acquire(gate).await.is_some());
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_from_before_the_outage_does_not_close_it() {
    for gate in &gates() {
        let slow_call = acquire(gate).await.unwrap();
        open_until_probe(gate).await;
        slow_call.record(&Ok(Outcome::done())).await;
        assert!(acquire(gate).await.unwrap().function.probe.is_some());
    }
}
