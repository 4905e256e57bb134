//! The `requeue work` command.

use std::io;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::signals;
use crate::check::{self, Program};
use crate::config::Config;
use crate::engine::Report;
use crate::logging::{self, LogLine, LogValue};
use crate::startup::{Components, Runtime};
use crate::step::{self, UserCode};
use crate::storage::MAX_VISIBILITY_TIMEOUT;
use crate::time::ceil_seconds;
use crate::worker::{Worker, sweep_daily};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The visibility timeout of a message whose step is running. It is renewed until the step
    /// ends, so it is also how long the message stays invisible if this process dies
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = lease)]
    lease: Duration,
}

fn lease(text: &str) -> Result<Duration, &'static str> {
    let lease = ceil_seconds(super::duration(text)?);
    if lease.is_zero() || lease > MAX_VISIBILITY_TIMEOUT {
        return Err("write a duration from 1s to 7d");
    }
    Ok(lease)
}

impl Args {
    pub(super) async fn run(self, config: &Config, code: &UserCode) -> Result<()> {
        let components = prepare(config, code)?;
        let stop = signals::stop()?;
        let announce = async {
            stop.cancelled().await;
            tracing::info!("finishing the running steps; a second signal stops immediately");
            Ok(())
        };
        tokio::try_join!(announce, poll(components, config, self.lease, &stop)).map(drop)
    }
}

/// Builds the app's engines, and sets up the log.
pub(super) fn prepare(config: &Config, code: &UserCode) -> Result<Components> {
    let components = Components::build(config, &code.steps, Runtime::Worker)?;
    logging::init(io::stdout, components.telemetry.layer());
    step::set_panic_hook();
    for warning in check::worker_warnings(config, Program::from(code)) {
        logging::warning(warning);
    }
    ensure!(
        !components.engines.is_empty(),
        "the app has no queue function that is enabled, so there is nothing to work on"
    );

    Ok(components)
}

/// Polls every queue until `stop` is cancelled, and then waits for the running steps.
pub(super) async fn poll(
    components: Components,
    config: &Config,
    lease: Duration,
    stop: &CancellationToken,
) -> Result<()> {
    let mut tasks = JoinSet::new();
    for engine in components.engines {
        let function = engine.function().to_owned();
        let queue = &engine.store().queues().source;
        tracing::info!("working function={} queue={queue}", LogValue(&function));
        let log_report = move |report: &Report| {
            let invocation_id = Uuid::new_v4().to_string();
            report
                .lines(&function, &invocation_id)
                .for_each(LogLine::write);
        };
        let worker = Worker {
            engine,
            host: config.host.clone(),
            lease,
            observer: Box::new(log_report),
        };
        tasks.spawn(worker.run(stop.clone()));
    }
    for messages in components.messages {
        tasks.spawn(sweep_daily(messages, stop.clone()));
    }

    while let Some(ended) = tasks.join_next().await {
        ended?;
    }
    components.telemetry.shut_down().await;
    Ok(())
}
