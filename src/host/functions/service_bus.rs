//! A function with a Service Bus trigger, and `retryVia` or `parkIn`.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::Call;
use super::forward::MAX_INVOCATION;
use crate::config::{ServiceBusFunction, TriggerBinding};
use crate::engine::Engine;
use crate::host::protocol::{InvocationResponse, parse_service_bus_message};
use crate::net::server::{HttpError, Sender, read_body};

/// The shortest time that a failed invocation takes. Service Bus redelivers at once, so a Storage
/// error that comes back quickly would otherwise use up a message's deliveries within a second. A
/// dead-letter queue has no limit on deliveries, and would spin.
const MIN_FAILURE_TIME: Duration = Duration::from_secs(10);

pub(in crate::host) struct ServiceBusTrigger {
    /// The engine of the queue function that takes the messages.
    engine: Arc<Engine>,
    trigger: TriggerBinding,
    function: ServiceBusFunction,
    /// The time after which the host kills the handler, or stops renewing the message's lock.
    time_limit: Duration,
    min_failure_time: Duration,
}

impl ServiceBusTrigger {
    pub(super) fn new(
        engine: Arc<Engine>,
        trigger: TriggerBinding,
        function: ServiceBusFunction,
        function_timeout: Duration,
    ) -> Self {
        Self {
            time_limit: function_timeout.min(function.lock_renewal),
            min_failure_time: MIN_FAILURE_TIME.min(function_timeout / 2),
            engine,
            trigger,
            function,
        }
    }

    /// The host completes the message after a success, and otherwise abandons it.
    pub(super) async fn invoke(&self, call: Call<'_>) -> Result<InvocationResponse, HttpError> {
        let earliest_failure = Instant::now() + self.min_failure_time;
        let response = self.process(call).await;
        if !response.as_ref().is_ok_and(InvocationResponse::succeeded) {
            sleep_until(earliest_failure).await;
        }
        response
    }

    async fn process(&self, call: Call<'_>) -> Result<InvocationResponse, HttpError> {
        let Self {
            engine,
            trigger,
            function,
            time_limit,
            ..
        } = self;
        let start = Instant::now();
        // The invocation is kept to the end, so that its message stays counted.
        let body = read_body(call.body, MAX_INVOCATION, Sender::ServiceBus).await?;
        let time_left = time_limit.saturating_sub(start.elapsed());
        let delivery = parse_service_bus_message(&body, trigger, function, time_left, call.span)?;
        let report = engine.handle(delivery).await;
        Ok(InvocationResponse::for_report(engine, &report, call.id))
    }
}
