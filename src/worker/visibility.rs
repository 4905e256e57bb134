//! Keeps a message invisible for as long as it is being processed.

use std::time::Duration;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::logging::LogValue;
use crate::messages::QueueHandle;
use crate::storage::Receipt;

/// Runs `work` while renewing the message's visibility timeout. Returns the result of `work` and
/// the latest receipt.
pub(super) async fn renew_during<T>(
    queue: &QueueHandle<'_>,
    mut receipt: Receipt,
    timeout: Duration,
    work: impl Future<Output = T>,
) -> (T, Receipt) {
    let finished = CancellationToken::new();
    let work = async {
        let _finished = finished.clone().drop_guard();
        work.await
    };
    // Only the sleep is cancelled. Cancelling a renewal would lose the new pop receipt.
    let renewals = async {
        while finished
            .run_until_cancelled(sleep(timeout / 3))
            .await
            .is_some()
        {
            match queue.update(&receipt, None, timeout).await {
                Ok(Some(renewed)) => receipt = renewed,
                Ok(None) => {
                    let id = LogValue(&receipt.message_id);
                    tracing::warn!("the pop receipt of message {id} is stale, so it may run twice");
                    break;
                }
                Err(error) => tracing::warn!("{error}"),
            }
        }
        receipt
    };
    tokio::join!(work, renewals)
}
