//! Why a producer could not send a message.

use crate::envelope::{MAX_ID, MAX_PAYLOAD};
use crate::storage::StorageError;

/// The error of [`Producer::send`](crate::Producer::send). Its text contains no secret and no
/// payload.
///
/// ```
/// # use requeue::{Message, Producer, SendError};
/// async fn remind(producer: &Producer) -> Result<String, SendError> {
///     producer.send(Message::new("order 17")).await
/// }
/// ```
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct SendError(pub(crate) SendErrorKind);

#[derive(Debug, thiserror::Error)]
pub(crate) enum SendErrorKind {
    #[error(
        "the payload is {0} bytes, and the limit is {MAX_PAYLOAD}; \
         put the data in a blob and send the blob's name"
    )]
    TooLarge(usize),
    #[error("the id is {0} bytes; use an id of 1 to {MAX_ID} bytes")]
    InvalidId(usize),
    #[error(transparent)]
    Storage(StorageError),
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
