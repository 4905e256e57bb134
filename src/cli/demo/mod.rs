//! `requeue demo`, which runs the real engine, worker and HTTP step on Azurite.

mod api;
mod customers;
mod outage;
mod playground;
mod retries;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use self::api::Api;
use super::azurite::Azurite;
use super::output::{note_azurite_install, say};
use super::signals;
use crate::check;
use crate::config::{Config, Files};
use crate::console::Console;
use crate::console::routes::PoisonApi;
use crate::engine::Report;
use crate::messages::MessageStore;
use crate::operations::FunctionMessages;
use crate::startup::{Components, Factory, Runtime};
use crate::step::Steps;
use crate::worker::Worker;

const HOST_JSON: &str = "extensions: {queues: {maxPollingInterval: '100ms'}},";
const FUNCTION_OPTIONS: &str = "{
    http: {url: '%API%/charges'},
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
        let result = stop
            .run_until_cancelled(Box::pin(self.run_scenario(&azurite)))
            .await;
        azurite.stop().await;
        result.unwrap_or(Ok(()))
    }

    async fn run_scenario(&self, azurite: &Azurite) -> Result<()> {
        let (api, address) = Api::start().await?;
        let settings = [
            ("AzureWebJobsStorage", azurite.connection_string()),
            ("API", format!("http://{address}")),
        ];
        let start = |name, queue, options| Stage::start(name, queue, options, &settings, &api);
        let mut stage = start("ProcessQueue", "orders", FUNCTION_OPTIONS)?;
        let play = async {
            retries::play(&mut stage).await?;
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
        let mut webhooks = start(customers::FUNCTION, "webhooks", customers::OPTIONS)?;
        let prepare = async {
            playground::prepare(&mut stage).await?;
            customers::prepare(&webhooks).await
        };
        (tokio::time::timeout(TIMEOUT, prepare).await).context("the outage did not start")??;
        let functions = [&stage, &webhooks].map(|it| Factory::new(&it.config).all_messages());
        let functions = functions.into_iter().collect::<Result<Vec<_>, _>>()?;
        let routes = PoisonApi::new(functions.into_iter().flatten().collect(), Duration::MAX);
        let console = Console::bind(routes, 0).await?;
        say!(
            "Retry, cancel or replay the orders, and pause or resume a function or a customer, at\n\n  \
             {}\n\nThe API comes back when you press Resume, and so does the receiver when you resume \
             its key under Keys.\nPress Ctrl-C to end the demo.\n",
            console.url()
        )?;
        tokio::select! {
            served = console.serve(CancellationToken::new()) => Ok(served?),
            followed = playground::follow(&mut stage) => followed,
            followed = customers::follow(&mut webhooks) => followed,
        }
    }
}

/// One function of the demo, with its worker.
struct Stage {
    api: Arc<Api>,
    config: Config,
    store: MessageStore,
    messages: FunctionMessages,
    reports: UnboundedReceiver<Report>,
    _worker: AbortOnDropHandle<()>,
}

impl Stage {
    fn start(
        name: &str,
        queue: &str,
        options: &str,
        settings: &[(&str, String)],
        api: &Arc<Api>,
    ) -> Result<Self> {
        let files = Files::single(name, queue, HOST_JSON, options);
        let config = check::load(&files, settings.iter().cloned().collect())?;
        let mut components = Components::build(&config, &Steps::default(), Runtime::Worker)?;
        let function = components.engines.pop().zip(components.messages.pop());
        let (engine, messages) = function.context("the demo has no function")?;
        let store = engine.store().clone();
        let (sender, reports) = unbounded_channel();
        let worker = Worker {
            engine,
            host: config.host.clone(),
            lease: TIMEOUT,
            observer: Box::new(move |report: &Report| drop(sender.send(report.clone()))),
        };
        Ok(Self {
            api: Arc::clone(api),
            config,
            store,
            messages,
            reports,
            _worker: AbortOnDropHandle::new(tokio::spawn(worker.run(CancellationToken::new()))),
        })
    }

    async fn send(&self, orders: impl IntoIterator<Item = impl Serialize>) -> Result<()> {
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
