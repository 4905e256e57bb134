//! A function's state and counts, and access to its flow control. Nothing here hides a message.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Serialize, Serializer};
use tokio::time::{Instant, timeout_at};

use super::{Error, FunctionMessages, View};
use crate::envelope::{self, Key, MessageKind};
use crate::flow::{Control, KeyList, ScopeState, Visit};
use crate::messages::{Count, HeldMessage, Lane};
use crate::storage::{Cursor, QueueName, Result, StorageError, TableName};
use crate::time::HumanDuration;

/// The time limit for reading the state and for counting rows.
const TABLE_TIME: Duration = Duration::from_secs(5);

/// The most functions whose status is read at once. Each makes up to six calls at a time.
const MAX_CONCURRENT_FUNCTIONS: usize = 6;

#[derive(Debug, Serialize)]
pub(crate) struct Statuses {
    pub(crate) functions: Vec<FunctionStatus>,
}

/// A function's queues, its state, and its approximate counts.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct FunctionStatus {
    pub(crate) name: String,
    queue: QueueName,
    poison_queue: Option<QueueName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    poison_table: Option<TableName>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) state_table: Option<TableName>,
    #[serde(skip_serializing_if = "envelope::is_default")]
    pub(crate) has_keys: bool,
    pub(crate) queued: usize,
    #[serde(serialize_with = "value")]
    pub(crate) parked: Count,
    /// The state and these counts are each `None` if they could not be read, which must not hide the
    /// rest.
    #[serde(flatten)]
    pub(crate) state: Option<ScopeState>,
    /// In calls a second.
    pub(crate) learned_rate: Option<f64>,
    #[serde(flatten)]
    pub(crate) waiting: Option<WaitingCounts>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) state_error: Option<String>,
    /// The names of the counts that ran out of time.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) lower_bounds: Vec<&'static str>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(crate) struct WaitingCounts {
    #[serde(serialize_with = "value")]
    pub(crate) retrying: Count,
    #[serde(serialize_with = "value")]
    pub(crate) held: Count,
}

fn value<S: Serializer>(count: &Count, serializer: S) -> Result<S::Ok, S::Error> {
    count.value.serialize(serializer)
}

impl Statuses {
    pub(crate) async fn read(
        functions: impl IntoIterator<Item = &FunctionMessages>,
    ) -> Result<Self, Error> {
        let reads: Vec<_> = functions
            .into_iter()
            .map(FunctionMessages::status)
            .collect();
        let statuses = stream::iter(reads).buffered(MAX_CONCURRENT_FUNCTIONS);
        let functions = statuses.try_collect().await?;
        Ok(Self { functions })
    }
}

impl FunctionMessages {
    /// Returns the function's flow control, or an error that says how to turn it on.
    pub(crate) fn control(&self) -> Result<&Control, Error> {
        (self.control.as_ref())
            .ok_or_else(|| self.needs_state_table("it cannot be paused or resumed"))
    }

    /// Pauses a key, or else the function, for `duration` or until it is resumed.
    pub(crate) async fn pause(
        &self,
        key: Option<&Key>,
        duration: Option<Duration>,
    ) -> Result<ScopeState, Error> {
        let control = self.control()?;
        Ok(match key {
            Some(_) if !self.intake.has_keys() => return Err(self.needs_keys()),
            Some(key) => control.of_key(key).pause(duration).await?,
            None => control.pause(duration).await?,
        })
    }

    /// Resumes a key, or else the function. A key can still be paused after `keyFrom` was removed.
    pub(crate) async fn resume(&self, key: Option<&Key>) -> Result<ScopeState, Error> {
        let control = self.control()?;
        Ok(match key {
            Some(key) => control.of_key(key).resume().await?,
            None => control.resume().await?,
        })
    }

    /// Returns the keys that are stopped or hold messages.
    pub(crate) async fn keys(&self) -> Result<KeyList, Error> {
        let control = self.control.as_ref();
        let control = control.ok_or_else(|| self.needs_state_table("its keys have no state"))?;
        Ok(control.keys(TABLE_TIME).await?)
    }

    /// Starts a visit to the key of a message in an ordered lane.
    pub(super) fn visit(&self, message: &HeldMessage) -> Option<Visit> {
        let key = (message.envelope.header.key.as_ref()).filter(|_| message.key.is_ordered())?;
        Some(self.control.as_ref()?.visit(key))
    }

    pub(crate) fn has_keys(&self) -> bool {
        self.intake.has_keys()
    }

    pub(crate) fn needs_keys(&self) -> Error {
        Error::Invalid(format!(
            "{} has no keys; add a pointer such as \"keyFrom\": \"/tenant\" for it in host.json, \
             and deploy it",
            self.function
        ))
    }

    pub(super) fn needs_state_table(&self, consequence: &str) -> Error {
        Error::Invalid(format!(
            "{} has no state table, so {consequence}; add \"stateTable\": \"requeue\" under \
             requeue.defaults in host.json, and deploy it",
            self.function
        ))
    }

