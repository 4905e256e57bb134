//! Tests `requeue send`.

use serde_json::json;

use crate::common::{App, assert_has, noise, unbase64};

async fn sent_payloads(app: &App) -> Vec<Vec<u8>> {
    app.queue
        .hide_all(600)
        .await
        .iter()
        .map(|text| unbase64(text))
        .collect()
}

#[tokio::test]
async fn sends_an_argument_a_file_or_standard_input_unchanged() {
    let app = App::new(json!({}));
    let bytes = [b"\xEF\xBB\xBF\r\n", &noise(1, 49_147)[..]].concat();
    app.write("message.bin", &bytes);
    assert_eq!(
        app.run(&["send", " Zoë "]).await.ok(),
        format!("Sent 1 message to {}.\n", app.queue.name)
    );
    app.run(&["send", "--file", "message.bin"]).await.ok();
    app.pipe(&["send"], b"a\nb\n").await.ok();
    app.run(&["send", "--delay", "1h", "later"]).await.ok();
    assert!(app.queue.peek().await.iter().all(|(_, expires)| !expires));
    assert_eq!(
        sent_payloads(&app).await,
        vec![" Zoë ".into(), bytes, b"a\nb\n".into()]
    );
    assert_eq!(app.queue.count().await, 4);
}

#[tokio::test]
async fn lines_do_not_depend_on_the_encoding_or_line_endings() {
    let app = App::new(json!({}));
    let text = "{\"a\": 1}\r\n\r\n Zoë \n \t\u{A0}\r\n\nlast";
    let utf16: Vec<u8> = format!("\u{FEFF}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for input in [text.into(), format!("\u{FEFF}{text}\n").into_bytes(), utf16] {
        app.pipe(&["send", "--lines"], &input).await.ok();
        assert_eq!(
            sent_payloads(&app).await,
            ["{\"a\": 1}", " Zoë ", "last"].map(Vec::from)
        );
    }
}

#[tokio::test]
async fn invalid_input_is_rejected_before_anything_is_sent() {
    let app = App::new(json!({}));
    let large = format!("fine\n{}\n", "x".repeat(49_153));
    assert_has(
        app.pipe(&["send", "--lines"], large.as_bytes())
            .await
            .failed(),
        "line 2: the message is 49153 bytes, and the limit is 49152",
    );
    assert_has(
        app.pipe(&["send", "--lines"], b"fine\nZo\xEB")
            .await
            .failed(),
        "line 2 is not valid UTF-8; save it as UTF-8",
    );
    assert_has(
        app.pipe(&["send", "--lines"], b"a\rb\r").await.failed(),
        "CR alone",
    );
    assert_has(
        app.run(&["send", "--delay", "8d", "x"]).await.failed(),
        "over 7d",
    );
    assert_has(
        app.run(&["send", "--file", "none.txt"]).await.failed(),
        "could not read none.txt",
    );
    app.set("extensions.queues.messageEncoding", "none");
    assert_has(
        app.pipe(&["send"], b"\x1b").await.failed(),
        "set extensions.queues.messageEncoding to base64",
    );
    app.add_function("Other");
    assert_has(
        app.run(&["send", "x"]).await.failed(),
        "choose with --function: Other, ProcessQueue",
    );
    assert_eq!(app.queue.count().await, 0);
    app.run(&["send", "--function", "processqueue", "<plain>"])
        .await
        .ok();
    assert_eq!(app.queue.peek().await, [("<plain>".to_owned(), false)]);
}
