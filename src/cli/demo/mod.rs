//! `requeue demo`, which runs the real engine, worker and HTTP step on Azurite.

mod api;
mod outage;
mod playground;
mod retries;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use self::api::{Api, Order};
use super::azurite::Azurite;
use super::output::{note_azurite_install, say};
use super::signals;
use crate::check;
use crate::config::{Files, Settings};
use crate::console::Console;
use crate::console::routes::PoisonApi;
use crate::engine::Report;
use crate::messages::MessageStore;
use crate::startup::{Components, Runtime};
use crate::step::Steps;
use crate::worker::Worker;

const HOST_JSON: &str = "extensions: {queues: {maxPollingInterval: '100ms'}},";
const FUNCTION_OPTIONS: &str = "{
    http: {url: '%API%'},
    retry: {maxAttempts: 4, firstDelay: '1s', factor: 2, jitter: 0},
    maxConcurrency: 2,
    stateTable: 'requeue',
    breaker: {failures: 5, openFor: '4s'},
    rampUp: {from: '2/s', doubleEvery: '2s'},
}";

/// The time limit for a demo that has gone wrong. It is much longer than the orders need.
const TIMEOUT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Keep running afterwards, and serve the web console in the middle of another outage
    #[arg(long)]
    console: bool,
}

impl Args {
    pub(super) async fn run(self) -> Result<()> {
        let stop = signals::stop()?;
        say!("Starting Azurite, a Storage emulator, and an unreliable payments API.")?;
        let azurite = match stop
            .run_until_cancelled(Azurite::start(&[], note_azurite_install))
            .await
        {
            Some(started) => started?,
            None => return Ok(()),
        };
        let result = stop.run_until_cancelled(self.run_scenario(&azurite)).await;
        azurite.stop().await;
        result.unwrap_or(Ok(()))
    }

    async fn run_scenario(&self, azurite: &Azurite) -> Result<()> {
        let (api, address) = Api::start().await?;
        let settings = [
            ("AzureWebJobsStorage", azurite.connection_string()),
            ("API", format!("http://{address}/charges")),
        ];
        let config = check::load(
            &Files::single("ProcessQueue", "orders", HOST_JSON, FUNCTION_OPTIONS),
            Settings::from_iter(settings),
        )?;
        let Components {
            mut engines,
            messages,
            ..
        } = Components::build(&config, &Steps::default(), Runtime::Worker)?;
        let engine = engines.pop().context("the demo has no function")?;
        let routes = PoisonApi::new(messages, Duration::MAX);

        let store = engine.store().clone();
        let (sender, reports) = unbounded_channel();
        let observer = Box::new(move |report: &Report| drop(sender.send(report.clone())));
        let worker = Worker {
            engine,
            host: config.host,
            lease: TIMEOUT,
            observer,
        };
        let _worker = AbortOnDropHandle::new(tokio::spawn(worker.run(CancellationToken::new())));
        let mut stage = Stage {
            api,
            store,
            reports,
        };
        let play = async {
            retries::play(&mut stage, &routes).await?;
            outage::play(&mut stage).await
        };
        tokio::time::timeout(TIMEOUT, play)
            .await
            .context("the orders did not finish")??;

        if !self.console {
            return Ok(say!(
                "\nTo handle an outage yourself in a browser, run the demo with --console."
            )?);
        }
        tokio::time::timeout(TIMEOUT, playground::prepare(&mut stage))
            .await
            .context("the outage did not start")??;
        let console = Console::bind(routes, 0).await?;
        say!(
            "Retry, cancel or replay the orders, and pause or resume the function, at\n\n  {}\n\n\
             The API comes back when you press Resume. Press Ctrl-C to end the demo.\n",
            console.url()
        )?;
        tokio::select! {
            served = console.serve(CancellationToken::new()) => Ok(served?),
            followed = playground::follow(&mut stage) => followed,
        }
    }
}

/// What all parts of the demo use.
struct Stage {
    api: Arc<Api>,
    store: MessageStore,
    reports: UnboundedReceiver<Report>,
}

impl Stage {
    async fn send(&self, orders: impl IntoIterator<Item = Order>) -> Result<()> {
        for order in orders {
            let text = self.store.encoding().encode(&serde_json::to_vec(&order)?)?;
            self.store
                .source_queue()
                .send(&text, Duration::ZERO)
                .await?;
        }
        Ok(())
    }

    async fn next_report(&mut self) -> Result<Report> {
        self.reports.recv().await.context("the worker stopped")
    }
}
