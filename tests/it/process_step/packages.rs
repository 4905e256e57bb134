//! A `process` step under `package`, with this machine's Python and Node as the runtimes.
//! `scripts/packages.sh` covers the real handler, and a dependency with compiled code.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::common::languages::installation;
use crate::common::{App, Authority, Host, assert_has, assert_lacks, core};
use crate::package::elf;

const PACKAGE: [&str; 3] = ["package", "--binary", ".built"];

async fn app(step: &str) -> App {
    let app = App::from_init(step).await;
    app.write(".built", elf(62));
    app
}

/// Returns an app whose program needs no runtime.
async fn compiled_app() -> App {
    let app = app("node").await;
    app.write("build/steps", elf(62));
    set_command(&app, &["./build/steps"]);
    app
}

fn set_command(app: &App, command: &[&str]) {
    app.set("requeue.functions.ProcessQueue.process.command", command);
}

/// Packages the app, and unpacks the zip where there is no `PATH`.
async fn deploy(app: &App, interpreter: &str) -> App {
    let _core = core().await;
    let runtime = installation(interpreter);
    app.run(&[&PACKAGE[..], &["--runtime", &runtime]].concat())
        .await
        .ok();
    let deployed = App::new(json!({}));
    deployed.deploy(&app.path("dist.zip"));
    deployed
}

/// The step fails once, and then prints where its runtime is.
async fn retries_a_message(deployed: &App) {
    let id = deployed.queue.put(r#"{"cents": 1}"#).await;
    let host = Host::start(deployed).await;
    host.wait_for(&format!("retry function=ProcessQueue id={id} attempt=1"))
        .await;
    host.wait_for(&format!("done function=ProcessQueue id={id} attempt=2"))
        .await;
    deployed.drained().await;
}

#[tokio::test]
async fn a_python_package_runs_alone_even_without_its_executable_bit() {
    let app = app("python").await;
    let check = "    import json, ssl, sys\n    assert job.attempt > 1\n    \
                 assert 'requeue-runtime' in json.__file__ and 'requeue-runtime' in sys.prefix\n    \
                 assert ssl.get_default_verify_paths().cafile == '/etc/ssl/certs/ca-certificates.crt'\n    print(";
    app.write(
        "steps.py",
        app.text("steps.py").replace("    print(", check),
    );
    // `package` has none of the app's settings, which must not look like a fault.
    let needs_setting = "import os\nos.environ['TARGET_URL']\n";
    app.write("steps.py", needs_setting.to_owned() + &app.text("steps.py"));
    app.write(".venv/lib/pytest.py", "");
    let deployed = deploy(&app, "python").await;

    let mut files = app.files("dist");
    assert!(
        !files
            .iter()
            .any(|it| it.contains("direct_url") || it.contains("/pip/"))
    );
    files.retain(|it| !it.starts_with("requeue-runtime/") && !it.ends_with("/function.json"));
    assert_eq!(files, ["handler", "host.json", "steps.py"]);
    retries_a_message(&deployed).await;

    // On the same queue, the last poll of the first host could hide the next message.
    let deployed = App::new(json!({}));
    deployed.deploy(&app.path("dist.zip"));
    let python = deployed.path("requeue-runtime/bin/python");
    std::fs::set_permissions(python, Permissions::from_mode(0o644)).unwrap();
    retries_a_message(&deployed).await;
}

#[tokio::test]
async fn a_node_package_runs_alone_and_has_only_production_dependencies() {
    let app = app("node").await;
    let mut manifest = app.read("package.json");
    for (kind, name) in [("dependencies", "addon"), ("devDependencies", "linter")] {
        let script = "node -e \"fs.writeFileSync('index.js', 'exports.least = 2')\"";
        let package = json!({"name": name, "version": "1.0.0", "scripts": {"install": script}});
        app.write(
            &format!(".{name}/package/package.json"),
            package.to_string(),
        );
        let pack = format!("tar -czf vendor/{name}.tgz -C .{name} package");
        assert!(app.shell(&pack).status().await.unwrap().success());
        manifest[kind][name] = format!("file:vendor/{name}.tgz").into();
    }
    manifest["scripts"] = json!({"prepare": "exit 1", "postinstall": "exit 1"});
    app.write("package.json", manifest.to_string());
    app.write(".npmrc", "include=dev");
    app.write("node_modules/stale/index.js", "");
    let check = "if (job.attempt < (await import('addon')).least) throw new Error();\n\
                 if (!process.execPath.includes('requeue-runtime')) throw new Error();\nconsole.log(";
    app.write(
        "steps.mjs",
        app.text("steps.mjs").replace("console.log(", check),
    );
    let deployed = deploy(&app, "node").await;

    let mut modules = app.files("dist/node_modules");
    modules.retain(|it| !it.starts_with("requeue-functions/"));
    assert_eq!(modules, ["addon/index.js", "addon/package.json"]);
    retries_a_message(&deployed).await;
}

#[tokio::test]
async fn a_package_has_the_programs_files_and_no_secret() {
    let app = compiled_app().await;
    set_command(&app, &["./build/steps", "src/steps.js"]);
    let key = Authority::new().client_pem();
    for (file, text) in [
        (".gitignore", "/build\nprivate.yml\ngenerated.js\n"),
        (".funcignore", "*.mjs\n/vendor\n*.md\n!/generated.js\n"),
        ("build/data.txt", ""),
        ("generated.js", ""),
        ("src/prices.csv", ""),
        ("private.yml", ""),
        ("src/host.json", ""),
        ("src/.gitignore", "/token.txt"),
        ("src/token.txt", ""),
        ("src/steps.js", ""),
        ("src/private.yml", ""),
        ("local.settings - Copy.json", ""),
        ("infra/main.parameters.prod.json", ""),
        (".env", ""),
        (".azure/dev/.env", ""),
        ("Prod.ENV", ""),
        ("build/client.pem", &key),
        (
            "ProcessQueue/account.json",
            &json!({"private_key": key}).to_string(),
        ),
        ("settings.bak", &app.text("local.settings.json")),
        ("env/pyvenv.cfg", ""),
        ("env/lib/pytest.py", ""),
        ("package-lock.json", ""),
        ("__queuestorage__/message", ""),
    ] {
        app.write(file, text);
    }
    // An earlier package is not a part of the next.
    app.run(&[&PACKAGE[..], &["--out", "earlier"]].concat())
        .await
        .ok();
    let ran = app.run(&PACKAGE).await;
    assert_has(&ran.err, "left out private.yml, which is in .gitignore");
    assert_has(
        &ran.err,
        "left out build/client.pem, which looks like a secret",
    );
    let mut files = app.files("dist");
    files.retain(|it| !it.ends_with("/function.json"));
    assert_eq!(
        files,
        [
            "build/data.txt",
            "build/steps",
            "generated.js",
            "handler",
            "host.json",
            "package.json",
            "src/host.json",
            "src/prices.csv",
            "src/steps.js"
        ]
    );
    let mode = app
        .path("dist/build/steps")
        .metadata()
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o755);

    app.write("handler/__init__.py", "");
    assert_has(app.run(&PACKAGE).await.failed(), "a folder called handler");
}

