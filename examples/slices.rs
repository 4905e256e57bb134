//! Splits a job that is too long for one invocation into slices, with a checkpoint between them.
//!
//! With Azurite running (`npx azurite`), run these in the repository's root:
//!
//! ```sh
//! cargo run --example slices -- send '{"rows": 5000}'
//! cargo run --example slices -- work
//! ```

use std::time::Duration;

use requeue::{App, Failure, Job, Outcome};
use serde::Deserialize;

/// The time that is needed to import one more row and return.
const MARGIN: Duration = Duration::from_secs(2);

#[derive(Deserialize)]
struct Import {
    rows: u64,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    App::new().step("ProcessQueue", import).run().await
}

async fn import(job: Job) -> Result<Outcome, Failure> {
    let Import { rows } = job.json()?;
    // After a failure the slice starts again from here, so importing a row twice must be harmless.
    let first: u64 = job.checkpoint()?.unwrap_or(0);
    for row in first..rows {
        if row > first && job.time_left() < MARGIN {
            tracing::info!(row, "saving a checkpoint");
            return Outcome::snooze_with(Duration::from_secs(1), &row);
        }
        import_row(row).await;
    }
    Ok(Outcome::done_with(format!("imported {rows} rows")))
}

/// A placeholder for the real work.
async fn import_row(_row: u64) {
    tokio::time::sleep(Duration::from_millis(10)).await;
}

#[cfg(test)]
mod tests {
    use requeue::testing::{End, Harness};

    #[tokio::test(start_paused = true)]
    async fn a_long_import_takes_several_slices_and_one_attempt() -> anyhow::Result<()> {
        let mut harness = Harness::with_options(super::import, r#"{"timeout": "30s"}"#)?;
        let life = harness.deliver(r#"{"rows": 10000}"#).await?;
        assert_eq!(
            (life.end(), life.attempts(), life.delays().len()),
            (End::Done, 1, 3)
        );
        assert_eq!(life.output(), Some(&b"imported 10000 rows"[..]));
        Ok(())
    }
}
