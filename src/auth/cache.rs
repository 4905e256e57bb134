//! Keeps a token, renews it early, and spares a token server that is failing.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::fetch::fetch;
use super::{Token, TokenError, TokenRequest};
use crate::time::{Time, now};

/// While a token has longer than this to live, nobody waits for its renewal.
const SAFE_TO_USE: Duration = Duration::from_secs(30);

/// The pause after a failed request doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// The longest pause that a token server can request with `Retry-After`.
const LONGEST_REQUESTED_PAUSE: Duration = Duration::from_secs(300);

/// How often a token is replaced for an API that rejects every one.
const REPLACEMENT_INTERVAL: Duration = Duration::from_secs(10);

/// After other failures, the time between renewals doubles from [`REPLACEMENT_INTERVAL`] to this.
/// Most such failures have nothing to do with the token, and some servers charge for each one.
const LONGEST_DOUBT_INTERVAL: Duration = Duration::from_secs(900);

/// An app's token caches. Storage and the steps share one cache for each grant.
#[derive(Default)]
pub(crate) struct TokenCaches(Mutex<Vec<Arc<TokenCache>>>);

impl TokenCaches {
    pub(crate) fn get(&self, request: &TokenRequest) -> Arc<TokenCache> {
        let mut caches = self.0.lock();
        let is_same = |it: &&Arc<TokenCache>| {
            it.request.grant == request.grant && it.request.network.tls == request.network.tls
        };
        if let Some(cache) = caches.iter().find(is_same) {
            return Arc::clone(cache);
        }
        let cache = Arc::new(TokenCache {
            request: request.clone(),
            state: Mutex::default(),
            turn: Arc::default(),
        });
        caches.push(Arc::clone(&cache));
        cache
    }
}

/// What a caller does if there is no token, and a request for one has just failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WhenFailing {
    /// It gets that request's error until the pause is over.
    Pause,
    /// It asks again, because it has no way to try later.
    AskAgain,
}

#[derive(Debug)]
pub(crate) struct TokenCache {
    request: TokenRequest,
    state: Mutex<State>,
    /// Locked during a request, so that concurrent callers share it.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl TokenCache {
    /// Returns a valid token, which it requests only if it has to.
    pub(crate) async fn token(
        self: &Arc<Self>,
        when_failing: WhenFailing,
    ) -> Result<Token, TokenError> {
        let requests = {
            let state = self.state.lock();
            match state.next(now(), when_failing) {
                Next::Return(result) => return result,
                Next::RenewInBackground(token) => {
                    self.renew_in_background();
                    return Ok(token);
                }
                Next::Request => state.requests,
            }
        };
        let turn = Arc::clone(&self.turn).lock_owned().await;
        if self.state.lock().requests == requests {
            // In its own task, a slow request still fills the cache after the caller is cancelled.
            let request = tokio::spawn(Arc::clone(self).request(turn));
            request.await.map_err(|_| CANCELLED)?;
        }
        self.state.lock().latest(now())
    }

    /// Records that an API did not reject `token`.
    pub(crate) fn accepted(&self, token: &Token) {
        self.state.lock().accepted(token);
    }

    /// Records that an API rejected `token`, so that the next caller gets a new one.
    pub(crate) fn rejected(&self, token: &Token) {
        self.state.lock().rejected(token, now());
    }

    /// Records that a call with `token` failed. An API need not say that a token was revoked, so it
    /// is renewed, but stays in use until that has succeeded.
    pub(crate) fn doubted(self: &Arc<Self>, token: &Token) {
        if self.state.lock().doubted(token, now()) {
            self.renew_in_background();
        }
    }

    fn renew_in_background(self: &Arc<Self>) {
        if let Ok(turn) = Arc::clone(&self.turn).try_lock_owned() {
            tokio::spawn(Arc::clone(self).request(turn));
        }
    }

    async fn request(self: Arc<Self>, _turn: OwnedMutexGuard<()>) {
        let result = fetch(&self.request.grant, &self.request.network).await;
        self.state.lock().record(result, now());
    }
}

const CANCELLED: &str = "the token request was cancelled";

/// The cache's decisions, without its I/O.
#[derive(Debug, Default)]
struct State {
    token: Option<Token>,
    /// Set if the latest request failed.
    failure: Option<FailedRequest>,
    /// The number of requests that have ended.
    requests: u64,
    /// When a rejected token was dropped, unless an API has accepted one since.
    replaced_at: Option<Time>,
    /// When a token was last renewed because of a doubt, and the time until that can happen again.
    doubt: Option<(Time, Duration)>,
}

#[derive(Debug)]
struct FailedRequest {
    message: String,
    /// The pause that the cache chose, which the server can lengthen.
    pause: Duration,
    retry_at: Time,
}

#[derive(Debug, PartialEq)]
enum Next {
    Return(Result<Token, TokenError>),
    RenewInBackground(Token),
    Request,
}

impl State {
    fn next(&self, now: Time, when_failing: WhenFailing) -> Next {
        let is_paused = self.is_paused(now);
        match self.valid_token(now) {
            Some(token) if now < token.refresh_at || is_paused => Next::Return(Ok(token.clone())),
            Some(token) if token.expires_at.since(now) > SAFE_TO_USE => {
                Next::RenewInBackground(token.clone())
            }
            None if is_paused && when_failing == WhenFailing::Pause => {
                Next::Return(self.latest(now))
            }
            _ => Next::Request,
        }
    }

    fn valid_token(&self, now: Time) -> Option<&Token> {
        self.token.as_ref().filter(|token| now < token.expires_at)
    }

