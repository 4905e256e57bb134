//! Tests what start-up refuses, and what the commands say about Service Bus functions.

use serde_json::{Value, json};

use super::{add_dead_letters, app};
use crate::common::{App, Handler, Process, assert_has, example};

const ROLE: &str = "Azure Service Bus Data Owner";

/// Returns what the handler prints when it refuses to start.
async fn refusal(app: &App) -> String {
    let mut process = Process::spawn(app.command(&[]).env("FUNCTIONS_CUSTOMHANDLER_PORT", "0"));
    process.wait_for("requeue: cannot run: ").await;
    assert_eq!(process.exit().await.code(), Some(1));
    process.drain().await;
    process.err()
}

/// Applies an object whose keys are those of host.json, or start with `trigger.` for `Orders`.
fn with(settings: &Value) -> App {
    let app = app(json!({}));
    for (key, value) in settings.as_object().unwrap() {
        match key.strip_prefix("trigger.") {
            Some(key) => app.trigger("Orders", key, value.clone()),
            None => app.set(key, value.clone()),
        }
    }
    app
}

#[tokio::test]
async fn an_unsafe_setting_stops_the_handler_but_not_an_operator() {
    let complete = r#"set "autoCompleteMessages": true"#;
    for (settings, fix) in [
        (json!({"trigger.cardinality": "Many"}), r#"set it to "one""#),
        (json!({"trigger.autoCompleteMessages": false}), complete),
        (json!({"trigger.autoComplete": false}), complete),
        (
            json!({"extensions.serviceBus.autoCompleteMessages": "False", "trigger.autoComplete": true}),
            complete,
        ),
        (
            json!({"extensions.serviceBus.messageHandlerOptions.autoComplete": false}),
            complete,
        ),
        (
            json!({"trigger.isSessionsEnabled": true}),
            "requeue.functions.Orders.allowReordering",
        ),
        (
            json!({"trigger.isSessionsEnabled": true, "trigger.dataType": "string",
                "requeue.defaults": {"stateTable": "requeue", "perKey": {"ordered": true}}}),
            r#"add "dataType": "binary" to the trigger"#,
        ),
        (
            json!({"functionTimeout": "00:10:00", "requeue.defaults.timeout": "4m36s"}),
            r#"maxAutoLockRenewalDuration to "00:05:01""#,
        ),
        (
            json!({"extensions.serviceBus.messageHandlerOptions.maxAutoRenewDuration": "00:00:00"}),
            r#"maxAutoLockRenewalDuration to "00:00:55""#,
        ),
        (
            json!({"functions": ["Orders", "PoisonSweep"]}),
            "enable it, or disable Orders too",
        ),
    ] {
        let app = with(&settings);
        assert_has(refusal(&app).await, fix);
        assert_has(app.run(&["check", "--offline"]).await.failed(), fix);
        assert_has(app.run(&["package"]).await.failed(), fix);
        app.run(&["poison", "list"]).await.ok();
    }
}

#[tokio::test]
async fn the_safe_form_of_each_setting_is_accepted() {
    for settings in [
        json!({"trigger.cardinality": "one", "trigger.isSessionsEnabled": false}),
        json!({"extensions.serviceBus.autoCompleteMessages": false, "trigger.autoCompleteMessages": true}),
        json!({"trigger.isSessionsEnabled": true, "requeue.functions.Orders.allowReordering": true}),
        json!({"requeue.defaults.timeout": "4m35s"}),
        json!({"functionTimeout": "-1", "requeue.defaults.timeout": "1d",
               "extensions.serviceBus.maxAutoLockRenewalDuration": "-00:00:00.0010000"}),
        // Without retryVia, or while it is disabled, the trigger is not requeue's concern.
        json!({"requeue.functions.Orders": {"forwardTo": "ProcessQueue"}, "trigger.cardinality": "many",
               "extensions.serviceBus.maxAutoLockRenewalDuration": "soon"}),
        json!({"functions": ["ProcessQueue", "PoisonSweep"], "trigger.cardinality": "many"}),
    ] {
        let app = with(&settings);
        app.run(&["check", "--offline"]).await.ok();
        assert_eq!(Handler::start(&app).await.process.err(), "", "{settings}");
    }
}

#[tokio::test]
async fn a_misplaced_or_invalid_key_names_its_fix() {
    let headers = "requeue.defaults.http.propertyHeaders";
    for (settings, expected) in [
        (
            json!({"requeue.functions.Orders.retryVia": "Orders"}),
            "use one of: ProcessQueue",
        ),
        (
            json!({"requeue.functions.Orders.parkIn": "ProcessQueue"}),
            "both retryVia and parkIn",
        ),
        (
            json!({"requeue.functions.Orders.forwardTo": "ProcessQueue"}),
            "both retryVia and forwardTo",
        ),
        (
            json!({"requeue.functions.Orders.timeout": "1s"}),
            "move it to a queue function",
        ),
        (
            json!({"requeue.functions.Orders": {"allowReordering": true}}),
            "add retryVia",
        ),
        (
            json!({"requeue.defaults.retryVia": "ProcessQueue"}),
            "retryVia cannot be a default",
        ),
        (
            json!({"requeue.functions.ProcessQueue.parkIn": "a"}),
            "does not apply to a queue function",
        ),
        (
            json!({"trigger.type": "eventHubTrigger"}),
            "any other trigger can use forwardTo",
        ),
        (
            json!({"trigger.queueName": null, "trigger.topicName": "a"}),
            "`subscriptionName` is missing",
        ),
        (
            json!({"trigger.queueName": "%UNSET%"}),
            "the app setting UNSET is not set",
        ),
        (
            json!({"trigger.connection": "Endpoint=sb://a;SharedAccessKey=hunter2"}),
            "the name of an app setting",
        ),
        (
            json!({headers: {"X-Id": "MessageId"}}),
            "write `sys.` before it",
        ),
        (
            json!({headers: {"Host": "tenant"}}),
            "must not choose the host",
        ),
        (
            json!({headers: {"Idempotency-Key": "sys.MessageId"}}),
            "requeue sets this header itself",
        ),
    ] {
        let error = refusal(&with(&settings)).await;
        assert_has(&error, expected);
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[tokio::test]
async fn both_functions_need_the_same_output_bindings() {
    let output =
        |queue| json!({"name": "$return", "type": "queue", "direction": "out", "queueName": queue});
    let app = app(json!({}));
    app.add_binding("ProcessQueue", output("next"));
    assert_has(
        refusal(&app).await,
        "Orders/function.json: it lacks the output binding `$return`",
    );
    app.add_binding("Orders", output("elsewhere"));
    assert_has(
        refusal(&app).await,
        "ProcessQueue/function.json: it lacks the output binding",
    );
}

#[tokio::test]
async fn a_step_belongs_to_the_queue_function() {
    let app = App::new(json!({})).running(example("test-steps"));
    app.add_function("Retries");
    app.add_service_bus("ProcessQueue", "retryVia", json!({"queueName": "orders"}));
    app.set("requeue.functions.ProcessQueue.retryVia", "Retries");
    assert_has(refusal(&app).await, "register the step for Retries");
    let error = app
        .run(&["poison", "list", "-f", "ProcessQueue"])
        .await
        .failed();
    assert_has(error, "belong to the queue function Retries");
}

#[tokio::test]
async fn check_names_the_connection_and_the_role() {
    let mut app = app(json!({}));
    app.add_service_bus(
        "Live",
        "parkIn",
        json!({"queueName": "live", "dataType": "string"}),
    );
    let report = app.run(&["check", "--offline"]).await.ok();
    for part in [
        "set Bus with the Manage right (or Bus__fullyQualifiedNamespace",
        ROLE,
        "string mode",
        "live is not a dead-letter queue",
    ] {
        assert_has(&report, part);
    }
    assert!(!report.contains("hunter2"), "{report}");

    app.settings.remove("Bus");
    let report = app.run(&["check", "--offline"]).await.failed();
    assert_has(
        &report,
        "Orders/function.json: connection: there is no app setting Bus",
    );
    assert_has(&report, ROLE);
    let app = app.with(
        "Bus__fullyQualifiedNamespace",
        "example.servicebus.windows.net",
    );
    app.run(&["check", "--offline"]).await.ok();

    let mut definition = app.read("Orders/function.json");
    definition["retry"] = json!({"strategy": "fixedDelay"});
    app.write("Orders/function.json", definition.to_string());
    app.set("requeue.functions.Live", json!({}));
    let report = app.run(&["check", "--offline"]).await.failed();
    assert_has(&report, "Orders/function.json: its `retry` block");
    assert_has(&report, "set requeue.functions.Live.retryVia");
}

#[tokio::test]
async fn plan_and_work_describe_each_trigger() {
    let app = app(json!({}));
    add_dead_letters(&app);
    let plan = app.run(&["plan", "-f", "Orders"]).await.ok();
    for part in [
        "Orders runs attempt 1 for each message of orders",
        "DeadLetters parks each",
        ROLE,
    ] {
        assert_has(&plan, part);
    }
    let plan: Value = serde_json::from_str(&app.run(&["plan", "--json"]).await.ok()).unwrap();
    assert_eq!(
        plan["functions"][0]["serviceBus"][1],
        json!({"name": "Orders", "mode": "retryVia", "entity": "orders", "connection": "Bus", "role": ROLE})
    );

    let mut work = app.spawn(&["work"]);
    work.wait_for("serves only this function's retries, through ProcessQueue")
        .await;
    work.wait_for("serves only this function's replays").await;
}

#[tokio::test]
async fn init_writes_a_trigger_beside_its_retry_queue() {
    let app = App::new(json!({}));
    assert_has(app.run(&["init", "--service-bus", "new"]).await.ok(), ROLE);
    assert_eq!(
        app.read("new/Orders/function.json")["bindings"][0]["type"],
        "serviceBusTrigger"
    );
    assert_eq!(
        app.read("new/host.json")["requeue"]["functions"]["Orders"]["retryVia"],
        "ProcessQueue"
    );
    assert_has(
        app.run(&["check", "--offline", "--app", "new"]).await.ok(),
        "set ServiceBus with the Manage right (or",
    );

    app.run(&["init", "plain"]).await.ok();
    assert!(!app.path("plain/Orders").exists());
}
