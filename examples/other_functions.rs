//! One handler for a whole app: a queue function's step, and an HTTP function of the app's own.
//!
//! If the app has an `httpTrigger` with the route `health`, the host sends `/api/health` to the
//! router. To try it without a host, run these in the repository's root:
//!
//! ```sh
//! FUNCTIONS_CUSTOMHANDLER_PORT=3000 cargo run --example other_functions
//! curl http://127.0.0.1:3000/api/health
//! ```

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use requeue::{App, Failure, Job, with_state};

type Counter = Arc<AtomicU64>;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let counter = Counter::default();
    let router = Router::new()
        .route("/api/health", get(health))
        .with_state(Arc::clone(&counter));
    App::new()
        .step("ProcessQueue", with_state(counter, count))
        .router(router)
        .run()
        .await
}

async fn count(counter: Counter, _: Job) -> Result<(), Failure> {
    counter.fetch_add(1, Ordering::Relaxed);
    Ok(())
}

async fn health(State(counter): State<Counter>) -> String {
    format!("{} messages so far\n", counter.load(Ordering::Relaxed))
}
