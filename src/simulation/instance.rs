//! A handler's process, which can be killed and has a clock of its own.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::api;
use super::unreliable::Unreliable;
use super::world::World;
use crate::engine::Engine;
use crate::poison::ParkedMessages;
use crate::step::Step;
use crate::util::time::Clock;

const MOST_SKEW: Duration = Duration::from_secs(600);

pub(super) struct Instance {
    pub(super) engine: Engine,
    pub(super) poison: ParkedMessages,
    /// Cancelled by a kill.
    pub(super) life: CancellationToken,
}

impl Instance {
    /// One of the world's instances, started afresh if it has been killed.
    pub(super) fn any(world: &Arc<World>) -> Arc<Self> {
        let index = world.rng.lock().usize(..world.scenario.instances);
        let slot = &mut world.instances.lock()[index];
        slot.take_if(|instance| instance.life.is_cancelled());
        Arc::clone(slot.get_or_insert_with(|| Arc::new(Self::start(world))))
    }

    fn start(world: &Arc<World>) -> Self {
        let share = if world.scenario.faults.is_some() {
            world.rng.lock().f64()
        } else {
            0.5
        };
        let true_clock = world.clock.clone();
        let clock = Clock::new(move || {
            true_clock
                .now()
                .minus(MOST_SKEW)
                .plus((2 * MOST_SKEW).mul_f64(share))
        });
        let life = CancellationToken::new();
        let store = world.store(
            Arc::new(Unreliable {
                world: Arc::clone(world),
                life: life.clone(),
            })
            .into(),
            clock,
        );
        let shared = Arc::clone(world);
        let step = Step::new(move |job| api::step(Arc::clone(&shared), job));
        let function = world.function();
        Self {
            poison: ParkedMessages::new(&function.name, store.clone()),
            engine: Engine::new(world.config.engine_options(function), step, store),
            life,
        }
    }
}
