//! Tests the exported traces and metrics.

use std::collections::BTreeMap;

use axum::Router;
use axum::http::{HeaderMap, StatusCode};
use opentelemetry_proto::tonic::common::v1::{KeyValue, any_value};
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::metrics::v1::number_data_point;
use opentelemetry_proto::tonic::trace::v1::Span;
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode as SpanStatus;
use serde_json::{Value, json};

use crate::common::{
    Api, App, Collector, Entity, Handler, Host, Issuer, KEY, Proxy, Verdict, assert_has, client,
    example, fetch, serve, until,
};

const PRODUCER: &str = "00-0af7651916cd43dd8448eb211c80319c-00f067aa0ba902b7-01";
const INVOCATION: &str = "00-11111111111111111111111111111111-2222222222222222-01";
const ENDPOINT: &str = "OTEL_EXPORTER_OTLP_ENDPOINT";
const PROTOCOL: &str = "OTEL_EXPORTER_OTLP_PROTOCOL";
const CONNECTION_STRING: &str = "APPLICATIONINSIGHTS_CONNECTION_STRING";

fn traced(options: Value, endpoint: &str) -> App {
    let app = App::new(options)
        .with(ENDPOINT, endpoint)
        .with(PROTOCOL, "http/protobuf");
    app.set("telemetryMode", "OpenTelemetry");
    app
}

fn traceparent(trace_id: &[u8], span_id: &[u8]) -> String {
    let trace_id = u128::from_be_bytes(trace_id.try_into().unwrap());
    let span_id = u64::from_be_bytes(span_id.try_into().unwrap());
    format!("00-{trace_id:032x}-{span_id:016x}-01")
}

fn parent(span: &Span) -> String {
    traceparent(&span.trace_id, &span.parent_span_id)
}

fn attributes(pairs: &[KeyValue]) -> Value {
    let entry = |pair: &KeyValue| {
        let value = match pair.value.clone().unwrap().value.unwrap() {
            any_value::Value::StringValue(text) => json!(text),
            any_value::Value::IntValue(number) => json!(number),
            other => panic!("{other:?}"),
        };
        (pair.key.clone(), value)
    };
    pairs.iter().map(entry).collect()
}

/// Waits until this many deliveries are counted, and returns the counts by outcome and kind.
async fn outcomes(collector: &Collector, total: i64) -> BTreeMap<String, i64> {
    let mut counts = BTreeMap::new();
    until("the outcomes are exported", async || {
        let Some(Data::Sum(sum)) = collector.metric("requeue.outcomes") else {
            return false;
        };
        for point in sum.data_points {
            let labels = attributes(&point.attributes);
            assert_eq!(labels["requeue.function"], "ProcessQueue");
            let label = |key| labels[key].as_str().unwrap_or("-");
            let Some(number_data_point::Value::AsInt(count)) = point.value else {
                panic!("{point:?}");
            };
            counts.insert(
                format!("{} {}", label("requeue.outcome"), label("requeue.kind")),
                count,
            );
        }
        counts.values().sum::<i64>() == total
    })
    .await;
    counts
}

#[tokio::test]
async fn a_service_bus_message_stays_in_the_trace_that_its_properties_name() {
    let large = "x".repeat(10_000);
    for properties in [
        json!({"traceparent": PRODUCER, "Diagnostic-Id": INVOCATION}),
        json!({"traceparent": "invalid", "Diagnostic-Id": PRODUCER, "large": large}),
    ] {
        let collector = Collector::start().await;
        let api = Api::new(|_| StatusCode::SERVICE_UNAVAILABLE).await;
        let app = traced(json!({"retry": {"maxAttempts": 2}}), &collector.url).calling(&api);
        app.add_service_bus("Orders", "retryVia", json!({"queueName": "orders"}));
        let (mut host, orders) = (Host::start(&app).await, Entity::default());
        host.listen(&app, "Orders", &orders);
        orders.send("order 17", json!({"applicationProperties": properties}));
        let parents: Vec<_> = collector.spans(2).await.iter().map(parent).collect();
        assert_eq!(parents, [PRODUCER; 2]);
    }
}

