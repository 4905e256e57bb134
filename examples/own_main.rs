//! Serves the Functions host from a program that has its own arguments and its own panic hook.
//!
//! To try it without a host, run this in the repository's root:
//!
//! ```sh
//! FUNCTIONS_CUSTOMHANDLER_PORT=3000 cargo run --example own_main -- --max-bytes 100
//! ```

use std::process::ExitCode;

use clap::Parser;
use requeue::{App, Failure, Job, with_state};

#[derive(Parser)]
struct Args {
    /// Park any message that is longer than this
    #[arg(long, default_value_t = 1000)]
    max_bytes: usize,
}

#[tokio::main]
async fn main() -> ExitCode {
    let args = Args::parse();
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("crash report: {:?}", panic.location());
    }));

    let app = App::new().step("ProcessQueue", with_state(args.max_bytes, measure));
    if let Err(error) = app.serve().await {
        eprintln!("cannot serve: {error:#}");
    }
    // The host restarts a handler only if it fails.
    ExitCode::FAILURE
}

async fn measure(max_bytes: usize, job: Job) -> Result<(), Failure> {
    let bytes = job.bytes().len();
    if bytes > max_bytes {
        return Err(Failure::permanent("too_long", format!("{bytes} bytes")));
    }
    // An empty message panics here, which runs the hook and then counts as a retryable failure.
    tracing::info!(times = max_bytes / bytes, "the message fits");
    Ok(())
}
