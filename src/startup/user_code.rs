//! The steps and the router that a program registers with [`App`](crate::App).

use std::sync::Arc;

use axum::Router;

use crate::config::{Config, ConfigError, ConfigErrors, QueueFunction};
use crate::step::Step;
use crate::step::http::HttpStep;

/// Everything that a program adds to requeue. It is empty for the `requeue` binary.
#[derive(Default)]
pub(crate) struct UserCode {
    pub(crate) steps: Steps,
    /// Serves the functions that requeue does not.
    pub(crate) router: Option<Router>,
}

/// The Rust steps, each with the name of its function.
#[derive(Default)]
pub(crate) struct Steps(Vec<(String, Step)>);

impl Steps {
    pub(crate) fn add(&mut self, function: String, step: Step) {
        self.0.push((function, step));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    /// Returns the function's Rust step.
    pub(crate) fn registered(&self, function: &QueueFunction) -> Option<&Step> {
        let mut steps = self.0.iter();
        let (_, step) = steps.find(|(name, _)| name.eq_ignore_ascii_case(&function.name))?;
        Some(step)
    }

    /// Returns the function's Rust step, or else its HTTP step. If `returns_body` is set, the HTTP
    /// step reads the whole body of a successful response.
    pub(super) fn resolve(
        &self,
        config: &Config,
        function: &QueueFunction,
        returns_body: bool,
    ) -> Result<Option<Step>, ConfigErrors> {
        if let Some(step) = self.registered(function) {
            return Ok(Some(step.clone()));
        }
        let target = config.http_target(function)?;
        Ok(target.map(|target| Arc::new(HttpStep::new(target, returns_body)).into()))
    }

    /// Reports each step that has no queue function, and each function that has two steps.
    pub(crate) fn check(&self, config: &Config, errors: &mut ConfigErrors) {
        for (index, name) in self.names().enumerate() {
            let location = format!("App::step(\"{name}\", …)");
            let is_same = |other: &str| other.eq_ignore_ascii_case(name);
            let has_folder = config.folders.iter().any(|folder| is_same(folder));
            if let Some(target) = config.target_of(name) {
                let problem = "a Service Bus function has no step of its own";
                let fix = format!("register the step for {target}, which takes its messages");
                errors.push(ConfigError::new(location, problem, fix));
            } else if !has_folder || config.other_function(name).is_some() {
                let fix = format!(
                    "add {name}/function.json with a queueTrigger, or use one of: {}",
                    config.queue_function_names()
                );
                let problem = "there is no queue function of this name";
                errors.push(ConfigError::new(location, problem, fix));
            } else if self.names().take(index).any(is_same) {
                let problem = "this function has a step already";
                errors.push(ConfigError::new(location, problem, "remove one of the two"));
            }
        }
    }
}

pub(crate) fn missing_step(function: &QueueFunction) -> ConfigError {
    let name = &function.name;
    ConfigError::new(
        format!("{name}/function.json"),
        "this queue function has no step",
        format!(
            "set requeue.functions.{name}.http.url in host.json, \
             or run a program that calls App::step(\"{name}\", …), as `cargo run` does in an app \
             from `requeue init`"
        ),
    )
}
