//! Draws the charts in `docs/images/`.

use std::time::Duration;

use plotters::prelude::*;

use super::key_targets::{percentile, quiet_waits, with_keys};
use super::limiter::{Algorithm, HiddenLimit};
use super::outages::{Outage, SetUp};
use super::scenario::{ADAPTIVE, Action, Scenario, spread};
use super::world::run_cleanly;

const OUTAGE_SECONDS: u64 = 600;
const MINUTES: f64 = 24.0;
const BAR_SECONDS: u64 = 10;
const MAX_CALLS: f64 = 20_000.0;

const FAILED: RGBColor = RGBColor(213, 94, 0);
const DELIVERED: RGBColor = RGBColor(0, 114, 178);
const DOWN: RGBColor = RGBColor(238, 238, 238);

/// Returns the minute at which each bar starts, and its number of calls with this result.
fn bars(outage: &Outage, succeeded: bool) -> Vec<(f64, f64)> {
    let calls = outage.run.calls.iter();
    let bars: Vec<u64> = calls
        .filter(|call| call.succeeded == succeeded)
        .map(|call| call.at.as_secs() / BAR_SECONDS)
        .collect();
    let point = |calls: &[u64]| (minutes(calls[0] * BAR_SECONDS), number(calls.len() as u64));
    bars.chunk_by(u64::eq).map(point).collect()
}

fn number(count: u64) -> f64 {
    u32::try_from(count).unwrap().into()
}

fn minutes(seconds: u64) -> f64 {
    number(seconds) / 60.0
}

fn draw_panel(area: &DrawingArea<SVGBackend<'_>, plotters::coord::Shift>, set_up: SetUp) {
    let outage = Outage::simulate(set_up, OUTAGE_SECONDS);
    let failed = bars(&outage, false);
    let delivered = bars(&outage, true);
    assert!(
        failed
            .iter()
            .chain(&delivered)
            .all(|&(at, calls)| at < MINUTES && calls < MAX_CALLS)
    );
    let caption = format!(
        "{}: {} failed calls, {} messages delivered",
        set_up.name(),
        failed.iter().map(|(_, calls)| calls).sum::<f64>(),
        outage.delivered(),
    );
    let floor = 0.4;
    let mut chart = ChartBuilder::on(area)
        .caption(caption, ("sans-serif", 18))
        .margin(8)
        .x_label_area_size(34)
        .y_label_area_size(64)
        .build_cartesian_2d(0.0..MINUTES, (floor..MAX_CALLS).log_scale())
        .unwrap();
    let down = [(0.0, floor), (minutes(OUTAGE_SECONDS), MAX_CALLS)];
    chart
        .draw_series([Rectangle::new(down, DOWN.filled())])
        .unwrap();
    let whole = |value: &f64| format!("{value:.0}");
    chart
        .configure_mesh()
        .disable_mesh()
        .label_style(("sans-serif", 14))
        .x_desc("minutes (the API is down in the gray area)")
        .y_desc(format!("calls in {BAR_SECONDS} s"))
        .x_label_formatter(&whole)
        .y_label_formatter(&whole)
        .y_labels(6)
        .draw()
        .unwrap();
    for (bars, color) in [(failed, FAILED), (delivered, DELIVERED)] {
        let bar = |(at, calls)| {
            let corners = [(at, floor), (at + minutes(BAR_SECONDS), calls)];
            Rectangle::new(corners, color.filled())
        };
        chart.draw_series(bars.into_iter().map(bar)).unwrap();
    }
}

/// The calls to an API before and after it returns, for each set-up.
#[test]
#[ignore = "writes a chart for the docs; run it with --profile quick"]
fn outage() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/images/outage.svg");
    let canvas = SVGBackend::new(path, (820, 510)).into_drawing_area();
    canvas.fill(&WHITE).unwrap();
    for (area, set_up) in canvas.split_evenly((3, 1)).iter().zip(SetUp::ALL) {
        draw_panel(area, set_up);
    }
    canvas.present().unwrap();
}

