//! Runs a command on a pseudo-terminal, to test interactive use.

use std::fs::File;
use std::io::{Read, Write};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use tokio::process::Child;

use super::{App, until};

pub(crate) struct Terminal {
    shell: Child,
    keyboard: File,
    screen: Arc<Mutex<String>>,
}

impl Terminal {
    /// Runs the app's program in a shell. `rest` is its arguments, with any pipe or redirection.
    pub(crate) fn run(app: &App, rest: &str) -> Self {
        let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let slave =
            rustix::fs::open(ptsname(&master, Vec::new()).unwrap(), flags, Mode::empty()).unwrap();
        let end = || slave.try_clone().unwrap();
        let shell = app
            .shell(&format!("\"$0\" {rest}"))
            .stdin(end())
            .stdout(end())
            .stderr(end())
            .spawn()
            .unwrap();

        let keyboard = File::from(master);
        let screen = Arc::<Mutex<String>>::default();
        let mut output = keyboard.try_clone().unwrap();
        let shown = Arc::clone(&screen);
        std::thread::spawn(move || {
            let mut buffer = [0; 1024];
            while let Ok(read @ 1..) = output.read(&mut buffer) {
                shown
                    .lock()
                    .push_str(&String::from_utf8_lossy(&buffer[..read]));
            }
        });
        Self {
            shell,
            keyboard,
            screen,
        }
    }

    pub(crate) async fn wait_for(&self, text: &str) {
        until(&format!("the terminal shows `{text}`"), async || {
            self.screen.lock().contains(text)
        })
        .await;
    }

    /// Types `keys`, and waits for the command to end.
    pub(crate) async fn type_and_wait(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
        until("the command ends", async || {
            self.shell.try_wait().unwrap().is_some()
        })
        .await;
    }
}
