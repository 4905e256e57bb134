//! The worker's replacement for the `PoisonSweep` timer function.

use std::time::Duration;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::operations::{FunctionMessages, ScanContext};

const INTERVAL: Duration = Duration::from_secs(86_400);
const INTERVAL_AFTER_FAILURE: Duration = Duration::from_secs(300);

/// Sweeps at once, and then daily until `stop` is cancelled.
pub(crate) async fn sweep_daily(parked: FunctionMessages, stop: CancellationToken) {
    let context = ScanContext::until(stop.clone());
    while !stop.is_cancelled() {
        let line = parked.sweep_unattended(&context).await;
        let interval = if line.is_alert() {
            INTERVAL_AFTER_FAILURE
        } else {
            INTERVAL
        };
        line.write();
        stop.run_until_cancelled(sleep(interval)).await;
    }
}
