//! A program whose step copies its payload to `$return` and to the output `archive`, unless the
//! payload asks for something else. The integration tests run it.

use std::time::Duration;

use requeue::{App, Failure, Job, Outcome};

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    App::new().step("ProcessQueue", copy).run().await
}

async fn copy(job: Job) -> Result<Outcome, Failure> {
    let outcome = match job.bytes() {
        b"fail once" if job.attempt() == 1 => return Err(Failure::retry("down", "")),
        b"reject" => return Err(Failure::permanent("rejected", "")),
        b"huge" => return Ok(Outcome::done().with_output("archive", vec![b'x'; 49_153])),
        b"control" => return Ok(Outcome::done().with_output("archive", "\0")),
        b"snooze once" if job.checkpoint::<bool>()?.is_none() => {
            Outcome::snooze_with(Duration::ZERO, &true)?
        }
        b"twice" => Outcome::done().with_output("ARCHIVE", ""),
        payload => Outcome::done_with(payload),
    };
    Ok(outcome.with_output("archive", job.bytes()))
}
