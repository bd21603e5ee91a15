//! Running the real program, for the tests in this folder.

#![allow(dead_code, reason = "each test binary uses a part")]

use std::process::{Child, Command, Output};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use fieldring_link::netns::Namespace;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_fieldring");

/// Runs the program with arguments that are separated by spaces.
pub(crate) fn fieldring(arguments: &str) -> Output {
    Command::new(PROGRAM)
        .args(arguments.split_whitespace())
        .output()
        .unwrap()
}

pub(crate) fn stdout(output: &Output) -> String {
    assert!(
        output.status.success(),
        "{}: {}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout.clone()).unwrap()
}

/// The message of a run that must have ended with status `code`.
pub(crate) fn failure(output: &Output, code: i32) -> String {
    let message = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(code), "{message}");
    message
}

pub(crate) fn unique_name() -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    format!(
        "test-{}-{}",
        std::process::id(),
        COUNT.fetch_add(1, Ordering::Relaxed)
    )
}

/// Waits for a condition, with a watchdog far beyond what it should take.
#[track_caller]
pub(crate) fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(
            began.elapsed() < Duration::from_secs(60),
            "still waiting for {what}"
        );
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// A `fieldring run` in a namespace. Dropping it ends it.
pub(crate) struct Running {
    pub(crate) name: String,
    pub(crate) child: Child,
    pub(crate) folder: tempfile::TempDir,
}

impl Running {
    /// Starts a sleeping node on `eth0`; `rest` is its config after those three keys.
    pub(crate) fn start(namespace: &Namespace, rest: &str) -> Self {
        let (name, folder) = (unique_name(), tempfile::tempdir().unwrap());
        let config = format!("name = '{name}'\ninterface = 'eth0'\npoll = 'sleep'\n{rest}");
        std::fs::write(folder.path().join("node.toml"), config).unwrap();
        let mut running = Self {
            name,
            child: Self::spawn(namespace, &folder),
            folder,
        };
        running.wait_until_up();
        running
    }

    fn spawn(namespace: &Namespace, folder: &tempfile::TempDir) -> Child {
        let log = std::fs::File::options()
            .create(true)
            .append(true)
            .open(folder.path().join("log"))
            .unwrap();
        namespace
            .command(PROGRAM)
            .arg("run")
            .arg(folder.path().join("node.toml"))
            .stderr(log)
            .spawn()
            .unwrap()
    }

    fn wait_until_up(&mut self) {
        wait_for("the node to start", || {
            assert!(
                self.child.try_wait().unwrap().is_none(),
                "the node ended: {}",
                self.log()
            );
            self.run("status").status.success()
        });
    }

    /// Ends it with `signal`, and returns its exit code.
    pub(crate) fn end(&mut self, signal: Signal) -> Option<i32> {
        self.signal(signal);
        self.child.wait().unwrap().code()
    }

    /// Starts it again after [`end`](Self::end).
    pub(crate) fn restart(&mut self, namespace: &Namespace) {
        self.child = Self::spawn(namespace, &self.folder);
        self.wait_until_up();
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub(crate) fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    /// Runs a command against this node.
    pub(crate) fn run(&self, arguments: &str) -> Output {
        fieldring(&format!("--name {} {arguments}", self.name))
    }

    pub(crate) fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&stdout(&self.run(&format!("{arguments} --json")))).unwrap()
    }

    #[track_caller]
    pub(crate) fn wait_for_members(&self, count: usize) {
        wait_for("the ring to form", || {
            self.json("status")["flnet"]["members"]
                .as_array()
                .unwrap()
                .len()
                == count
        });
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            self.signal(Signal::SIGCONT);
            self.end(Signal::SIGTERM);
        }
        // What a killed node leaves is for its next start, and there is none.
        for suffix in ["", ".sock"] {
            let _ = std::fs::remove_file(format!("/dev/shm/fieldring-{}{suffix}", self.name));
        }
        if std::thread::panicking() {
            eprintln!("log of {}:\n{}", self.name, self.log());
        }
    }
}