#[tokio::test]
async fn three_attempts_a_parking_and_a_replay_are_in_the_producers_trace() {
    let collector = Collector::start().await;
    let calls = std::sync::Arc::new(std::sync::atomic::AtomicUsize::new(0));
    let api = Api::new(
        move |_| match calls.fetch_add(1, std::sync::atomic::Ordering::SeqCst) {
            0..3 => (StatusCode::SERVICE_UNAVAILABLE, "hunter2 in an error"),
            _ => (StatusCode::OK, ""),
        },
    )
    .await;
    let app = traced(json!({"retry": {"maxAttempts": 3}}), &collector.url).calling(&api);
    // These settings are not in the environment, where the exporter would find them by itself.
    let settings =
        json!({"OTEL_EXPORTER_OTLP_HEADERS": "api-key=a%20b", "WEBSITE_SITE_NAME": "my-shop"});
    app.write(
        "local.settings.json",
        json!({"Values": settings}).to_string(),
    );
    let event = json!({"traceparent": PRODUCER, "card": "hunter2"});
    let id = app.queue.put(event.to_string()).await;
    let host = Host::start(&app).await;
    host.wait_for("parked function=").await;
    app.poison(&["replay", "--all"]).await;

    let spans = collector.spans(4).await;
    let calls = api.calls();
    let mut summaries = Vec::new();
    for (span, call) in spans.iter().zip(&calls) {
        assert_eq!(span.name, format!("process {}", app.queue.name));
        assert_eq!(
            (span.kind(), parent(span)),
            (SpanKind::Consumer, PRODUCER.to_owned())
        );
        assert_eq!(
            call.headers["traceparent"],
            traceparent(&span.trace_id, &span.span_id)
        );
        let it = attributes(&span.attributes);
        assert_eq!(it["messaging.message.id"], id);
        assert_eq!(it["messaging.destination.name"], app.queue.name);
        let is_error = span.status.as_ref().unwrap().code() == SpanStatus::Error;
        summaries.push(json!([
            it["requeue.attempt"],
            it["requeue.replays"],
            it["requeue.outcome"],
            it["requeue.reason"],
            it["error.type"],
            is_error,
        ]));
    }
    assert_eq!(
        json!(summaries),
        json!([
            [1, 0, "retry", null, "http_503", true],
            [2, 0, "retry", null, "http_503", true],
            [3, 0, "parked", "exhausted", "http_503", true],
            [1, 1, "done", null, null, false],
        ])
    );

    assert_eq!(
        json!(outcomes(&collector, 4).await),
        json!({"retry http_503": 2, "parked http_503": 1, "done -": 1})
    );
    for (name, count) in [
        ("messaging.process.duration", 4),
        ("requeue.completion.duration", 1),
    ] {
        until(name, async || {
            matches!(collector.metric(name), Some(Data::Histogram(it))
                if it.data_points.iter().map(|point| point.count).sum::<u64>() == count)
        })
        .await;
    }
    for export in collector.exports("/") {
        let text = String::from_utf8_lossy(&export.body);
        assert!(text.contains("my-shop") && !text.contains("hunter2"));
        assert_eq!(export.headers["api-key"], "a b");
    }
}

#[tokio::test]
async fn a_message_without_a_producers_trace_has_one_of_its_own_that_links_to_each_invocation() {
    let (collector, proxy) = (Collector::start().await, Proxy::new().await);
    let api = Api::new(|_| StatusCode::SERVICE_UNAVAILABLE).await;
    let app = traced(json!({}), &collector.url)
        .calling(&api)
        .through(&proxy);
    let handler = Handler::start(&app).await;
    let id = uuid::Uuid::new_v4().to_string();
    // The first delivery cannot store an envelope, so the second is of the plain message again.
    for (verdict, status) in [(Verdict::Reject(403), 500), (Verdict::Pass, 200)] {
        proxy.always(verdict);
        assert_eq!(handler.deliver_traced(&id, b"x", INVOCATION).await, status);
    }
    until("the retry is due", async || {
        !app.queue.peek().await.is_empty()
    })
    .await;
    let retry = app.queue.peek_json().await[0].to_string();
    handler
        .deliver_traced("other", retry.as_bytes(), INVOCATION)
        .await;

    let spans = collector.spans(3).await;
    assert_eq!(
        attributes(&spans[0].attributes)["requeue.outcome"],
        "failed"
    );
    assert!(spans[1].parent_span_id.is_empty());
    assert_eq!(spans[2].parent_span_id, spans[1].span_id);
    for span in &spans {
        assert_eq!(span.trace_id, spans[0].trace_id);
        let link = &span.links[0];
        assert_eq!(traceparent(&link.trace_id, &link.span_id), INVOCATION);
        assert_ne!(span.trace_id, link.trace_id);
    }
}

