//! Python and Node, and the libraries for them.

use std::sync::LazyLock;

use tokio::process::Command;
use tokio::sync::OnceCell;

use super::{App, npm_project, run_successfully};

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

/// Returns the TypeScript compiler, once it has built the library.
pub(crate) async fn typescript() -> &'static str {
    static COMPILER: OnceCell<String> = OnceCell::const_new();
    let build = async || {
        let folder = npm_project("libraries/typescript", "typescript").await;
        let compiler = folder.join("node_modules/.bin/tsc");
        run_successfully(Command::new(&compiler).current_dir(folder)).await;
        compiler.to_str().unwrap().to_owned()
    };
    COMPILER.get_or_init(build).await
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