#[test]
#[ignore = "writes a chart for the docs; run it with --profile quick"]
fn quiet_keys() {
    const SECONDS: u64 = 320;
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/images/keys.svg");
    let canvas = SVGBackend::new(path, (820, 340)).into_drawing_area();
    canvas.fill(&WHITE).unwrap();
    let caption = "100 quiet customers beside one with a backlog of 15,000, at 4 calls at once";
    let mut chart = ChartBuilder::on(&canvas)
        .caption(caption, ("sans-serif", 18))
        .margin(8)
        .x_label_area_size(40)
        .y_label_area_size(64)
        .build_cartesian_2d(0.0..number(SECONDS), (0.1..2000.0).log_scale())
        .unwrap();
    (chart.configure_mesh().disable_mesh())
        .label_style(("sans-serif", 14))
        .x_desc("second in which a quiet customer sent the message")
        .y_desc("seconds until its call")
        .x_label_formatter(&|value| format!("{value:.0}"))
        .y_label_formatter(&|value| format!("{value}"))
        .draw()
        .unwrap();
    for (name, options, color) in [
        (
            "without keys",
            "{stateTable: 'requeue', concurrencyLimit: 4}".to_owned(),
            FAILED,
        ),
        ("with keyFrom", with_keys("concurrencyLimit: 4"), DELIVERED),
    ] {
        let waits = quiet_waits(&options, false, SECONDS);
        let median = percentile(waits.iter().map(|it| it.1), 50).as_secs_f64();
        let dot = move |at| Circle::new(at, 2, color.filled());
        let points = waits
            .iter()
            .step_by(3)
            .map(|(at, wait)| dot((at.as_secs_f64(), wait.as_secs_f64())));
        (chart.draw_series(points).unwrap())
            .label(format!("{name}: {median:.1} s at the median"))
            .legend(move |(x, y)| Circle::new((x + 10, y), 4, color.filled()));
    }
    (chart.configure_series_labels())
        .position(SeriesLabelPosition::MiddleRight)
        .label_font(("sans-serif", 14))
        .draw()
        .unwrap();
    canvas.present().unwrap();
}

#[test]
#[ignore = "writes a chart for the docs; run it with --profile quick"]
fn learned_rate() {
    const SECONDS: u32 = 900;
    let limit = HiddenLimit {
        algorithm: Algorithm::FixedWindow(1),
        sends_retry_after: false,
        rates: vec![(0, 50.0), (300, 25.0), (540, 50.0)],
    };
    let read = |second: u32| (Duration::from_secs(second.into()), Action::ReadStatus);
    let run = run_cleanly(Scenario {
        limit: Some(limit.clone()),
        script: (0..SECONDS).map(read).collect(),
        ends_at: Some(Duration::from_secs(SECONDS.into())),
        ..Scenario::new(ADAPTIVE, spread(50 * SECONDS, 0..0))
    });
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/images/learned-rate.svg");
    let canvas = SVGBackend::new(path, (820, 320)).into_drawing_area();
    canvas.fill(&WHITE).unwrap();
    let (sent, refused) = (run.calls.len(), run.calls.len() - run.successes());
    let caption = format!("50 instances with a backlog: {refused} of {sent} calls refused");
    let mut chart = ChartBuilder::on(&canvas)
        .caption(caption, ("sans-serif", 18))
        .margin(8)
        .x_label_area_size(40)
        .y_label_area_size(56)
        .build_cartesian_2d(0.0..minutes(SECONDS.into()), 0.0..75.0)
        .unwrap();
    let whole = |value: &f64| format!("{value:.0}");
    (chart.configure_mesh().disable_mesh())
        .label_style(("sans-serif", 14))
        .x_desc("minutes")
        .y_desc("calls a second")
        .x_label_formatter(&whole)
        .y_label_formatter(&whole)
        .draw()
        .unwrap();
    let hidden = (0..SECONDS).map(|second| Some(limit.rate_at(second.into())));
    for (name, rates, color) in [
        ("the API's hidden limit", hidden.collect(), FAILED),
        ("the learned rate", run.learned_rates, DELIVERED),
    ] {
        let points = (0..)
            .zip(rates)
            .filter_map(|(at, rate)| Some((minutes(at), rate?)));
        let style = color.stroke_width(2);
        let line = PathElement::new(points.collect::<Vec<_>>(), style);
        let legend = move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style);
        chart
            .draw_series([line])
            .unwrap()
            .label(name)
            .legend(legend);
    }
    (chart.configure_series_labels())
        .position(SeriesLabelPosition::LowerRight)
        .label_font(("sans-serif", 14))
        .draw()
        .unwrap();
    canvas.present().unwrap();
}
