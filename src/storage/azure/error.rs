//! The SDK's errors, stripped of the keys, signatures and payloads that they carry.

use azure_core::StatusCode;
use azure_core::error::ErrorKind;
use serde::Deserialize;

/// Why a call failed, in words that are safe to print.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("Storage answered {status} {code}")]
    Refused { status: u16, code: String },
    #[error("{0}")]
    Other(String),
}

impl Cause {
    pub(super) fn has_status(&self, wanted: u16) -> bool {
        matches!(self, Self::Refused { status, .. } if *status == wanted)
    }

    pub(super) fn has_code(&self, wanted: &str) -> bool {
        matches!(self, Self::Refused { code, .. } if code == wanted)
    }

    /// Wraps safe words, so that they can be told from the SDK's own on the way out.
    pub(super) fn into_sdk_error(kind: ErrorKind, words: impl Into<String>) -> azure_core::Error {
        azure_core::Error::new(kind, Self::Other(words.into()))
    }

    fn refused(status: StatusCode, code: Option<&str>) -> Self {
        let code = code
            .unwrap_or_default()
            .chars()
            .filter(char::is_ascii_alphanumeric)
            .take(64)
            .collect();
        Self::Refused {
            status: status.into(),
            code,
        }
    }
}

impl From<azure_core::Error> for Cause {
    fn from(error: azure_core::Error) -> Self {
        if let Some(refusal) = error.as_http_error() {
            return Self::refused(refusal.status(), refusal.error_code());
        }
        let mut chain = std::iter::successors(Some(&error), |error| error.downcast_ref());
        match chain.find_map(azure_core::Error::downcast_ref::<Self>) {
            Some(ours) => ours.clone(),
            None => Self::Other(format!(
                "the request or Storage's answer was not valid ({})",
                error.kind()
            )),
        }
    }
}

/// Tables put their code in the body, under a key that the SDK does not read.
pub(super) fn table_error_code(body: &[u8]) -> Option<String> {
    #[derive(Deserialize)]
    struct Answer {
        #[serde(rename = "odata.error")]
        error: Detail,
    }
    #[derive(Deserialize)]
    struct Detail {
        code: String,
    }

    serde_json::from_slice(body)
        .ok()
        .map(|answer: Answer| answer.error.code)
}

/// Takes an error with one of these codes as an absent value. Any other 404 stays an error, because
/// a wrong endpoint answers 404 too, and says nothing of what the account holds.
pub(super) fn absent_on<T>(codes: &[&str], result: Result<T, Cause>) -> Result<Option<T>, Cause> {
    match result {
        Err(cause) if codes.iter().any(|code| cause.has_code(code)) => Ok(None),
        other => other.map(Some),
    }
}
