use proptest::prelude::*;

use super::properties::MAX_INLINE;
use super::read::MAX_UNKNOWN;
use super::*;
use crate::storage::{Encoding, MAX_TEXT};
use crate::system::seeded;

fn read(bytes: &[u8]) -> Envelope {
    match parse(bytes) {
        MessageKind::Envelope(envelope) => *envelope,
        other => panic!("{other:?}"),
    }
}

/// Users have these stored. Each must open, whole, in every release: add to them, and change none.
fn stored(name: &str) -> Envelope {
    let path = format!(
        "{}/tests/fixtures/envelopes-v1/{name}.json",
        env!("CARGO_MANIFEST_DIR")
    );
    let text = std::fs::read_to_string(path).unwrap();
    let envelope = read(text.as_bytes());
    let rewritten = Encoding::Base64
        .decode(&envelope.to_text(Encoding::Base64).unwrap())
        .unwrap();
    assert_eq!(str::from_utf8(&rewritten).unwrap(), text.trim_end());
    envelope
}

#[test]
fn stored_version_1_envelopes_open_whole() {
    assert_eq!(
        stored("minimal"),
        Envelope::new("7d9f1c1e-0000-4000-8000-000000000001", "hello")
    );

    let alone = stored("runs-alone").header;
    assert!(alone.runs_alone && !alone.replayed().runs_alone);

    let Envelope {
        header, payload, ..
    } = stored("retry");
    assert_eq!(
        payload,
        Payload::Inline("{\"order\": 17, \"name\": \"Zoë\"}\r\n".into())
    );
    assert_eq!(
        (
            header.attempt,
            header.history.as_slice().len(),
            header.kind()
        ),
        (3, 2, "http_503")
    );

    let Envelope {
        header, payload, ..
    } = stored("hopping");
    assert_eq!(
        payload,
        Payload::Inline(Bytes::from_static(b"\xFF\xFE\0\x80\xC3("))
    );
    assert_eq!(
        (header.returns, header.replays, header.checkpoint.as_deref()),
        (4, 1, Some(r#"{"row":2800}"#))
    );
    assert_eq!(header.not_before, "2027-01-10T03:05:00Z".parse().ok());

    let Envelope {
        header, payload, ..
    } = stored("parked-blob");
    assert_eq!(
        payload.blob().unwrap().to_string(),
        "orders/0b6f0a52-6d0e-4b83-9a55-0c1f6f5a7e11"
    );
    assert_eq!(
        (header.kind(), header.attempts(), header.wraps_original()),
        ("breaker_open", 1, false)
    );

    assert!(stored("parked-unreadable").header.wraps_original());
}

#[test]
fn doubt_is_stored_only_if_the_history_implies_otherwise() {
    for (kind, in_doubt, is_stored) in [
        ("http_503", false, false),
        ("timeout", true, false),
        ("http_503", true, true),
        ("timeout", false, true),
    ] {
        let mut envelope = Envelope::new("a", "order");
        let header = &mut envelope.header;
        (header.history).push(PastFailure::new(1, Time::default(), kind, ""));
        (header.attempt, header.in_doubt) = (2, in_doubt);
        let text = envelope.to_text(Encoding::None).unwrap();
        assert_eq!(text.contains("refusedRuns"), is_stored, "{text}");
        assert_eq!(read(text.as_bytes()), envelope);
        let run_by_an_earlier_release = text.replace(r#""attempt":2"#, r#""attempt":3"#);
        assert!(read(run_by_an_earlier_release.as_bytes()).header.in_doubt);
    }
}

#[test]
fn stored_service_bus_envelopes_open_whole() {
    let envelope = stored("service-bus");
    let properties = envelope
        .properties
        .as_ref()
        .and_then(Stored::inline)
        .unwrap();
    let system: Vec<_> = properties.system().map(|(_, value)| value).collect();
    assert_eq!(
        system,
        [
            "order-17",
            "c-1",
            "order created",
            "application/json",
            "customer-4"
        ]
    );
    assert_eq!(
        properties.get("big").unwrap().as_i64(),
        Some(9_007_199_254_740_993)
    );
    assert_eq!(properties.get("tenant").unwrap().as_str(), Some("Zoë"));
    assert!(properties.get("nothing").unwrap().is_null());
    // A blob has the same JSON, also for the fields that this release does not know.
    let blob = properties.to_blob().unwrap();
    assert!(blob.ends_with(br#""replyTo":"later"}"#));
    assert_eq!(Properties::from_blob(&blob).as_ref(), Some(&**properties));

    let dead_letter = stored("dead-letter");
    assert_eq!(dead_letter.blobs().count(), 2);
    assert_eq!(
        dead_letter.header.parked.unwrap().reason,
        Reason::DeadLetter
    );
}

fn rewritten(envelope: &Envelope) -> String {
    envelope.to_text(Encoding::None).unwrap()
}

#[test]
fn unknown_fields_are_written_again_at_every_level() {
    let mut envelope = stored("unknown-fields");
    assert_eq!(envelope.payload, Payload::Inline("hello".into()));
    // The poison routes show failures, and their JSON has no unknown fields.
    let shown = serde_json::to_string(envelope.header.history.as_slice()).unwrap();
    assert!(!shown.contains("instance"), "{shown}");

    // A replay ends the parking, and keeps the rest.
    envelope.header = envelope.header.replayed();
    let replayed = rewritten(&envelope);
    for field in [
        r#""sequence":18446744073709551617123"#,
        r#""properties":{"b": [1.10, null], "a": "Zo\u00eb"}"#,
        r#""instance":"a1""#,
        r#""contentType":"text/plain""#,
    ] {
        assert_eq!(replayed.matches(field).count(), 1, "{field} in {replayed}");
    }
    assert!(!replayed.contains("operator"), "{replayed}");
}

/// Returns an envelope whose unknown fields have `size` bytes.
fn with_unknown_size(size: usize) -> String {
    let filler = "x".repeat(size - r#"{"later":""}"#.len());
    format!(r#"{{"$requeue":{{"v":1,"id":"a","attempt":1,"later":"{filler}"}},"payload":""}}"#)
}

#[test]
fn unknown_fields_that_might_not_fit_are_wrapped_whole() {
    let largest = with_unknown_size(MAX_UNKNOWN);
    assert_eq!(rewritten(&read(largest.as_bytes())), largest);

    let text = with_unknown_size(MAX_UNKNOWN + 1);
    let MessageKind::Unreadable(unreadable) = parse(text.as_bytes()) else {
        panic!("it was read")
    };
    let wrapper = unreadable.wrap(text.clone().into(), "m", Time::default());
    assert_eq!(wrapper.header.kind(), "later_version");
    assert_eq!(wrapper.payload, Payload::Inline(text.into()));
}

#[test]
fn only_a_top_level_key_makes_an_envelope() {
    for plain in [
        r#"{"a": {"$requeue": {}}}"#,
        r#"["$requeue"]"#,
        r#""$requeue""#,
        r#"{"$requeue": {"v": 1"#,
        r#"{"$Requeue": 1}"#,
        "",
    ] {
        assert_eq!(parse(plain.as_bytes()), MessageKind::Plain, "{plain}");
    }
    assert_eq!(
        parse(format!(r#"{{"$": {}"#, "[".repeat(60_000)).as_bytes()),
        MessageKind::Plain
    );
    let escaped = br#" {"later": 1, "payload": "", "\u0024requeue": {"v": 1, "id": "a", "attempt": 99999999999, "later": []}}"#;
    assert_eq!(read(escaped).header.attempt, u32::MAX);
}

#[test]
fn what_cannot_be_read_is_wrapped_whole() {
    let with = |header: &str, rest: &str| format!(r#"{{"$requeue": {header}{rest}}}"#);
    let (good, payload) = (
        r#"{"v": 1, "id": "a", "attempt": 1}"#,
        r#", "payload": "x""#,
    );
    for (text, kind) in [
        (
            with(r#"{"v": 2, "id": "a", "attempt": 1}"#, payload),
            "later_version",
        ),
        (with("null", payload), "malformed_envelope"),
        (
            with(r#"{"v": 1, "id": "", "attempt": 1}"#, payload),
            "malformed_envelope",
        ),
        (
            with(r#"{"v": 1, "id": "a", "attempt": 0}"#, payload),
            "malformed_envelope",
        ),
        (
            with(r#"{"v": 1, "id": "a", "attempt": -1}"#, payload),
            "malformed_envelope",
        ),
        (
            with(
                r#"{"v": 1, "id": "a", "attempt": 1, "firstAttemptAt": "soon"}"#,
                payload,
            ),
            "malformed_envelope",
        ),
        (with(good, ""), "malformed_envelope"),
        (
            with(good, r#", "payload": "x", "serviceBus": {"subject": 1}"#),
            "malformed_envelope",
        ),
        (
            with(
                good,
                r#", "payload": "x", "serviceBus": {}, "serviceBusBlob": "b""#,
            ),
            "malformed_envelope",
        ),
        (
            with(good, r#", "payload": "x", "serviceBusBlob": "../b""#),
            "malformed_envelope",
        ),
        (
            with(good, r#", "payload": "x", "payloadBase64": "eA==""#),
            "malformed_envelope",
        ),
        (
            with(good, r#", "payloadBase64": "?""#),
            "malformed_envelope",
        ),
        (
            with(
                good,
                r#", "payloadBlob": "../azure-webjobs-secrets/host.json""#,
            ),
            "malformed_envelope",
        ),
    ] {
        let MessageKind::Unreadable(unreadable) = parse(text.as_bytes()) else {
            panic!("{text} was read")
        };
        let wrapper = unreadable.wrap(text.clone().into(), "m", Time::default());
        assert_eq!(
            (wrapper.header.kind(), &wrapper.payload),
            (kind, &Payload::Inline(text.into()))
        );
    }
}

#[test]
fn history_keeps_the_first_and_the_latest() {
    let mut history = History::default();
    for attempt in 1..=100 {
        history.push(PastFailure::new(
            attempt,
            Time::default(),
            "down",
            &"x".repeat(10_000),
        ));
    }
    let kept: Vec<u32> = history
        .as_slice()
        .iter()
        .map(PastFailure::attempt)
        .collect();
    assert_eq!(kept, [1, 95, 96, 97, 98, 99, 100]);
}

#[test]
fn history_is_dropped_before_the_payload_moves() {
    let mut envelope = Envelope::new("a", "x".repeat(49_000));
    envelope.header.history.push(PastFailure::new(
        1,
        Time::default(),
        "down",
        &"y".repeat(500),
    ));
    let written = read(
        &Encoding::Base64
            .decode(&envelope.to_text(Encoding::Base64).unwrap())
            .unwrap(),
    );
    assert_eq!(written, Envelope::new("a", "x".repeat(49_000)));
    assert_eq!(
        Envelope::new("a", "x".repeat(49_152)).to_text(Encoding::Base64),
        None
    );
}

#[test]
fn the_largest_header_fits_beside_a_blob() {
    // Each has two bytes, and grows the most under one of the encodings.
    assert_largest_header_fits("é");
    assert_largest_header_fits(r"\\");
}

fn assert_largest_header_fits(filler: &str) {
    let controls = "\0".repeat(1024);
    let checkpoint = format!("\"{}\"", filler.repeat(MAX_CHECKPOINT / 2 - 1));
    let parked = Parked {
        reason: Reason::Deadline,
        at: Time::default(),
        queue: controls[..64].into(),
        kind: Some(controls[..64].into()),
        attempts: None,
        unknown: UnknownFields::default(),
    };
    let mut header = Header {
        checkpoint: Some(checkpoint),
        parked: Some(parked),
        probes: u32::MAX,
        due_at: Some(Time::from_millis(1)),
        cancelled: true,
        traceparent: TraceParent::parse(&format!("00-{0}{0}-{0}-01", "1".repeat(16))),
        released_as: Some(ReleasedAs::KeyBacklog),
        unknown: read(with_unknown_size(MAX_UNKNOWN).as_bytes())
            .header
            .unknown,
        ..Header::new(&controls)
    };
    header
        .history
        .push(PastFailure::new(1, Time::default(), &controls, &controls));
    let padding = MAX_INLINE - r#"{"subject":""}"#.len();
    let properties = Properties::new().with_subject("x".repeat(padding));
    assert!(!properties.needs_blob());
    assert!(properties.clone().with("a", 1).needs_blob());
    let envelope = Envelope {
        header,
        properties: Some(Stored::Inline(properties.into())),
        payload: Payload::Blob("b".repeat(256).try_into().unwrap()),
    };
    let mut with_key = envelope.clone();
    with_key.header.key = Key::new(&controls).ok();
    for encoding in [Encoding::Base64, Encoding::None] {
        assert!(with_key.to_text(encoding).is_some());
        assert_eq!(
            read(
                &encoding
                    .decode(&envelope.to_text(encoding).unwrap())
                    .unwrap()
            ),
            envelope
        );
    }
}

fn payload() -> impl Strategy<Value = Vec<u8>> {
    let piece = prop_oneof![
        prop::collection::vec(any::<u8>(), 1..40),
        "(?s).{1,20}".prop_map(String::into_bytes),
        "[a-z]{9}".prop_map(String::into_bytes)
    ];
    let size = prop_oneof![0..200_usize, 30_000..66_000_usize];
    (piece, size).prop_map(|(piece, size)| piece.repeat(size / piece.len()))
}

proptest! {
    #![proptest_config(seeded(120))]

    #[test]
    fn any_envelope_fits_and_comes_back_the_same(
        id in "(?s).{1,40}", attempt in 1..=u32::MAX, bytes in payload(), base64 in any::<bool>(),
        failures in prop::collection::vec(("(?s).{0,80}", "(?s).{0,300}"), 0..12),
    ) {
        let (mut envelope, size) = (Envelope::new(id, bytes.clone()), bytes.len());
        envelope.header.attempt = attempt;
        for (kind, message) in &failures {
            let at = Time::from_millis(attempt.into());
            envelope.header.history.push(PastFailure::new(1, at, kind, message));
        }
        let encoding = if base64 { Encoding::Base64 } else { Encoding::None };
        let text = envelope.to_text(encoding).unwrap_or_else(|| {
            assert!(size > 36_000, "{size} bytes would fit as base64");
            envelope.payload = Payload::Blob("orders/b".to_owned().try_into().unwrap());
            envelope.to_text(encoding).unwrap()
        });
        prop_assert!(text.len() <= MAX_TEXT);
        prop_assert!(text.bytes().all(|byte| (b' '..=0x7F).contains(&byte)));

        let back = read(&encoding.decode(&text).unwrap());
        if size > 200 {
            let kept = &back.header.history;
            prop_assert!(kept.is_empty() || kept.latest() == envelope.header.history.latest());
            envelope.header.history = kept.clone();
        }
        prop_assert_eq!(back, envelope);
    }
}

#[test]
fn a_stored_wake_up_and_a_stored_held_message_are_written_again_unchanged() {
    let wake_up = include_str!("../../tests/fixtures/flow-v1/wake-up.json").trim();
    let held = include_str!("../../tests/fixtures/flow-v1/held.json").trim();
    let written = [wake_up, held].map(|text| match parse(text.as_bytes()) {
        MessageKind::WakeUp(wake_up) => wake_up.to_text(Encoding::None).unwrap(),
        MessageKind::Envelope(envelope) => envelope.to_text(Encoding::None).unwrap(),
        other => panic!("{other:?}"),
    });
    assert_eq!(written, [wake_up, held]);
}