    /// Returns the approximate number of messages that a scan of `view` would find.
    pub(crate) async fn count(&self, view: View) -> Result<usize, Error> {
        let deadline = Instant::now() + TABLE_TIME;
        Ok(match view {
            View::Parked => self.count_parked(deadline).await?.value,
            View::Waiting => {
                let WaitingCounts { retrying, held } = self.count_waiting(deadline).await?;
                retrying.value + held.value
            }
        })
    }

    async fn status(&self) -> Result<FunctionStatus, Error> {
        // This call comes before the time limit starts, because it may have to get a token.
        let on_queue = self.store.source_queue().count().await?;
        let deadline = Instant::now() + TABLE_TIME;
        let (parked, state, waiting, visible_wake_ups) = tokio::join!(
            self.count_parked(deadline),
            self.state(deadline),
            self.count_waiting(deadline),
            self.visible_wake_ups(on_queue),
        );
        let parked = parked?;
        let mut counts = vec![("parked", parked)];
        let mut wake_ups = visible_wake_ups;
        // If the table does not answer at all, counting has only run out of time.
        let waiting = waiting.and_then(|it| match &state {
            Err(error) if it.held.is_lower_bound && it.held.value == 0 => Err(error.clone()),
            _ => Ok(it),
        });
        if let Ok(WaitingCounts { retrying, held }) = waiting {
            counts.extend([("retrying", retrying), ("held", held)]);
            let is_expected = |it: &Control| it.expects_wake_up(held.value > 0);
            wake_ups = wake_ups.max(self.control.as_ref().is_some_and(is_expected).into());
        }
        counts.retain(|(_, count)| count.is_lower_bound);
        let queues = self.store.queues();
        let control = self.control.as_ref().filter(|_| state.is_ok());
        let learned_rate = control.and_then(Control::learned_rate);
        if let Some(control) = control.filter(|_| on_queue > wake_ups) {
            let for_keys = timeout_at(deadline, control.count_wake_ups_for_keys()).await;
            wake_ups += for_keys.ok().and_then(Result::ok).unwrap_or(0);
        }
        Ok(FunctionStatus {
            name: self.function.clone(),
            queue: queues.source.clone(),
            poison_queue: queues.poison.clone(),
            poison_table: queues.poison_table.clone(),
            state_table: queues.state_table.clone(),
            has_keys: self.has_keys(),
            queued: on_queue.saturating_sub(wake_ups),
            parked,
            state_error: (state.as_ref().err().or(waiting.as_ref().err())).map(ToString::to_string),
            learned_rate: learned_rate.map(|rate| rate.rounded().per_second()),
            state: state.ok(),
            waiting: waiting.ok(),
            lower_bounds: counts.into_iter().map(|(name, _)| name).collect(),
        })
    }

    async fn state(&self, deadline: Instant) -> Result<ScopeState> {
        let Some(control) = &self.control else {
            return Ok(ScopeState::default());
        };
        timeout_at(deadline, control.state()).await.map_err(|_| {
            let cause = format!("no response in {}", HumanDuration(TABLE_TIME));
            StorageError::new("read the state table", cause)
        })?
    }

    /// Counts the wake-ups at the front of a queue that has `length` messages.
    async fn visible_wake_ups(&self, length: usize) -> usize {
        if self.control.is_none() || length == 0 {
            return 0;
        }
        let front = self.store.source_queue().peek().await.unwrap_or_default();
        let texts = front
            .iter()
            .filter_map(|it| envelope::decode(&it.text, self.store.encoding()));
        texts
            .filter(|bytes| matches!(envelope::parse(bytes), MessageKind::WakeUp(_)))
            .count()
    }

    async fn count_waiting(&self, deadline: Instant) -> Result<WaitingCounts> {
        let Ok((table, index)) = self.waiting_stores() else {
            return Ok(WaitingCounts::default());
        };
        let (held, probes) = (table.held(), table.probes());
        let in_rows = async {
            match self.policy.order {
                Some(_) => {
                    held.count(Lane::ordered_retries(Lane::all_ordered()), deadline)
                        .await
                }
                None => Ok(Count::default()),
            }
        };
        let (retrying, mut held, probing, in_rows) = tokio::try_join!(
            index.rows().count(Cursor::FIRST, deadline),
            held.count(Cursor::FIRST, deadline),
            (probes.rows()).count(Cursor::after(&probes.listed_after()), deadline),
            in_rows,
        )?;
        held.value = held.value.saturating_sub(in_rows.value);
        Ok(WaitingCounts {
            retrying: retrying + in_rows,
            held: held + probing,
        })
    }

    async fn count_parked(&self, deadline: Instant) -> Result<Count> {
        let mut parked = Count::default();
        for queue in self.store.all_poison_queues() {
            parked.value += queue.count().await?;
        }
        for partition in self.store.poison_partitions() {
            parked = parked + partition.count(Cursor::FIRST, deadline).await?;
        }
        Ok(parked)
    }
}
