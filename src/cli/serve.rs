//! The two commands that run steps: the custom handler, and `work`.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::task::JoinSet;

use super::signals;
use crate::audit::Program;
use crate::config::Config;
use crate::startup::UserCode;
use crate::startup::{Components, Steps};
use crate::storage::MAX_VISIBILITY_TIMEOUT;
use crate::util::time::ceil_seconds;
use crate::worker::{Worker, sweep_daily};
use crate::{audit, host, logging, step};

#[derive(clap::Args)]
pub(super) struct WorkArgs {
    /// How long a message stays hidden if this process dies. It is renewed while a step runs
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = lease)]
    lease: Duration,
}

fn lease(text: &str) -> Result<Duration, &'static str> {
    let lease = ceil_seconds(super::duration(text)?);
    (Duration::from_secs(1)..=MAX_VISIBILITY_TIMEOUT)
        .contains(&lease)
        .then_some(lease)
        .ok_or("write a duration from 1s to 7d")
}

pub(super) async fn handler(config: &Config, code: UserCode, port: &str) -> Result<()> {
    let port = port.trim().parse().with_context(|| {
        format!("FUNCTIONS_CUSTOMHANDLER_PORT is `{port}`, which is not a port")
    })?;
    audit::reject_message_bindings(config)?;
    let components = start(config, &code.steps)?;
    audit::handler_warnings(config, Program::from(&code))
        .into_iter()
        .for_each(logging::warning);
    host::serve(config, components, code.router, port).await
}

impl WorkArgs {
    pub(super) async fn run(self, config: &Config, code: &UserCode) -> Result<()> {
        let Components {
            engines, poison, ..
        } = start(config, &code.steps)?;
        audit::worker_warnings(config, Program::from(code))
            .into_iter()
            .for_each(logging::warning);
        ensure!(
            !engines.is_empty(),
            "the app has no queue function that is enabled, so there is nothing to work on"
        );
        let (stop, mut tasks) = (signals::stop()?, JoinSet::new());
        for engine in engines {
            let function = engine.function().to_owned();
            tracing::info!(
                "working function={} queue={}",
                logging::LogValue(&function),
                engine.store().queues().source
            );
            let observer = Box::new(move |report: &crate::engine::Report| {
                report
                    .line(&function, &uuid::Uuid::new_v4().to_string())
                    .write();
            });
            tasks.spawn(
                Worker {
                    engine,
                    host: config.host.clone(),
                    lease: self.lease,
                    observer,
                }
                .run(stop.clone()),
            );
        }
        for poison in poison {
            tasks.spawn(sweep_daily(poison, stop.clone()));
        }
        stop.cancelled().await;
        tracing::info!("finishing what is running; a second signal stops at once");
        while let Some(ended) = tasks.join_next().await {
            ended?;
        }
        Ok(())
    }
}

fn start(config: &Config, steps: &Steps) -> Result<Components> {
    let components = Components::build(config, steps)?;
    logging::init(io::stdout);
    step::set_panic_hook();

    Ok(components)
}
