//! Turns any delivery into an envelope, finds its key, and chooses a new message's id: the one in
//! `idFrom`, or else the delivery's own.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::decide::Event;
use crate::envelope::{
    self, Envelope, Field, Key, MessageKind, Properties, Reason, Stored, TraceParent, Values,
    WakeUp,
};
use crate::net::parse_url;
use crate::redact;
use crate::step::Failure;
use crate::time::Time;

/// A message as it was received, after decoding.
pub(crate) struct Delivery {
    /// It is the same on every delivery, and becomes the id of a new message that has no other.
    pub(crate) message_id: String,
    pub(crate) bytes: Bytes,
    pub(crate) source: Source,
    /// The span of the host's invocation, if the host sent one.
    pub(crate) invocation: Option<TraceParent>,
}

/// Where a delivery comes from. After anything but a success, a message is like one from the queue.
pub(crate) enum Source {
    Queue {
        dequeue_count: u32,
    },
    ServiceBus {
        properties: Arc<Properties>,
        /// `None` if the body has overwritten it.
        delivery_count: Option<u32>,
        /// Whether the session's next message is delivered only once this one is completed.
        is_in_session: bool,
        /// The time until the host kills the handler, or stops renewing the message's lock.
        time_limit: Duration,
    },
    /// A Service Bus dead-letter queue, whose messages are parked.
    DeadLetter(Arc<Properties>),
}

/// What a delivery has in it.
pub(crate) enum Contents {
    /// A producer's own message.
    New(Envelope),
    /// An envelope that requeue has stored.
    Stored(Envelope),
    /// A new envelope around the whole of one that cannot be read.
    Unreadable(Envelope),
    WakeUp(Box<WakeUp>),
}

/// One function's rules for a new message.
#[derive(Clone, Default)]
pub(crate) struct Intake {
    pub(crate) id_from: Option<Field>,
    pub(crate) key_from: Option<KeySource>,
    pub(crate) sequence_from: Option<Field>,
    /// The value of `historyIndex`.
    pub(crate) index_from: Option<Field>,
    /// Whether a trigger is in string mode, in which it can give two equal messages one id.
    pub(crate) has_shared_ids: bool,
}

/// Where a message's key comes from.
#[derive(Clone, Debug)]
pub(crate) enum KeySource {
    /// The value at `keyFrom`.
    Value(Field),
    /// The host and port of the URL at `urlFrom`.
    Receiver(Field),
}

impl KeySource {
    pub(crate) fn field(&self) -> &Field {
        let (Self::Value(field) | Self::Receiver(field)) = self;
        field
    }

    fn read(&self, values: &Values<'_>) -> Key {
        let receiver = || {
            let url = parse_url(&values.text(self.field()).ok()?)?;
            // A name with a final dot is the same receiver.
            let host = url.host_str()?.trim_end_matches('.');
            Key::new(&format!("{host}:{}", url.port_or_known_default()?)).ok()
        };
        match self {
            Self::Value(field) => values.key(field),
            Self::Receiver(_) => receiver().unwrap_or_default(),
        }
    }
}

impl Intake {
    pub(crate) fn has_keys(&self) -> bool {
        self.key_from.is_some()
    }

    /// Returns `None` unless the function has keys.
    pub(crate) fn key(&self, payload: &Bytes, properties: Option<&Properties>) -> Option<Key> {
        Some(
            self.key_from
                .as_ref()?
                .read(&Values::new(payload, properties)),
        )
    }

    /// Returns whether two equal messages that have this id are certainly copies of one.
    pub(super) fn is_distinctive(&self, id: &str, values: &Values<'_>) -> bool {
        let own = || values.id(self.id_from.as_ref()?);
        !self.has_shared_ids || own().is_some_and(|own| own == id)
    }

    /// Returns the value that a message can be found by, other than its id.
    pub(crate) fn index(&self, values: &Values<'_>) -> Option<String> {
        values.id(self.index_from.as_ref()?)
    }

