//! Builds the engines and message stores from the configuration and the program's steps. Nothing
//! here calls Storage.

mod stores;
mod user_code;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use self::stores::{StoreFactory, require_poison_queue, standalone_store};
pub(crate) use self::user_code::{Steps, UserCode, missing_step};
use crate::config::{Config, ConfigErrors, Files, Settings};
use crate::engine::{Engine, payload_budget};
use crate::poison::FunctionMessages;
use crate::store::MessageStore;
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
    Ok(Config::load(&files, Settings::from_environment())?)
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
    /// The store that each function with `forwardTo` writes to, by that function's name.
    pub(crate) forwards: BTreeMap<String, MessageStore>,
    pub(crate) poison: Vec<FunctionMessages>,
    pub(crate) telemetry: Telemetry,
}

impl Components {
    pub(crate) fn build(
        config: &Config,
        steps: &Steps,
        runtime: Runtime,
    ) -> Result<Self, ConfigErrors> {
        let mut stores = StoreFactory::new(config);
        let mut errors = ConfigErrors::default();
        steps.check(config, &mut errors);
        let poison = errors.collect(stores.all_parked()).unwrap_or_default();

        let (telemetry, _warnings) = config.telemetry();
        let telemetry = telemetry.map(Telemetry::start).unwrap_or_default();

        let payloads = payload_budget();
        let mut engines = Vec::new();
        for function in config.enabled() {
            let mut options = config.engine_options(function);
            if runtime == Runtime::Worker {
                options.output_bindings = None;
            }
            let step = steps
                .resolve(config, function, options.has_return_binding())
                .and_then(|step| step.ok_or_else(|| missing_step(function).into()));
            let step = errors.collect(step);
            let store = errors.collect(stores.store(function));
            if let (Some(step), Some(store)) = (step, store) {
                let engine =
                    Engine::new(options, step, store).sharing(telemetry.clone(), payloads.clone());
                engines.push(Arc::new(engine));
            }
        }

        let mut forwards = BTreeMap::new();
        for function in &config.other_functions {
            if !function.disabled
                && let Some(target) = &function.forward_to
                && let Some(target) = config.queue_function(target)
                && let Some(store) = errors.collect(stores.store(target))
            {
                forwards.insert(function.name.clone(), store);
            }
        }
        errors.into_result(Self {
            engines,
            forwards,
            poison,
            telemetry,
        })
    }
}
