//! `requeue demo`, which runs the real engine, worker and HTTP step on Azurite.

mod api;
pub(crate) mod azurite;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use self::api::{Api, ORDERS};
use self::azurite::Azurite;
use super::output::{self, say};
use super::signals;
use crate::config::{Config, Files, Settings};
use crate::engine::{Disposition, Report};
use crate::envelope::Reason;
use crate::poison::console::local::Console;
use crate::poison::routes::PoisonApi;
use crate::poison::{ScanContext, Selector};
use crate::startup::{Components, Runtime, Steps};
use crate::util::time::HumanDuration;
use crate::worker::Worker;

const HOST_JSON: &str = "extensions: {queues: {maxPollingInterval: '100ms'}},";
const FUNCTION_OPTIONS: &str =
    "{http: {url: '%API%'}, retry: {maxAttempts: 4, firstDelay: '1s', factor: 2, jitter: 0}}";

/// The time limit for a demo that has gone wrong. It is much longer than the orders need.
const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Keep running afterwards, and serve the web console for the parked messages
    #[arg(long)]
    console: bool,
}

impl Args {
    pub(super) async fn run(self) -> Result<()> {
        let stop = signals::stop()?;
        say!("Starting Azurite, a Storage emulator, and an unreliable payments API.")?;
        let on_install = |install_dir: &std::path::Path| {
            output::note(&format!(
                "installing Azurite with npm into {} (first run only)",
                install_dir.display()
            ));
        };
        let azurite = match stop
            .run_until_cancelled(Azurite::start(&[], on_install))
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
        let config = Config::load(
            &Files::single("ProcessQueue", "orders", HOST_JSON, FUNCTION_OPTIONS),
            Settings::from_iter(settings),
        )?;
        let Components {
            mut engines,
            poison,
            ..
        } = Components::build(&config, &Steps::default(), Runtime::Worker)?;
        let engine = engines.pop().context("the demo has no function")?;
        let routes = PoisonApi::new(poison, Duration::MAX);

        say!(
            "Sending {} orders. Each gets 4 attempts, with a delay that starts at 1s and \
             doubles.\n",
            ORDERS.len()
        )?;
        let store = engine.store();
        for order in &ORDERS {
            let text = store.encoding().encode(&serde_json::to_vec(order)?)?;
            store.source_queue().send(&text, Duration::ZERO).await?;
        }
        let (sender, reports) = unbounded_channel();
        let observer = Box::new(move |report: &Report| drop(sender.send(report.clone())));
        let worker = Worker {
            engine,
            host: config.host,
            lease: TIMEOUT,
            observer,
        };
        let _worker = AbortOnDropHandle::new(tokio::spawn(worker.run(CancellationToken::new())));
        let mut timeline = Timeline {
            api: Arc::clone(&api),
            reports,
            start: Instant::now(),
        };
        tokio::time::timeout(TIMEOUT, timeline.follow(ORDERS.len()))
            .await
            .context("the orders did not finish")??;

        print_summary(&routes, &api).await?;
        if !self.console {
            return Ok(say!(
                "\nTo inspect and replay them in a browser, run the demo with --console."
            )?);
        }
        api.recover();
        let console = Console::bind(routes, 0).await?;
        say!(
            "\nThe API has recovered. Replay the parked orders at\n\n  {}\n\n\
             Press Ctrl-C to end the demo.\n",
            console.url()
        )?;
        tokio::select! {
            served = console.serve(CancellationToken::new()) => Ok(served?),
            followed = timeline.follow(usize::MAX) => followed,
        }
    }
}

struct Timeline {
    api: Arc<Api>,
    reports: UnboundedReceiver<Report>,
    start: Instant,
}

impl Timeline {
    /// Prints each delivery, until `remaining` messages have succeeded or been parked.
    async fn follow(&mut self, mut remaining: usize) -> Result<()> {
        while remaining > 0 {
            let Report {
                id,
                attempt,
                kind,
                disposition,
                ..
            } = self.reports.recv().await.context("the worker stopped")?;
            let kind = kind.unwrap_or_default();
            let disposition = disposition?;
            let outcome = match disposition {
                Disposition::Done | Disposition::Restored => "succeeded".to_owned(),
                Disposition::Requeued { delay, .. } if kind == "http_429" => {
                    format!(
                        "{kind}  retry in {}, as Retry-After asks",
                        HumanDuration(delay)
                    )
                }
                Disposition::Requeued { delay, .. } => {
                    format!("{kind}  retry in {}", HumanDuration(delay))
                }
                Disposition::Parked(Reason::Permanent) => {
                    format!("{kind}  parked: permanent failure")
                }
                Disposition::Parked(_) => format!("{kind}  parked: out of attempts"),
            };
            say!(
                "{:5.1}s  {}  attempt {attempt}  {outcome}",
                self.start.elapsed().as_secs_f32(),
                self.api.name(&id)
            )?;
            if matches!(disposition, Disposition::Done | Disposition::Parked(_)) {
                remaining -= 1;
            }
        }
        Ok(())
    }
}

/// Reads the parked messages back from Storage and prints them.
async fn print_summary(routes: &PoisonApi, api: &Api) -> Result<()> {
    for poison in routes.functions.iter() {
        let parked = poison
            .list(&Selector::default(), false, &ScanContext::default())
            .await?
            .messages;
        say!(
            "\n{} succeeded, and {} are parked on the queue orders-poison, with the reason:\n",
            ORDERS.len() - parked.len(),
            parked.len()
        )?;
        let entries = parked.iter().map(|message| &message.entry);
        let rows = entries.map(|entry| {
            [
                api.name(entry.id()),
                entry.reason.to_string(),
                entry.attempts().to_string(),
                entry.error().to_owned(),
            ]
        });
        output::table(["MESSAGE", "REASON", ">ATTEMPTS", "LAST ERROR"], rows)?;
    }
    Ok(())
}
