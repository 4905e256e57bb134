use std::time::Duration;

use super::*;
use crate::auth::{Secret, TokenSource};
use crate::step::http::Destination;
use crate::storage::Encoding;
use crate::storage::azure::Credential;

fn trigger(queue: &str, connection: &str) -> String {
    let binding = serde_json::json!({
        "name": "m",
        "type": "queueTrigger",
        "queueName": queue,
        "connection": connection,
    });
    format!(r#"{{"bindings": [{binding}]}}"#)
}

/// Loads an app that has the queue functions A and B, and the timer function Tick.
fn load(host: &str, settings: &[(&str, &str)]) -> Result<Config, ConfigErrors> {
    let timer = r#"{"bindings": [{"name": "t", "type": "timerTrigger"}]}"#;
    let files = Files::from_text(
        host,
        &[
            ("A", &trigger("aaa", "")),
            ("B", &trigger("bbb", "")),
            ("Tick", timer),
        ],
    );
    crate::check::load(&files, settings.iter().copied().collect())
}

fn errors(functions: &str) -> String {
    load(&format!("{{requeue: {{functions: {{{functions}}}}}}}"), &[])
        .err()
        .expect(functions)
        .to_string()
}

fn delays(function: &QueueFunction) -> Vec<u64> {
    let retry = &function.policy.retry;
    (1..retry.max_attempts)
        .map(|n| retry.delay(n, 0.0).as_secs())
        .collect()
}

#[test]
fn every_key_has_its_documented_default() {
    let config = load("{}", &[]).unwrap();
    let QueueFunction {
        policy,
        queues,
        connection,
        ..
    } = &config.queue_functions[0];
    assert_eq!(
        delays(&config.queue_functions[0])[..12],
        [5, 10, 20, 40, 80, 160, 320, 640, 1280, 2560, 3600, 3600]
    );
    assert_eq!(policy.retry.max_attempts, 20);
    assert_eq!(policy.retry.delay(1, 1.0).as_secs(), 4);
    assert_eq!(policy.timeout.as_secs(), 30);
    assert_eq!(policy.retry.give_up_after.as_secs(), 604_800);
    assert_eq!(queues.poison.as_ref().unwrap().to_string(), "aaa-poison");
    assert_eq!(connection, "AzureWebJobsStorage");
    assert!(policy.limits.breaker.is_none());
    assert!(policy.max_concurrency.is_none());
    assert!(queues.result.is_none());
}

#[test]
fn defaults_merge_key_by_key_and_settings_override() {
    let host = "// a comment
        {Extensions: {QUEUES: {messageencoding: 'None'}}, Requeue: {
            defaults: {retry: {firstDelay: '00:00:02', maxAttempts: '4'}, breaker: {}},
            functions: {
                a: {RETRY: {factor: '%FACTOR%',}, breaker: null},
                B: {retry: {schedule: ['1m', '1h']}},
            },
        }}";
    let settings = [
        ("factor", "3"),
        (
            "AzureFunctionsJobHost__requeue__functions__b__retry__schedule__1",
            "2m",
        ),
    ];
    let config = load(host, &settings).unwrap();
    let [a, b] = &config.queue_functions[..] else {
        panic!()
    };
    assert_eq!(delays(a), [2, 6, 18]);
    assert_eq!(delays(b), [60, 120, 120]);
    assert!(a.policy.limits.breaker.is_none());
    assert!(b.policy.limits.breaker.is_some());
    assert_eq!(config.host.encoding, Encoding::None);

    let config = load(
        "{}",
        &[(
            "AZUREFUNCTIONSJOBHOST:requeue:defaults:retry:schedule:0",
            "7s",
        )],
    )
    .unwrap();
    assert_eq!(delays(&config.queue_functions[0]), [7]);
}

#[test]
fn an_error_includes_its_location_and_a_fix() {
    for (functions, expected) in [
        (
            "A: {retry: {maxAttemps: 3}}",
            "host.json:1: requeue.functions.A.retry.maxAttemps: unknown key; did you \
             mean `maxAttempts`?",
        ),
        (
            "Tock: {}",
            "there is no Tock/function.json; did you mean `Tick`?",
        ),
        (
            "A: {retry: {maxAttempts: 0}}",
            "`0` is not valid; write a whole number from 1",
        ),
        ("A: {retry: {maxAttempts: 99999999999}}", "is not valid"),
        ("A: {retry: {factor: 'NaN'}}", "write a number of 1 or more"),
        ("A: {retry: {jitter: 20}}", "write a number from 0 to 1"),
        ("A: {retry: {firstDelay: 5}}", r#"such as "90s""#),
        ("A: {retry: {schedule: []}}", "the schedule is empty"),
        ("A: {retry: {schedule: '5m'}}", "this is not a list"),
        (
            "A: {retry: {schedule: ['5m', 'x']}}",
            "retry.schedule[1]: `x` is not valid",
        ),
        ("A: {retry: 3}", "this is not an object"),
        (
            "A: {timeout: '5m'}",
            "must be less than functionTimeout (5m)",
        ),
        (
            "A: {timeout: '1s', Timeout: '2s'}",
            "this key is a duplicate",
        ),
        (
            "A: {timeout: '%LIMIT%'}",
            "the app setting LIMIT is not set",
        ),
        ("A: {http: {}}", "`url` is missing"),
        ("A: {http: {url: 'example.com'}}", "write an absolute URL"),
        (
            "A: {http: {url: 'http://a/b%20c%20d'}}",
            "write %% for a percent sign",
        ),
        (
            "A: {http: {url: 'http://a', headers: {'Idempotency-Key': 'x'}}}",
            "requeue sets this header itself",
        ),
        ("A: {poison: {table: 'a-b'}}", "write a table name"),
        ("A: {resultQueue: 'aaa'}", "a cycle: A → A"),
        (
            "A: {resultQueue: 'bbb'}, B: {resultQueue: 'aaa'}",
            "a cycle: A → B → A",
        ),
        ("A: {resultQueue: 'bbb-poison'}", "is a poison queue"),
        ("A: {poison: {queue: 'bbb'}}", "triggers B"),
        (
            "A: {poison: {queue: 'bbb-poison'}}",
            "B also uses the poison queue bbb-poison",
        ),
        ("A: {forwardTo: 'B'}", "a queue function cannot forward"),
        ("Tick: {forwardTo: 'Tick'}", "use one of: A, B"),
        ("Tick: {timeout: '1s'}", "does not apply to Tick"),
    ] {
        assert!(
            errors(functions).contains(expected),
            "{functions}\n{}",
            errors(functions)
        );
    }
    assert!(
        errors("A: {x: 1}, B: {timeout: 0, y: 2}").starts_with("the configuration has 3 errors")
    );
    assert!(
        load("{\n\"a\": 1\n\"b\": 2}", &[])
            .err()
            .unwrap()
            .to_string()
            .starts_with("host.json:2:")
    );
}

#[test]
fn http_settings_are_resolved_on_demand_and_never_shown() {
    let host = "{requeue: {defaults: {http: {url: '%URL%/100%%25', headers: \
        {Authorization: '%TOKEN%'}, signingSecret: '%TOKEN%'}}}}";
    let target = |settings| {
        let config = load(host, settings).unwrap();
        config
            .http_target(&config.queue_functions[0])
            .map_err(|errors| errors.to_string())
    };
    assert!(
        target(&[])
            .err()
            .unwrap()
            .contains("the app setting URL is not set")
    );
    assert!(
        !target(&[("URL", "hunter2"), ("TOKEN", "hunter2\r\nX: y")])
            .err()
            .unwrap()
            .contains("hunter2")
    );
    let found = target(&[("URL", "https://a"), ("TOKEN", "whsec_AAAA")])
        .unwrap()
        .unwrap();
    let Destination::Configured(url) = found.destination else {
        panic!("the URL is not the configured one");
    };
    assert_eq!(
        (url.sample().as_str(), found.signing_secrets[0].all_keys()),
        ("https://a/100%25", vec![&vec![0; 3]])
    );
}

#[test]
fn function_json_is_read_as_the_host_reads_it() {
    let function = "\u{FEFF}{/* */ 'Bindings': [{Name: 'm', Type: 'QueueTrigger', QueueName: \
        '%STAGE%-Orders', DataType: 'Binary',},]}";
    let files = Files::from_text(
        "{functionTimeout: '-1'}",
        &[("A", function), ("Old", &trigger("%GONE%", ""))],
    );
    let settings = [("stage", "Test"), ("AzureWebJobs.Old.Disabled", "True")];
    let config = crate::check::load(&files, Settings::from_iter(settings)).unwrap();
    let [only] = &config.queue_functions[..] else {
        panic!()
    };
    assert_eq!(
        (only.queues.source.to_string().as_str(), only.binding.binary),
        ("test-orders", true)
    );
    assert_eq!(config.host.function_timeout, Duration::MAX);
}

fn account(settings: &[(&str, &str)]) -> Result<Account, String> {
    let config = crate::check::load(
        &Files::from_text("{}", &[("A", &trigger("aaa", "X"))]),
        settings.iter().copied().collect(),
    )
    .unwrap();
    config
        .account(&config.queue_functions[0])
        .map_err(|error| error.to_string())
}

fn endpoints(settings: &[(&str, &str)]) -> String {
    let endpoints = account(settings).unwrap().endpoints;
    format!(
        "{} {}",
        endpoints.queue,
        endpoints.blob.map_or("-".into(), String::from)
    )
}

#[test]
fn connection_strings_resolve_in_every_form() {
    let public = "https://acme.queue.core.windows.net/ https://acme.blob.core.windows.net/";
    for (name, string, expected) in [
        (
            "X",
            "DefaultEndpointsProtocol=https;AccountName=acme;AccountKey=a2V5",
            public,
        ),
        (
            "AzureWebJobsX",
            " accountname = acme; accountkey=a2V5; ",
            public,
        ),
        (
            "ConnectionStrings__X",
            "AccountName=acme;SharedAccessSignature=sv=1&sig=a%3D",
            public,
        ),
        (
            "ConnectionStrings:AzureWebJobsX",
            "AccountName=a;AccountKey=a2V5;EndpointSuffix=example.cn",
            "https://a.queue.example.cn/ https://a.blob.example.cn/",
        ),
        (
            "X",
            "QueueEndpoint=https://q.example/;SharedAccessSignature=?sig=a",
            "https://q.example/ -",
        ),
        (
            "X",
            "AccountName=a;AccountKey=a2V5;QueueEndpoint=http://127.0.0.1:1/a/",
            "http://127.0.0.1:1/a -",
        ),
        (
            "x",
            "usedevelopmentstorage=TRUE",
            "http://127.0.0.1:10001/devstoreaccount1 http://127.0.0.1:10000/devstoreaccount1",
        ),
    ] {
        assert_eq!(endpoints(&[(name, string)]), expected);
    }
    assert_eq!(
        account(&[
            ("X", "junk"),
            ("AzureWebJobsX", "UseDevelopmentStorage=true")
        ])
        .unwrap()
        .credential,
        Credential::emulator()
    );
}

#[test]
fn a_connection_never_shows_its_secret() {
    for string in [
        "hunter2",
        "AccountName=a;AccountKey=hunter2!",
        "AccountKey=hunter22",
        "QueueEndpoint=hunter2;SharedAccessSignature=hunter2",
    ] {
        let error = account(&[("X", string)]).unwrap_err();
        assert!(
            error.contains("the setting X") && !error.contains("hunter2"),
            "{error}"
        );
    }
    assert!(
        !format!(
            "{:?}",
            account(&[("X", "AccountName=a;AccountKey=hunter22")]).unwrap()
        )
        .contains("hunter2")
    );
    assert!(
        account(&[])
            .unwrap_err()
            .contains("add X to the app settings")
    );
}

/// This test only reads settings, and does not request a token.
#[test]
fn identity_connections_resolve_in_every_form() {
    for setting in [
        ("X__accountName", "acme"),
        ("X__queueServiceUri", "https://acme.queue.core.windows.net/"),
        ("X:serviceUri", "https://acme.queue.core.windows.net"),
    ] {
        assert_eq!(
            endpoints(&[setting]),
            "https://acme.queue.core.windows.net/ https://acme.blob.core.windows.net/"
        );
    }
    assert!(
        account(&[("X__queueServiceUri", "http://acme.example")])
            .unwrap_err()
            .contains("does not produce an https URL")
    );

    let platform = [
        ("X__accountName", "a"),
        ("IDENTITY_ENDPOINT", "http://127.0.0.1:1/t"),
        ("IDENTITY_HEADER", "h"),
    ];
    let with = |more: &[(&'static str, &'static str)]| {
        account(&[&platform, more].concat()).map(|account| account.credential)
    };
    let url = "http://127.0.0.1:1/t?api-version=2019-08-01&mi_res_id=%2Fa%26b"
        .parse()
        .unwrap();
    let managed = TokenSource::Managed {
        url,
        header: ("x-identity-header", Secret::new("h")),
    };
    let chosen = with(&[
        ("X__credential", "ManagedIdentity"),
        ("X__managedIdentityResourceId", "/a&b"),
    ]);
    assert_eq!(chosen.unwrap(), Credential::Token(vec![managed]));
    assert!(
        with(&[("X__credential", "magic")])
            .unwrap_err()
            .contains("use managedidentity")
    );
    assert!(
        with(&[("X__clientSecret", "s")])
            .unwrap_err()
            .contains("X__tenantId")
    );
}

/// This test only reads settings, and does not request a token.
#[test]
fn on_kubernetes_a_managed_identity_uses_the_workloads_token() {
    let settings = [
        ("X__accountName", "a"),
        ("X__credential", "managedidentity"),
        ("X__clientId", "own"),
        ("AZURE_TENANT_ID", "t"),
        ("AZURE_FEDERATED_TOKEN_FILE", "/token"),
        ("AZURE_AUTHORITY_HOST", "http://127.0.0.1:1/"),
    ];
    let url = "http://127.0.0.1:1/t/oauth2/v2.0/token".parse().unwrap();
    let workload = TokenSource::Workload {
        url,
        client_id: "own".into(),
        token_file: "/token".into(),
    };
    assert_eq!(
        account(&settings).unwrap().credential,
        Credential::Token(vec![workload])
    );
}

#[test]
fn an_empty_functions_list_enables_every_function() {
    let enabled = |host| load(host, &[]).unwrap().enabled().count();
    assert_eq!(
        (enabled("{functions: []}"), enabled("{functions: ['b']}")),
        (2, 1)
    );
}

#[test]
fn ambiguous_routes_are_rejected() {
    let check = |prefix: &str, ours: &str, theirs: &str| {
        let http =
            |route| format!("{{bindings: [{{name: 'r', type: 'httpTrigger', route: '{route}'}}]}}");
        let host = format!(
            "{{customHandler: {{enableForwardingHttpRequest: true}}, \
             extensions: {{http: {{routePrefix: '{prefix}'}}}}, \
             requeue: {{functions: {{Ours: {{forwardTo: 'A'}}}}}}}}"
        );
        let files = Files::from_text(
            &host,
            &[
                ("A", &trigger("aaa", "")),
                ("Ours", &http(ours)),
                ("Theirs", &http(theirs)),
            ],
        );
        crate::check::load(&files, Settings::default())
            .err()
            .map(|errors| errors.to_string())
    };
    assert!(
        check("", "in", "{*all}")
            .unwrap()
            .contains("POST /A would be mistaken for the host's invocation")
    );
    for (ours, theirs) in [
        ("o/{id:int}", "o/{name}"),
        ("o/{id}", "o/{x}.json"),
        ("o/{id:int}", "{*all}"),
    ] {
        assert!(
            check("api", ours, theirs)
                .unwrap()
                .contains("only a constraint"),
            "{ours} {theirs}"
        );
    }
    for (ours, theirs) in [
        ("o/{id:int}", "p/{id}"),
        ("o/{id:int}", "o/new"),
        ("o/{id}", "{*all}"),
        ("o/{id:int}", "o/{a}/b"),
    ] {
        assert_eq!(check("api", ours, theirs), None, "{ours} {theirs}");
    }
}
