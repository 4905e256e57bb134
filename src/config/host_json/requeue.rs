//! Reads the `requeue` section of host.json.

use std::time::Duration;

use super::{http_step, limits, order, process_step};
use crate::config::error::suggest;
use crate::config::reader::values::{count, duration, flag, number, positive_duration, text};
use crate::config::reader::{Parsed, Reader};
use crate::config::service_bus::{Handover, Mode};
use crate::config::source::document::{Node, Value};
use crate::config::{POISON_REPLAY, POISON_SWEEP};
use crate::engine::Intake;
use crate::messages::FunctionQueues;
use crate::policy::{Backoff, Policy, RampUp, Retention, Retry};
use crate::storage::{QueueName, TableName};

const FORWARD_TO: &str = "forwardTo";
const RETRY_VIA: &str = Mode::RetryVia.key();
const PARK_IN: &str = Mode::ParkIn.key();
const ALLOW_REORDERING: &str = "allowReordering";
const SERVICE_BUS_KEYS: [&str; 3] = [RETRY_VIA, PARK_IN, ALLOW_REORDERING];
const KEYS: &[&str] = &[
    "http",
    "process",
    "idFrom",
    "duplicateDetection",
    "history",
    "historyIndex",
    "timeout",
    "retry",
    "breaker",
    "maxConcurrency",
    "stateTable",
    "rateLimit",
    "adaptiveRate",
    "concurrencyLimit",
    "keyFrom",
    "perKey",
    "rampUp",
    "resultQueue",
    "poison",
    FORWARD_TO,
    RETRY_VIA,
    PARK_IN,
    ALLOW_REORDERING,
];
const RETRY_KEYS: &[&str] = &[
    "maxAttempts",
    "firstDelay",
    "factor",
    "maxDelay",
    "schedule",
    "jitter",
    "giveUpAfter",
];

pub(crate) struct Section<'a> {
    defaults: Option<&'a Node>,
    functions: Option<&'a Node>,
}

/// One queue function's options, merged with the defaults.
pub(crate) struct Options {
    pub(crate) queues: FunctionQueues,
    pub(crate) policy: Policy,
    pub(crate) intake: Intake,
    pub(crate) keys: Node,
}

impl<'a> Section<'a> {
    pub(crate) fn read(reader: &mut Reader<'_>, root: &'a Node, folders: &[String]) -> Self {
        let section = reader.object(root.get("requeue"), &["defaults", "functions"]);
        let part = |key| section.and_then(|section| section.get(key));
        let defaults = reader.any_object(part("defaults"));
        let functions = reader.any_object(part("functions"));

        if let Some(forward) = defaults.and_then(|defaults| defaults.get(FORWARD_TO)) {
            reader.errors.push(forward.error(
                "forwardTo cannot be a default",
                "put it under the function that forwards",
            ));
        }
        reject_service_bus_keys(reader, defaults, "cannot be a default");
        // Validate the defaults separately, because every function may override an invalid key.
        if let Some(defaults) = defaults {
            Options::read(reader, defaults, QueueName::unique());
        }
        for (name, node) in functions.iter().flat_map(|functions| functions.entries()) {
            if !folders
                .iter()
                .any(|folder| folder.eq_ignore_ascii_case(name))
            {
                reader.errors.push(node.error(
                    format!("there is no {name}/function.json"),
                    suggest(name, folders),
                ));
            }
        }
        Self {
            defaults,
            functions,
        }
    }

    pub(crate) fn queue_function(
        &self,
        reader: &mut Reader<'_>,
        name: &str,
        queue: QueueName,
    ) -> Options {
        let mut merged = Node {
            value: Value::Object(Vec::new()),
            location: String::new(),
        };
        let own = self.function_node(reader, name);
        if let Some(defaults) = self.defaults {
            merged.merge(defaults);
        }
        if let Some(own) = own {
            http_step::keys::remove_replaced(&mut merged, own);
            merged.merge(own);
        }
        if let Some(forward) = own.and_then(|own| own.get(FORWARD_TO)) {
            let problem = "a queue function cannot forward, because that could create a cycle";
            reader.errors.push(forward.error(
                problem,
                "give it a step; forwardTo is for functions with other triggers",
            ));
        }
        reject_service_bus_keys(reader, own, "does not apply to a queue function");
        let options = Options::read(reader, &merged, queue);
        limits::check(reader, &options);
        order::check(reader, &options);
        http_step::keys::check(reader, &merged, own);
        process_step::require_command(reader, merged.get("process").filter(|it| it.is_object()));
        options
    }