#[tokio::test]
async fn a_command_that_would_not_be_there_is_refused() {
    let app = compiled_app().await;
    app.write("arm", elf(183));
    app.write("script", "#!/usr/bin/env ruby\n");
    app.write("windows.sh", "#!/bin/sh\r\n");
    app.write(".venv/bin/python", elf(62));
    app.write("wrapper.sh", "#!/bin/sh\n# node\nexec python3 steps.py");
    app.write("step/main.mjs", "");
    app.write("step/package.json", app.text("package.json"));
    for (command, problem) in [
        (&["java", "-jar", "steps.jar"][..], "would not have java"),
        (&["npm", "start"], "would not have npm"),
        (
            &["/usr/bin/python3", "steps.py"],
            "would not have /usr/bin/python3",
        ),
        (
            &[".venv/bin/python", "steps.py"],
            "would not have .venv/bin/python",
        ),
        (&["%PROGRAM%"], "would not have %PROGRAM%"),
        (&["./arm"], "it is not a Linux x86-64 program"),
        (&["./script"], "names an interpreter that is not there"),
        (&["./windows.sh"], "its lines end with CRLF"),
        (&["python", "-u", "typo.py"], "would not have typo.py"),
        (&["./wrapper.sh"], "it runs python3, and only"),
        (
            &["node", "step/main.mjs"],
            "would not have the dependencies in step/package.json",
        ),
        (&["node", "../main.mjs"], "would not have ../main.mjs"),
        (
            &["node", "--env-file=.funcignore", "main.mjs"],
            "would not have .funcignore",
        ),
    ] {
        set_command(&app, command);
        assert_has(app.run(&PACKAGE).await.failed(), problem);
        assert!(!app.path("dist").exists());
    }
    set_command(&app, &["java"]);
    app.run(&[&PACKAGE[..], &["--skip-check"]].concat())
        .await
        .ok();

    // Azure will not have this machine's override.
    set_command(&app, &["./build/steps", ".", "--port", "%PORT_FLAG%%%"]);
    std::fs::remove_dir_all(app.path("infra")).unwrap();
    let local = "AzureFunctionsJobHost__requeue__functions__ProcessQueue__process__command__0";
    assert_lacks(app.with(local, "go").run(&PACKAGE).await.ok(), "error");
}

