//! A mock token server, for a managed identity or an OAuth 2 client.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::Json;
use serde_json::json;

use super::{Api, App};

/// Issues `access-token-1`, `access-token-2` and so on.
pub(crate) struct Issuer(pub(crate) Api);

impl Issuer {
    pub(crate) async fn start() -> Self {
        Self::with_lifetime(3600).await
    }

    pub(crate) async fn with_lifetime(seconds: u32) -> Self {
        let issued = Arc::new(AtomicUsize::new(0));
        let issue = move |_: &_| {
            let token = format!("access-token-{}", issued.fetch_add(1, Ordering::SeqCst) + 1);
            Json(json!({"access_token": token, "token_type": "Bearer", "expires_in": seconds}))
        };
        Self(Api::new(issue).await)
    }

    /// Gives an app the settings that Azure gives one with a managed identity.
    pub(crate) fn identity_of(&self, app: App) -> App {
        app.with("IDENTITY_ENDPOINT", &format!("{}/msi", self.0.origin()))
            .with("IDENTITY_HEADER", "platform-secret")
    }
}
