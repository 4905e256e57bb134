//! Finds problems in an app whose values can be parsed, without calling Storage.
//!
//! `check` reports every problem. Start-up fails only for problems that could lose or misroute a
//! message, so that a working app keeps starting. It logs a warning for anything that is likely to
//! fail later.

mod connection;
mod exposure;
mod functions;
mod host_json;
mod http_step;
mod outputs;
mod policy;
mod required;
mod routes;
mod service_bus;
mod settings;
mod template;
mod topology;

pub(crate) use self::connection::network_errors;
pub(crate) use self::required::{missing_step, registered_steps, require_poison_queue};
use crate::config::{Config, ConfigError, ConfigErrors, Files, QueueFunction, Settings};
use crate::step::{Steps, UserCode};

/// Reads the configuration, or returns every error for which no command may use it.
pub(crate) fn load(files: &Files, environment: Settings) -> Result<Config, ConfigErrors> {
    let (config, mut errors) = Config::read(files, environment)?;
    reject_for_all(&config, &mut errors);
    errors.into_result(config)
}

fn reject_for_all(config: &Config, errors: &mut ConfigErrors) {
    policy::reject_impossible(config, errors);
    topology::check(config, errors);
}

/// The steps and router of the program that will serve the app, as far as they are known.
#[derive(Clone, Copy)]
pub(crate) struct Program<'a> {
    pub(crate) steps: &'a Steps,
    pub(crate) has_router: bool,
    /// Whether a different binary may serve the app. Its steps and router cannot be inspected.
    pub(crate) may_be_other_binary: bool,
}

impl<'a> From<&'a UserCode> for Program<'a> {
    fn from(code: &'a UserCode) -> Self {
        Self {
            steps: &code.steps,
            has_router: code.router.is_some(),
            may_be_other_binary: false,
        }
    }
}

#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) errors: ConfigErrors,
    /// Findings that are allowed but probably unintended.
    pub(crate) notes: Vec<String>,
}

impl Findings {
    fn error(
        &mut self,
        location: impl Into<String>,
        problem: impl Into<String>,
        fix: impl Into<String>,
    ) {
        self.errors.push(ConfigError::new(location, problem, fix));
    }

    fn note(
        &mut self,
        location: impl Into<String>,
        problem: impl Into<String>,
        fix: impl Into<String>,
    ) {
        self.notes
            .push(ConfigError::new(location, problem, fix).to_string());
    }

    /// Adds the findings from the app's files, which are the same on every machine.
    pub(crate) fn add_files(&mut self, config: &Config, program: Program<'_>) {
        reject_for_all(config, &mut self.errors);
        host_json::check(config, self);
        functions::check_steps(config, program, self);
        functions::check_triggers(config, self);
        functions::check_poison_functions(config, self);
        policy::check_margins(config, self);
        policy::check_deadlines(config, self);
        service_bus::check_triggers(config, self);
        template::check(config, self);
        self.errors.collect(reject_for_host(config));
        self.add_host_problems(config, program);
    }

    /// Adds the findings from this machine's app settings.
    pub(crate) fn add_settings(&mut self, config: &Config, program: Program<'_>) {
        settings::check_resolution(config, program, self);
        settings::check_values(config, program, self);
        settings::check_executable(config, self);
        service_bus::check_connections(config, self);
    }

    fn add_host_problems(&mut self, config: &Config, program: Program<'_>) {
        routes::check(config, self);
        functions::check_served(config, program, self);
        outputs::check(config, program, self);
        functions::check_poison_triggers(config, self);
    }

    fn into_lines(self) -> Vec<String> {
        self.errors
            .as_slice()
            .iter()
            .map(ConfigError::to_string)
            .chain(self.notes)
            .collect()
    }
}

/// Rejects what would lose or misroute a message only under the Functions host.
pub(crate) fn reject_for_host(config: &Config) -> Result<(), ConfigErrors> {
    let mut findings = Findings::default();
    functions::check_message_bindings(config, &mut findings);
    service_bus::check_safety(config, &mut findings);
    findings.errors.into_result(())
}

/// Returns the warnings that `requeue try` prints for an HTTP step.
pub(crate) fn trial_warnings(config: &Config, function: &QueueFunction) -> Vec<String> {
    let mut findings = Findings::default();
    findings.errors.extend(network_errors(config));
    http_step::check(config, function, &mut findings);
    findings.into_lines()
}

/// Returns the warnings that `requeue work` logs at start-up.
pub(crate) fn worker_warnings(config: &Config, program: Program<'_>) -> Vec<String> {
    let mut findings = Findings::default();
    policy::check_deadlines(config, &mut findings);
    functions::check_poison_triggers(config, &mut findings);
    outputs::check_without_host(config, &mut findings);
    service_bus::check_without_host(config, &mut findings);
    settings::check_values(config, program, &mut findings);
    findings.into_lines()
}

/// Returns the warnings that the custom handler logs at start-up.
pub(crate) fn handler_warnings(config: &Config, program: Program<'_>) -> Vec<String> {
    let mut findings = Findings::default();
    policy::check_deadlines(config, &mut findings);
    findings.add_host_problems(config, program);
    settings::check_values(config, program, &mut findings);
    findings.into_lines()
}
