//! One handler for a whole app: a queue step, beside an HTTP function of the app's own.
//!
//! With an `httpTrigger` whose route is `health`, the host sends `/api/health` to the router. Without
//! a host, from the top of the checkout:
//!
//! ```sh
//! FUNCTIONS_CUSTOMHANDLER_PORT=3000 cargo run --example other_functions
//! curl http://127.0.0.1:3000/api/health
//! ```

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::Router;
use axum::routing::get;
use requeue::{App, Job};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let seen = Arc::new(AtomicU64::new(0));
    let count = {
        let seen = Arc::clone(&seen);
        move |_: Job| {
            seen.fetch_add(1, Ordering::Relaxed);
            async { Ok(()) }
        }
    };
    let health = async move || format!("{} messages so far\n", seen.load(Ordering::Relaxed));
    App::new()
        .step("ProcessQueue", count)
        .router(Router::new().route("/api/health", get(health)))
        .run()
        .await
}