#[tokio::test]
async fn a_forwarded_request_and_a_large_payload_keep_their_trace() {
    for is_forwarded in [true, false] {
        let (collector, api) = (Collector::start().await, Api::healthy().await);
        let app = traced(json!({}), &collector.url).calling(&api);
        app.add_route("Intake", "intake", "function");
        app.set("requeue.functions.Intake.forwardTo", "ProcessQueue");
        app.set("customHandler.enableForwardingHttpRequest", is_forwarded);
        let host = Host::start(&app).await;
        let url = format!("{}/api/intake?code={KEY}", host.handler.gateway(&app).await);
        let large = json!({"traceparent": PRODUCER, "data": "x".repeat(100_000)}).to_string();
        for (header, body) in [(PRODUCER, "plain"), (INVOCATION, &large)] {
            let request = client().post(&url).header("traceparent", header);
            assert_eq!(fetch(request.body(body.to_owned())).await.0, 202);
        }
        app.producer()
            .send(requeue::Message::new(large))
            .await
            .unwrap();
        for span in collector.spans(3).await {
            assert_eq!(parent(&span), PRODUCER);
        }
    }
}

#[tokio::test]
async fn a_malformed_or_enormous_traceparent_is_ignored() {
    let (collector, api) = (Collector::start().await, Api::healthy().await);
    let app = traced(json!({}), &collector.url).calling(&api);
    let handler = Handler::start(&app).await;
    let enormous = format!("01{}-{}", &PRODUCER[2..], "a".repeat(30_000));
    let values = [
        json!("00-zz"),
        json!(enormous),
        json!({"a": 1}),
        json!(1e300),
    ];
    for value in &values {
        let header = json!({"v": 1, "id": "a", "attempt": 2, "traceparent": value});
        let envelope = json!({"$requeue": header, "payload": "x"});
        for message in [json!({"traceparent": value}), envelope] {
            let (bytes, header) = (message.to_string(), value.to_string().replace('"', ""));
            assert_eq!(
                handler.deliver_traced("a", bytes.as_bytes(), &header).await,
                200
            );
        }
    }
    for (span, call) in collector.spans(8).await.iter().zip(api.wait_for(8).await) {
        assert!(span.parent_span_id.is_empty() && span.links.is_empty());
        assert_eq!(
            call.headers["traceparent"],
            traceparent(&span.trace_id, &span.span_id)
        );
    }
}

#[tokio::test]
async fn a_rust_steps_spans_and_logs_belong_to_its_attempt() {
    for own_subscriber in [false, true] {
        let collector = Collector::start().await;
        let mut app = traced(json!({}), &collector.url).running(example("test-steps"));
        if own_subscriber {
            app = app.with("OWN_SUBSCRIBER", "1");
        }
        let results = app.results();
        let mut handler = Handler::start(&app).await;
        handler.deliver("a", 1, "span").await;
        handler
            .process
            .wait_for("step{function=ProcessQueue id=a attempt=1}")
            .await;

        let [process, own] = &collector.spans(2).await[..] else {
            panic!("there are too many spans");
        };
        let own_parent = traceparent(&process.trace_id, &process.span_id);
        assert_eq!(
            (own.name.as_str(), parent(own)),
            ("own", own_parent.clone())
        );
        assert_eq!(results.peek_json().await[0]["output"], own_parent);
        assert_eq!(own.events[0].name, "in a task");
        assert_eq!(process.events[0].name, "from the step");
        // An error that the step only logs does not make its attempt a failure.
        assert_eq!(process.status.as_ref().unwrap().code(), SpanStatus::Unset);
        assert_eq!(attributes(&process.attributes)["requeue.outcome"], "done");
    }
}

#[tokio::test]
async fn a_message_that_a_step_sends_continues_its_trace() {
    let collector = Collector::start().await;
    let app = traced(json!({}), &collector.url).running(example("test-steps"));
    app.queue.put("send").await;
    let _host = Host::start(&app).await;
    let spans = collector.spans(2).await;
    assert_eq!(
        parent(&spans[1]),
        traceparent(&spans[0].trace_id, &spans[0].span_id)
    );
}

#[tokio::test]
async fn the_metrics_have_a_limited_number_of_kinds() {
    let collector = Collector::start().await;
    let app = traced(json!({}), &collector.url).running(example("test-steps"));
    let handler = Handler::start(&app).await;
    for n in (0..60).chain([0]) {
        handler.deliver("a", 1, format!("kind {n}")).await;
    }
    let counts = outcomes(&collector, 61).await;
    assert_eq!(
        (counts.len(), counts["retry _OTHER"], counts["retry kind 0"]),
        (51, 10, 2)
    );
}

