//! A simulated handler process, which can be killed and has its own skewed clock.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::api;
use super::unreliable::UnreliableStorage;
use super::world::World;
use crate::engine::{Engine, OutputBinding, OutputKind};
use crate::operations::FunctionMessages;
use crate::startup::{engine_options, store_on};
use crate::step::Step;

pub(super) struct Instance {
    pub(super) engine: Engine,
    pub(super) poison: FunctionMessages,
    world: Arc<World>,
    /// Cancelled when the instance is killed.
    killed: CancellationToken,
    /// The time after which it gets no new work.
    retires_at: Duration,
}

impl Instance {
    /// Returns a random instance, replacing it if it has been killed or has retired.
    pub(super) fn pick_random(world: &Arc<World>) -> Arc<Self> {
        let index = world.rng.lock().usize(..world.scenario.instances);
        Self::at(world, index)
    }

    pub(super) fn at(world: &Arc<World>, index: usize) -> Arc<Self> {
        let slot = &mut world.instances.lock()[index];
        slot.take_if(|it| it.killed.is_cancelled() || it.retires_at <= world.elapsed());
        Arc::clone(slot.get_or_insert_with(|| Arc::new(Self::start(world))))
    }

    /// Runs `work`, and returns `None` if the instance is killed first.
    ///
    /// Storage calls inject kills of their own. This adds kills at every other await, such as the
    /// wait for a turn, a lock or the API.
    pub(super) async fn run<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        let killable = poll_fn(|context| {
            let poll = work.as_mut().poll(context);
            if poll.is_pending()
                && self.world.rng.lock().u8(..5) == 0
                && self.world.inject_fault("kills at another await")
            {
                self.killed.cancel();
            }
            poll
        });
        tokio::select! {
            biased;
            () = self.killed.cancelled() => None,
            result = killable => Some(result),
        }
    }

    fn start(world: &Arc<World>) -> Self {
        let max_skew = world.scenario.max_skew;
        let lead = (2 * max_skew).mul_f64(world.rng.lock().f64());
        let true_clock = world.system.clone();
        let system =
            (world.system.clone()).with_clock(move || true_clock.now().minus(max_skew).plus(lead));
        let killed = CancellationToken::new();
        let storage = Arc::new(UnreliableStorage {
            world: Arc::clone(world),
            killed: killed.clone(),
        });
        let config = Arc::clone(&world.deployed.lock());
        let shared = Arc::clone(world);
        let step = Step::new(move |job| api::step(Arc::clone(&shared), job));
        let function = &config.queue_functions[0];
        let store = store_on(storage, &config, function, system.clone());
        let mut options = engine_options(&config, function);
        let output = OutputBinding {
            name: "out".into(),
            kind: OutputKind::Queue,
        };
        options.output_bindings =
            Some(Vec::from_iter(world.scenario.has_outputs.then_some(output)));
        let retires_at = match world.scenario.max_lifetime {
            Some(longest) => world.elapsed() + longest.mul_f64(world.rng.lock().f64()),
            None => Duration::MAX,
        };
        Self {
            poison: FunctionMessages::new(&options, store.clone(), system.clone()),
            engine: Engine::new(options, step, store, system),
            world: Arc::clone(world),
            killed,
            retires_at,
        }
    }
}
