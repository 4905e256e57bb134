//! Sends messages to a queue function from Rust.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use anyhow::anyhow;
use bytes::Bytes;
use serde::Serialize;
use uuid::Uuid;

use crate::engine::Intake;
use crate::envelope::{MAX_ID, MAX_PAYLOAD, TraceParent, is_valid_id};
use crate::messages::MessageStore;
use crate::startup::{self, Factory};
use crate::step::InvalidMessage;
use crate::storage::StorageError;
use crate::{telemetry, time};

/// Sends messages to the queue of a function that requeue serves.
///
/// Each message is sent in an envelope, which carries its id and its delay, so the queue must be
/// read by requeue. A payload that does not fit in a queue message is stored in a blob. Messages
/// never expire. Clones of a producer share their connections.
///
/// ```no_run
/// use std::time::Duration;
/// use requeue::{Message, Producer};
///
/// # #[tokio::main] async fn main() -> anyhow::Result<()> {
/// let reminders = Producer::from_app(".", "SendReminder")?;
/// let message = Message::new("order 17")
///     .with_id("reminder-17")
///     .with_delay(Duration::from_secs(3600));
/// reminders.send(message).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Producer {
    intake: Intake,
    store: MessageStore,
}

/// A message for [`Producer::send`].
///
/// ```
/// let message = requeue::Message::new("order 17").with_id("charge-17");
/// ```
#[derive(Clone)]
#[must_use = "a message does nothing until it is sent"]
pub struct Message {
    payload: Bytes,
    id: Option<String>,
    delay: Duration,
}

/// The error of [`Producer::send`]. Its text contains no secret and no payload.
///
/// ```
/// # use requeue::{Message, Producer, SendError};
/// async fn remind(producer: &Producer) -> Result<String, SendError> {
///     producer.send(Message::new("order 17")).await
/// }
/// ```
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct SendError(SendErrorKind);

