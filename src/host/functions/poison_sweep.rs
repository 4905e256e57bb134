//! The `PoisonSweep` timer function, which keeps the host's poison messages from expiring.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use futures::future::join_all;

use crate::host::protocol::InvocationResponse;
use crate::logging::LogLine;
use crate::net::server::{HttpError, read_small};
use crate::operations::{FunctionMessages, ScanContext};

const TIME_LIMIT: Duration = Duration::from_secs(20 * 60);

/// The most bytes in an invocation, whose contents are ignored.
const MAX_INVOCATION: usize = 4 << 20;

pub(in crate::host) struct PoisonSweep {
    functions: Arc<[FunctionMessages]>,
    time_limit: Duration,
}

impl PoisonSweep {
    pub(super) fn new(functions: Arc<[FunctionMessages]>, function_timeout: Duration) -> Self {
        Self {
            functions,
            time_limit: TIME_LIMIT.min(function_timeout / 2),
        }
    }

    pub(super) async fn invoke(&self, body: Body) -> Result<InvocationResponse, HttpError> {
        read_small(body, MAX_INVOCATION).await?;
        let context = ScanContext::within(self.time_limit);
        let sweeps = self
            .functions
            .iter()
            .map(|it| it.sweep_unattended(&context));
        let lines = join_all(sweeps).await;
        let succeeded = !lines.iter().any(LogLine::is_alert);
        Ok(InvocationResponse::new(lines, succeeded))
    }
}
