//! The test host's Service Bus mode. It completes a message after a success, abandons it after
//! anything else, and dead-letters it after ten deliveries.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::host::Invoker;
use super::{base64, until};

const MAX_DELIVERY_COUNT: u32 = 10;
const MAX_CONCURRENT_CALLS: usize = 32;

#[derive(Clone)]
pub(crate) struct BusMessage {
    pub(crate) body: Vec<u8>,
    /// The properties, in the form in which requeue lists them.
    pub(crate) properties: Value,
    pub(crate) sequence_number: u64,
    pub(crate) delivery_count: u32,
}

impl BusMessage {
    pub(crate) fn new(body: impl Into<Vec<u8>>, properties: Value) -> Self {
        Self {
            body: body.into(),
            properties,
            sequence_number: 1,
            delivery_count: 1,
        }
    }

    /// Returns the body of the host's request.
    pub(crate) fn invocation(&self, is_binary: bool) -> Value {
        let mut metadata = json!({
            "DeliveryCount": self.delivery_count.to_string(),
            "SequenceNumber": self.sequence_number.to_string(),
            "EnqueuedTime": "2026-12-21T10:40:12+00:00",
            "EnqueuedTimeUtc": "2026-12-21T10:40:12",
        });
        for key in ["ApplicationProperties", "UserProperties"] {
            let properties = self.properties.get("applicationProperties");
            metadata[key] = properties.cloned().unwrap_or(json!({}));
        }
        for (key, name) in [
            ("MessageId", "messageId"),
            ("CorrelationId", "correlationId"),
            ("Subject", "subject"),
            ("Label", "subject"),
            ("ContentType", "contentType"),
            ("SessionId", "sessionId"),
        ] {
            if let Some(value) = self.properties.get(name) {
                metadata[key] = value.to_string().into();
            }
        }
        if is_binary {
            return json!({"Data": {"message": base64(&self.body)}, "Metadata": metadata});
        }
        let text = str::from_utf8(&self.body).unwrap();
        if let Ok(Value::Object(fields)) = serde_json::from_str(text) {
            for (name, value) in fields {
                let mut keys = metadata.as_object().unwrap().keys();
                let key = keys.find(|key| key.eq_ignore_ascii_case(&name)).cloned();
                metadata[key.unwrap_or(name)] = match value {
                    Value::Object(_) => value,
                    Value::String(_) => value.to_string().into(),
                    _ => format!("\"{value}\"").into(),
                };
            }
        }
        json!({"Data": {"message": json!(text).to_string()}, "Metadata": metadata})
    }
}

/// A queue or a subscription, with its dead-letter queue.
#[derive(Clone, Default)]
pub(crate) struct Entity(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// The messages that are not locked: the active ones, and then the dead letters.
    available: [VecDeque<BusMessage>; 2],
    sent: u64,
    completed: u64,
    abandoned: u64,
    dead_lettered: u64,
}

impl Entity {
    pub(crate) fn send(&self, body: impl Into<Vec<u8>>, properties: Value) {
        let state = &mut *self.0.lock();
        state.sent += 1;
        state.available[0].push_back(BusMessage {
            // A partitioned entity has such numbers, which an `f64` cannot tell apart.
            sequence_number: (1 << 62) + state.sent,
            ..BusMessage::new(body, properties)
        });
    }

    pub(crate) fn abandoned(&self) -> u64 {
        self.0.lock().abandoned
    }

    pub(crate) fn dead_lettered(&self) -> u64 {
        self.0.lock().dead_lettered
    }

    /// Waits until every message has been completed.
    pub(crate) async fn drained(&self) {
        until("every Service Bus message is completed", async || {
            let state = self.0.lock();
            state.completed == state.sent
        })
        .await;
    }

    /// Invokes a function for each message, given the function's bindings.
    pub(super) async fn listen(self, invoker: Arc<Invoker>, function: String, bindings: Value) {
        let trigger = &bindings[0];
        let path = trigger.get("queueName").or(trigger.get("subscriptionName"));
        let is_dead_letters = path
            .unwrap()
            .as_str()
            .unwrap()
            .ends_with("/$DeadLetterQueue");
        let is_binary = trigger["dataType"] == "binary";
        let slots = Arc::new(Semaphore::new(MAX_CONCURRENT_CALLS));
        let mut running = JoinSet::new();
        loop {
            let slot = Arc::clone(&slots).acquire_owned().await.unwrap();
            let next = self.0.lock().available[usize::from(is_dead_letters)].pop_front();
            let Some(message) = next else {
                tokio::time::sleep(Duration::from_millis(20)).await;
                continue;
            };
            let (entity, invoker) = (self.clone(), Arc::clone(&invoker));
            let (function, bindings) = (function.clone(), bindings.clone());
            running.spawn(async move {
                let body = message.invocation(is_binary).to_string();
                let succeeded = invoker.invoke(&function, &bindings, body).await;
                // The host sends no invocation while it restarts its handler.
                if !succeeded {
                    invoker.wait_until_ready().await;
                }
                entity.settle(message, succeeded, is_dead_letters);
                drop(slot);
            });
        }
    }

    fn settle(&self, mut message: BusMessage, succeeded: bool, is_dead_letter: bool) {
        let state = &mut *self.0.lock();
        if succeeded {
            state.completed += 1;
            return;
        }
        state.abandoned += 1;
        message.delivery_count += 1;
        let is_exhausted = message.delivery_count > MAX_DELIVERY_COUNT;
        if is_exhausted && !is_dead_letter {
            state.dead_lettered += 1;
            let properties = &mut message.properties["applicationProperties"];
            properties["DeadLetterReason"] = "MaxDeliveryCountExceeded".into();
            properties["DeadLetterErrorDescription"] = "too many deliveries".into();
        }
        state.available[usize::from(is_exhausted)].push_front(message);
    }
}