#[derive(Debug, thiserror::Error)]
enum SendErrorKind {
    #[error(
        "the payload is {0} bytes, and the limit is {MAX_PAYLOAD}; \
         put the data in a blob and send the blob's name"
    )]
    TooLarge(usize, #[source] InvalidMessage),
    #[error("the id is {0} bytes; use an id of 1 to {MAX_ID} bytes")]
    InvalidId(usize, #[source] InvalidMessage),
    #[error(transparent)]
    Storage(StorageError),
}

impl Producer {
    /// Creates a producer for a queue function of the function app in the folder `root`. It uses
    /// the queue and the connection in that function's function.json, and does not call Storage.
    ///
    /// A relative `root` starts at the current directory. The host starts a handler in the app's
    /// folder, so a handler can pass `"."`, but `work --app` does not change the directory.
    ///
    /// ```no_run
    /// let producer = requeue::Producer::from_app(".", "ProcessQueue")?;
    /// # anyhow::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if the app's configuration is invalid, if it has no such queue function, or if the
    /// function's connection is not set.
    pub fn from_app(root: impl AsRef<Path>, function: &str) -> anyhow::Result<Self> {
        let config = startup::load_config(root.as_ref())?;
        let function = config.choose(Some(function))?;
        let store = Factory::with_long_timeouts(&config).store(function)?;
        let intake = function.intake.clone();
        Ok(Self { intake, store })
    }

    /// Creates a producer for a program that does not have the function app's files.
    ///
    /// The arguments are the trigger's `connection` and `queueName`. As in function.json,
    /// `connection` is the name of an environment variable that holds a connection string, or the
    /// prefix of an identity-based connection's variables. This does not call Storage.
    ///
    /// ```no_run
    /// let producer = requeue::Producer::from_connection("AzureWebJobsStorage", "orders")?;
    /// # anyhow::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if the connection is not set or is invalid, or if `queue` is not a valid queue name.
    pub fn from_connection(connection: &str, queue: &str) -> anyhow::Result<Self> {
        // The name is not quoted, because swapped arguments could put a secret in it.
        let queue = queue
            .parse()
            .map_err(|expected| anyhow!("the queue's name is not valid; pass {expected}"))?;
        let store = startup::standalone_store(connection, queue)?;
        let intake = Intake::default();
        Ok(Self { intake, store })
    }

    /// Sends a message, and returns the id that its step will get from [`Job::id`](crate::Job::id).
    /// The queue is created if it does not exist.
    ///
    /// ```
    /// # use requeue::{Failure, Job, Message, Producer};
    /// async fn ship(invoices: Producer, job: Job) -> Result<(), Failure> {
    ///     // This step can run twice, so the new message's id is derived from its own.
    ///     let invoice = Message::new(job.bytes()).with_id(format!("invoice-{}", job.id()));
    ///     match invoices.send(invoice).await {
    ///         Ok(_id) => Ok(()),
    ///         Err(error) if error.is_permanent() => Err(Failure::permanent("bad_invoice", error)),
    ///         Err(error) => Err(Failure::retry("storage", error)),
    ///     }
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if the payload is larger than 10 MiB, if the id is invalid, or if a Storage call
    /// fails. After a failed Storage call, the message may still have been sent.
    pub async fn send(&self, message: Message) -> Result<String, SendError> {
        let Message { payload, id, delay } = message;
        if let Some(id) = id.as_ref().filter(|id| !is_valid_id(id)) {
            return Err(SendError(SendErrorKind::InvalidId(
                id.len(),
                InvalidMessage,
            )));
        }
        if payload.len() > MAX_PAYLOAD {
            return Err(SendError(SendErrorKind::TooLarge(
                payload.len(),
                InvalidMessage,
            )));
        }
        // A delivery's span starts before its blob is read, so it relies on the envelope.
        let traceparent = TraceParent::in_payload(&payload).or_else(telemetry::current_span);
        let mut envelope = self.intake.wrap(Uuid::new_v4, payload, None);
        envelope.header.id = id.unwrap_or(envelope.header.id);
        envelope.header.traceparent = traceparent;
        let visibility_timeout = envelope.header.schedule(delay, time::now());
        match self.store.enqueue(&envelope, visibility_timeout).await {
            Ok(()) => Ok(envelope.header.id),
            Err(error) => Err(SendError(SendErrorKind::Storage(error))),
        }
    }
}

impl Message {
    /// Creates a message. The step receives exactly these bytes.
    ///
    /// ```
    /// # use requeue::Message;
    /// let text = Message::new("order 17");
    /// let binary = Message::new([0xFF, 0x00]);
    /// ```
    pub fn new(payload: impl Into<Vec<u8>>) -> Self {
        Self {
            payload: payload.into().into(),
            id: None,
            delay: Duration::ZERO,
        }
    }

    /// Creates a message whose payload is `value` as JSON, for [`Job::json`](crate::Job::json).
    ///
    /// ```
    /// #[derive(serde::Serialize)]
    /// struct Order {
    ///     cents: u64,
    /// }
    ///
    /// let message = requeue::Message::json(&Order { cents: 1999 })?;
    /// # anyhow::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if `value` cannot be serialized as JSON.
    pub fn json(value: &impl Serialize) -> serde_json::Result<Self> {
        serde_json::to_vec(value).map(Self::new)
    }

    /// Sets the message's id, which must have 1 to 1,024 bytes. The default is the value at the
    /// function's `idFrom` for a producer from [`Producer::from_app`], and otherwise a random UUID.
    ///
    /// The id is the step's idempotency key. It does not remove duplicates from the queue: if you
    /// send two messages with one id, the step runs for both.
    ///
    /// ```
    /// let message = requeue::Message::new("order 17").with_id("charge-17");
    /// ```
    pub fn with_id(self, id: impl Into<String>) -> Self {
        Self {
            id: Some(id.into()),
            ..self
        }
    }

    /// Delays the first attempt. The delay is rounded up to whole seconds, and can be longer than
    /// Storage's limit of 7 days. It does not count towards `giveUpAfter`.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let thirty_days = Duration::from_secs(30 * 86_400);
    /// let message = requeue::Message::new("order 17").with_delay(thirty_days);
    /// ```
    pub fn with_delay(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }
}

impl SendError {
    /// Returns whether the message itself is invalid, so that sending it again cannot succeed. In a
    /// step, `?` turns such an error into a permanent failure.
    ///
    /// ```
    /// # use requeue::{Failure, SendError};
    /// fn to_failure(error: SendError) -> Failure {
    ///     if error.is_permanent() {
    ///         Failure::permanent("invalid_invoice", error)
    ///     } else {
    ///         Failure::retry("storage", error)
    ///     }
    /// }
    /// ```
    #[must_use]
    pub fn is_permanent(&self) -> bool {
        !matches!(self.0, SendErrorKind::Storage(_))
    }
}

impl fmt::Debug for Producer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Producer")
            .field("queue", &self.store.queues().source.to_string())
            .finish_non_exhaustive()
    }
}

/// Shows the payload's size instead of its bytes, so that a message is safe to log.
impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Message")
            .field("id", &self.id)
            .field("delay", &self.delay)
            .field("bytes", &self.payload.len())
            .finish_non_exhaustive()
    }
}