    /// Reads the keys of a function that has no queue trigger. Returns its `forwardTo` target, and its
    /// `retryVia` or `parkIn`.
    pub(crate) fn other_function(
        &self,
        reader: &mut Reader<'_>,
        name: &str,
        is_service_bus: bool,
    ) -> (Option<String>, Option<Handover>) {
        let Some(own) = self.function_node(reader, name) else {
            return (None, None);
        };
        reader.object(Some(own), KEYS);
        let is_built_in = [POISON_REPLAY, POISON_SWEEP]
            .iter()
            .any(|built_in| built_in.eq_ignore_ascii_case(name));
        for (key, node) in own.entries() {
            let is_one_of = |keys: &[&str]| keys.iter().any(|it| it.eq_ignore_ascii_case(key));
            let applies = !is_built_in && key.eq_ignore_ascii_case(FORWARD_TO);
            if is_one_of(KEYS) && !is_one_of(&SERVICE_BUS_KEYS) && !applies {
                reader.errors.push(node.error(
                    format!("{key} does not apply to {name}"),
                    "remove it, or move it to a queue function",
                ));
            }
        }
        let forward_to = reader.value(own.get(FORWARD_TO), text);
        if is_service_bus {
            return (forward_to, handover(reader, own));
        }
        reject_service_bus_keys(reader, Some(own), &format!("does not apply to {name}"));
        (forward_to, None)
    }

