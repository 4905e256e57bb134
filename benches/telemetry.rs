//! Measures the cost of telemetry: off, on with a collector that answers, and on with one that is
//! dead. `REQUEUE_BASELINE` can name another build of requeue, which then gets a column too.
//!
//! Run it with `cargo bench --bench telemetry`.
//! `docs/reference/performance.md` has the method and the figures.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a benchmark stops at any error"
)]

mod common;

use axum::Router;
use axum::body::Bytes;
use serde_json::json;

use self::common::server::{RETRIES, SATURATED, STEADY, Server, api, median_cpu};
use self::common::test_common::{App, serve};

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let api = format!("http://{}/", serve(Router::new().fallback(api)).await);
    let app = || App::new(json!({})).with("TARGET_URL", &api);
    let exporting = |address: String| {
        let connection = format!("InstrumentationKey=key;IngestionEndpoint=http://{address}");
        let app = app()
            .with("OTEL_EXPORTER_OTLP_ENDPOINT", &format!("http://{address}"))
            .with("APPLICATIONINSIGHTS_CONNECTION_STRING", &connection);
        app.set("telemetryMode", "OpenTelemetry");
        app
    };
    let answering = serve(Router::new().fallback(async |_: Bytes| ())).await;
    let hanging = serve(Router::new().fallback(std::future::pending::<()>)).await;
    let baseline = std::env::var_os("REQUEUE_BASELINE");
    let mut apps = Vec::from_iter(baseline.map(|it| ("Baseline", app().running(it.into()))));
    apps.extend([
        ("Off", app()),
        ("On", exporting(answering.to_string())),
        ("On, refused", exporting("127.0.0.1:9".to_owned())),
        ("On, no answer", exporting(hanging.to_string())),
    ]);

    let mut servers = Vec::new();
    print!("| ");
    for (title, app) in &apps {
        print!("| {title} ");
        servers.push(Server::with_median_start(app, &[]).await);
    }
    println!("|");
    // With their warm-ups, these rounds add up to 120,600 invocations.
    for load in [SATURATED, STEADY, RETRIES] {
        print_row(load.title, "µs", median_cpu(&servers, load).await);
    }
    print_row(
        "Start-up time",
        "ms",
        servers.iter().map(|it| it.start_millis),
    );
    print_row(
        "Peak memory",
        "MB",
        servers.iter().map(|it| it.memory("VmHWM")),
    );
    let kilobytes =
        |app: &App| u32::try_from(app.program.metadata().unwrap().len() / 1000).unwrap();
    print_row(
        "Binary",
        "MB",
        apps.iter().map(|(_, app)| f64::from(kilobytes(app)) / 1e3),
    );
}

fn print_row(title: &str, unit: &str, figures: impl IntoIterator<Item = f64>) {
    let decimals = usize::from(unit != "µs");
    print!("| {title} ");
    for figure in figures {
        print!("| {figure:.decimals$} {unit} ");
    }
    println!("|");
}
