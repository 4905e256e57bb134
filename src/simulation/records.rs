//! Measures `find` and the sweep with a large history.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, sleep};

use super::env_number;
use super::world::DAY;
use crate::config::{Files, Settings};
use crate::engine::{Delivery, Engine, Source};
use crate::envelope::Header;
use crate::messages::{History, MessageStore, Record, RecordedState};
use crate::operations::{FunctionMessages, ScanContext};
use crate::startup::{engine_options, store_on};
use crate::step::{Failure, Step};
use crate::storage::memory::Memory;
use crate::storage::{
    Cursor, Entity, Page, Partition, Result, Select, Storage, TableStorage, Version, Write,
};
use crate::system::System;
use crate::time::Time;

/// How long a query or a batch takes.
const LATENCY: Duration = Duration::from_millis(100);

/// A table that counts the calls that read, and the entities in their ranges.
struct Counted {
    memory: Arc<Memory>,
    reads: AtomicUsize,
    entities: AtomicUsize,
}

#[async_trait]
impl TableStorage for Counted {
    async fn get(&self, partition: &Partition, key: &str) -> Result<Option<(Entity, Version)>> {
        self.reads.fetch_add(1, Relaxed);
        self.entities.fetch_add(1, Relaxed);
        self.memory.get(partition, key).await
    }

    async fn query(
        &self,
        partition: &Partition,
        select: Select,
        from: &Cursor,
    ) -> Result<Page<Entity>> {
        sleep(LATENCY).await;
        self.reads.fetch_add(1, Relaxed);
        self.entities
            .fetch_add(self.memory.count_in_range(partition, from), Relaxed);
        self.memory.query(partition, select, from).await
    }

    async fn write(&self, partition: &Partition, write: Write<'_>) -> Result<Option<Version>> {
        self.memory.write(partition, write).await
    }

    async fn batch(&self, partition: &Partition, writes: &[Write<'_>]) -> Result<bool> {
        sleep(LATENCY).await;
        self.memory.batch(partition, writes).await
    }
}

struct App {
    table: Arc<Counted>,
    store: MessageStore,
    messages: FunctionMessages,
    engine: Engine,
    system: System,
}

impl App {
    /// `REQUEUE_SIM_MESSAGES` sets the number of ids, of which two share each indexed value.
    async fn with_history() -> (Self, usize) {
        let options = "{stateTable: 'requeue', history: '7d', historyIndex: '/order'}";
        let files = Files::single("F", "orders", "", options);
        let config = crate::check::load(&files, Settings::default()).unwrap();
        let (function, start) = (&config.queue_functions[0], Instant::now());
        let system =
            System::default().with_clock(move || Time::from_millis(1 << 40).plus(start.elapsed()));
        let memory = Arc::new(Memory::new(system.clone()));
        let table = Arc::new(Counted {
            memory: Arc::clone(&memory),
            reads: AtomicUsize::new(0),
            entities: AtomicUsize::new(0),
        });
        let storage = Storage {
            tables: table.clone(),
            ..memory.into()
        };
        let (store, options) = (
            store_on(storage, &config, function, system.clone()),
            engine_options(&config, function),
        );
        let app = Self {
            messages: FunctionMessages::new(&options, store.clone(), system.clone()),
            engine: Engine::new(
                options,
                Step::new(async |_| Ok::<_, Failure>(())),
                store.clone(),
                system.clone(),
            ),
            table,
            store,
            system,
        };
        let ids = env_number("REQUEUE_SIM_MESSAGES").map_or(30_000, |it| it.try_into().unwrap());
        for n in 0..ids {
            app.record(&format!("id-{n}"), &format!("order-{}", n / 2))
                .await;
        }
        (app, ids)
    }

    async fn record(&self, id: &str, order: &str) {
        let record = Record {
            state: RecordedState::Done,
            at: self.system.now(),
            payload: None,
            header: Header::new(id),
        };
        let history = History::new(self.store.state_table().unwrap().records(), 7 * DAY);
        history.record(&record, Some(order), None).await.unwrap();
    }

    /// Returns the number of messages found, of reads, and of entities that those had to look at.
    async fn find(&self, text: &str) -> (usize, usize, usize) {
        let Counted {
            reads, entities, ..
        } = &*self.table;
        let before = (reads.load(Relaxed), entities.load(Relaxed));
        let findings = self
            .messages
            .find(text, &ScanContext::default())
            .await
            .unwrap();
        assert!(findings.complete);
        (
            findings.found.len(),
            reads.load(Relaxed) - before.0,
            entities.load(Relaxed) - before.1,
        )
    }

    async fn sweep(&self) -> bool {
        let (start, limit) = (Instant::now(), Duration::from_secs(2));
        let swept = self
            .messages
            .sweep(&ScanContext::within(limit))
            .await
            .unwrap();
        assert!(start.elapsed() <= limit);
        swept.coverage.complete
    }

    /// Delivers wake-ups until there are none, and returns their number.
    async fn wake_up(&self) -> usize {
        let (queue, mut count) = (self.store.source_queue(), 0);
        while let Some((message, receipt)) = queue.receive(1, DAY).await.unwrap().pop() {
            let delivery = Delivery {
                bytes: self.store.encoding().decode(&message.text).unwrap().into(),
                message_id: message.id,
                source: Source::Queue { dequeue_count: 1 },
                invocation: None,
            };
            self.engine.handle(delivery).await.disposition.unwrap();
            queue.delete(&receipt).await.unwrap();
            count += 1;
        }
        count
    }
}

#[tokio::test(start_paused = true)]
async fn find_reads_only_the_rows_that_it_returns() {
    let (app, _) = App::with_history().await;
    // Three of the reads find no waiting message.
    assert_eq!(app.find("id-17").await, (1, 4, 1));
    assert_eq!(app.find("order-8").await, (2, 6, 4));
    assert_eq!(app.find("id-").await, (0, 4, 0));
}

#[tokio::test(start_paused = true)]
async fn a_sweep_that_runs_out_of_time_is_continued_by_wake_ups_or_by_the_next() {
    for has_wake_ups in [true, false] {
        let (app, ids) = App::with_history().await;
        sleep(6 * DAY).await;
        app.record("id-5", "order-2").await;
        sleep(2 * DAY).await;
        assert!(!app.sweep().await);
        let left = app.table.memory.count_entities();
        assert!((3..2 * ids).contains(&left), "{left}");
        if has_wake_ups {
            let start = Instant::now();
            println!(
                "{} wake-ups took {:?}",
                app.wake_up().await,
                start.elapsed()
            );
        } else {
            while !app.sweep().await {}
        }
        assert_eq!(
            (
                app.table.memory.count_entities(),
                app.find("order-2").await.0
            ),
            (2, 1)
        );
    }
}
