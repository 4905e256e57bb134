//! The kinds of function that requeue serves.

mod forward;
mod http;
mod poison_sweep;
mod queue;
mod service_bus;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::body::Body;

use self::forward::Forwarder;
use self::http::{Endpoint, HttpHandler};
use self::poison_sweep::PoisonSweep;
use self::queue::QueueTrigger;
use self::service_bus::ServiceBusTrigger;
use super::protocol::InvocationResponse;
use crate::config::{Config, TriggerBinding};
use crate::console::routes::PoisonApi;
use crate::envelope::TraceParent;
use crate::net::server::HttpError;
use crate::startup::Components;

pub(super) enum Function {
    Queue(QueueTrigger),
    ServiceBus(ServiceBusTrigger),
    /// `PoisonReplay`, or an HTTP trigger with `forwardTo`.
    Http(HttpHandler),
    /// Any other trigger with `forwardTo`.
    Forward(Box<Forwarder>, TriggerBinding),
    PoisonSweep(PoisonSweep),
}

/// One invocation from the host.
pub(super) struct Call<'a> {
    pub(super) body: Body,
    pub(super) id: &'a str,
    /// The host's span, if it sent one.
    pub(super) span: Option<TraceParent>,
}

impl Function {
    /// Handles an invocation from the host. An error means that the invocation itself is invalid.
    pub(super) async fn invoke(&self, call: Call<'_>) -> Result<InvocationResponse, HttpError> {
        match self {
            Self::Queue(function) => function.invoke(call).await,
            Self::ServiceBus(function) => function.invoke(call).await,
            Self::Http(function) => function.invoke(call).await,
            Self::Forward(forwarder, trigger) => forwarder.invoke(call, trigger).await,
            Self::PoisonSweep(function) => function.invoke(call.body).await,
        }
    }
}

/// Returns every enabled function that requeue serves, by name.
pub(super) fn build(config: &Config, components: Components) -> BTreeMap<String, Function> {
    let Components {
        engines,
        mut forwards,
        messages,
        telemetry,
    } = components;
    let timeout = config.host.function_timeout;
    let poison = PoisonApi::new(messages, timeout);

    let mut functions = BTreeMap::new();
    for (definition, service_bus) in config.service_bus_functions() {
        let target = &service_bus.handover.target;
        if let Some(engine) = engines
            .iter()
            .find(|it| it.function().eq_ignore_ascii_case(target))
        {
            let (engine, trigger) = (Arc::clone(engine), definition.binding.clone());
            let function = ServiceBusTrigger::new(engine, trigger, service_bus.clone(), timeout);
            functions.insert(definition.name.clone(), Function::ServiceBus(function));
        }
    }
    for engine in engines {
        if let Some(definition) = config.queue_function(engine.function()) {
            let function = QueueTrigger::new(engine, definition.binding.clone());
            functions.insert(definition.name.clone(), Function::Queue(function));
        }
    }
    for definition in config.enabled_others() {
        let name = &definition.name;
        let trigger = definition.binding.clone();
        let forwarder = forwards
            .remove(name)
            .map(|(intake, store)| Forwarder::new(name, intake, store, telemetry.is_on()));
        let function = match (forwarder, definition.http.clone()) {
            (Some(forwarder), Some(http)) => Function::Http(HttpHandler::new(
                trigger,
                http,
                Endpoint::Forward(Box::new(forwarder)),
            )),
            (Some(forwarder), None) => Function::Forward(forwarder.into(), trigger),
            (None, Some(http)) if definition.is_poison_replay() => {
                let endpoint = Endpoint::PoisonReplay(poison.clone());
                Function::Http(HttpHandler::new(trigger, http, endpoint))
            }
            (None, None) if definition.is_poison_sweep() => {
                Function::PoisonSweep(PoisonSweep::new(poison.functions.clone(), timeout))
            }
            (None, _) => continue,
        };
        functions.insert(name.clone(), function);
    }
    functions
}
