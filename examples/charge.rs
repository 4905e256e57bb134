//! Charges orders through an API, telling the failures apart.
//!
//! With Azurite running (`npx azurite`), from the top of the checkout:
//!
//! ```sh
//! cargo run --example charge -- send '{"number": 17, "cents": 1999}'
//! PAYMENTS_URL=http://127.0.0.1:8080/charges cargo run --example charge -- work
//! ```

use std::time::Duration;

use requeue::{App, Failure, Job};
use reqwest::{Client, StatusCode};
use serde::Deserialize;

#[derive(Deserialize)]
struct Order {
    number: u64,
    cents: u64,
}

/// State that every message shares. Clones of a client share its connections.
#[derive(Clone)]
struct Payments {
    client: Client,
    url: String,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let url = std::env::var("PAYMENTS_URL")
        .unwrap_or_else(|_| "http://127.0.0.1:8080/charges".to_owned());
    let payments = Payments {
        client: Client::new(),
        url,
    };
    App::new()
        .step("ProcessQueue", move |job| payments.clone().charge(job))
        .run()
        .await
}

impl Payments {
    async fn charge(self, job: Job) -> Result<(), Failure> {
        let order: Order = job.json()?;
        let form = [("order", order.number), ("cents", order.cents)];
        let answer = self
            .client
            .post(&self.url)
            .header("Idempotency-Key", job.id())
            .form(&form)
            .send()
            .await?;
        match answer.status() {
            status if status.is_success() => Ok(()),
            StatusCode::PAYMENT_REQUIRED => {
                Err(Failure::permanent("declined", answer.text().await?))
            }
            StatusCode::TOO_MANY_REQUESTS => {
                Err(Failure::retry("rate_limited", "too many charges")
                    .after(Duration::from_secs(60)))
            }
            status => Err(Failure::retry("payments_down", status)),
        }
    }
}
