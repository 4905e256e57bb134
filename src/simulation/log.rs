//! Counts the lines that the instances log, and traces a run.

use std::fmt;
use std::sync::{Arc, LazyLock};

use tracing::field::Field;
use tracing::subscriber::DefaultGuard;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;

use super::world::World;

struct Counter(Arc<World>);

/// Counts this thread's alerts and openings of the breaker, until the guard is dropped.
pub(super) fn count_lines(world: &Arc<World>) -> DefaultGuard {
    let counter = Counter(Arc::clone(world));
    tracing::subscriber::set_default(tracing_subscriber::registry().with(counter))
}

impl<S: Subscriber> Layer<S> for Counter {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let Self(world) = self;
        world.count("alerts", (*event.metadata().level() == Level::ERROR).into());
        event.record(&mut |_: &Field, line: &dyn fmt::Debug| {
            let line = format!("{line:?}");
            world.count(
                "openings of the breaker",
                line.starts_with("breaker opened").into(),
            );
            for (text, event) in [
                ("key paused", "keys paused for a parked message"),
                ("gap skipped", "gaps skipped"),
            ] {
                if line.contains(text) {
                    world.count(event, 1);
                }
            }
            trace(world, format_args!("{line}"));
        });
    }
}

/// Prints an event while one world is being repeated.
pub(super) fn trace(world: &World, event: fmt::Arguments<'_>) {
    static IS_ON: LazyLock<bool> = LazyLock::new(|| std::env::var_os("REQUEUE_SIM_SEED").is_some());
    if *IS_ON {
        println!("{:?} {event}", world.elapsed());
    }
}
