//! Tests a signing secret for each receiver.

use axum::http::StatusCode;
use serde_json::{Value, json};
use standardwebhooks::Webhook;

use super::{assert_done, assert_failed, errors, outcome};
use crate::common::{Api, App, Handler, assert_has, assert_lacks, base64};

fn secret(letter: &str) -> String {
    format!("whsec_{}", base64(letter.repeat(24)))
}

fn app(signing_secret: &Value) -> App {
    super::app(json!({"signingSecret": signing_secret}))
        .with("HOOK_acme", &secret("a"))
        .with("HOOK_17", &format!("{} {}", secret("n"), secret("o")))
        .with("HOOK_broken", "@Microsoft.KeyVault(SecretUri=hunter2)")
        .with("OTHER", &secret("x"))
}

fn named() -> Value {
    json!({"setting": "HOOK_{/tenant}"})
}

#[tokio::test]
async fn each_receiver_can_verify_only_its_own_requests() {
    let api = Api::healthy().await;
    for (secrets, expected) in [
        (named(), ["a", "no"]),
        (json!([named(), "%OTHER%"]), ["ax", "nox"]),
    ] {
        let app = app(&secrets).calling(&api);
        let handler = Handler::start(&app).await;
        for (tenant, expected) in [json!("acme"), json!(17)].into_iter().zip(expected) {
            assert_done(&outcome(&handler, &json!({"tenant": tenant})).await);
            let call = api.calls().pop().unwrap();
            let verifies = |letter: &&str| {
                Webhook::new(&secret(letter))
                    .unwrap()
                    .verify(&call.body, &call.headers)
                    .is_ok()
            };
            assert_eq!(
                ["a", "n", "o", "x"]
                    .into_iter()
                    .filter(verifies)
                    .collect::<String>(),
                expected
            );
        }
    }
}

#[tokio::test]
async fn nothing_is_sent_without_the_secret_and_no_other_setting_can_be_chosen() {
    let api = Api::healthy().await;
    let app = app(&named()).calling(&api);
    app.set("requeue.defaults.breaker", json!({"failures": 1}));
    let handler = Handler::start(&app).await;
    for tenant in ["new", "ACME", "../OTHER", "%OTHER%", "broken"] {
        assert_failed(
            &outcome(&handler, &json!({"tenant": tenant})).await,
            "retry",
            "auth",
        );
    }
    for message in [json!({}), json!({"tenant": ""})] {
        assert_failed(
            &outcome(&handler, &message).await,
            "parked",
            "invalid_payload",
        );
    }
    let tried = app.run(&["try", r#"{"tenant": "new"}"#]).await;
    assert_has(&tried.out, "would be retried");
    assert_has(&tried.out, "the app setting HOOK_new is not set");
    assert_eq!(api.count(), 0);
    let checked = app.run(&["check", "--offline"]).await;
    assert_has(
        &checked.out,
        "the app setting HOOK_broken is not a valid secret",
    );
    assert_lacks(checked.out + &handler.process.err(), "hunter2");
}

#[tokio::test]
async fn an_echoed_secret_is_masked() {
    let api = Api::new(|_| (StatusCode::BAD_REQUEST, format!("expected {}", secret("a")))).await;
    let app = app(&named()).calling(&api);
    outcome(&Handler::start(&app).await, &json!({"tenant": "acme"})).await;
    assert_has(&errors(&app).await[0], "expected whsec_<secret>");
}

#[tokio::test]
async fn a_name_needs_a_fixed_prefix_and_a_placeholder() {
    for name in ["{/tenant}", "{/tenant}_HOOK", "HOOK_acme"] {
        let checked = app(&json!({"setting": name}))
            .run(&["check", "--offline"])
            .await;
        assert_has(checked.failed(), "a fixed prefix and then a placeholder");
    }
    let checked = app(&json!({"setting": "hook_{/tenant}"}))
        .run(&["check", "--offline"])
        .await;
    assert_has(checked.out, "no app setting has this prefix");
}
