//! The demo's orders, and a mock payments API that responds differently to each of them.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;

use super::customers::{DOWN, Event};

#[derive(Serialize, Deserialize)]
pub(super) struct Order {
    #[serde(rename = "order")]
    pub(super) number: u32,
    cents: u32,
}

impl Order {
    pub(super) fn new(number: u32) -> Self {
        Self {
            number,
            cents: 1000,
        }
    }
}

pub(super) const ORDERS: [Order; 5] = [
    Order {
        number: 101,
        cents: 1999,
    },
    Order {
        number: 102,
        cents: 4500,
    },
    Order {
        number: 103,
        cents: 899,
    },
    Order {
        number: 104,
        cents: 12_000,
    },
    Order {
        number: 105,
        cents: 2750,
    },
];

/// The orders that the API asks to send again much later.
pub(super) const OVER_QUOTA: Range<u32> = 301..307;

#[derive(Default)]
pub(super) struct Api {
    /// Each message's order number, by idempotency key.
    orders: Mutex<HashMap<String, u32>>,
    is_down: AtomicBool,
    recovered: AtomicBool,
    receiver_recovered: AtomicBool,
}

impl Api {
    pub(super) async fn start() -> io::Result<(Arc<Self>, SocketAddr)> {
        let api = Arc::<Self>::default();
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        let router = Router::new()
            .route("/webhooks", post(receive))
            .fallback(charge)
            .with_state(Arc::clone(&api));
        tokio::spawn(axum::serve(listener, router).into_future());
        Ok((api, address))
    }

    /// Returns the display name of the message with this id.
    pub(super) fn name(&self, id: &str) -> String {
        match self.orders.lock().get(id) {
            Some(number) => format!("order {number}"),
            None => "a message".to_owned(),
        }
    }

    pub(super) fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, Ordering::Relaxed);
    }

    /// Makes every later charge succeed.
    pub(super) fn recover(&self) {
        self.recovered.store(true, Ordering::Relaxed);
    }

    pub(super) fn recover_receiver(&self) {
        self.receiver_recovered.store(true, Ordering::Relaxed);
    }
}

/// Stands for every customer's receiver of webhooks.
async fn receive(State(api): State<Arc<Api>>, Json(event): Json<Event>) -> StatusCode {
    if event.customer == DOWN && !api.receiver_recovered.load(Ordering::Relaxed) {
        StatusCode::BAD_GATEWAY
    } else {
        StatusCode::OK
    }
}

async fn charge(
    State(api): State<Arc<Api>>,
    headers: HeaderMap,
    Json(order): Json<Order>,
) -> Response {
    let header = |name| {
        headers
            .get(name)
            .and_then(|value| value.to_str().ok())
            .unwrap_or_default()
    };
    api.orders
        .lock()
        .insert(header("idempotency-key").to_owned(), order.number);
    if api.recovered.load(Ordering::Relaxed) {
        return StatusCode::OK.into_response();
    }
    if api.is_down.load(Ordering::Relaxed) {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    }
    match (order.number, header("requeue-attempt")) {
        (102, "1" | "2") | (105, _) => {
            (StatusCode::SERVICE_UNAVAILABLE, "the bank is unavailable").into_response()
        }
        (103, "1") => (
            StatusCode::TOO_MANY_REQUESTS,
            [(header::RETRY_AFTER, "5")],
            "slow down",
        )
            .into_response(),
        (number, _) if OVER_QUOTA.contains(&number) => {
            let minutes = 5 * (number - OVER_QUOTA.start + 1);
            let retry_after = [(header::RETRY_AFTER, 60 * minutes)];
            (StatusCode::TOO_MANY_REQUESTS, retry_after, "over the quota").into_response()
        }
        (104, _) => (StatusCode::PAYMENT_REQUIRED, "the card has expired").into_response(),
        _ => StatusCode::OK.into_response(),
    }
}
