//! The step's connections: a pool for its one server, or a bounded number of pools for many.

use std::error::Error;
use std::iter;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use reqwest::Client;
use url::{Origin, Url};

use super::allowed_hosts::Reach;
use super::guard::{PublicResolver, Refused};
use super::{AllowedHosts, Destination};
use crate::net::{LazyClient, Network, describe, tls};
use crate::step::Failure;

/// With [`MAX_IDLE_PER_SERVER`], this keeps at most 256 idle connections open. An instance on the
/// Consumption plan can have 600.
const MAX_SERVERS: NonZeroUsize = NonZeroUsize::new(32).unwrap();
const MAX_IDLE_PER_SERVER: usize = 8;

pub(in crate::step::http) enum Connections {
    One(LazyClient),
    Many(Pools),
}

pub(in crate::step::http) struct Pools {
    allowed: AllowedHosts,
    network: Network,
    /// Dropping a client closes its connections, once their requests have ended.
    clients: Mutex<LruCache<Origin, Client>>,
}

impl Connections {
    pub(in crate::step::http) fn new(destination: &Destination, network: &Network) -> Self {
        match destination {
            Destination::Configured(url) => Self::One(LazyClient::new(url.sample(), network)),
            Destination::FromMessage { allowed, .. } => Self::Many(Pools {
                allowed: allowed.clone(),
                network: network.clone(),
                clients: Mutex::new(LruCache::new(MAX_SERVERS)),
            }),
        }
    }

    pub(in crate::step::http) fn client(&self, url: &Url) -> Result<Client, Failure> {
        match self {
            Self::One(pool) => pool.client().cloned().map_err(Failure::network),
            Self::Many(pools) => {
                let mut clients = pools.clients.lock();
                (clients.try_get_or_insert(url.origin(), || pools.build(url))).cloned()
            }
        }
    }
}

impl Pools {
    fn build(&self, url: &Url) -> Result<Client, Failure> {
        let reach = self.allowed.reach(url).map_err(|it| it.failure())?;
        let builder = self.network.client_builder(url).map_err(Failure::network)?;
        let builder = match reach {
            Reach::AnyAddress => builder,
            // A proxy would resolve the name itself, and could dial an address that is not public.
            Reach::PublicOnly => builder.no_proxy().dns_resolver(Arc::new(PublicResolver)),
        };
        let client = builder.pool_max_idle_per_host(MAX_IDLE_PER_SERVER).build();
        client.map_err(describe).map_err(Failure::network)
    }
}

/// Returns the failure for a request that got no response.
pub(in crate::step::http) fn failure(error: reqwest::Error) -> Failure {
    let mut causes = iter::successors(error.source(), |&cause| cause.source());
    if let Some(refused) = causes.find_map(|cause| cause.downcast_ref::<Refused>()) {
        return refused.failure();
    }
    let hint = tls::hint(&error).unwrap_or_default();
    Failure::network(error.without_url()).with_detail(hint)
}
