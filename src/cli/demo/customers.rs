//! The second function of `demo --console`: webhooks for several customers, one of whom is down.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::Stage;
use crate::cli::output::say;
use crate::envelope::Key;

pub(super) const FUNCTION: &str = "SendWebhooks";
pub(super) const OPTIONS: &str = "{
    http: {url: '%API%/webhooks'},
    retry: {firstDelay: '1s'},
    stateTable: 'requeue',
    keyFrom: '/customer',
    perKey: {concurrencyLimit: 2, breaker: {failures: 3, openFor: '10s'}},
}";

const CUSTOMERS: [&str; 4] = ["contoso", "fabrikam", "tailspin", DOWN];

/// The customer whose receiver is down until the user resumes its key.
pub(super) const DOWN: &str = "northwind";

const FIRST_EVENTS: usize = 60;
const EVENT_INTERVAL: Duration = Duration::from_millis(500);
const POLLING_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
pub(super) struct Event {
    pub(super) customer: String,
    event: usize,
}

impl Event {
    fn new(number: usize) -> Self {
        Self {
            customer: CUSTOMERS[number % CUSTOMERS.len()].to_owned(),
            event: number,
        }
    }
}

/// Leaves one customer's events held behind its own breaker, while the others get theirs.
pub(super) async fn prepare(stage: &Stage) -> Result<()> {
    say!(
        "A second function, {FUNCTION}, serves {} customers. The receiver of {DOWN} is down.",
        CUSTOMERS.len()
    )?;
    stage.send((0..FIRST_EVENTS).map(Event::new)).await?;
    let control = stage.messages.control()?.of_key(&Key::new(DOWN)?);
    while !control.state().await?.is_stopped() {
        sleep(POLLING_INTERVAL).await;
    }
    Ok(())
}

/// Keeps sending events, and brings the receiver back when the user has resumed its key.
pub(super) async fn follow(stage: &mut Stage) -> Result<()> {
    let control = stage.messages.control()?.of_key(&Key::new(DOWN)?);
    let mut is_down = true;
    for number in FIRST_EVENTS.. {
        stage.send([Event::new(number)]).await?;
        // Only the orders' outcomes are printed.
        while stage.reports.try_recv().is_ok() {}
        for _ in 0..EVENT_INTERVAL.as_millis() / POLLING_INTERVAL.as_millis() {
            if is_down && !control.state().await?.is_stopped() {
                is_down = false;
                stage.api.recover_receiver();
                say!("The receiver of {DOWN} is back.")?;
            }
            sleep(POLLING_INTERVAL).await;
        }
    }
    Ok(())
}
