//! What `demo --console` adds: an outage that lasts until the user presses Resume.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::api::{OVER_QUOTA, Order};
use super::{Stage, retries};
use crate::cli::output::say;
use crate::engine::Disposition;
use crate::startup::Factory;

const OUTAGE_ORDERS: usize = 40;

const POLLING_INTERVAL: Duration = Duration::from_millis(100);

/// Leaves some orders retrying, and more held behind an open breaker.
pub(super) async fn prepare(stage: &mut Stage) -> Result<()> {
    say!("\nA few orders are told to come back later, and then the API goes down again.")?;
    // A success after each keeps these failures from opening the breaker, which their long
    // `Retry-After` would then keep open.
    for number in OVER_QUOTA {
        for order in [number, number + 100] {
            stage.send([Order::new(order)]).await?;
            skip_outcome(stage).await?;
        }
    }
    stage.api.set_down(true);
    let orders = (501..).map(Order::new).take(OUTAGE_ORDERS);
    stage.send(orders).await?;
    let mut held = HashSet::new();
    while held.len() < OUTAGE_ORDERS {
        let report = stage.next_report().await?;
        if let Disposition::Held(_) = report.disposition? {
            held.insert(report.id);
        }
    }
    Ok(())
}

async fn skip_outcome(stage: &mut Stage) -> Result<()> {
    while let Disposition::WakeUp(_) = stage.next_report().await?.disposition? {}
    Ok(())
}

/// Prints each delivery, and ends the outage when the user has closed the breaker.
pub(super) async fn follow(stage: &mut Stage) -> Result<()> {
    let function = Factory::new(&stage.config).messages(stage.config.choose(None)?)?;
    let control = function.control()?;
    let api = Arc::clone(&stage.api);
    let recover = async {
        while control.state().await?.is_stopped() {
            tokio::time::sleep(POLLING_INTERVAL).await;
        }
        api.recover();
        Ok(say!("The API is back.")?)
    };
    tokio::try_join!(recover, retries::follow(stage, usize::MAX)).map(drop)
}
