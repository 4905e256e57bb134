//! Builds the engines, message stores and token caches from the configuration and the program's steps. Nothing
//! here calls Storage.

mod factory;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use self::factory::{Factory, engine_options, standalone_store, store_on};
use crate::check;
use crate::config::{Config, ConfigErrors, Files, Settings};
use crate::engine::{Engine, Intake, payload_budget};
use crate::messages::MessageStore;
use crate::operations::FunctionMessages;
use crate::step::Steps;
use crate::system::System;
use crate::telemetry::Telemetry;

/// Returns the function app's folder: the one that the host names, or else the current one.
pub(crate) fn app_root() -> PathBuf {
    match std::env::var_os("FUNCTIONS_APP_ROOT_PATH") {
        Some(path) if !path.is_empty() => path.into(),
        _ => ".".into(),
    }
}

/// Loads the function app in the folder `root`, with the app settings in the environment.
pub(crate) fn load_config(root: &Path) -> anyhow::Result<Config> {
    let files = Files::open(root)?;
    Ok(check::load(&files, Settings::from_environment())?)
}

/// What delivers messages to the engines.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Runtime {
    Host,
    /// requeue's own polling loop, which cannot write output bindings.
    Worker,
}

/// Everything that the custom handler and the worker run.
pub(crate) struct Components {
    /// One for each enabled queue function.
    pub(crate) engines: Vec<Arc<Engine>>,
    /// The target of each function with `forwardTo`, by that function's name.
    pub(crate) forwards: BTreeMap<String, (Intake, MessageStore)>,
    pub(crate) messages: Vec<FunctionMessages>,
    pub(crate) telemetry: Telemetry,
}

impl Components {
    pub(crate) fn build(
        config: &Config,
        steps: &Steps,
        runtime: Runtime,
    ) -> Result<Self, ConfigErrors> {
        let mut factory = Factory::new(config);
        let mut errors = ConfigErrors::default();
        errors.collect(check::registered_steps(config, steps));
        let messages = errors.collect(factory.all_messages()).unwrap_or_default();

        let (telemetry, _warnings) = config.telemetry();
        let telemetry = telemetry
            .map(|options| Telemetry::start(options, &factory.tokens))
            .unwrap_or_default();

        let payloads = payload_budget();
        let mut engines = Vec::new();
        for function in config.enabled() {
            let mut options = engine_options(config, function);
            if runtime == Runtime::Worker {
                options.output_bindings = None;
            }
            let step = (steps.get(&function.name).cloned())
                .or_else(|| errors.collect(factory.step(function, options.has_return_binding())));
            let store = errors.collect(factory.store(function));
            if let (Some(step), Some(store)) = (step, store) {
                let engine = Engine::new(options, step, store, System::default())
                    .sharing(telemetry.clone(), payloads.clone());
                engines.push(Arc::new(engine));
            }
        }

        let mut forwards = BTreeMap::new();
        for function in config.enabled_others() {
            if let Some(target) = &function.forward_to
                && let Some(target) = config.queue_function(target)
                && let Some(store) = errors.collect(factory.store(target))
            {
                forwards.insert(function.name.clone(), (target.intake.clone(), store));
            }
        }
        errors.into_result(Self {
            engines,
            forwards,
            messages,
            telemetry,
        })
    }
}
