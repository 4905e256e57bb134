//! Keeps a message hidden for as long as its work takes.

use std::time::Duration;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::logging::LogValue;
use crate::storage::{QueueName, Receipt, Storage};

/// Runs `work` while renewing `lease`, and gives the lease that is valid at its end.
pub(super) async fn hold<T>(
    storage: &dyn Storage,
    queue: &QueueName,
    mut lease: Receipt,
    length: Duration,
    work: impl Future<Output = T>,
) -> (T, Receipt) {
    let finished = CancellationToken::new();
    let work = async {
        let _finished = finished.clone().drop_guard();
        work.await
    };
    // Only the pause is ever cut short. A renewal that was dropped would take the new receipt with it.
    let renewals = async {
        while finished
            .run_until_cancelled(sleep(length / 3))
            .await
            .is_some()
        {
            match storage.hide(queue, &lease, length).await {
                Ok(Some(renewed)) => lease = renewed,
                Ok(None) => {
                    tracing::warn!(
                        "the lease on message {} is lost, so it may run twice",
                        LogValue(&lease.message_id)
                    );
                    break;
                }
                Err(error) => tracing::warn!("{error}"),
            }
        }
        lease
    };
    tokio::join!(work, renewals)
}
