//! Finds what is wrong with an app whose files can be read, without a call to Storage.
//!
//! `check` reports all of it. Start-up refuses only what could lose or misroute a message, so that
//! a working app keeps starting, and it logs a warning for whatever is likely to fail later.

mod functions;
mod host_json;
mod routes;
mod settings;

use crate::config::{Config, ConfigError, ConfigErrors};
use crate::startup::{Steps, UserCode};

/// What is known of the program that will serve the app.
#[derive(Clone, Copy)]
pub(crate) struct Program<'a> {
    pub(crate) steps: &'a Steps,
    pub(crate) has_router: bool,
    /// Whether the app may be served by another program, whose steps and router cannot be seen.
    pub(crate) may_be_another: bool,
}

impl<'a> From<&'a UserCode> for Program<'a> {
    fn from(code: &'a UserCode) -> Self {
        Self {
            steps: &code.steps,
            has_router: code.router.is_some(),
            may_be_another: false,
        }
    }
}

#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) errors: ConfigErrors,
    /// What is allowed, and is probably not what was meant.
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

    /// Adds what the app's files show. That is the same on every machine.
    pub(crate) fn add_files(&mut self, config: &Config, program: Program<'_>) {
        host_json::check(config, self);
        functions::check_steps(config, program, self);
        functions::check_triggers(config, self);
        functions::check_poison_functions(config, self);
        functions::check_deadlines(config, self);
        self.errors.collect(require_retries_to_bind(config));
        self.add_host_hazards(config, program);
    }

    /// Adds what this machine's settings show.
    pub(crate) fn add_settings(&mut self, config: &Config, program: Program<'_>) {
        settings::check_resolution(config, program, self);
        settings::check_values(config, program, self);
    }

    fn add_host_hazards(&mut self, config: &Config, program: Program<'_>) {
        routes::check(config, self);
        functions::check_served(config, program, self);
        functions::check_outputs(config, self);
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

pub(crate) use self::functions::require_retries_to_bind;

/// What `work` warns of when it starts.
pub(crate) fn worker_warnings(config: &Config, program: Program<'_>) -> Vec<String> {
    let mut findings = Findings::default();
    functions::check_deadlines(config, &mut findings);
    functions::check_poison_triggers(config, &mut findings);
    settings::check_values(config, program, &mut findings);
    findings.into_lines()
}

/// What the custom handler warns of when it starts.
pub(crate) fn handler_warnings(config: &Config, program: Program<'_>) -> Vec<String> {
    let mut findings = Findings::default();
    functions::check_deadlines(config, &mut findings);
    findings.add_host_hazards(config, program);
    settings::check_values(config, program, &mut findings);
    findings.into_lines()
}
