//! Gives the SDK Microsoft Entra access tokens for Storage.

use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use azure_core::auth::{AccessToken, TokenCredential};
use azure_core::error::ErrorKind;

use super::Account;
use super::error::Cause;
use crate::auth::{
    Grant, Scope, Token, TokenCache, TokenCaches, TokenRequest, TokenSource, WhenFailing,
};

const RESOURCE: &str = "https://storage.azure.com/";

#[derive(Debug)]
pub(super) struct Identity(Arc<TokenCache>);

impl Identity {
    pub(super) fn new(sources: &[TokenSource], account: &Account, tokens: &TokenCaches) -> Self {
        let grant = Grant::Entra {
            sources: sources.to_vec(),
            scope: Scope::new(RESOURCE),
        };
        let network = account.network.clone();
        Self(tokens.get(&TokenRequest { grant, network }))
    }

    pub(super) async fn token(&self) -> Result<Token, String> {
        // The host would use all of a message's deliveries within one pause.
        let token = self.0.token(WhenFailing::AskAgain).await;
        token.map_err(|error| error.message)
    }
}

#[async_trait]
impl TokenCredential for Identity {
    async fn get_token(&self, _scopes: &[&str]) -> azure_core::Result<AccessToken> {
        let token = self
            .token()
            .await
            .map_err(|error| Cause::into_sdk_error(ErrorKind::Credential, error))?;
        Ok(AccessToken::new(
            token.secret.expose().to_owned(),
            SystemTime::from(token.expires_at).into(),
        ))
    }

    /// The trait requires this, but the SDK's Storage clients never call it.
    async fn clear_cache(&self) -> azure_core::Result<()> {
        Ok(())
    }
}
