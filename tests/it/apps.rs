//! Tests what `check` reports for each common configuration error, and whether the handler starts.

use serde_json::{Value, json};

use crate::common::{App, Handler, assert_has, example};

const VAULT: &str = "@Microsoft.KeyVault(SecretUri=https://a.vault.example/secrets/token)";

/// How the custom handler starts when its configuration has an error.
#[derive(Clone, Copy, PartialEq)]
enum Start {
    Quietly,
    WithWarning,
    Refuses,
}

/// Expects `check` to find exactly one fault, with this text.
async fn expect(app: App, text: &str, start: Start) {
    let report = app.run(&["check", "--offline"]).await.failed();
    assert_has(&report, text);
    assert_has(&report, "found 1 fault\n");
    if start == Start::Refuses {
        return assert_has(
            app.with("FUNCTIONS_CUSTOMHANDLER_PORT", "0")
                .run(&[])
                .await
                .failed(),
            text,
        );
    }
    let mut handler = Handler::start(&app).await;
    handler.process.kill().await;
    handler.process.drain().await;
    assert_eq!(
        handler.process.err().contains(text),
        start == Start::WithWarning,
        "{text}"
    );
}

fn with_key(key: &str, value: Value) -> App {
    let app = App::new(json!({}));
    app.set(key, value);
    app
}

fn with_binding(binding: Value) -> App {
    let app = App::new(json!({}));
    app.add_binding("ProcessQueue", binding);
    app
}

#[tokio::test]
async fn an_unresolved_setting_is_reported() {
    let bearer = || App::new(json!({"http": {"headers": {"Authorization": "Bearer %TOKEN%"}}}));
    let unresolved = "it contains an unresolved Key Vault reference";
    expect(bearer().with("TOKEN", VAULT), unresolved, Start::Refuses).await;
    for setting in ["TARGET_URL", "AzureWebJobsStorage"] {
        expect(
            App::new(json!({})).with(setting, VAULT),
            unresolved,
            Start::Refuses,
        )
        .await;
    }
    let identity = App::new(json!({})).with("AzureWebJobsStorage", "").with(
        "AzureWebJobsStorage__queueServiceUri",
        "http://127.0.0.1:9/a",
    );
    expect(
        identity.with("AzureWebJobsStorage__clientSecret", VAULT),
        unresolved,
        Start::Refuses,
    )
    .await;
    let store = "@Microsoft.AppConfiguration(Endpoint=https://a.example; Key=token)";
    expect(
        bearer().with("TOKEN", store),
        "an unresolved App Configuration reference",
        Start::Refuses,
    )
    .await;
    let inline = App::new(json!({"http": {"headers": {"X-Key": VAULT}}}));
    expect(
        inline,
        "only as the whole value of an app setting",
        Start::Refuses,
    )
    .await;

    expect(
        bearer().with("TOKEN", " "),
        "the app setting TOKEN is empty",
        Start::WithWarning,
    )
    .await;
    expect(
        App::new(json!({})).with("READ_BY_A_RUST_STEP", VAULT),
        unresolved,
        Start::WithWarning,
    )
    .await;
    let login = App::new(json!({"http": {"url": "http://me:%PASSWORD%@127.0.0.1:9/"}}))
        .with("PASSWORD", "");
    expect(
        login,
        "the app setting PASSWORD is empty",
        Start::WithWarning,
    )
    .await;
    let whole = App::new(json!({"http": {"headers": {"Authorization": "%HEADER%"}}}))
        .with("HEADER", "Bearer ");
    for app in [
        whole,
        App::new(json!({})).with("TARGET_URL", "http://127.0.0.1:9/?code="),
    ] {
        expect(
            app,
            "put the token or key in its app setting",
            Start::WithWarning,
        )
        .await;
    }
    let keyed = || {
        App::new(json!({"http": {"url": "http://127.0.0.1:9/%STAGE%a?code=%KEY%"}}))
            .with("STAGE", "")
    };
    expect(
        keyed().with("KEY", ""),
        "the app setting KEY is empty",
        Start::WithWarning,
    )
    .await;
    keyed()
        .with("KEY", "k")
        .run(&["check", "--offline"])
        .await
        .ok();
    bearer()
        .with("TOKEN", VAULT)
        .run(&["poison", "list"])
        .await
        .ok();
}

