//! Charges orders through an HTTP API, and returns each receipt.
//!
//! With Azurite running (`npx azurite`), run these in the repository's root:
//!
//! ```sh
//! cargo run --example charge -- send '{"number": 17, "cents": 1999}'
//! PAYMENTS_URL=http://127.0.0.1:8080/charges cargo run --example charge -- work
//! ```

use std::env;

use requeue::{App, Failure, Job, Outcome, check_response, with_state};
use reqwest::{Client, StatusCode, redirect};
use serde::Deserialize;

#[derive(Deserialize)]
struct Order {
    number: u64,
    cents: u64,
}

/// The state that all messages share. Clones of a client share its connections.
#[derive(Clone)]
struct Payments {
    client: Client,
    url: String,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let payments = Payments {
        client: Client::builder()
            .redirect(redirect::Policy::none())
            .build()?,
        url: env::var("PAYMENTS_URL").unwrap_or_else(|_| "http://127.0.0.1:8080/charges".into()),
    };
    App::new()
        .step("ProcessQueue", with_state(payments, charge))
        .run()
        .await
}

async fn charge(payments: Payments, job: Job) -> Result<Outcome, Failure> {
    let order: Order = job.json()?;
    let request = payments
        .client
        .post(payments.url)
        .header("Idempotency-Key", job.id())
        .form(&[("order", order.number), ("cents", order.cents)]);
    let response = request.send().await.map_err(Failure::network)?;

    let status = response.status();
    if let Err(failure) = check_response(&job, status, response.headers()) {
        let detail = response.text().await.unwrap_or_default();
        return Err(match status {
            // A kind of its own lets an operator handle declined cards separately.
            StatusCode::PAYMENT_REQUIRED => Failure::permanent("declined", detail),
            _ => failure.with_detail(detail),
        });
    }
    let receipt = response.bytes().await.map_err(Failure::network)?;

    // This line also gets the function's name, the message's id and the attempt number.
    tracing::info!(order = order.number, "charged");
    // The receipt goes to the function's `$return` binding and `resultQueue`, if it has them.
    Ok(Outcome::done_with(receipt))
}
