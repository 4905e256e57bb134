//! A simulated handler process, which can be killed and has its own skewed clock.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::api;
use super::unreliable::UnreliableStorage;
use super::world::World;
use crate::engine::Engine;
use crate::poison::ParkedMessages;
use crate::step::Step;
use crate::util::time::Clock;

const MAX_CLOCK_SKEW: Duration = Duration::from_secs(600);

pub(super) struct Instance {
    pub(super) engine: Engine,
    pub(super) poison: ParkedMessages,
    /// Cancelled when the instance is killed.
    pub(super) killed: CancellationToken,
}

impl Instance {
    /// Returns a random instance, restarting it if it has been killed.
    pub(super) fn pick_random(world: &Arc<World>) -> Arc<Self> {
        let index = world.rng.lock().usize(..world.scenario.instances);
        let slot = &mut world.instances.lock()[index];
        slot.take_if(|instance| instance.killed.is_cancelled());
        Arc::clone(slot.get_or_insert_with(|| Arc::new(Self::start(world))))
    }

    fn start(world: &Arc<World>) -> Self {
        // 0 is the slowest clock, 1 is the fastest, and 0.5 has no skew.
        let skew_fraction = if world.scenario.faults.is_some() {
            world.rng.lock().f64()
        } else {
            0.5
        };
        let true_clock = world.clock.clone();
        let clock = Clock::new(move || {
            true_clock
                .now()
                .minus(MAX_CLOCK_SKEW)
                .plus((2 * MAX_CLOCK_SKEW).mul_f64(skew_fraction))
        });
        let killed = CancellationToken::new();
        let storage = Arc::new(UnreliableStorage {
            world: Arc::clone(world),
            killed: killed.clone(),
        });
        let store = world.store(storage.into(), clock);
        let shared = Arc::clone(world);
        let step = Step::new(move |job| api::step(Arc::clone(&shared), job));
        let function = world.function();
        Self {
            poison: ParkedMessages::new(&function.name, store.clone()),
            engine: Engine::new(world.config.engine_options(function), step, store),
            killed,
        }
    }
}
