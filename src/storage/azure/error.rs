//! The SDK's errors, stripped of the keys, signatures and payloads that they carry.

use azure_core::StatusCode;
use azure_core::error::ErrorKind;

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
    pub(super) fn smuggle(kind: ErrorKind, words: impl Into<String>) -> azure_core::Error {
        azure_core::Error::new(kind, Self::Other(words.into()))
    }

    fn refused(status: StatusCode, code: Option<&str>) -> Self {
        let code = code.unwrap_or_default().chars().filter(char::is_ascii_alphanumeric).take(64).collect();
        Self::Refused { status: status.into(), code }
    }
}

impl From<azure_core::Error> for Cause {
    fn from(error: azure_core::Error) -> Self {
        if let Some(refusal) = error.as_http_error() {
            // Tables put their code in the body, under a key that the SDK does not read.
            let in_body = || {
                let text = refusal.to_string();
                ["TableNotFound", "TableAlreadyExists", "EntityAlreadyExists"]
                    .into_iter()
                    .find(|code| text.contains(code))
            };
            return Self::refused(refusal.status(), refusal.error_code().or_else(in_body));
        }
        let mut chain = std::iter::successors(Some(&error), |error| error.downcast_ref());
        match chain.find_map(azure_core::Error::downcast_ref::<Self>) {
            Some(ours) => ours.clone(),
            None => Self::Other(format!("the request or Storage's answer was not valid ({})", error.kind())),
        }
    }
}

/// Takes a 404 as an absent value.
pub(super) fn found<T>(result: Result<T, Cause>) -> Result<Option<T>, Cause> {
    match result {
        Err(cause) if cause.has_status(404) => Ok(None),
        other => other.map(Some),
    }
}
