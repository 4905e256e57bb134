//! Tests `requeue package` without its build step, which `scripts/installed.sh` covers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use std::fs::File;

use axum::http::StatusCode;
use serde_json::json;
use tokio::process::Command;

use crate::common::{Api, App, Authority, Host, assert_has, requeue, run_successfully};

/// Returns the ELF header of a static executable. `package` reads only the header.
pub(crate) fn elf(machine: u16) -> Vec<u8> {
    let mut header = b"\x7FELF\x02\x01\x01".to_vec();
    header.resize(16, 0);
    header.extend(
        [2, machine]
            .into_iter()
            .flat_map(u16::to_le_bytes)
            .chain(1_u32.to_le_bytes())
            .chain(0x40_0000_u64.to_le_bytes()),
    );
    header.resize(64, 0);
    header
}

#[tokio::test]
async fn the_folder_and_the_zip_hold_the_app_and_no_secret() {
    let app = App::new(json!({"http": {"headers": {"Authorization": "%TOKEN%"}}}));
    for file in [
        "local.settings.json",
        "ProcessQueue/local.settings.json",
        "ProcessQueue/.env",
        "ProcessQueue/key.pem",
    ] {
        app.write(file, "{}");
    }
    app.write(".funcignore", "*.pem\r\n");
    app.write("built", elf(62));
    for _again in 0..2 {
        let out = app.run(&["package", "--binary", "built"]).await.ok();
        assert_has(&out, "  TARGET_URL\n  TOKEN\n");
        assert!(
            out.ends_with("cd dist && func azure functionapp publish <APP_NAME> --custom\n"),
            "{out}"
        );
    }
    let mut zip = zip::ZipArchive::new(File::open(app.path("dist.zip")).unwrap()).unwrap();
    let names = [
        "PoisonReplay/function.json",
        "PoisonSweep/function.json",
        "ProcessQueue/function.json",
        "host.json",
        "requeue",
    ];
    assert_eq!(zip.len(), names.len());
    assert!(
        names
            .iter()
            .all(|name| zip.by_name(name).is_ok() && app.path("dist").join(name).is_file())
    );
    assert_eq!(zip.by_name("requeue").unwrap().unix_mode(), Some(0o100_755));
}

fn app_with_binary() -> App {
    let app = App::new(json!({}));
    app.write("built", elf(62));
    app
}

const PACKAGE: &[&str] = &["package", "--binary", "built"];

#[tokio::test]
async fn the_handler_replaces_this_machines_in_a_functions_folder() {
    let app = app_with_binary();
    app.set(
        "customHandler.description.defaultExecutablePath",
        "ProcessQueue/handler",
    );
    app.write("ProcessQueue/handler", elf(183));
    app.run(PACKAGE).await.ok();
    assert_eq!(
        std::fs::read(app.path("dist/ProcessQueue/handler")).unwrap(),
        elf(62)
    );
}

#[tokio::test]
async fn it_ships_the_ca_file_but_never_a_private_key() {
    let (app, authority) = (app_with_binary(), Authority::new());
    let set_ca_file = |path| app.set("requeue.defaults.http.tls.caFile", path);
    set_ca_file("./certs/ca.pem");
    app.write("certs/ca.pem", authority.pem());
    app.write("certs/client.pem", authority.client_pem());
    app.run(PACKAGE).await.ok();
    assert!(app.path("dist/certs/ca.pem").is_file());
    assert!(!app.path("dist/certs/client.pem").exists());

    for (path, problem) in [
        ("certs/client.pem", "contains a private key"),
        ("../ca.pem", "outside the app's folder"),
        ("missing.pem", "cannot be read"),
    ] {
        set_ca_file(path);
        assert_has(app.run(PACKAGE).await.failed(), problem);
    }
}

#[tokio::test]
async fn it_ships_a_service_bus_trigger_and_names_its_connection_and_role() {
    let app = app_with_binary();
    app.add_service_bus("Orders", "retryVia", json!({"queueName": "orders"}));
    assert_has(
        app.run(&["package", "--binary", "built"]).await.ok(),
        "  Bus with the Manage right (or Bus__fullyQualifiedNamespace, for an identity with the \
         role Azure Service Bus Data Owner)\n",
    );
    assert!(app.path("dist/Orders/function.json").is_file());
}

