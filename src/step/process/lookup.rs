//! Finds the file that a command's first word stands for.

use std::env;
use std::path::{Path, PathBuf};

use tokio::process::Command;

/// The folder in which a package has its Python or Node, in `bin` and `lib`.
pub(crate) const PACKAGED_RUNTIME: &str = "requeue-runtime";

/// The folder in which the app's virtual environment has its programs.
pub(crate) const VENV_PROGRAMS: &str = if cfg!(windows) {
    r".venv\Scripts"
} else {
    ".venv/bin"
};

/// The dynamic loader of Linux on x86-64.
pub(crate) const LOADER: &str = "/lib64/ld-linux-x86-64.so.2";

const SYSTEM_CERTIFICATES: &str = "/etc/ssl/certs/ca-certificates.crt";

/// Returns a command for the executable `name`, in the app whose absolute path is `folder`. The
/// app's own runtime and virtual environment come before `PATH`, also for what the command starts.
pub(crate) fn find_command(
    name: &str,
    folder: &Path,
    settings: &[(String, String)],
) -> Option<Command> {
    let setting = |name: &str| settings.iter().find(|it| it.0.eq_ignore_ascii_case(name));
    let search_path = |variable: &str, own: &[PathBuf]| {
        let rest = (setting(variable).into_iter()).flat_map(|it| env::split_paths(&it.1));
        let own = own.iter().filter(|it| it.is_dir()).cloned();
        own.chain(rest).collect::<Vec<_>>()
    };
    let runtime = folder.join(PACKAGED_RUNTIME);
    let path = search_path("PATH", &[runtime.join("bin"), folder.join(VENV_PROGRAMS)]);

    let packaged = Some(runtime.join("bin").join(name)).filter(|it| is_bare(name) && it.is_file());
    // With a whole path, no search can hand a file that is not a program to a shell, as `execvp`
    // does.
    let mut command = match &packaged {
        Some(file) if is_executable(file) => Command::new(file),
        // `func` on Windows gives only the handler its executable bit, and the loader needs none.
        Some(file) => {
            let mut loader = Command::new(LOADER);
            loader.arg(file);
            loader
        }
        None => Command::new(find_in(name, folder, path.clone())?),
    };
    command.envs(settings.iter().cloned());
    set_folders(&mut command, "PATH", path);
    // A runtime can have been built to look for these where it was first installed.
    if packaged.is_some() {
        let libraries = search_path("LD_LIBRARY_PATH", &[runtime.join("lib")]);
        set_folders(&mut command, "LD_LIBRARY_PATH", libraries);
        if setting("SSL_CERT_FILE").is_none() && Path::new(SYSTEM_CERTIFICATES).is_file() {
            command.env("SSL_CERT_FILE", SYSTEM_CERTIFICATES);
        }
    }
    Some(command)
}

fn set_folders(command: &mut Command, variable: &str, folders: Vec<PathBuf>) {
    if let Some(value) = env::join_paths(folders).ok().filter(|it| !it.is_empty()) {
        command.env(variable, value);
    }
}

/// Looks for an executable as the Functions host does: in `folder`, and then on `path` if it is a
/// bare name. If no such file is executable, it returns the first.
pub(crate) fn find_executable(name: &str, folder: &Path, path: Option<&str>) -> Option<PathBuf> {
    find_in(name, folder, path.into_iter().flat_map(env::split_paths))
}

fn find_in(name: &str, folder: &Path, path: impl IntoIterator<Item = PathBuf>) -> Option<PathBuf> {
    let folders = (path.into_iter().filter(|_| is_bare(name))).map(|it| folder.join(it));
    let with_suffix = format!("{name}{}", env::consts::EXE_SUFFIX);
    let files: Vec<PathBuf> = (std::iter::once(folder.to_owned()).chain(folders))
        .flat_map(|folder| [folder.join(&with_suffix), folder.join(name)])
        .filter(|file| file.is_file())
        .collect();
    let executable = files.iter().find(|file| is_executable(file));
    executable.or(files.first()).cloned()
}

fn is_bare(name: &str) -> bool {
    !name.contains(['/', '\\'])
}

#[cfg(unix)]
fn is_executable(file: &Path) -> bool {
    use std::os::unix::fs::PermissionsExt;

    (file.metadata()).is_ok_and(|it| it.permissions().mode() & 0o111 != 0)
}

#[cfg(not(unix))]
fn is_executable(_: &Path) -> bool {
    true
}
