//! Runs `adaptiveRate` on real processes.

use std::process::Stdio;
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use serde_json::json;
use tempfile::TempDir;
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Command;

use crate::common::{
    Api, App, Handler, Host, Process, assert_has, assert_lacks, core, find_tool, until,
};

const LIMIT: u32 = 15;

/// nginx, with `limit_req` in front of an API.
struct Nginx {
    url: String,
    folder: TempDir,
    _process: Process,
}

impl Nginx {
    async fn start(api: &Api, burst: u32) -> Option<Self> {
        let program = find_tool(&["nginx", "/usr/sbin/nginx"])?;
        let folder = tempfile::tempdir().unwrap();
        let free = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, origin) = (free.local_addr().unwrap(), api.origin());
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let paths = paths.map(|it| format!("{it}_temp_path {it};")).concat();
        let burst = match burst {
            0 => String::new(),
            size => format!("burst={size} nodelay"),
        };
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
            http {{
                {paths}
                log_format plain '$msec $status';
                access_log access.log plain;
                limit_req_zone $server_port zone=api:1m rate={LIMIT}r/s;
                limit_req_status 429;
                server {{
                    listen {address};
                    location / {{ limit_req zone=api {burst}; proxy_pass {origin}; }}
                }}
            }}"
        );
        std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let mut command = Command::new(program);
        command.args(["-e", "error.log", "-c", "nginx.conf", "-p"]);
        drop(free);
        let process = Process::spawn(command.arg(folder.path()).stdin(Stdio::null()));
        until("nginx listens", async || {
            TcpStream::connect(address).await.is_ok()
        })
        .await;
        Some(Self {
            url: format!("http://{address}/orders"),
            folder,
            _process: process,
        })
    }

    /// Returns the second of each call, counted from the first, and whether it was refused.
    fn calls(&self) -> Vec<(f64, bool)> {
        let log = std::fs::read_to_string(self.folder.path().join("access.log")).unwrap();
        let lines = log.lines().map(|line| line.split_once(' ').unwrap());
        let calls: Vec<(f64, _)> = lines
            .map(|(at, status)| (at.parse().unwrap(), status))
            .collect();
        let relative = |&(at, status)| (at - calls[0].0, status == "429");
        calls.iter().map(relative).collect()
    }
}

/// Delivers a backlog through nginx on three hosts, and returns nginx's calls.
async fn deliver_through_nginx(messages: usize, burst: u32) -> Option<Vec<(f64, bool)>> {
    let _core = core().await;
    let api = Api::healthy().await;
    let nginx = Nginx::start(&api, burst).await?;
    let app = App::new(json!({"stateTable": "requeue", "breaker": {}, "adaptiveRate": true}));
    let app = app.with("TARGET_URL", &nginx.url);
    for order in 0..messages {
        app.queue.put(format!("order {order}")).await;
    }
    let hosts = futures::future::join_all([(); 3].map(|()| Host::start(&app))).await;
    for delivered in (50..messages).step_by(50) {
        api.wait_for(delivered).await;
    }
    let learned = app.status().await["learnedRate"].as_f64().unwrap();
    assert!((0.1..1000.0).contains(&learned), "{learned}");
    assert_has(app.run(&["status"]).await.ok(), "; learned rate ");
    until("every message is delivered", async || {
        api.message_count() == messages
    })
    .await;
    app.holding(0).await;

    assert!(api.calls().iter().all(|call| call.attempt == 1));
    assert!(app.parked().await.is_empty());
    let log: String = hosts.iter().map(Host::log).collect();
    assert_has(&log, "rate cut function=ProcessQueue rate=");
    assert_has(&log, "attempt=1 kind=http_429");
    assert_lacks(&log, "breaker opened");
    Some(nginx.calls())
}

#[tokio::test]
async fn three_processes_learn_the_limit_of_nginx() {
    let Some(calls) = deliver_through_nginx(250, 10).await else {
        return;
    };
    // Without a limit, each of the messages would be refused about once.
    let late_refusals = calls.iter().filter(|&&(at, refused)| refused && at > 8.0);
    assert!(late_refusals.count() < 50);
}

