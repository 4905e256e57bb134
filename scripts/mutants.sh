#!/usr/bin/env bash
# Shows that the simulation can fail. It puts one bug at a time into a copy of the engine, and expects
# the simulation to report a broken guarantee. With an argument, it tries only the bugs whose names match.
set -euo pipefail
only=${1:-.}
checkout=$(cd "$(dirname "$0")/.." && pwd)
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cd "$checkout"
git ls-files -z | xargs -0 cp --parents -t "$copy"
cd "$copy"
# In the checkout's own target folder, a later `cargo test` would reuse the last mutant's binary.
export CARGO_TARGET_DIR="$checkout/target/mutants"
# Some bugs show only when faults coincide. A run stops at the first world that fails.
export REQUEUE_SIM_MESSAGES=100000

# Arguments: the bug, the guarantees that it can break, the file, and a sed script.
mutate() {
  [[ $1 =~ $only ]] || return 0
  sed -i "$4" "$3"
  if cmp -s "$3" "$checkout/$3"; then
    echo "STALE   $1: $3 no longer has the text to change"
    exit 1
  fi
  local test=the_guarantees_hold
  [[ $2 == 8 ]] && test=a_concurrency_limit_is_never_exceeded
  [[ $1 == order:* ]] && test=no_message_passes_another
  [[ $1 == duplicates:* ]] && test=only_a_copy_of_finished_work_is_dropped
  if (cargo test --lib "$test" 2>&1 || true) | grep -qE "guarantee ($2) is broken"; then
    echo "caught  $1"
  else
    echo "MISSED  $1"
    exit 1
  fi
  cp "$checkout/$3" "$3"
}

mutate "responding before the copy is stored" 1 src/engine/settle.rs \
  's/return self.requeue(&copy, visibility_timeout, why).await;/return { let (s, c) = (self.store.clone(), copy.clone()); tokio::spawn(async move { s.enqueue(\&c, visibility_timeout).await }); Ok(()) };/'
mutate "a new id on replay" 2 src/envelope/mod.rs 's/Self::new(self.id)/Self::new(self.id + "x")/'
mutate "lossy text for a binary payload" 3 src/envelope/write.rs \
  's/BASE64_STANDARD.encode(bytes)/BASE64_STANDARD.encode(String::from_utf8_lossy(bytes).as_bytes())/'
mutate "running past maxAttempts" 4 src/engine/decide.rs 's/if header.attempt > retry.max_attempts/if false/'
mutate "a sweep that preserves nothing" 5 src/operations/parked/sweep.rs 's/!entry.is_parked_permanently ||/false ||/'
mutate "waiting inside the invocation" 6 src/engine/settle.rs \
  's/let visibility_timeout = copy.header.schedule(delay, now);/& tokio::time::sleep(std::time::Duration::from_secs(1)).await;/'
mutate "deleting a blob before the replayed copy is stored" '1|5' src/operations/parked/replay.rs \
  's/let mut header = entry.envelope.header.clone().replayed();/& self.store.delete_blobs(\&entry.envelope).await;/'
mutate "deleting a held row before its release is stored" 1 src/messages/state_table.rs \
  's/match (&message.wake_up, &message.delay) {/self.remove(\&message.key).await?; &/'
mutate "a hold with no wake-up" 7 src/flow/backlog/mod.rs 's/self.ensure_wake_up().await.ok()/Some(())/'
mutate "a probe that never gives up its turn" 7 src/flow/state/breaker.rs \
  's/self.probe.is_some_and(|lease| now < lease.until)/self.probe.is_some()/'
mutate "deleting a cancelled message that could not be parked" 1 src/operations/waiting/cancel.rs \
  's/if is_stored {/if true {/'
mutate "keys: a key whose wake-up is lost" 7 src/flow/backlog/mod.rs \
  's/self.table.send_wake_up(delay).await?;/StateTable::new(self.table.store().clone(), self.table.name().clone()).send_wake_up(delay).await?;/'
mutate "keys: running a held message with no hidden copy" 1 src/engine/runner/message.rs \
  's/(self.store.enqueue_with_receipt(&copy, hidden_for).await).map(Some)/Ok(Some(None))/'
mutate "slots: a lease that is never freed" 7 src/flow/gate/slots.rs 's/slot.until < state.now() || //'
mutate "slots: a lease that is shorter than the timeout" 8 src/flow/term.rs \
  's/timeout.saturating_add(MARGIN)/MARGIN.min(timeout)/'
mutate "slots: a lease on the local clock" 8 src/flow/term.rs 's/until: state.now()/until: state.system().now()/'
mutate "slots: running without the table" 8 src/flow/gate/pass.rs \
  's/self.lease = Some(taken.map_err(|why| why.at(level))?);/self.lease = if matches!(taken, Err(Rejection::NoTable)) { None } else { Some(taken.map_err(|why| why.at(level))?) };/'
mutate "duplicates: dropping a copy of a message that only started" 1 src/flow/duplicates.rs \
  's/it.done && is_same(it, own)/is_same(it, own)/'
mutate "duplicates: recording a failure as a success" 1 src/engine/history.rs \
  's/(state == RecordedState::Done).then_some(at)/Some(at)/'
mutate "duplicates: dropping another payload with the same id" 1 src/flow/duplicates.rs 's/a.payload == b.payload && a.key.zip(b.key).is_none_or(|(a, b)| a == b)/a.key.is_some() == b.key.is_some()/'
mutate "duplicates: ignoring another copy's lease" 10 src/flow/duplicates.rs 's/own.at < it.until)/own.at < it.until \&\& it.holder == holder)/'
mutate "duplicates: forgetting a success" 10 src/flow/duplicates.rs 's/(own.done, own.at) = (true, at)/own.at = at/'
mutate "order: dropping every late message as a copy" 1 src/engine/order/mod.rs \
  's/receipt.is_some_and(|it| visit.has_done(it))/(receipt.is_some() || visit.has_done(payload))/'
mutate "order: ignoring the key's lease" 9 src/flow/order/mod.rs 's/it.holder != self.id && self.now() < it.until/it.holder != self.id \&\& false/'
mutate "order: passing the message that has started" 9 src/flow/order/turn.rs 's/current.unwrap_or(lowest)/lowest/'
mutate "order: not waiting for a gap" 9 src/flow/order/turn.rs 's/if !gap.remaining(sequence).is_zero()/if false/'
mutate "order: going on after the first message is parked" 9 src/flow/order/take.rs 's/self.key.pause_for(header).await?;/let _ = header;/'
mutate "order: arrivals that are not counted" 9 src/messages/ordered_rows.rs 's/Ok(Position::Arrival(count.next()))/Ok(Position::Arrival(Number::ONE))/'
mutate "order: a wake-up that is named and never sent" 7 src/flow/order/leave.rs \
  's/store.send_wake_up(&wake_up, at.since(now)).await?;/let _ = store;/'
