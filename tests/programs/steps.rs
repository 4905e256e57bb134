//! A program with a Rust step that misbehaves as its message says. The integration tests run it.

mod conformance;

use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::routing::{get, post};
use requeue::{App, Failure, Job, Message, Outcome, Producer};
use tracing::Instrument;

/// Nothing listens here.
const KEYED_URL: &str = "http://127.0.0.1:9/api/charge?code=hunter2";

#[tokio::main(worker_threads = 2)]
async fn main() -> anyhow::Result<()> {
    #[cfg(feature = "opentelemetry")]
    if std::env::var_os("OWN_SUBSCRIBER").is_some() {
        use tracing_subscriber::prelude::*;

        tracing_subscriber::registry()
            .with(tracing_subscriber::filter::LevelFilter::INFO)
            .with(tracing_subscriber::fmt::layer())
            .with(requeue::telemetry_layer())
            .init();
    }
    if std::env::var_os("CONFORMANCE").is_some() {
        let app = App::new().step("ProcessQueue", conformance::step);
        return app.run().await;
    }
    let router = Router::new().route("/api/hello", get("hello")).route(
        "/Tick",
        post(axum::Json(serde_json::json!({"Logs": ["tock"]}))),
    );
    App::new()
        .step("ProcessQueue", step)
        .router(router)
        .run()
        .await
}

async fn step(job: Job) -> Result<Outcome, Failure> {
    let text = job.text()?;
    let owned = text.to_owned();
    tokio::task::spawn_blocking(move || assert!(!owned.starts_with("blocking panic"), "{owned}"))
        .await?;
    assert!(!text.starts_with("panic"), "{text}");
    match text {
        "question mark" => Ok(reqwest::get(KEYED_URL).await.map(|_| Outcome::done())?),
        "context" => Ok(reqwest::get(KEYED_URL)
            .await
            .map(|_| Outcome::done())
            .context("charging")?),
        "own kind" => reqwest::get(KEYED_URL)
            .await
            .map(|_| Outcome::done())
            .map_err(|error| Failure::permanent("down", error)),
        "debug" => reqwest::get(KEYED_URL)
            .await
            .map(|_| Outcome::done())
            .map_err(|error| Failure::retry("down", format!("{error:?}"))),
        "log" => {
            tracing::info!("from the step");
            Ok(Outcome::done())
        }
        "span" => {
            let task =
                async { tracing::info_span!("own").in_scope(|| tracing::info!("in a task")) };
            tracing::error!("from the step");
            tokio::spawn(task.in_current_span()).await?;
            Ok(Outcome::done_with(job.traceparent().unwrap_or_default()))
        }
        "send" => {
            let producer = Producer::from_app(".", "ProcessQueue")?;
            producer.send(Message::new("sent")).await?;
            Ok(Outcome::done())
        }
        "snooze once" if job.checkpoint::<u8>()?.is_none() => {
            Outcome::snooze_with(Duration::from_secs(10), &1)
        }
        kind if kind.starts_with("kind ") => Err(Failure::retry(kind.to_owned(), "")),
        "hang" => std::future::pending().await,
        "json" => job.json().map(|()| Outcome::done()),
        "forged" => Err(Failure::permanent("warn\ndone id=forged", "hunter2")),
        "huge checkpoint" => {
            Outcome::snooze_with(Duration::ZERO, &"x".repeat(Outcome::MAX_CHECKPOINT))
        }
        "slices" => match (job.checkpoint::<u8>()?, job.attempt()) {
            (None, _) => Outcome::snooze_with(Duration::ZERO, &7),
            (Some(_), 1) => Err(anyhow::anyhow!("inner").context("outer").into()),
            (Some(saved), _) => Ok(Outcome::done_with(format!(
                "{saved}, {}, {}",
                job.failures()[0].message(),
                job.is_last_attempt()
            ))),
        },
        _ => Ok(Outcome::done()),
    }
}