#[tokio::test]
#[ignore = "prints figures for the docs, and takes eleven minutes"]
async fn how_well_three_processes_learn_the_limit_of_nginx() {
    const SETTLED: std::ops::Range<f64> = 60.0..180.0;
    for burst in [15, 3, 0] {
        let calls = deliver_through_nginx(2900, burst).await.unwrap();
        assert!(calls.last().unwrap().0 > SETTLED.end);
        let count = |refused| {
            let matching = calls
                .iter()
                .filter(|it| SETTLED.contains(&it.0) && it.1 == refused);
            f64::from(u32::try_from(matching.count()).unwrap())
        };
        let allowed = f64::from(LIMIT) * (SETTLED.end - SETTLED.start);
        println!(
            "burst={burst}: {:.0}% of the limit used, {:.1}% of the calls refused",
            100.0 * count(false) / allowed,
            100.0 * count(true) / (count(false) + count(true))
        );
    }
}

#[tokio::test]
async fn only_a_refusal_for_a_limit_or_a_quota_is_throttled() {
    let api = Api::new(|call| {
        let text = call.text();
        let (status, header) = text.split_once(' ').unwrap();
        let (name, value) = header.split_once(':').unwrap();
        let headers = HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]);
        (status.parse::<StatusCode>().unwrap(), headers)
    })
    .await;
    let app = App::new(json!({"stateTable": "requeue", "adaptiveRate": true})).calling(&api);
    let handler = Handler::start(&app).await;
    for (response, outcome, detail) in [
        ("429 a:b", "held", "kind=http_429 inv"),
        ("429 retry-after:soon", "held", "kind=http_429 inv"),
        ("429 retry-after:20", "returned", "delay=20s"),
        ("429 retry-after:1e99", "returned", "delay=1h "),
        ("403 x-ratelimit-remaining:0", "held", "kind=http_403"),
        ("409 x-ratelimit-remaining:0", "held", "kind=http_409"),
        ("503 x-ratelimit-remaining:0", "held", "kind=http_503"),
        ("503 x-ratelimit-remaining:1", "retry", "kind=http_503"),
        ("503 retry-after:20", "retry", "delay=20s"),
        ("400 x-ratelimit-remaining:0", "parked", "kind=http_400"),
    ] {
        // A success between them keeps the refusals from stopping the function.
        assert_has(handler.deliver("fine", 1, "200 a:b").await.1, "done ");
        let line = handler.deliver("m", 1, response).await.1;
        assert_has(
            &line,
            &format!("{outcome} function=ProcessQueue id=m attempt=1 "),
        );
        assert_has(&line, detail);
    }
    let trial = app.run(&["try", "--send", "429 a:b"]).await;
    assert_has(trial.out, "would wait without using an attempt");
}

#[tokio::test]
async fn status_shows_a_requested_stop_and_resume_ends_it() {
    let api = Api::new(|_| (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "600")])).await;
    let app = App::new(json!({"stateTable": "requeue", "adaptiveRate": true})).calling(&api);
    let handler = Handler::start(&app).await;
    assert_eq!(app.status().await.get("learnedRate"), Some(&json!(null)));
    for id in ["a", "b"] {
        assert_has(
            handler.deliver(id, 1, "x").await.1,
            "kind=http_429 delay=10m",
        );
    }
    let line = handler.deliver("c", 1, "x").await.1;
    assert_has(
        line,
        "held function=ProcessQueue id=c attempt=1 kind=throttled",
    );
    let status = app.status().await;
    assert_eq!((&status["state"], api.count()), (&json!("throttled"), 2));
    let next_probe: jiff::Timestamp = status["nextProbeAt"].as_str().unwrap().parse().unwrap();
    assert!(next_probe > jiff::Timestamp::now() + Duration::from_secs(400));
    assert_has(app.run(&["status"]).await.ok(), "throttled since ");
    assert_eq!(handler.process.err(), "");

    app.run(&["resume"]).await.ok();
    let status = app.status().await;
    assert_eq!(
        json!([status["state"], status["learnedRate"]]),
        json!(["rampingUp", null])
    );
}