    /// Returns the result of the latest request, or the token that it failed to renew.
    fn latest(&self, now: Time) -> Result<Token, TokenError> {
        match &self.failure {
            Some(failure) => self.valid_token(now).cloned().ok_or_else(|| TokenError {
                message: failure.message.clone(),
                retry_after: failure.retry_at.since(now),
            }),
            None => self.token.clone().ok_or_else(|| CANCELLED.into()),
        }
    }

    fn record(&mut self, result: Result<Token, TokenError>, now: Time) {
        self.requests += 1;
        let earlier = self.failure.take();
        match result {
            Ok(token) => self.token = Some(token),
            Err(error) => {
                let pause = earlier.map_or(FIRST_PAUSE, |it| LONGEST_PAUSE.min(2 * it.pause));
                let requested = error.retry_after.min(LONGEST_REQUESTED_PAUSE);
                self.failure = Some(FailedRequest {
                    message: error.message,
                    pause,
                    retry_at: now.plus(pause.max(requested)),
                });
            }
        }
    }

    fn accepted(&mut self, token: &Token) {
        if self.token.as_ref() == Some(token) {
            self.replaced_at = None;
        }
    }

    /// Returns whether to renew the token now.
    fn doubted(&mut self, token: &Token, now: Time) -> bool {
        let interval = match self.doubt {
            Some((at, interval)) if now.since(at) < interval => return false,
            Some((at, interval)) if now.since(at) < 2 * LONGEST_DOUBT_INTERVAL => {
                LONGEST_DOUBT_INTERVAL.min(2 * interval)
            }
            _ => REPLACEMENT_INTERVAL,
        };
        let is_due = self.token.as_ref() == Some(token) && !self.is_paused(now);
        if is_due {
            self.doubt = Some((now, interval));
        }
        is_due
    }

    fn is_paused(&self, now: Time) -> bool {
        self.failure.as_ref().is_some_and(|it| now < it.retry_at)
    }

    fn rejected(&mut self, token: &Token, now: Time) {
        let is_too_soon = (self.replaced_at).is_some_and(|at| now.since(at) < REPLACEMENT_INTERVAL);
        if let Some(cached) = &mut self.token
            && cached == token
            && !is_too_soon
        {
            cached.expires_at = Time::default();
            self.replaced_at = Some(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auth::Secret;

    fn at(second: i64) -> Time {
        Time::from_millis(second * 1000)
    }

    fn token(name: &str) -> Token {
        Token {
            secret: Secret::new(name),
            refresh_at: at(700),
            expires_at: at(1000),
        }
    }

    fn holding(name: &str) -> State {
        let mut state = State::default();
        state.record(Ok(token(name)), at(0));
        state
    }

    fn next(state: &State, second: i64) -> Next {
        state.next(at(second), WhenFailing::Pause)
    }

    #[test]
    fn a_token_is_renewed_early_and_outlives_a_failed_renewal() {
        let mut state = holding("a");
        assert_eq!(next(&state, 699), Next::Return(Ok(token("a"))));
        assert_eq!(next(&state, 700), Next::RenewInBackground(token("a")));
        assert_eq!(next(&state, 970), Next::Request);
        state.record(Err("down".into()), at(970));
        assert_eq!(state.latest(at(970)), Ok(token("a")));
        assert_eq!(next(&state, 970), Next::Return(Ok(token("a"))));
        assert!(state.latest(at(1000)).is_err());
    }

    #[test]
    fn a_failing_server_is_asked_less_and_less_often() {
        let mut state = State::default();
        let mut asked = Vec::new();
        for second in 0..40 {
            if next(&state, second) == Next::Request {
                state.record(Err("down".into()), at(second));
                asked.push(second);
            }
        }
        assert_eq!(asked, [0, 1, 3, 7, 15, 25, 35]);
        assert_eq!(state.next(at(36), WhenFailing::AskAgain), Next::Request);

        let throttled = TokenError {
            retry_after: Duration::MAX,
            ..TokenError::from("busy")
        };
        state.record(Err(throttled), at(100));
        let retry_after = state.latest(at(100)).unwrap_err().retry_after;
        assert_eq!(retry_after, LONGEST_REQUESTED_PAUSE);
    }

    #[test]
    fn a_rejected_token_is_replaced_once() {
        let mut state = holding("a");
        state.rejected(&token("a"), at(1));
        assert_eq!(next(&state, 1), Next::Request);
        state.record(Ok(token("b")), at(1));
        state.accepted(&token("b"));
        // Another message's request with the old token ends later.
        state.rejected(&token("a"), at(2));
        assert_eq!(next(&state, 2), Next::Return(Ok(token("b"))));
        state.rejected(&token("b"), at(3));
        assert_eq!(next(&state, 3), Next::Request);
    }

    #[test]
    fn an_api_that_rejects_every_token_costs_one_in_ten_seconds() {
        let mut state = holding("a");
        state.rejected(&token("a"), at(1));
        state.record(Ok(token("b")), at(1));
        state.rejected(&token("b"), at(10));
        assert_eq!(next(&state, 10), Next::Return(Ok(token("b"))));
        state.rejected(&token("b"), at(11));
        assert_eq!(next(&state, 11), Next::Request);
    }

    #[test]
    fn other_failures_renew_a_token_less_and_less_often() {
        let mut state = holding("a");
        assert!(!state.doubted(&token("older"), at(0)));
        let renewed: Vec<_> = (0..3600)
            .filter(|&it| state.doubted(&token("a"), at(it)))
            .collect();
        assert_eq!(renewed, [0, 10, 30, 70, 150, 310, 630, 1270, 2170, 3070]);
        assert!(state.doubted(&token("a"), at(9000)) && state.doubted(&token("a"), at(9010)));
    }
}
