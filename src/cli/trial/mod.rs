//! `requeue try`.

mod printer;

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use tokio::sync::mpsc;

use self::printer::Printer;
use super::input;
use super::output::{self, say};
use crate::check;
use crate::config::{Config, QueueFunction};
use crate::engine::{Engine, Trial, Verdict};
use crate::envelope::{Properties, PropertyName};
use crate::logging;
use crate::startup::{Factory, engine_options, store_on};
use crate::step::{self, Outputs, Runner, Step, Steps};
use crate::storage::memory::Memory;
use crate::system::System;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The message text. If neither this nor --file is set, standard input is read
    #[arg(conflicts_with = "file", allow_negative_numbers = true)]
    payload: Option<OsString>,
    /// The queue function, if the app has several
    #[arg(long, short)]
    function: Option<String>,
    /// Use this file's contents unchanged
    #[arg(long)]
    file: Option<PathBuf>,
    /// Give the message a Service Bus property, such as tenant=contoso or sys.Subject=refund
    #[arg(long, value_name = "NAME=VALUE", value_parser = property)]
    property: Vec<(PropertyName, String)>,
    /// Really run the step, once and without Storage, and show what requeue would decide
    #[arg(long)]
    send: bool,
}

fn property(text: &str) -> Result<(PropertyName, String), String> {
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
    let name = name
        .parse()
        .map_err(|expected| format!("write {expected}"))?;
    Ok((name, value.to_owned()))
}

impl Args {
    pub(super) async fn run(self, config: &Config, steps: &Steps) -> Result<()> {
        check::registered_steps(config, steps)?;
        let name = self.function.as_deref();
        let function = config.choose(name.and_then(|it| config.target_of(it)).or(name))?;
        let printer = Printer::new(config.settings.secrets());

        let verdict = if let Some(step) = steps.get(&function.name) {
            self.require_send(function, "Rust")?;
            self.run_step(config, function, step.clone()).await?
        } else if let Some(step) = Factory::new(config).process_step(function, true)? {
            self.require_send(function, "process")?;
            step.start_for_command().await?;
            self.run_step(config, function, Step::new(step)).await?
        } else if let Some(verdict) = self.try_http_step(config, function, &printer).await? {
            verdict
        } else {
            return Ok(());
        };
        let shown = printer.verdict(&verdict, &function.policy.retry);
        // A failure takes priority over a printing error, which a closed pipe would hide.
        let is_success = matches!(verdict, Verdict::Done(_) | Verdict::Snooze(_));
        ensure!(is_success, "the attempt failed");
        Ok(shown?)
    }

    fn require_send(&self, function: &QueueFunction, kind: &str) -> Result<()> {
        ensure!(
            self.send,
            "{} has a {kind} step, which has no request to show; add --send to run it",
            function.name
        );
        Ok(())
    }

    async fn run_step(
        &self,
        config: &Config,
        function: &QueueFunction,
        step: Step,
    ) -> Result<Verdict> {
        logging::init(io::stderr, None);
        step::set_panic_hook();
        Ok(self.trial(&engine(config, function, step))?.run().await)
    }

    /// Prints the request, and any responses. There is no verdict if the request is only shown.
    async fn try_http_step(
        &self,
        config: &Config,
        function: &QueueFunction,
        printer: &Printer,
    ) -> Result<Option<Verdict>> {
        let returns_body = engine_options(config, function).has_return_binding();
        let http = Factory::new(config).http_step(function, returns_body)?;
        for note in check::trial_warnings(config, function) {
            output::note(&note);
        }
        let (observer, mut responses) = mpsc::unbounded_channel();
        let http = Arc::new(http.observed_by(observer));
        let engine = engine(config, function, Step(http.clone()));
        let trial = self.trial(&engine)?;
        match http.preview(&trial.job) {
            Ok(request) => printer.transcript(&request)?,
            // The step fails in the same way, before it sends anything.
            Err(_) => return Ok(Some(trial.run().await)),
        }
        if !self.send {
            output::note("nothing was sent; add --send to send it");
            return Ok(None);
        }
        let verdict = trial.run().await;
        while let Ok(response) = responses.try_recv() {
            // The verdict is printed next, and reports any error that this has had.
            let _ = printer.transcript(&response);
        }
        Ok(Some(match verdict {
            // The output is the body that has just been printed, but with its secrets.
            Verdict::Done(_) => Verdict::Done(Outputs::default()),
            other => other,
        }))
    }

    fn trial<'a>(&self, engine: &'a Engine) -> Result<Trial<'a>> {
        let payload = input::read(self.payload.as_deref(), self.file.as_deref())?;
        if (self.payload.as_ref()).is_some_and(|text| Path::new(text).is_file()) {
            output::note("the payload is the name of a file; to use its contents, add --file");
        }
        let mut properties = Properties::new();
        for (name, value) in &self.property {
            properties = name.set(properties, value);
        }
        let trial = Trial::new(engine, payload.into(), properties);
        if let Some((field, cause)) = trial.missing_id() {
            let cause = cause
                .map(|it| format!(": the value {it}"))
                .unwrap_or_default();
            output::note(&format!(
                "idFrom finds no usable value at {field}, so a duplicate of this message would \
                 have another id{cause}"
            ));
        }
        match trial.key() {
            Some((key, field)) if key.is_null() => output::note(&format!(
                "the key is null, because there is no usable value at {field}; all such messages \
                 share one key and its limits"
            )),
            Some((key, _)) => say!("Key    {key}\n")?,
            None => {}
        }
        match trial.sequence() {
            Some((_, Some(number))) => say!("Number {number}\n")?,
            Some((field, None)) => output::note(&format!(
                "there is no whole number at {field}, so this message would be parked as \
                 out_of_order"
            )),
            None => {}
        }
        Ok(trial)
    }
}

/// Returns an engine that has no connection to Storage.
fn engine(config: &Config, function: &QueueFunction, step: Step) -> Engine {
    let storage = Arc::new(Memory::default());
    let store = store_on(storage, config, function, System::default());
    Engine::new(
        engine_options(config, function),
        step,
        store,
        System::default(),
    )
}
