//! The demo's second part: an outage, in which messages are held and then released on a ramp.

use std::collections::HashSet;
use std::time::Instant;

use anyhow::Result;

use super::Stage;
use super::api::Order;
use crate::cli::output::say;
use crate::engine::{Disposition, Held};

const ORDER_COUNT: usize = 61;

/// They take longer than `openFor`, so the outage is no blip, and the ramp starts from its beginning.
const FAILED_PROBES: usize = 3;

pub(super) async fn play(stage: &mut Stage) -> Result<()> {
    say!(
        "\nNow the API goes down, and {ORDER_COUNT} orders arrive. The breaker opens after 5 \
         failures, and probes ever less often.\n"
    )?;
    stage.api.set_down(true);
    stage
        .send((201..).map(Order::new).take(ORDER_COUNT))
        .await?;
    let mut narrator = Narrator {
        start: Instant::now(),
        failed_calls: 0,
    };
    narrator.follow_outage(stage).await?;
    narrator.follow_ramp(stage).await?;
    Ok(say!(
        "\nAll {ORDER_COUNT} orders succeeded. The API got {} calls while it was down.",
        narrator.failed_calls
    )?)
}

struct Narrator {
    start: Instant,
    failed_calls: usize,
}

impl Narrator {
    /// Follows the deliveries until a probe succeeds.
    async fn follow_outage(&mut self, stage: &mut Stage) -> Result<()> {
        let mut held = HashSet::new();
        let mut failed_probes = 0;
        loop {
            let report = stage.next_report().await?;
            let disposition = report.disposition?;
            if matches!(disposition, Disposition::Held(_)) && held.insert(report.id) {
                match held.len() {
                    1 => self.say("the breaker is open, and the API gets no more orders")?,
                    ORDER_COUNT => {
                        self.say(&format!("{ORDER_COUNT} orders are held in the state table"))?;
                    }
                    _ => {}
                }
            }
            match disposition {
                Disposition::Done => return self.say("the probe succeeds, and the breaker closes"),
                Disposition::Requeued { .. } => self.failed_calls += 1,
                Disposition::Held(Held::FailedProbe) => {
                    self.failed_calls += 1;
                    failed_probes += 1;
                    self.say("one order probes the API and fails, without using an attempt")?;
                    if failed_probes == FAILED_PROBES {
                        stage.api.set_down(false);
                        self.say("the API is back")?;
                    }
                }
                _ => {}
            }
        }
    }

    /// Prints the number of successes for every 2 s, until the backlog is empty.
    async fn follow_ramp(&self, stage: &mut Stage) -> Result<()> {
        let ramp_start = Instant::now();
        let mut remaining = ORDER_COUNT - 1;
        let mut period = 0;
        let mut successes = 0;
        let print = |count| {
            self.say(&format!(
                "ramping up  {count:2} done  {}",
                "█".repeat(count)
            ))
        };
        while remaining > 0 {
            if stage.next_report().await?.disposition? != Disposition::Done {
                continue;
            }
            let current = ramp_start.elapsed().as_secs() / 2;
            if current > period && successes > 0 {
                print(std::mem::take(&mut successes))?;
            }
            period = current;
            successes += 1;
            remaining -= 1;
        }
        print(successes)
    }

    fn say(&self, text: &str) -> Result<()> {
        Ok(say!("{:5.1}s  {text}", self.start.elapsed().as_secs_f32())?)
    }
}