#[tokio::test]
async fn an_unusable_runtime_or_dependency_file_is_named() {
    let app = app("python").await;
    app.write(".arm/bin/python3.12", elf(183));
    app.write(".arm/lib/python3.12/os.py", "");
    let package = async |runtime: &str| {
        let arguments = [&PACKAGE[..], &["--runtime", runtime]].concat();
        app.run(&arguments).await.failed()
    };
    assert_has(package(".arm").await, "it is not a Linux x86-64 program");
    assert_has(
        package("nowhere").await,
        "no --runtime folder has bin/python3.N",
    );
    app.write(".python-version", "\u{FEFF}3.13.1\r\n");
    assert_has(
        package(".arm").await,
        "no --runtime folder has bin/python3.13",
    );
    app.write(".python-version", "pypy");
    assert_has(package(".arm").await, ".python-version has no version");
    std::fs::remove_file(app.path(".python-version")).unwrap();

    app.write("requirements.txt", "no-such-package\n");
    assert_has(package(&installation("python")).await, "no-such-package");
    app.write("requirements.txt", "-r more/base.txt\n");
    app.write("more/base.txt", "--requirement=../requirements.txt\n-e .\n");
    assert_has(package(".arm").await, "has an editable requirement");
    std::fs::remove_file(app.path("requirements.txt")).unwrap();
    assert_has(
        package(".arm").await,
        "a Python step needs requirements.txt",
    );
    assert!(!app.path("dist").exists());
}

#[tokio::test]
async fn a_program_whose_import_fails_in_the_package_is_refused() {
    for (language, file, import, error) in [
        (
            "python",
            "steps.py",
            "import only_here",
            "No module named 'only_here'",
        ),
        (
            "node",
            "steps.mjs",
            "import 'only-here';",
            "Cannot find package 'only-here'",
        ),
    ] {
        let app = app(language).await;
        app.write(".elsewhere/only_here.py", "");
        app.write("node_modules/only-here/index.js", "");
        app.write(file, format!("{import}\n{}", app.text(file)));
        let elsewhere = app.path(".elsewhere").display().to_string();
        let runtime = installation(language);
        let arguments = [&PACKAGE[..], &["--runtime", &runtime]].concat();
        let app = app.with("PYTHONPATH", &elsewhere);
        assert_has(app.run(&arguments).await.failed(), error);
        assert!(!app.path("dist").exists());
    }
}

/// The fake runtimes are small, and never run.
#[tokio::test]
async fn a_module_that_would_not_be_there_is_refused() {
    let app = app("node").await;
    for file in ["bin/node", "bin/python3.12", "lib/python3.12/os.py"] {
        app.write(&format!(".fake/{file}"), elf(62));
    }
    app.write("requirements.txt", "");
    app.write("steps/__main__.py", "");
    let package = async || {
        app.run(&[&PACKAGE[..], &["--runtime", ".fake"]].concat())
            .await
    };
    for (command, missing) in [
        (
            &["node", "--import", "tsx/esm", "main.mjs"][..],
            Some("tsx"),
        ),
        (&["node", "node_modules/@a/b/cli.js"], Some("@a/b")),
        (&["node", "--require=requeue-functions", "main.mjs"], None),
        (&["python", "-m", "uvicorn", "steps:app"], Some("uvicorn")),
        (&["python", "-m", "steps"], None),
        (&["python", "-m", "os"], None),
    ] {
        set_command(&app, command);
        match missing {
            Some(name) => assert_has(package().await.failed(), &format!("the module {name};")),
            None => assert_has(package().await.ok(), "Wrote"),
        }
    }

    let outside = App::new(json!({}));
    outside.write("package.json", r#"{"name": "shared", "version": "1.0.0"}"#);
    let dependencies = json!({"shared": format!("file:{}", outside.path("").display())});
    app.write(
        "package.json",
        json!({"dependencies": dependencies}).to_string(),
    );
    set_command(&app, &["node", "main.mjs"]);
    assert_has(package().await.failed(), "is outside the app's folder");
}

/// The proxy is a closed port, so that the test fails instead of downloading anything.
#[tokio::test]
async fn the_default_runtime_comes_from_the_cache_or_says_how_else_to_get_it() {
    let app = app("node").await;
    std::fs::remove_file(app.path("package.json")).unwrap();
    let cache = app.path(".cache").display().to_string();
    let app = app
        .with("REQUEUE_CACHE_DIR", &cache)
        .with("HTTPS_PROXY", "http://127.0.0.1:9");
    let error = app.run(&PACKAGE).await.failed();
    assert_has(&error, "unpack that file yourself and pass --runtime DIR");

    let (_, folder) = error.split_once("/.cache/").unwrap();
    let folder = folder.split(' ').next().unwrap();
    app.write(&format!(".cache/{folder}/bin/node"), elf(62));
    assert_lacks(app.run(&PACKAGE).await.err, "downloading");
    assert!(app.path("dist/requeue-runtime/bin/node").is_file());
}