#[tokio::test]
async fn funcignore_applies_in_any_encoding_and_an_unreadable_one_is_an_error() {
    let app = app_with_binary();
    for file in [
        "key.pem",
        "private/a.txt",
        "public.txt",
        "windows.txt",
        "local.settings.dev.json",
    ] {
        app.write(&format!("ProcessQueue/{file}"), file);
    }
    for unusable in [&b"*.pem\n# Zo\xEB\n"[..], b"*.pem\nkey[z-a]\n"] {
        app.write(".funcignore", unusable);
        let error = app.run(PACKAGE).await.failed();
        assert!(
            error.contains(".funcignore: line 2") || error.contains(".funcignore:2"),
            "{error}"
        );
        assert!(!app.path("dist").exists());
    }
    let text = "\u{FEFF}*.pem\r\n  private/\r\nProcessQueue\\windows.txt\r\n";
    for saved in [
        text.as_bytes().to_vec(),
        text.replace('\n', "").into_bytes(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16()
            .skip(1)
            .flat_map(u16::to_be_bytes)
            .collect(),
    ] {
        app.write(".funcignore", saved);
        app.run(PACKAGE).await.ok();
        assert_eq!(
            app.files("dist/ProcessQueue"),
            ["function.json", "public.txt"]
        );
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_private_file_is_not_shipped_under_another_name() {
    let (app, outside) = (app_with_binary(), App::new(json!({})));
    app.write(".funcignore", "secrets\n");
    for file in [
        "local.settings.json",
        "data/production",
        "secrets/key",
        "data/prices.csv",
    ] {
        app.write(file, json!({"Values": {"FILE": file}}).to_string());
    }
    outside.write(".ssh/key", "key");
    std::os::unix::fs::symlink("data/production", app.path(".env")).unwrap();
    for (name, target) in [
        ("settings.json", "../local.settings.json".into()),
        ("env", "../.env".into()),
        ("folder", "../secrets".into()),
        ("key", outside.path(".ssh/key")),
        ("prices.csv", "../data/prices.csv".into()),
    ] {
        std::os::unix::fs::symlink(target, app.path("ProcessQueue").join(name)).unwrap();
    }
    std::fs::hard_link(
        app.path("local.settings.json"),
        app.path("ProcessQueue/linked.json"),
    )
    .unwrap();
    let ran = app.run(PACKAGE).await;
    assert_has(ran.err, "left out ProcessQueue/settings.json");
    assert_eq!(
        app.files("dist/ProcessQueue"),
        ["function.json", "prices.csv"]
    );
}

#[tokio::test]
async fn it_checks_the_files_first_and_needs_no_setting() {
    let mut app = app_with_binary();
    app.settings.clear();
    app.trigger("PoisonReplay", "authLevel", "anonymous");
    assert_has(
        app.run(PACKAGE).await.failed(),
        "nothing was packaged (--skip-check overrides this): PoisonReplay/function.json",
    );
    assert!(!app.path("dist").exists());
    app.run(&[PACKAGE, &["--skip-check"]].concat()).await.ok();
    app.trigger("PoisonReplay", "authLevel", "function");
    app.run(PACKAGE).await.ok();
}

/// The tools are fake scripts. The fake `cargo` only prints its arguments.
#[cfg(unix)]
#[tokio::test]
async fn the_zig_build_finds_python_by_its_windows_name() {
    use std::os::unix::fs::PermissionsExt;

    let app = App::new(json!({}));
    app.write("Cargo.toml", "");
    for (tool, script) in [
        ("rustc", "case $4 in *gnu) echo /;; esac"),
        ("cargo-zigbuild", ""),
        ("py", ""),
        (
            "cargo",
            "echo \"$1 with $CARGO_ZIGBUILD_PYTHON_PATH\" >&2; exit 1",
        ),
    ] {
        app.write(&format!("bin/{tool}"), format!("#!/bin/sh\n{script}\n"));
        std::fs::set_permissions(app.path("bin").join(tool), PermissionsExt::from_mode(0o755))
            .unwrap();
    }
    let path = app.path("bin");
    assert_has(
        app.with("PATH", path.to_str().unwrap())
            .run(&["package"])
            .await
            .failed(),
        "zigbuild with py\n",
    );
}

#[tokio::test]
async fn it_rejects_a_binary_that_cannot_run_and_deletes_no_user_file() {
    let app = App::new(json!({}));
    app.write("built", elf(62));
    app.write("arm", elf(183));
    app.write("dist/notes.txt", "mine");
    let package = async |binary, out| {
        app.run(&["package", "--binary", binary, "--out", out])
            .await
            .failed()
    };
    assert_has(
        package("built", "dist").await,
        "notes.txt is not from an earlier package",
    );
    assert_has(package("built", ".").await, "does not end in a folder name");
    assert_has(
        package("built", "ProcessQueue").await,
        "function.json is not from an earlier package",
    );
    for binary in ["arm", "host.json"] {
        assert_has(package(binary, "out").await, "not a Linux x86-64 program");
    }
    app.set(
        "customHandler.description.defaultExecutablePath",
        "../requeue",
    );
    assert_has(package("built", "out").await, "write a plain name");
    assert!(app.path("dist/notes.txt").is_file() && !app.path("out").exists());
}

#[cfg(unix)]
#[tokio::test]
async fn an_app_without_a_crate_gets_the_binary_that_was_installed_for_azure() {
    let (installation, app) = (App::new(json!({})), App::from_init("http").await);
    installation.write("share/requeue/requeue-linux-x64", elf(62));
    std::fs::create_dir(installation.path("bin")).unwrap();
    let binary = installation.path("bin/requeue");
    // A file that this process had open for writing could not be executed for a moment.
    run_successfully(Command::new("cp").arg(requeue()).arg(&binary)).await;
    // `uv tool install` puts a link on PATH.
    std::os::unix::fs::symlink(binary, app.path("link")).unwrap();
    let link = app.path("link");
    let app = app.with("PATH", "/nowhere").running(link);
    app.run(&["package"]).await.ok();
    assert_eq!(std::fs::read(app.path("dist/handler")).unwrap(), elf(62));
}

/// The host's environment has no `PATH`, and so no Python or Node.
#[tokio::test]
#[ignore = "needs a zip from scripts/installed.sh or scripts/packages.sh, in REQUEUE_ZIP"]
async fn the_packaged_app_retries_a_message() {
    let is_down = Arc::new(AtomicBool::new(true));
    let api = Api::new(move |_| {
        if is_down.swap(false, Ordering::Relaxed) {
            StatusCode::SERVICE_UNAVAILABLE
        } else {
            StatusCode::OK
        }
    })
    .await;
    let app = App::new(json!({})).with("API_URL", &api.url);
    app.deploy(std::env::var("REQUEUE_ZIP").unwrap().as_ref());
    let handler = app.path("handler");
    let app = app.running(handler);
    let id = app.queue.put("hello").await;
    let host = Host::start(&app).await;
    host.wait_for(&format!(
        "retry function=ProcessQueue id={id} attempt=1 kind=http_503"
    ))
    .await;
    host.wait_for(&format!("done function=ProcessQueue id={id} attempt=2"))
        .await;
    app.drained().await;
}