    /// Returns the object at `requeue.functions.<name>`.
    fn function_node(&self, reader: &mut Reader<'_>, name: &str) -> Option<&'a Node> {
        reader.any_object(self.functions?.get(name))
    }
}

fn reject_service_bus_keys(reader: &mut Reader<'_>, options: Option<&Node>, problem: &str) {
    for key in SERVICE_BUS_KEYS {
        if let Some(node) = options.and_then(|it| it.get(key)) {
            reader.errors.push(node.error(
                format!("{key} {problem}"),
                "put it under a function with a serviceBusTrigger; any other trigger can use \
                 forwardTo",
            ));
        }
    }
}

fn handover(reader: &mut Reader<'_>, options: &Node) -> Option<Handover> {
    let mut given = [RETRY_VIA, PARK_IN, FORWARD_TO]
        .into_iter()
        .filter_map(|key| Some((key, options.get(key)?)));
    if let (Some((first, _)), Some((second, node))) = (given.next(), given.next()) {
        let problem = format!("a function cannot have both {first} and {second}");
        reader
            .errors
            .push(node.error(problem, "remove one of the two"));
    }
    let allows_reordering = reader.value(options.get(ALLOW_REORDERING), flag);
    let mut modes = [Mode::RetryVia, Mode::ParkIn].into_iter();
    let Some(mode) = modes.find(|mode| options.get(mode.key()).is_some()) else {
        let node = options.get(ALLOW_REORDERING)?;
        return reader.reject(node.error("this key needs retryVia", "add retryVia, or remove it"));
    };
    Some(Handover {
        mode,
        target: reader.value(options.get(mode.key()), text)?,
        allows_reordering: allows_reordering.unwrap_or(false),
    })
}

impl Options {
    fn read(reader: &mut Reader<'_>, node: &Node, source: QueueName) -> Self {
        reader.object(Some(node), KEYS);
        if let Some(http) = reader.any_object(node.get("http")) {
            // Its app settings are looked up when the step is needed.
            http_step::validate(reader, http);
        }
        if let Some(process) = reader.any_object(node.get("process")) {
            process_step::validate(reader, process);
        }
        reader.object(node.get("poison"), &["queue", "table"]);
        // The default is documented as `<queue>-poison`, so that spelling works too.
        let queue_name = |name: &str| name.replace("<queue>", &source.to_string()).parse();
        let queues = FunctionQueues {
            poison: reader
                .value(node.at("poison.queue"), queue_name)
                .or_else(|| source.poison()),
            poison_table: reader.value(node.at("poison.table"), str::parse),
            state_table: reader.value(node.get("stateTable"), state_table),
            result: reader.value(node.get("resultQueue"), queue_name),
            former: None,
            source,
        };
        let policy = Policy {
            timeout: reader
                .value(node.get("timeout"), positive_duration)
                .unwrap_or(Duration::from_secs(30)),
            retry: retry(reader, node.get("retry")),
            max_concurrency: reader.value(
                node.get("maxConcurrency"),
                number(1.., "a whole number from 1 to 65535"),
            ),
            limits: limits::read(reader, node),
            per_key: limits::per_key(reader, node.get("perKey")).into(),
            ramp_up: ramp_up(reader, node.get("rampUp")),
            order: order::read(reader, node.get("perKey")),
            retention: Retention {
                duplicates: reader.value(node.get("duplicateDetection"), positive_duration),
                history: reader.value(node.get("history"), positive_duration),
            },
        };
        Self {
            queues,
            policy,
            intake: Intake {
                id_from: reader.value(node.get("idFrom"), str::parse),
                key_from: limits::key_source(reader, node),
                sequence_from: reader.value(node.at("perKey.sequenceFrom"), str::parse),
                index_from: reader.value(node.get("historyIndex"), str::parse),
                has_shared_ids: false,
            },
            keys: node.clone(),
        }
    }
}

/// `true` and `false` are valid table names, but are not meant as such.
fn state_table(text: &str) -> Parsed<TableName> {
    if flag(text).is_ok() {
        return Err(r#"a table name such as "requeue", or null for no state table"#);
    }
    text.parse()
}

fn ramp_up(reader: &mut Reader<'_>, node: Option<&Node>) -> RampUp {
    let node = reader.object(node, &["from", "doubleEvery"]);
    let key = |key| node.and_then(|node| node.get(key));
    let at_least_a_second = |text: &str| match duration(text)? {
        value if value.as_secs() == 0 => Err("a duration of at least 1s"),
        value => Ok(value),
    };
    let default = RampUp::default();
    RampUp {
        from: reader
            .value(key("from"), str::parse)
            .unwrap_or(default.from),
        double_every: reader
            .value(key("doubleEvery"), at_least_a_second)
            .unwrap_or(default.double_every),
    }
}

fn retry(reader: &mut Reader<'_>, node: Option<&Node>) -> Retry {
    let node = reader.object(node, RETRY_KEYS);
    let key = |key| node.and_then(|node| node.get(key));
    let exponential = Backoff::Exponential {
        first: reader
            .value(key("firstDelay"), duration)
            .unwrap_or(Duration::from_secs(5)),
        factor: reader
            .value(
                key("factor"),
                number(1.0..=f64::MAX, "a number of 1 or more"),
            )
            .unwrap_or(2.0),
        max: reader
            .value(key("maxDelay"), duration)
            .unwrap_or(Duration::from_secs(3600)),
    };
    let schedule = reader
        .values(key("schedule"), duration)
        .filter(|delays| !delays.is_empty());
    if let Some(empty) = key("schedule")
        && empty.text().is_none()
        && empty.entries().is_empty()
    {
        reader.errors.push(empty.error(
            "the schedule is empty",
            r#"list the delays, as in ["5m", "1h"], or remove it"#,
        ));
    }
    let default_attempts = match &schedule {
        Some(delays) => u32::try_from(delays.len() + 1).unwrap_or(u32::MAX),
        None => 20,
    };
    Retry {
        max_attempts: reader
            .value(key("maxAttempts"), count)
            .unwrap_or(default_attempts),
        backoff: schedule.map_or(exponential, Backoff::Listed),
        jitter: reader
            .value(key("jitter"), number(0.0..=1.0, "a number from 0 to 1"))
            .unwrap_or(0.2),
        give_up_after: reader
            .value(key("giveUpAfter"), positive_duration)
            .unwrap_or(Duration::from_secs(7 * 86_400)),
    }
}