#[tokio::test]
async fn a_host_json_that_the_host_cannot_run_is_reported() {
    for (key, value, text) in [
        ("version", Value::Null, r#"set "version": "2.0""#),
        ("version", json!("4.0"), r#"set "version": "2.0""#),
        (
            "extensionBundle",
            Value::Null,
            "there is no extension bundle",
        ),
        (
            "extensionBundle.id",
            Value::Null,
            "there is no extension bundle with an id",
        ),
        (
            "customHandler.description.defaultExecutablePath",
            json!("node"),
            "the host would run node",
        ),
        (
            "extensionBundle.version",
            json!("[1.*, 2.0.0)"),
            "does not start with the bundle [1.*, 2.0.0)",
        ),
        (
            "extensionBundle.version",
            json!("[2.*, 3.0.0)"),
            "ignores messageEncoding",
        ),
        (
            "customHandler.description.arguments",
            json!(["server.js"]),
            "remove arguments",
        ),
        (
            "customHandler.description.defaultWorkerPath",
            json!("server.js"),
            "remove arguments",
        ),
        (
            "http",
            json!({"routePrefix": ""}),
            "move its value to extensions.http",
        ),
        ("extensions.requeue", json!({}), "move its value to requeue"),
    ] {
        expect(with_key(key, value), text, Start::Quietly).await;
    }
    let app = App::new(json!({}));
    app.set(
        "queues",
        app.read("host.json")["extensions"]["queues"].take(),
    );
    app.set("extensions", Value::Null);
    expect(
        app,
        "queues: this key is ignored here; move its value to extensions.queues",
        Start::Quietly,
    )
    .await;

    let app = with_key("customHandler.description.arguments", json!(["--app", "."]));
    app.set("extensionBundle", Value::Null);
    app.write("extensions.csproj", "");
    app.set("logging", Value::Null);
    assert_has(
        app.run(&["check", "--offline"]).await.ok(),
        r#"set "excludedTypes": "Request;Trace""#,
    );
    let started = app
        .with("FUNCTIONS_CUSTOMHANDLER_PORT", "0")
        .run(&["server.js"])
        .await;
    assert_has(started.err, "remove customHandler.description.arguments");
}

#[tokio::test]
async fn an_unserved_function_or_output_is_reported() {
    let ticking = || {
        let app = App::new(json!({}));
        app.define("Tick", json!([{"name": "timer", "type": "timerTrigger"}]));
        app
    };
    expect(
        ticking(),
        "Tick/function.json: nothing serves this function",
        Start::WithWarning,
    )
    .await;
    ticking()
        .running(example("test-steps"))
        .run(&["check", "--offline"])
        .await
        .ok();
    let with_crate = ticking();
    with_crate.write("Cargo.toml", "");
    assert_has(
        with_crate.run(&["check", "--offline"]).await.ok(),
        "requeue does not serve Tick",
    );

    let only_get = App::new(json!({}));
    only_get.add_route("Intake", "intake", "function");
    only_get.trigger("Intake", "methods", json!(["get"]));
    only_get.set("requeue.functions.Intake.forwardTo", "ProcessQueue");
    expect(
        only_get,
        "responds with 405 to all of this function's methods",
        Start::WithWarning,
    )
    .await;

    let response = json!({"name": "res", "type": "http", "direction": "out"});
    expect(
        with_binding(response),
        "nothing writes the output binding `res`",
        Start::WithWarning,
    )
    .await;
    let output = json!({
        "name": "receipt", "type": "blob", "direction": "Out", "path": "receipts/{rand-guid}",
    });
    expect(
        with_binding(output),
        "nothing writes the output binding `receipt`",
        Start::WithWarning,
    )
    .await;
}

#[tokio::test]
async fn a_trigger_on_a_poison_queue_is_rejected() {
    let app = App::new(json!({}));
    app.trigger("ProcessQueue", "queueName", "orders-poison");
    expect(
        app,
        "orders-poison is the poison queue of orders",
        Start::WithWarning,
    )
    .await;

    let app = App::new(json!({}));
    app.add_function("OnPoison");
    app.set("requeue.functions.OnPoison.http", Value::Null);
    app.trigger("OnPoison", "queueName", app.poison.name.as_str());
    expect(app, "remove or disable OnPoison", Start::Refuses).await;
}

#[tokio::test]
async fn a_binding_that_refers_to_the_message_is_rejected() {
    let input = |path| {
        with_binding(json!({"name": "doc", "type": "blob", "direction": "in", "path": path}))
    };
    expect(
        input("docs/{orderId}.txt"),
        "the binding `doc` uses {orderId} from the message",
        Start::Refuses,
    )
    .await;
    expect(
        input("docs/{queueTrigger}"),
        "uses {queueTrigger}",
        Start::Refuses,
    )
    .await;
    expect(
        input("%DOCS%.txt").with("DOCS", "docs/{orderId}"),
        "uses {orderId}",
        Start::Refuses,
    )
    .await;
    assert_has(
        input("docs/{id}.txt")
            .run(&["check", "--offline"])
            .await
            .ok(),
        "the step never sees the input binding `doc`",
    );
    // Without the host, no binding is resolved.
    input("docs/{orderId}.txt")
        .spawn(&["work"])
        .wait_for("working function=ProcessQueue")
        .await;
}

#[tokio::test]
async fn each_error_is_reported_once() {
    let forwarding = || {
        let app = App::new(json!({}));
        app.add_route("Intake", "intake", "function");
        app.set("requeue.functions.Intake.forwardTo", "ProcessQueue");
        app
    };
    for file in [
        "host.json",
        "local.settings.json",
        "ProcessQueue/function.json",
        "PoisonSweep/function.json",
    ] {
        let mut app = forwarding();
        app.settings.clear();
        app.write(file, "{\n\"a\": 1\n\"b\": 2}");
        expect(
            app,
            &format!("{file}:2:7: this is not JSON"),
            Start::Refuses,
        )
        .await;
    }
    let app = forwarding();
    app.trigger("ProcessQueue", "queueName", "my_orders");
    expect(app, "write a queue name", Start::Refuses).await;
    expect(
        with_key("extensions.queues.visibilityTimeout", json!(30)),
        "`30` is not valid",
        Start::Refuses,
    )
    .await;
    let app = with_key("functionTimeout", json!("10 mins, about"));
    for timeout in ["8m", "4m50s"] {
        app.set("requeue.defaults.timeout", timeout);
        assert_has(
            app.run(&["check", "--offline"]).await.failed(),
            "found 1 fault\n",
        );
    }
}

#[tokio::test]
async fn a_whole_number_may_be_written_as_a_float() {
    let app = App::new(
        json!({"http": {"retryStatuses": [404.0, "4.09e2"]}, "retry": {"maxAttempts": "3.00"}}),
    );
    app.run(&["check", "--offline"]).await.ok();
    assert_has(
        app.run(&["plan", "--json"]).await.ok(),
        r#""maxAttempts":3,"#,
    );
    expect(
        App::new(json!({"http": {"retryStatuses": [404.5]}})),
        "write a status from 300 to 599",
        Start::Refuses,
    )
    .await;
}
