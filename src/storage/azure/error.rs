//! Converts the SDK's errors, removing the keys, signatures and payloads that they contain.

use azure_core::error::ErrorKind;
use serde::Deserialize;

/// The cause of a failed call. Its text is safe to print.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Cause {
    /// Storage returned an error response.
    #[error("Storage returned {status} {code}")]
    Rejected { status: u16, code: String },
    #[error("{0}")]
    Other(String),
}

impl Cause {
    pub(super) fn has_status(&self, expected: u16) -> bool {
        matches!(self, Self::Rejected { status, .. } if *status == expected)
    }

    pub(super) fn has_code(&self, expected: &str) -> bool {
        matches!(self, Self::Rejected { code, .. } if code == expected)
    }

    /// Wraps a message that is safe to print in an SDK error. The conversion back to `Cause` keeps
    /// this message, but not the SDK's own messages.
    pub(super) fn into_sdk_error(kind: ErrorKind, message: impl Into<String>) -> azure_core::Error {
        azure_core::Error::new(kind, Self::Other(message.into()))
    }

    pub(super) fn rejected(status: u16, code: Option<&str>) -> Self {
        let code = code
            .unwrap_or_default()
            .chars()
            .filter(char::is_ascii_alphanumeric)
            .take(64)
            .collect();
        Self::Rejected { status, code }
    }
}

impl From<azure_core::Error> for Cause {
    fn from(error: azure_core::Error) -> Self {
        if let Some(http_error) = error.as_http_error() {
            return Self::rejected(http_error.status().into(), http_error.error_code());
        }
        let mut chain = std::iter::successors(Some(&error), |error| error.downcast_ref());
        match chain.find_map(azure_core::Error::downcast_ref::<Self>) {
            Some(cause) => cause.clone(),
            None => Self::Other(format!(
                "the request or the response from Storage was not valid ({})",
                error.kind()
            )),
        }
    }
}

/// Parses the error code of a Table Storage response. The code is in the body, under a key that the
/// SDK does not read.
pub(super) fn table_error_code(body: &[u8]) -> Option<String> {
    #[derive(Deserialize)]
    struct ErrorBody {
        #[serde(rename = "odata.error")]
        error: Detail,
    }
    #[derive(Deserialize)]
    struct Detail {
        code: String,
    }

    let body: ErrorBody = serde_json::from_slice(body).ok()?;
    Some(body.error.code)
}

/// Converts an error with one of `codes` to `None`. Any other 404 remains an error, because a wrong
/// endpoint also returns 404, which says nothing about what the account contains.
pub(super) fn none_on_codes<T>(
    codes: &[&str],
    result: Result<T, Cause>,
) -> Result<Option<T>, Cause> {
    match result {
        Err(cause) if codes.iter().any(|code| cause.has_code(code)) => Ok(None),
        other => other.map(Some),
    }
}
