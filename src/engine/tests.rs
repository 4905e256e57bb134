//! Tests what the engine does with a step that has a life cycle.

use async_trait::async_trait;
use parking_lot::Mutex;

use super::*;
use crate::config::{Files, Settings};
use crate::startup::{engine_options, store_on};
use crate::step::{Failure, Job, Outcome, Runner, StepResult};
use crate::storage::memory::Memory;

/// It is not ready for the first message.
#[derive(Default)]
struct SlowStarter(Mutex<Vec<String>>);

#[async_trait]
impl Runner for SlowStarter {
    fn start(&self) {
        self.0.lock().push("start".into());
    }

    async fn ready(&self, _patience: Duration) -> Result<(), Failure> {
        self.0.lock().push("ready".into());
        if self.0.lock().len() == 2 {
            return Err(Failure::not_ready("it is starting"));
        }
        Ok(())
    }

    async fn run(&self, job: Job) -> StepResult {
        let kind = job.failures()[0].kind();
        (self.0.lock()).push(format!("attempt {} after {kind}", job.attempt()));
        Ok(Outcome::done())
    }

    async fn stop(&self) {
        self.0.lock().push("stop".into());
    }
}

#[tokio::test(start_paused = true)]
async fn a_step_that_is_not_ready_uses_no_attempt_and_opens_no_breaker() {
    let options = "{retry: {maxAttempts: 1}, breaker: {failures: 1}}";
    let files = Files::single("F", "orders", "", options);
    let config = crate::check::load(&files, Settings::default()).unwrap();
    let (function, start) = (&config.queue_functions[0], tokio::time::Instant::now());
    let system = System::default().with_clock(move || crate::time::now().plus(start.elapsed()));
    let memory = Arc::new(Memory::new(system.clone()));
    let store = store_on(memory, &config, function, system.clone());
    let step = Arc::new(SlowStarter::default());
    let engine = Engine::new(
        engine_options(&config, function),
        Step(step.clone()),
        store,
        system,
    );
    let handle = async |bytes| {
        let delivery = Delivery {
            message_id: "a".to_owned(),
            bytes,
            source: Source::Queue { dequeue_count: 1 },
            invocation: None,
        };
        engine.handle(delivery).await.disposition.unwrap()
    };

    engine.start();
    let Disposition::Requeued {
        why: Requeued::NotStarted,
        delay,
    } = handle("order".into()).await
    else {
        panic!("the message did not go back");
    };
    tokio::time::advance(delay).await;
    let copy = engine.store.source_queue().peek().await.unwrap().remove(0);
    let copy = envelope::decode(&copy.text, engine.store.encoding()).unwrap();
    assert_eq!(handle(copy).await, Disposition::Done);
    engine.stop(async {}).await;
    let expected = [
        "start",
        "ready",
        "ready",
        "ready",
        "attempt 1 after not_ready",
        "stop",
    ];
    assert_eq!(*step.0.lock(), expected);
}