#[tokio::test]
async fn work_exports_to_application_insights_too_and_flushes_when_it_stops() {
    let (collector, api) = (Collector::start().await, Api::healthy().await);
    let connection = format!(
        "InstrumentationKey=the-key;IngestionEndpoint={}/;",
        collector.url
    );
    let app = traced(json!({}), &collector.url)
        .calling(&api)
        .with(CONNECTION_STRING, &connection)
        .with("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip")
        .with("OTEL_BSP_SCHEDULE_DELAY", "3600000")
        .with("OTEL_METRIC_EXPORT_INTERVAL", "3600000");
    let id = app
        .queue
        .put(json!({"traceparent": PRODUCER}).to_string())
        .await;
    let mut worker = app.spawn(&["work"]);
    worker.wait_for("done function=").await;
    assert!(collector.exports("/").is_empty());
    worker.signal("TERM");
    assert!(worker.exit().await.success());

    assert_eq!(parent(&collector.spans(1).await[0]), PRODUCER);
    let request = &collector.items("RequestData")[0];
    assert_eq!(request["iKey"], "the-key");
    assert_eq!(request["tags"]["ai.operation.id"], PRODUCER[3..35]);
    assert_eq!(request["tags"]["ai.operation.parentId"], PRODUCER[36..52]);
    let data = &request["data"]["baseData"];
    assert_eq!(data["name"], format!("process {}", app.queue.name));
    assert_eq!(data["properties"]["messaging.message.id"], id);
    let metrics = json!(collector.items("MetricData")).to_string();
    assert_has(metrics, "requeue.outcomes");
}

