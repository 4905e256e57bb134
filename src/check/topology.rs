//! Rejects queue and route configurations in which messages would loop or be misrouted.

use axum::http::Method;

use crate::config::{Config, ConfigError, ConfigErrors, QueueFunction};
use crate::storage::QueueName;

pub(super) fn check(config: &Config, errors: &mut ConfigErrors) {
    check_queues(config, errors);
    check_routes(config, errors);
    check_targets(config, errors);
}

fn check_queues(config: &Config, errors: &mut ConfigErrors) {
    let consumers: Vec<QueueConsumer<'_>> = config
        .queue_functions
        .iter()
        .map(|function| QueueConsumer::new(config, function))
        .collect();
    for (index, consumer) in consumers.iter().enumerate() {
        for (other_index, other) in consumers.iter().enumerate() {
            if other.account == consumer.account {
                consumer.check_poison(other, index < other_index, errors);
            }
        }
        if let Some(cycle) = consumer.result_cycle(&consumers) {
            let problem = format!("the result queues form a cycle: {}", cycle.join(" → "));
            errors.push(consumer.error(
                "resultQueue",
                problem,
                "send results to a queue that does not lead back to this function",
            ));
        }
    }
}

fn check_targets(config: &Config, errors: &mut ConfigErrors) {
    for function in &config.other_functions {
        let handover = function.service_bus.as_ref().map(|it| &it.handover);
        let key_and_target = (handover.map(|it| (it.mode.key(), &it.target)))
            .or(function.forward_to.as_ref().map(|it| ("forwardTo", it)));
        if let Some((key, target)) = key_and_target
            && config.queue_function(target).is_none()
            && !config.is_invalid_function(target)
        {
            errors.push(ConfigError::new(
                format!("host.json: requeue.functions.{}.{key}", function.name),
                format!("`{target}` is not a function with a queue trigger"),
                format!("use one of: {}", config.queue_function_names()),
            ));
        }
    }
}

/// Rejects ambiguous routes, because the handler identifies a request only by its path.
fn check_routes(config: &Config, errors: &mut ConfigErrors) {
    let mut invoked: Vec<&String> = config.enabled().map(|function| &function.name).collect();
    let mut forwarded = Vec::new();
    for function in config.enabled_others() {
        match &function.http {
            Some(http) if http.forwarded => forwarded.push((function, &http.route)),
            _ if function.is_ours() => invoked.push(&function.name),
            _ => {}
        }
    }
    for (index, (function, route)) in forwarded.iter().enumerate() {
        let location = format!("{}/function.json: route", function.name);
        let matches_invocation = |name: &String| {
            let path = std::slice::from_ref(name);
            route.matches(&Method::POST, path).is_some()
        };
        if let Some(name) = invoked.iter().find(|name| matches_invocation(name)) {
            let problem = format!(
                "a client's POST /{name} would be mistaken for the host's invocation of \
                 {name}"
            );
            errors.push(ConfigError::new(
                &location,
                problem,
                "start the route with a literal segment, or set extensions.http.routePrefix",
            ));
        }
        for (other_index, (other, theirs)) in forwarded.iter().enumerate() {
            if index != other_index
                && (function.is_ours() || other.is_ours())
                && route.is_ambiguous_with(theirs)
            {
                let problem = format!(
                    "only a constraint distinguishes it from the route of {}",
                    other.name
                );
                errors.push(ConfigError::new(
                    &location,
                    problem,
                    "make the routes differ in a literal segment or in their methods",
                ));
            }
        }
    }
}

/// A queue function and the storage account that contains its queues.
struct QueueConsumer<'a> {
    function: &'a QueueFunction,
    /// The queue endpoint, so that two connections to the same account compare equal. If the
    /// connection cannot be resolved, this is its name.
    account: String,
}

impl<'a> QueueConsumer<'a> {
    fn new(config: &Config, function: &'a QueueFunction) -> Self {
        let account = match config.account(function) {
            Ok(account) => account.endpoints.queue.into(),
            Err(_) => function.connection.to_ascii_lowercase(),
        };
        Self { function, account }
    }

    fn error(&self, key: &str, problem: String, fix: &str) -> ConfigError {
        ConfigError::new(
            format!("host.json: requeue.functions.{}.{key}", self.function.name),
            problem,
            fix,
        )
    }

    fn reads(&self, queue: &QueueName) -> bool {
        !self.function.disabled && self.function.queues.source == *queue
    }

    /// Checks this function's poison queues against the queues of `other`, which is in the same
    /// account. A shared poison queue is reported only for the `first_of_pair`.
    fn check_poison(&self, other: &Self, first_of_pair: bool, errors: &mut ConfigErrors) {
        let ours = &self.function.queues;
        let theirs = &other.function.queues;
        let name = &other.function.name;
        for poison in ours.all_poison() {
            if other.reads(&poison) && ours.source.poison().as_ref() == Some(&poison) {
                // The host uses this queue regardless of poison.queue.
                errors.push(ConfigError::new(
                    format!("{name}/function.json: queueName"),
                    format!(
                        "{poison} is the poison queue of {}, so parked messages would be processed \
                         again or loop",
                        self.function.name
                    ),
                    format!(
                        "remove or disable {name}, and use `requeue poison`; to react to parked \
                         messages, use resultQueue"
                    ),
                ));
            } else if other.reads(&poison) {
                let problem = format!(
                    "its poison queue {poison} triggers {name}, so parked messages would be \
                     processed again or loop"
                );
                errors.push(self.error(
                    "poison.queue",
                    problem,
                    "use a queue that no function reads; to react to parked messages, use \
                     resultQueue",
                ));
            }
            if first_of_pair
                && ours.source != theirs.source
                && theirs.all_poison().contains(&poison)
            {
                let problem = format!(
                    "{name} also uses the poison queue {poison}, so a replay could go to the \
                     wrong queue"
                );
                errors.push(self.error(
                    "poison.queue",
                    problem,
                    "give each function its own poison queue, or share a poison.table",
                ));
            }
            if theirs.result.as_ref() == Some(&poison) {
                errors.push(other.error(
                    "resultQueue",
                    format!("{poison} is a poison queue"),
                    "send results to a separate queue",
                ));
            }
        }
    }

    /// Returns the names of the functions in the cycle, if this function's results lead back to it.
    fn result_cycle(&'a self, consumers: &'a [Self]) -> Option<Vec<&'a str>> {
        let mut paths = vec![vec![self]];
        while let Some(path) = paths.pop() {
            let Some(result) = path
                .last()
                .and_then(|last| last.function.queues.result.as_ref())
            else {
                continue;
            };
            if self.reads(result) {
                let cycle = path.iter().chain([&self]);
                return Some(cycle.map(|it| it.function.name.as_str()).collect());
            }
            let is_new = |consumer: &Self| !path.iter().any(|seen| std::ptr::eq(*seen, consumer));
            let readers = consumers.iter().filter(|consumer| {
                consumer.account == self.account && consumer.reads(result) && is_new(consumer)
            });
            paths.extend(readers.map(|next| [path.as_slice(), &[next]].concat()));
        }
        None
    }
}
