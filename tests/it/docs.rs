//! The manual's configuration samples and links. Its Rust samples are doctests.

use std::path::{Path, PathBuf};

use serde_json::json;

use crate::common::{App, Authority, assert_has};

fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut unread = vec![root.join("README.md"), root.join("docs")];
    let mut pages = Vec::new();
    while let Some(path) = unread.pop() {
        if path.is_dir() {
            let entries = std::fs::read_dir(path).unwrap();
            unread.extend(entries.map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|it| it == "md") {
            let page = std::fs::read_to_string(&path).unwrap();
            pages.push((path, page));
        }
    }
    pages
}

pub(crate) fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// A `jsonc` block is a part of host.json.
#[tokio::test]
async fn every_configuration_sample_passes_check() {
    let mut samples = 0;
    for (path, page) in pages() {
        for sample in blocks(&page, "jsonc") {
            let mut app = App::new(json!({}));
            for setting in ["TOKEN", "WEBHOOK_SECRET", "OLD_WEBHOOK_SECRET"] {
                app = app.with(setting, &format!("whsec_{}", "c2VjcmV0".repeat(4)));
            }
            let authority = Authority::new();
            app.write("ca.pem", authority.pem());
            for (setting, value) in [
                ("ORDERS_API", "https://localhost:9"),
                ("ORDERS_SCOPE", "api://orders/.default"),
                ("CLIENT_ID", "shop"),
                ("CLIENT_SECRET", "hunter2"),
                ("CLIENT_PEM", &authority.client_pem()),
            ] {
                app = app.with(setting, value);
            }
            app.write("Cargo.toml", "");
            app.add_route("Intake", "intake", "function");
            if sample.contains("retryVia") {
                app = app.with("Bus", "Endpoint=sb://localhost");
                app.add_service_bus("Orders", "retryVia", json!({"queueName": "orders"}));
                let entity = json!({"queueName": "orders/$DeadLetterQueue"});
                app.add_service_bus("DeadLetters", "parkIn", entity);
            }
            let shipped = app.read("host.json");
            let is_kept = |key: &&str| !sample.starts_with(&format!("\"{key}\""));
            let kept = ["version", "extensionBundle", "logging", "extensions"]
                .into_iter()
                .filter(is_kept);
            let kept: Vec<String> = kept
                .map(|key| format!("{key}: {},\n", shipped[key]))
                .collect();
            app.write("host.json", format!("{{{}{sample}}}", kept.concat()));
            let ran = app.run(&["check", "--offline"]).await;
            assert!(
                ran.code == 0 && !ran.out.contains("giveUpAfter"),
                "{}\n{sample}{}",
                path.display(),
                ran.out
            );
            samples += 1;
        }
    }
    assert!(samples >= 8, "{samples}");
}

#[tokio::test]
async fn the_envelope_sample_opens() {
    let app = App::new(json!({}));
    let page = include_str!("../../docs/reference/stored-formats.md");
    app.poison.put(blocks(page, "json").next().unwrap()).await;
    assert_eq!(app.parked().await[0]["payload"], r#"{"order": 17}"#);
}

#[tokio::test]
async fn every_key_is_documented() {
    let unknown = json!({"zzz": 1});
    let auth = json!({"zzz": 1, "managedIdentity": unknown, "oauth2": unknown});
    let http = json!({"zzz": 1, "auth": auth, "tls": unknown});
    let app = App::new(
        json!({"zzz": 1, "http": http, "retry": unknown, "breaker": unknown, "rampUp": unknown,
               "poison": unknown, "perKey": unknown}),
    );
    app.add_function("Other");
    app.set("requeue.functions.Other.process", unknown);
    let errors = app.run(&["plan"]).await.failed();
    let keys: Vec<&str> = errors
        .lines()
        .filter_map(|line| line.split_once("one of: "))
        .flat_map(|(_, keys)| keys.split(", "))
        .collect();
    assert_eq!(keys.len(), 77);
    let objects = "http process retry breaker rampUp poison perKey auth managedIdentity oauth2 tls";
    for key in keys
        .iter()
        .filter(|key| !objects.split(' ').any(|object| object == **key))
    {
        assert_has(
            include_str!("../../docs/reference/configuration.md"),
            &format!("{key}` |"),
        );
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase();
        let is_kept = |c: &char| c.is_alphanumeric() || *c == '-';
        words
            .replace(' ', "-")
            .chars()
            .filter(is_kept)
            .collect::<String>()
    };
    for (path, page) in pages() {
        let links = page.split("](").skip(1);
        let links = links.map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, fragment) = link.split_once('#').unwrap_or((link, ""));
            let target = match file {
                "" => path.clone(),
                _ => path.with_file_name(file),
            };
            let has_heading = || {
                let text = std::fs::read_to_string(&target).unwrap();
                let mut headings = text.lines().filter(|line| line.starts_with('#'));
                headings.any(|heading| anchor(heading) == fragment)
            };
            assert!(
                target.exists() && (fragment.is_empty() || has_heading()),
                "{}: {link}",
                path.display()
            );
        }
    }
}
