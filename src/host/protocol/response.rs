//! The response to an invocation.

use std::collections::BTreeMap;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::engine::{Engine, OutputKind, Report};
use crate::logging::LogLine;
use crate::step::RETURN;

/// The body is always a JSON object. After a 2xx with no body, the host hangs.
#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub(in crate::host) struct InvocationResponse {
    #[serde(skip)]
    status: StatusCode,
    logs: Vec<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    outputs: BTreeMap<String, OutputValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    return_value: Option<OutputValue>,
}

/// The value for an output binding.
#[derive(Serialize)]
#[serde(untagged)]
pub(in crate::host) enum OutputValue {
    Base64(String),
    Json(Box<RawValue>),
    #[serde(rename_all = "camelCase")]
    Http {
        status_code: u16,
        headers: BTreeMap<String, String>,
        body: String,
    },
}

impl OutputValue {
    /// Encodes a step's output.
    ///
    /// The host decodes any string that is valid base64, splits a JSON array into several messages,
    /// and reformats an object. Base64 is the only form that keeps the bytes exact.
    fn new(bytes: &[u8], kind: OutputKind) -> Self {
        // Many other types of binding accept only objects and arrays of objects.
        if matches!(kind, OutputKind::Document | OutputKind::Other)
            && let Ok(json) = serde_json::from_slice::<Box<RawValue>>(bytes)
            && json.get().starts_with(['{', '['])
        {
            return Self::Json(json);
        }
        Self::Base64(BASE64_STANDARD.encode(bytes))
    }
}

impl InvocationResponse {
    /// Creates a response. The host deletes a queue message only if its invocation `succeeded`.
    pub(in crate::host) fn new(lines: impl IntoIterator<Item = LogLine>, succeeded: bool) -> Self {
        let mut logs = Vec::new();
        for line in lines {
            if succeeded {
                logs.extend(line.into_invocation_log());
            } else {
                // The host discards the `Logs` of a failed invocation.
                line.write();
            }
        }
        let status = if succeeded {
            StatusCode::OK
        } else {
            StatusCode::INTERNAL_SERVER_ERROR
        };
        Self {
            status,
            logs,
            outputs: BTreeMap::new(),
            return_value: None,
        }
    }

    /// Creates the response for a message that `engine` has processed.
    pub(in crate::host) fn for_report(
        engine: &Engine,
        report: &Report,
        invocation_id: &str,
    ) -> Self {
        let lines = report.lines(engine.function(), invocation_id);
        let mut response = Self::new(lines, report.disposition.is_ok());
        for binding in engine.output_bindings() {
            if let Some(bytes) = report.outputs.values(&binding.name).next() {
                response.set_output(&binding.name, OutputValue::new(bytes, binding.kind));
            }
        }
        response
    }

    pub(in crate::host) fn succeeded(&self) -> bool {
        self.status.is_success()
    }

    /// Sets an output. The host needs `binding` in the same letter case as function.json.
    pub(in crate::host) fn set_output(&mut self, binding: &str, value: OutputValue) {
        if binding == RETURN {
            self.return_value = Some(value);
        } else {
            self.outputs.insert(binding.to_owned(), value);
        }
    }
}

impl IntoResponse for InvocationResponse {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}
