//! Access tokens, for Storage and for the HTTP step.
//!
//! A [`Grant`] says how to get a token, [`fetch`] asks for one, and a [`TokenCache`] keeps it.

mod cache;
mod fetch;
mod grant;
mod token;

pub(crate) use self::cache::{TokenCache, TokenCaches, WhenFailing};
pub(crate) use self::grant::{
    ClientAuthentication, Grant, OAuthClient, Scope, Secret, TokenRequest, TokenSource,
};
pub(crate) use self::token::{Token, TokenError};
