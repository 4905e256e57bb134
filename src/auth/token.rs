//! An access token, or the reason why there is none.

use std::time::Duration;

use serde::Deserialize;

use super::Secret;
use crate::time::Time;

/// A token is refreshed this long before it expires, or halfway through its lifetime if that is
/// later.
const REFRESH_MARGIN: Duration = Duration::from_secs(300);

/// The lifetime to assume if the response does not state one.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(300);

/// A server that states a lifetime of zero is still not asked for a token for every message.
const MIN_LIFETIME: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Token {
    /// It contains only visible ASCII characters.
    pub(crate) secret: Secret,
    pub(super) refresh_at: Time,
    pub(crate) expires_at: Time,
}

/// A successful response from any of the token sources.
#[derive(Deserialize)]
struct TokenResponse {
    access_token: Option<String>,
    /// The Azure CLI's name for `access_token`.
    #[serde(rename = "accessToken")]
    cli_token: Option<String>,
    expires_in: Option<Seconds>,
    expires_on: Option<Seconds>,
}

/// A number of seconds. Managed identity endpoints return their numbers as strings.
#[derive(Deserialize)]
#[serde(untagged)]
enum Seconds {
    Number(f64),
    Text(String),
}

impl Seconds {
    fn duration(self) -> Option<Duration> {
        let seconds = match self {
            Self::Number(seconds) => seconds,
            Self::Text(text) => text.parse().ok()?,
        };
        Duration::try_from_secs_f64(seconds).ok()
    }
}

impl Token {
    pub(super) fn parse(body: &[u8], now: Time) -> Result<Self, TokenError> {
        const NO_TOKEN: &str = "the response contains no token";

        // serde's error is not reported, because it could quote the token.
        let response: TokenResponse = serde_json::from_slice(body).map_err(|_| NO_TOKEN)?;
        let secret = (response.access_token.or(response.cli_token))
            .filter(|text| !text.is_empty() && text.chars().all(|c| c.is_ascii_graphic()))
            .ok_or(NO_TOKEN)?;
        let until_end = |since_epoch| Time::default().plus(since_epoch).since(now);
        let lifetime = (response.expires_on.and_then(Seconds::duration))
            .map(until_end)
            .or(response.expires_in.and_then(Seconds::duration))
            .map_or(DEFAULT_LIFETIME, |stated| stated.max(MIN_LIFETIME));
        let expires_at = now.plus(lifetime);
        Ok(Self {
            secret: Secret::new(secret),
            refresh_at: expires_at.minus(REFRESH_MARGIN.min(lifetime / 2)),
            expires_at,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TokenError {
    pub(crate) message: String,
    /// How long it is until a token can be requested again.
    pub(crate) retry_after: Duration,
}

impl TokenError {
    /// Says which source of tokens failed.
    pub(super) fn naming(self, source: &str) -> Self {
        Self {
            message: format!("could not get a token from {source}: {}", self.message),
            ..self
        }
    }

    /// Joins the errors of two sources.
    pub(super) fn and(self, next: &Self) -> Self {
        Self {
            message: format!("{}; {}", self.message, next.message),
            retry_after: self.retry_after.max(next.retry_after),
        }
    }
}

impl<T: Into<String>> From<T> for TokenError {
    fn from(message: T) -> Self {
        Self {
            message: message.into(),
            retry_after: Duration::ZERO,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_is_read_in_every_form() {
        let now = Time::from_millis(1_000_000);
        for (field, refresh_in, expires_in) in [
            (r#""expires_in": 3600"#, 3300, 3600),
            (r#""expires_in": "60""#, 30, 60),
            (r#""expires_in": 60.0"#, 30, 60),
            (r#""expires_in": 0"#, 1, 2),
            (r#""expires_in": -1"#, 150, 300),
            (r#""expires_in": null"#, 150, 300),
            (r#""expires_on": "1100", "expires_in": 86400"#, 50, 100),
        ] {
            let body = format!(r#"{{"access_token": "t", {field}}}"#);
            let token = Token::parse(body.as_bytes(), now).unwrap();
            let seconds = [token.refresh_at, token.expires_at].map(|it| it.since(now).as_secs());
            assert_eq!(seconds, [refresh_in, expires_in], "{field}");
        }
    }

    #[test]
    fn a_token_that_cannot_be_a_header_is_no_token() {
        for body in [
            r#"{"access_token": "a\r\nX: y"}"#,
            r#"{"access_token": ""}"#,
            r#"{"access_token": 1}"#,
            "{}",
            "<html>",
        ] {
            assert!(Token::parse(body.as_bytes(), Time::default()).is_err());
        }
    }
}
