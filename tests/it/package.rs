//! `requeue package`, short of its build. `scripts/installed.sh` runs the whole of it.

use std::fs::File;

use serde_json::json;

use crate::support::{App, Host, assert_has};

/// The header of a static program for this machine type, which is all that `package` reads of one.
fn elf(machine: u16) -> Vec<u8> {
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
        assert!(out.ends_with("cd dist && func azure functionapp publish <APP_NAME> --custom\n"), "{out}");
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
    assert!(names.iter().all(|name| zip.by_name(name).is_ok() && app.path("dist").join(name).is_file()));
    assert_eq!(zip.by_name("requeue").unwrap().unix_mode(), Some(0o100_755));
}

#[tokio::test]
async fn it_refuses_what_would_not_run_and_deletes_nothing_of_the_users() {
    let app = App::new(json!({}));
    app.write("built", elf(62));
    app.write("arm", elf(183));
    app.write("dist/notes.txt", "mine");
    let package = async |binary, out| app.run(&["package", "--binary", binary, "--out", out]).await.failed();
    assert_has(package("built", "dist").await, "notes.txt is not from an earlier package");
    assert_has(package("built", ".").await, "names no folder of its own");
    assert_has(package("built", "ProcessQueue").await, "function.json is not from an earlier package");
    for binary in ["arm", "host.json"] {
        assert_has(package(binary, "out").await, "not a Linux x86-64 program");
    }
    app.set("customHandler.description.defaultExecutablePath", "../requeue");
    assert_has(package("built", "out").await, "write a plain name");
    assert!(app.path("dist/notes.txt").is_file() && !app.path("out").exists());
}

#[tokio::test]
#[ignore = "needs the binary that scripts/installed.sh packages, in REQUEUE_PACKAGED"]
async fn the_packaged_app_retries_a_message() {
    let binary = std::path::PathBuf::from(std::env::var_os("REQUEUE_PACKAGED").unwrap());
    let app = App::new(json!({})).running(binary.clone());
    for file in
        ["host.json", "ProcessQueue/function.json", "PoisonReplay/function.json", "PoisonSweep/function.json"]
    {
        app.write(file, std::fs::read(binary.with_file_name(file)).unwrap());
    }
    app.trigger("ProcessQueue", "queueName", app.queue.name.as_str());
    let id = app.queue.put("fail once").await;
    let mut host = Host::start(&app).await;
    host.handler.process.wait_for(&format!("retry function=ProcessQueue id={id} attempt=1")).await;
    host.handler.process.wait_for(&format!("done function=ProcessQueue id={id} attempt=2")).await;
    app.drained().await;
}
