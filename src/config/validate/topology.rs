//! Refuses queues and routes that are wired so that messages would circle, or go astray.

use axum::http::Method;

use crate::config::{Config, ConfigError, ConfigErrors, QueueFunction};
use crate::storage::QueueName;

pub(crate) fn check(config: &Config, errors: &mut ConfigErrors) {
    let nodes: Vec<Node<'_>> = config
        .queue_functions
        .iter()
        .map(|function| Node::new(config, function))
        .collect();
    for (index, node) in nodes.iter().enumerate() {
        for (other_index, other) in nodes
            .iter()
            .enumerate()
            .filter(|(_, other)| other.account == node.account)
        {
            node.check_poison(other, index < other_index, errors);
        }
        if let Some(cycle) = node.result_cycle(&nodes) {
            let problem = format!("results would go round in a cycle: {}", cycle.join(" → "));
            errors.push(node.error(
                "resultQueue",
                problem,
                "send them to a queue that does not lead back",
            ));
        }
    }
    check_routes(config, errors);
    for function in &config.other_functions {
        if let Some(target) = function
            .forward_to
            .as_ref()
            .filter(|target| config.queue_function(target).is_none() && !config.is_unread(target))
        {
            errors.push(ConfigError::new(
                format!("host.json: requeue.functions.{}.forwardTo", function.name),
                format!("`{target}` is not a function with a queue trigger"),
                format!("name one of: {}", config.queue_function_names()),
            ));
        }
    }
}

/// The handler tells requests apart by their path alone, so no path may have two meanings.
fn check_routes(config: &Config, errors: &mut ConfigErrors) {
    let mut invoked: Vec<&String> = config.enabled().map(|function| &function.name).collect();
    let mut forwarded = Vec::new();
    for function in config
        .other_functions
        .iter()
        .filter(|function| !function.disabled)
    {
        match function.http.as_ref().filter(|http| http.forwarded) {
            Some(http) => forwarded.push((function, &http.route)),
            None => invoked.extend(function.is_ours().then_some(&function.name)),
        }
    }
    for (index, (function, route)) in forwarded.iter().enumerate() {
        let location = format!("{}/function.json: route", function.name);
        if let Some(name) = invoked.iter().find(|name| {
            route
                .matches(&Method::POST, std::slice::from_ref(name))
                .is_some()
        }) {
            let problem =
                format!("a client's POST /{name} would pass for the host's invocation of {name}");
            errors.push(ConfigError::new(
                &location,
                problem,
                "start the route with a fixed word, or set extensions.http.routePrefix",
            ));
        }
        for (other_index, (other, theirs)) in forwarded.iter().enumerate() {
            if index != other_index
                && (function.is_ours() || other.is_ours())
                && route.could_take_from(theirs)
            {
                let problem = format!(
                    "only a constraint tells it from the route of {}",
                    other.name
                );
                errors.push(ConfigError::new(
                    &location,
                    problem,
                    "make the two differ in a fixed word, or in their methods",
                ));
            }
        }
    }
}

struct Node<'a> {
    function: &'a QueueFunction,
    /// Its queues' endpoint, so that two names for one account are seen through.
    account: String,
}

impl<'a> Node<'a> {
    fn new(config: &Config, function: &'a QueueFunction) -> Self {
        let by_name = |_| function.connection.to_ascii_lowercase();
        Self {
            function,
            account: config
                .account(function)
                .map_or_else(by_name, |account| account.endpoints.queue.into()),
        }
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

    /// Checks this function's poison queues against what `other` does in the same account.
    fn check_poison(&self, other: &Self, first_of_pair: bool, errors: &mut ConfigErrors) {
        let (ours, theirs, name) = (
            &self.function.queues,
            &other.function.queues,
            &other.function.name,
        );
        for poison in ours.all_poison() {
            if other.reads(&poison) && ours.source.poison().as_ref() == Some(&poison) {
                // The host uses this queue whatever poison.queue says.
                errors.push(ConfigError::new(
                    format!("{name}/function.json: queueName"),
                    format!("{poison} is the poison queue of {}, so parked messages would be run, or cycle", self.function.name),
                    format!("remove or disable {name}, and use `requeue poison`; to react to parking, use resultQueue"),
                ));
            } else if other.reads(&poison) {
                let problem = format!(
                    "its poison queue {poison} triggers {name}, so parked messages would be run, or cycle"
                );
                errors.push(self.error(
                    "poison.queue",
                    problem,
                    "use a queue that no function reads; to react to parking, use resultQueue",
                ));
            }
            if first_of_pair
                && ours.source != theirs.source
                && theirs.all_poison().contains(&poison)
            {
                let problem = format!(
                    "{name} has the poison queue {poison} too, so a replay could go to the wrong queue"
                );
                errors.push(self.error(
                    "poison.queue",
                    problem,
                    "give each its own, or share a poison.table",
                ));
            }
            if theirs.result.as_ref() == Some(&poison) {
                errors.push(other.error(
                    "resultQueue",
                    format!("{poison} is a poison queue"),
                    "send results to a queue of their own",
                ));
            }
        }
    }

    /// The functions that this one's results pass through, if they come back to it.
    fn result_cycle(&'a self, nodes: &'a [Self]) -> Option<Vec<&'a str>> {
        let mut paths = vec![vec![self]];
        while let Some(path) = paths.pop() {
            let Some(result) = path
                .last()
                .and_then(|last| last.function.queues.result.as_ref())
            else {
                continue;
            };
            if self.reads(result) {
                return Some(
                    path.iter()
                        .chain([&self])
                        .map(|node| node.function.name.as_str())
                        .collect(),
                );
            }
            let is_new = |node: &Self| !path.iter().any(|seen| std::ptr::eq(*seen, node));
            let readers = nodes
                .iter()
                .filter(|node| node.account == self.account && node.reads(result) && is_new(node));
            paths.extend(readers.map(|next| [path.as_slice(), &[next]].concat()));
        }
        None
    }
}
