//! Sends an order to a queue function from another program, such as a web shop.
//!
//! With Azurite running (`npx azurite`), pass the name of the function's queue:
//!
//! ```sh
//! AzureWebJobsStorage=UseDevelopmentStorage=true cargo run --example producer -- orders
//! ```

use std::time::Duration;

use anyhow::Context;
use requeue::{Message, Producer};
use serde::Serialize;

#[derive(Serialize)]
struct Order {
    number: u64,
    cents: u64,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let queue = std::env::args().nth(1).context("pass a queue's name")?;
    let producer = Producer::from_connection("AzureWebJobsStorage", &queue)?;

    let order = Order {
        number: 17,
        cents: 1999,
    };
    // If the order is sent twice, the API sees the same idempotency key and charges it once.
    let message = Message::json(&order)?
        .with_id(format!("charge-{}", order.number))
        .with_delay(Duration::from_secs(1));
    println!("sent {}", producer.send(message).await?);
    Ok(())
}
