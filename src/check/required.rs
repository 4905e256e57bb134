//! What a function cannot run without: one step, and a place to park.

use crate::config::{Config, ConfigError, ConfigErrors, QueueFunction};
use crate::step::Steps;

/// Reports each step that has no queue function, and each function that has two steps.
pub(crate) fn registered_steps(config: &Config, steps: &Steps) -> Result<(), ConfigErrors> {
    let mut errors = ConfigErrors::default();
    for (index, name) in steps.names().enumerate() {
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
        } else if steps.names().take(index).any(is_same) {
            let problem = "this function has a step already";
            errors.push(ConfigError::new(location, problem, "remove one of the two"));
        }
    }
    errors.into_result(())
}

pub(crate) fn missing_step(function: &QueueFunction) -> ConfigError {
    let name = &function.name;
    ConfigError::new(
        format!("{name}/function.json"),
        "this queue function has no step",
        format!(
            "set requeue.functions.{name}.http.url or .process.command in host.json, \
             or run a program that calls App::step(\"{name}\", …), as `cargo run` does in an app \
             from `requeue init --step rust`"
        ),
    )
}

pub(crate) fn require_poison_queue(function: &QueueFunction) -> Result<(), ConfigError> {
    if function.queues.poison.is_some() {
        return Ok(());
    }
    let (name, queue) = (&function.name, &function.queues.source);
    Err(ConfigError::new(
        format!("{name}/function.json: queueName"),
        format!(
            "{queue} has over 56 characters, so `-poison` cannot be added to name its poison queue"
        ),
        format!("shorten the name, or set requeue.functions.{name}.poison.queue in host.json"),
    ))
}