#[tokio::test]
async fn the_learned_rate_is_a_metric() {
    let collector = Collector::start().await;
    let api = Api::new(|_| (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")])).await;
    let options = json!({"stateTable": "requeue", "adaptiveRate": true});
    let app = traced(options, &collector.url).calling(&api);
    let handler = Handler::start(&app).await;
    // The second message brings the first cut.
    for (id, rates) in [("a", 0.0..=0.0), ("b", 1.0..=4.0)] {
        handler.deliver(id, 1, "x").await;
        until("the rate is exported", async || {
            let Some(Data::Gauge(gauge)) = collector.metric("requeue.learned_rate") else {
                return false;
            };
            let value = gauge.data_points[0].value;
            matches!(value, Some(number_data_point::Value::AsDouble(it)) if rates.contains(&it))
        })
        .await;
    }
}

#[tokio::test]
async fn a_dead_or_hanging_collector_changes_no_outcome_and_is_logged_once() {
    let hanging = serve(Router::new().fallback(std::future::pending::<()>)).await;
    let case = async |origin: String| {
        let api = Api::healthy().await;
        let endpoint = format!("{origin}/hunter2?key=hunter2");
        let app = traced(json!({}), &endpoint)
            .calling(&api)
            .with("RUST_LOG", "debug");
        let mut handler = Handler::start(&app).await;
        let failed = "telemetry export failed destination=otlp_traces";
        until("the export fails", async || {
            assert_has(handler.deliver("a", 1, "x").await.1, "done function=");
            handler.process.out().contains(failed)
        })
        .await;
        handler.process.kill().await;
        handler.process.drain().await;
        let log = handler.process.out();
        assert_eq!(log.matches(failed).count(), 1);
        assert!(!log.contains("hunter2") && handler.process.err().is_empty());
    };
    tokio::join!(
        case("http://127.0.0.1:9".to_owned()),
        case(format!("http://{hanging}"))
    );
}

#[tokio::test]
async fn nothing_is_traced_without_the_switch() {
    let collector = Collector::start().await;
    let api = Api::new(|_| StatusCode::BAD_REQUEST).await;
    let app = App::new(json!({}))
        .calling(&api)
        .with(ENDPOINT, &collector.url);
    app.queue
        .put(json!({"traceparent": PRODUCER}).to_string())
        .await;
    let mut worker = app.spawn(&["work"]);
    worker.wait_for("parked function=").await;
    worker.signal("TERM");
    assert!(worker.exit().await.success());
    assert!(collector.exports("/").is_empty());
    assert_eq!(api.calls()[0].headers.get("traceparent"), None);
    assert_eq!(
        app.poison.peek_json().await[0]["$requeue"].get("traceparent"),
        None
    );
}

#[tokio::test]
async fn an_unusable_setting_is_named_without_its_value_and_the_app_still_starts() {
    for (setting, value, fix) in [
        (ENDPOINT, "", "set APPLICATIONINSIGHTS_CONNECTION_STRING or"),
        (ENDPOINT, "hunter2:4318", "write a URL such as"),
        (
            "OTEL_EXPORTER_OTLP_PROTOCOL",
            "grpc",
            "set it to http/protobuf",
        ),
        (
            "OTEL_EXPORTER_OTLP_HEADERS",
            "hunter2",
            "write it as name=value",
        ),
        (CONNECTION_STRING, "hunter2", "it has no InstrumentationKey"),
        (
            CONNECTION_STRING,
            "InstrumentationKey=hunter2;IngestionEndpoint=x",
            "its endpoint is not",
        ),
    ] {
        let api = Api::healthy().await;
        let app = traced(json!({}), "http://127.0.0.1:9")
            .calling(&api)
            .with(setting, value);
        let report = app.run(&["check", "--offline"]).await.ok();
        assert_has(&report, fix);
        let mut handler = Handler::start(&app).await;
        handler.process.wait_for(fix).await;
        assert_eq!(handler.deliver("a", 1, "x").await.0, 200);
        assert!(!(report + &handler.process.out() + &handler.process.err()).contains("hunter2"));
    }
}

#[tokio::test]
async fn application_insights_gets_a_token_if_local_authentication_is_off() {
    let (collector, issuer) = (Collector::start().await, Issuer::start().await);
    let resource = format!("InstrumentationKey=key;IngestionEndpoint={}", collector.url);
    let app = (issuer.identity_of(App::new(json!({}))))
        .with(CONNECTION_STRING, &resource)
        .with(
            "APPLICATIONINSIGHTS_AUTHENTICATION_STRING",
            "Authorization=AAD;ClientId=c1",
        );
    app.set("telemetryMode", "OpenTelemetry");
    let handler = Handler::start(&app).await;
    handler.deliver("m", 1, "x").await;
    until("a span is exported", async || {
        let mut exports = collector.exports("/v2.1/track").into_iter();
        exports.any(|it| String::from_utf8_lossy(&it.body).contains("RequestData"))
    })
    .await;

    let is_authorized =
        |it: &_| HeaderMap::get(it, "authorization").unwrap() == "Bearer access-token-1";
    assert!(
        collector
            .exports("/")
            .iter()
            .all(|it| is_authorized(&it.headers))
    );
    let requests: Vec<_> = issuer
        .0
        .calls()
        .iter()
        .map(|it| it.uri.to_string())
        .collect();
    let expected =
        "/msi?api-version=2019-08-01&client_id=c1&resource=https%3A%2F%2Fmonitor.azure.com";
    assert_eq!(requests, [expected]);
    assert_eq!(handler.process.err(), "");
}

/// A worker exports what is left before it exits, so what has not arrived by then never will.
#[cfg(unix)]
#[tokio::test]
async fn the_standard_switches_turn_exports_off() {
    for (setting, value, [traces, metrics, requests, measurements]) in [
        ("OTEL_SDK_DISABLED", "false", [true; 4]),
        ("OTEL_SDK_DISABLED", "TRUE", [false; 4]),
        ("OTEL_TRACES_EXPORTER", "none", [false, true, false, true]),
        ("OTEL_METRICS_EXPORTER", "none", [true, false, true, false]),
        ("OTEL_TRACES_EXPORTER", "console", [false, true, true, true]),
    ] {
        let (api, collector) = (Api::healthy().await, Collector::start().await);
        let resource = format!("InstrumentationKey=key;IngestionEndpoint={}", collector.url);
        let app = (traced(json!({}), &collector.url).calling(&api))
            .with(CONNECTION_STRING, &resource)
            .with(setting, value);
        app.queue.put("x").await;
        let mut worker = app.spawn(&["work"]);
        app.drained().await;
        worker.signal("TERM");
        worker.exit().await;
        let exported = [
            !collector.exports("/v1/traces").is_empty(),
            !collector.exports("/v1/metrics").is_empty(),
            !collector.items("RequestData").is_empty(),
            !collector.items("MetricData").is_empty(),
        ];
        assert_eq!(
            exported,
            [traces, metrics, requests, measurements],
            "{setting}={value}"
        );
    }
}

#[tokio::test]
async fn an_endpoint_without_a_protocol_is_noted_because_the_host_would_use_grpc() {
    let mut app = traced(json!({}), "http://127.0.0.1:9");
    let check = ["check", "--offline"];
    assert_eq!(app.run(&check).await.ok(), "ok     the configuration\n");
    app.settings.remove(PROTOCOL);
    assert_has(app.run(&check).await.ok(), "the host sends gRPC");
}
