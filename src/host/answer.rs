//! The answer to an invocation.

use std::collections::BTreeMap;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use super::wrapped::HttpOutput;
use crate::logging::LogLine;

/// It is always a JSON object: after a 2xx with no body, the host hangs and holds the message.
#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct InvocationResponse {
    #[serde(skip)]
    status: StatusCode,
    logs: Vec<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    outputs: BTreeMap<String, HttpOutput>,
    #[serde(skip_serializing_if = "Option::is_none")]
    return_value: Option<HttpOutput>,
}

impl InvocationResponse {
    /// After a success the host deletes the message, and after a failure it keeps it.
    pub(super) fn logging(lines: impl IntoIterator<Item = LogLine>, succeeded: bool) -> Self {
        let mut logs = Vec::new();
        for line in lines {
            if succeeded {
                logs.extend(line.into_invocation_log());
            } else {
                // The host drops the `Logs` of a failure.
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

    /// Has the host pass `output` to an HTTP trigger's client.
    pub(super) fn http(binding: &str, output: HttpOutput) -> Self {
        let mut answer = Self::logging(Vec::new(), true);
        if binding == "$return" {
            answer.return_value = Some(output);
        } else {
            answer.outputs.insert(binding.to_owned(), output);
        }
        answer
    }
}

impl IntoResponse for InvocationResponse {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}
