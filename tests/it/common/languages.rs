//! Python and Node, and the libraries for them.

use std::path::PathBuf;
use std::sync::LazyLock;

use super::{App, npm_project};

pub(crate) fn in_repository(path: &str) -> String {
    format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))
}

/// Returns the interpreter itself, because `python3` can be a version manager's script.
pub(crate) fn python() -> &'static str {
    static PATH: LazyLock<String> = LazyLock::new(|| {
        let mut command = std::process::Command::new("python3");
        let output = command
            .args(["-c", "import sys; print(sys.executable)"])
            .output();
        let output = output.expect("the tests need Python 3.10 or later, as python3 on PATH");
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    });
    &PATH
}

/// Returns the TypeScript compiler.
pub(crate) async fn typescript() -> PathBuf {
    let folder = npm_project("libraries/typescript", "typescript").await;
    folder.join("node_modules/.bin/tsc")
}

/// Returns the folder that has the `bin` folder with the interpreter `python` or `node`.
pub(crate) fn installation(interpreter: &str) -> String {
    let (program, arguments) = match interpreter {
        "python" => (python(), ["-c", "import sys; print(sys.base_prefix)"]),
        _ => ("node", ["-p", "path.resolve(process.execPath, '../..')"]),
    };
    let output = std::process::Command::new(program).args(arguments).output();
    let printed = String::from_utf8(output.unwrap().stdout).unwrap();
    printed.trim().to_owned()
}

/// Links the library and Node's types into the app's `node_modules`, as npm does for a folder.
#[cfg(unix)]
pub(crate) async fn install_typescript_library(app: &App) {
    typescript().await;
    std::fs::create_dir(app.path("node_modules")).unwrap();
    for (name, target) in [
        ("requeue-functions", ""),
        ("@types", "/node_modules/@types"),
    ] {
        let target = in_repository(&format!("libraries/typescript{target}"));
        std::os::unix::fs::symlink(target, app.path("node_modules").join(name)).unwrap();
    }
}
