//! Tests that floods of large bodies leave the handler within a small instance's memory.

use std::time::Duration;

use axum::body::Bytes;
use futures::future::join_all;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::watch;

use crate::common::{Api, App, Handler, Proxy, Verdict, base64, client, noise, until};

/// In mebibytes. The smallest instance has 512.
const MAX_MEMORY: u64 = 320;

const LARGEST: usize = 10 << 20;

fn forwarding(app: App) -> App {
    app.add_route("Intake", "intake", "function");
    app.define(
        "Events",
        [json!({"name": "item", "type": "eventHubTrigger", "dataType": "binary"})],
    );
    for function in ["Intake", "Events"] {
        app.set(
            &format!("requeue.functions.{function}.forwardTo"),
            "ProcessQueue",
        );
    }
    app
}

#[track_caller]
fn assert_small(handler: &Handler) {
    let peak = handler.process.peak_memory();
    println!("the handler's peak was {peak} MiB");
    assert!(peak < MAX_MEMORY, "{peak} MiB");
}

#[tokio::test]
async fn the_excess_of_a_flood_of_posts_is_told_to_come_back() {
    let proxy = Proxy::new().await;
    proxy.always(Verdict::Slow(Duration::from_secs(1)));
    let app = forwarding(App::new(json!({})).through(&proxy));
    let handler = Handler::start(&app).await;
    let post = async |body: Bytes| {
        let sent = client().post(handler.url("/api/intake")).body(body).send();
        sent.await.unwrap()
    };
    let body = Bytes::from(noise(1, LARGEST));
    let flood = join_all((0..60).map(|_| post(body.clone())));
    let (responses, small) = tokio::join!(flood, post("small".into()));

    assert_eq!(small.status(), 202);
    let (accepted, refused): (Vec<_>, Vec<_>) = responses.iter().partition(|it| it.status() == 202);
    assert!(!accepted.is_empty() && !refused.is_empty());
    assert!((refused.iter()).all(|it| it.status() == 503 && it.headers()["retry-after"] == "5"));
    assert_eq!(app.queue.count().await, accepted.len() + 1);
    assert_eq!(post(body).await.status(), 202);
    assert_small(&handler);
}

#[tokio::test]
async fn a_post_that_declares_too_much_is_refused_before_it_is_sent() {
    let app = forwarding(App::new(json!({})));
    let handler = Handler::start(&app).await;
    for expect in ["", "Expect: 100-continue\r\n"] {
        let address = handler.url("").replace("http://", "");
        let mut stream = BufReader::new(TcpStream::connect(address).await.unwrap());
        let head = format!(
            "POST /api/intake HTTP/1.1\r\nHost: a\r\n{expect}Content-Length: {}\r\n\r\n",
            11 << 20
        );
        stream.write_all(head.as_bytes()).await.unwrap();
        let mut status = String::new();
        stream.read_line(&mut status).await.unwrap();
        assert!(status.starts_with("HTTP/1.1 413"), "{status}");
    }
}

/// The host does not repeat an invocation of this trigger, so a refusal would lose the event.
#[tokio::test]
async fn large_invocations_wait_for_memory() {
    let app = forwarding(App::new(json!({})));
    let handler = Handler::start(&app).await;
    let body = Bytes::from(json!({"Data": {"item": base64(noise(1, 2 << 20))}}).to_string());
    for (status, _) in join_all((0..30).map(|_| handler.post("/Events", body.clone()))).await {
        assert_eq!(status, 200);
    }
    assert_eq!(app.queue.count().await, 30);
    assert_small(&handler);
}

#[tokio::test]
async fn large_payloads_and_responses_take_turns() {
    let answer = Bytes::from(json!({"ok": true, "data": "x".repeat(LARGEST - 100)}).to_string());
    let api = Api::new(move |_| answer.clone()).await;
    let http = json!({"doneWhen": {"/ok": true}, "sendBody": false});
    let app = App::new(json!({"http": http, "timeout": "2m"})).calling(&api);
    let message = requeue::Message::new(noise(1, LARGEST));
    app.producer().send(message).await.unwrap();
    let envelope = app.queue.peek_json().await[0].to_string();
    let handler = Handler::start(&app).await;
    for (_, line) in join_all((0..40).map(|_| handler.deliver("m", 1, &envelope))).await {
        assert!(line.starts_with("done "), "{line}");
    }
    assert_small(&handler);
}

#[tokio::test]
async fn a_message_that_has_waited_for_memory_follows_a_pause() {
    let (release, released) = watch::channel(false);
    let api = Api::slow(move |call| {
        let mut released = released.clone();
        async move { drop(released.wait_for(|&it| it || call.id == "small").await) }
    })
    .await;
    let options = json!({"stateTable": "requeue", "timeout": "2m", "http": {"sendBody": false}});
    let app = App::new(options).calling(&api);
    let message = requeue::Message::new(noise(1, LARGEST));
    app.producer().send(message).await.unwrap();
    let envelope = app.queue.peek_json().await[0].to_string();
    let handler = Handler::start(&app).await;

    let deliveries = join_all((0..9).map(|_| handler.deliver("m", 1, &envelope)));
    let (responses, ()) = tokio::join!(deliveries, async {
        api.wait_for(8).await;
        app.run(&["pause"]).await.ok();
        until("the handler follows the pause", async || {
            handler
                .deliver("small", 1, "x")
                .await
                .1
                .starts_with("held ")
        })
        .await;
        release.send_replace(true);
    });
    let count = |word| responses.iter().filter(|it| it.1.starts_with(word)).count();
    assert_eq!((count("done "), count("held ")), (8, 1));
}
