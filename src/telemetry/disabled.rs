//! The stand-ins for a build without the `opentelemetry` feature.

#![expect(clippy::unused_self, reason = "the signatures match the real ones")]

use std::sync::Arc;

use super::{Outcome, TelemetryOptions};
use crate::auth::TokenCaches;
use crate::envelope::{Envelope, TraceParent};
use crate::logging::ExtraLayer;
use crate::storage::QueueName;
use crate::system::System;

#[derive(Clone, Default)]
pub(crate) struct Telemetry(());

pub(crate) struct ProcessSpan;

pub(crate) fn current_span() -> Option<TraceParent> {
    None
}

impl Telemetry {
    pub(crate) fn start(_: TelemetryOptions, _: &TokenCaches) -> Self {
        Self(())
    }

    pub(crate) fn is_on(&self) -> bool {
        false
    }

    pub(crate) fn layer(&self) -> Option<ExtraLayer> {
        None
    }

    pub(crate) fn start_span(
        &self,
        _function: &Arc<str>,
        _: &QueueName,
        _: &mut Envelope,
        _invocation: Option<TraceParent>,
    ) -> ProcessSpan {
        ProcessSpan
    }

    pub(crate) fn shut_down(self) -> impl Future<Output = ()> {
        std::future::ready(())
    }
}

impl ProcessSpan {
    pub(crate) fn traceparent(&self) -> Option<TraceParent> {
        None
    }

    pub(crate) fn in_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        work()
    }

    pub(crate) fn instrument<F>(&self, future: F) -> F {
        future
    }

    pub(crate) fn end(self, _: Outcome<'_>, _: &System) {}
}