    /// Gives a key to an envelope that has none, unless that needs one of its blobs.
    pub(crate) fn add_key(&self, envelope: &mut Envelope) {
        let (None, Some(source)) = (&envelope.header.key, &self.key_from) else {
            return;
        };
        let properties = envelope.properties.as_ref().map(Stored::inline);
        envelope.header.key = match (source.field().is_property(), properties) {
            _ if envelope.header.wraps_original() => None,
            (true, Some(None)) => None,
            (true, properties) => self.key(&Bytes::new(), properties.flatten().map(|it| &**it)),
            (false, _) => (envelope.payload.inline()).and_then(|payload| self.key(payload, None)),
        };
    }

    /// Reads a delivery. A message with `properties` is from Service Bus, and so is a payload even if
    /// it looks like an envelope.
    pub(crate) fn open(
        &self,
        message_id: &str,
        bytes: &Bytes,
        properties: Option<Arc<Properties>>,
        now: Time,
    ) -> Contents {
        let kind = match properties {
            Some(_) => MessageKind::Plain,
            None => envelope::parse(bytes),
        };
        match kind {
            MessageKind::Plain => {
                Contents::New(self.wrap(|| message_id, bytes.clone(), properties))
            }
            MessageKind::Envelope(mut envelope) => {
                self.add_key(&mut envelope);
                Contents::Stored(*envelope)
            }
            MessageKind::WakeUp(wake_up) => Contents::WakeUp(wake_up),
            MessageKind::Unreadable(it) => {
                Contents::Unreadable(it.wrap(bytes.clone(), message_id, now))
            }
        }
    }

    /// Returns the first envelope of a payload. Its id is the one that `idFrom` finds, if any.
    pub(crate) fn wrap<Id: Into<String>>(
        &self,
        default_id: impl FnOnce() -> Id,
        payload: Bytes,
        properties: Option<Arc<Properties>>,
    ) -> Envelope {
        let find = |field| Values::new(&payload, properties.as_deref()).id(field);
        let id = self.id_from.as_ref().and_then(find);
        let mut envelope = Envelope {
            properties: properties.map(Stored::Inline),
            ..Envelope::new(id.unwrap_or_else(|| default_id().into()), payload)
        };
        self.add_key(&mut envelope);
        envelope
    }
}

impl Source {
    pub(super) fn properties(&self) -> Option<Arc<Properties>> {
        match self {
            Self::Queue { .. } => None,
            Self::ServiceBus { properties, .. } | Self::DeadLetter(properties) => {
                Some(Arc::clone(properties))
            }
        }
    }

    pub(super) fn dequeue_count(&self) -> u32 {
        match self {
            Self::Queue { dequeue_count } => *dequeue_count,
            Self::ServiceBus { .. } | Self::DeadLetter(_) => 1,
        }
    }

    /// Returns whether the message may have been delivered before.
    pub(super) fn is_repeated(&self) -> bool {
        match self {
            Self::Queue { dequeue_count } => *dequeue_count > 1,
            Self::ServiceBus { delivery_count, .. } => delivery_count.is_none_or(|it| it > 1),
            Self::DeadLetter(_) => false,
        }
    }

    /// Returns the reason why no step may run for a delivery from here, if there is one.
    ///
    /// Service Bus redelivers at once, and does not say how many deliveries are left. So only a first
    /// delivery runs, and any other is stored instead.
    pub(super) fn reason_to_skip(&self) -> Option<Event> {
        match self {
            Self::Queue { .. } => None,
            Self::ServiceBus { delivery_count, .. } => match delivery_count {
                Some(..=1) => None,
                Some(_) => Some(Event::Redelivered),
                None => Some(Event::UnknownDeliveryCount),
            },
            Self::DeadLetter(properties) => {
                let text = |name| {
                    let value = properties.get(name)?.as_str()?;
                    (!value.is_empty()).then(|| redact::urls(value))
                };
                Some(Event::Refused(
                    Reason::DeadLetter,
                    Failure::permanent(
                        text("DeadLetterReason").unwrap_or_else(|| "unknown".to_owned()),
                        text("DeadLetterErrorDescription").unwrap_or_default(),
                    ),
                ))
            }
        }
    }
}
