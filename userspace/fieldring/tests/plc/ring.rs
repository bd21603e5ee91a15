//! A ring of two processes: `near` hosts station 1, and `far` hosts station 9 and watches it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use fieldring_shm::{Client, Sender};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

pub(crate) const FIELDRING: &str = env!("CARGO_BIN_EXE_fieldring");
pub(crate) const WATCHDOG: Duration = Duration::from_secs(60);
/// Station 1's words in area 2, which take two frames.
pub(crate) const WORDS: usize = 600;

const TAGS: &str = "name,area,address,bit,type
Start,1,0,0,BOOL
Stop,1,0,1,BOOL
Speed,2,0,,INT
Heat,2,2,,REAL[2]
";

pub(crate) fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        match probe() {
            Some(value) => return value,
            None => assert!(start.elapsed() < WATCHDOG, "never happened: {what}"),
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// A child that is stopped when the test ends.
pub(crate) struct Process(Child);

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::piped()).spawn().unwrap())
    }

    pub(crate) fn lines(&mut self) -> impl Iterator<Item = String> + use<> {
        BufReader::new(self.stdout.take().unwrap())
            .lines()
            .map(Result::unwrap)
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    pub(crate) fn kill(&mut self) {
        self.signal(Signal::SIGKILL);
        self.wait().unwrap();
    }
}

impl Deref for Process {
    type Target = Child;

    fn deref(&self) -> &Child {
        &self.0
    }
}

impl DerefMut for Process {
    fn deref_mut(&mut self) -> &mut Child {
        &mut self.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(None) = self.try_wait() {
            self.signal(Signal::SIGTERM);
            self.signal(Signal::SIGCONT);
            self.wait().unwrap();
        }
    }
}

pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) process: Process,
    pub(crate) client: Client,
    config: PathBuf,
}

impl Node {
    fn start(name: String, config: PathBuf) -> Self {
        let mut process = Process::start(Command::new(FIELDRING).arg("run").arg(&config));
        let mut client = eventually("the node starts", || {
            assert_eq!(process.try_wait().unwrap(), None);
            Client::attach(&*name).ok()
        });
        client.set_stall_timeout(WATCHDOG);
        Self {
            name,
            process,
            client,
            config,
        }
    }

    pub(crate) fn restart(&mut self) {
        *self = Self::start(self.name.clone(), self.config.clone());
    }

    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(FIELDRING);
        command
            .args(["--name", &self.name])
            .args(arguments.split(' '));
        command
    }

    /// What a command that succeeds prints.
    pub(crate) fn run(&self, arguments: &str) -> String {
        let output = self.command(arguments).output().unwrap();
        assert!(output.status.success(), "{arguments}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }
}

/// The exit status and the message of a command that fails.
pub(crate) fn failure(command: &mut Command) -> (i32, String) {
    let Output { status, stderr, .. } = command.output().unwrap();
    assert!(!status.success(), "{command:?} succeeded");
    (status.code().unwrap(), String::from_utf8(stderr).unwrap())
}

pub(crate) struct Ring {
    pub(crate) near: Node,
    pub(crate) far: Node,
    pub(crate) folder: TempDir,
}

impl Ring {
    /// `extra` ends the near node's config, so it starts inside station 1's table.
    pub(crate) fn new(extra: &str) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let (pid, serial) = (std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("tags.csv"), TAGS).unwrap();
        let start = |side: &str, station: String| {
            let name = format!("plc-{pid}-{serial}-{side}");
            let config = folder.path().join(format!("{side}.toml"));
            let text = format!(
                "name = '{name}'\ninterface = 'lo'\nlink = 'udp'\npoll = 'sleep'\ntags = 'tags.csv'\n\
                 [flnet]\nnetwork = '127.{}.{}.0'\ntoken_watchdog_ms = 255\nframe_interval_us = 500\n\
                 allow_remote_writes = true\n\
                 [[flnet.station]]\n{station}",
                pid % 250 + 1,
                serial + 100,
            );
            fs::write(&config, text).unwrap();
            Node::start(name, config)
        };
        let areas =
            format!("area1 = {{ at = 0, words = 2 }}\narea2 = {{ at = 0, words = {WORDS} }}");
        let near = start("near", format!("node = 1\n{areas}\n{extra}"));
        let far = start("far", "node = 9\narea2 = { at = 1000, words = 4 }".into());
        let mut ring = Self { near, far, folder };
        ring.until("the ring forms", |seen| seen.sender.state.in_ring);
        ring
    }

    /// Waits until the far node sees station 1 as `wanted`.
    pub(crate) fn until(&mut self, what: &str, mut wanted: impl FnMut(&Seen) -> bool) -> Seen {
        eventually(what, || {
            let (mut area1, mut area2) = ([0; 2], [0; WORDS]);
            let sender = self
                .far
                .client
                .read_node(1, [&mut area1, &mut area2, &mut []])
                .ok()?;
            Some(Seen {
                sender,
                area1,
                area2,
            })
            .filter(&mut wanted)
        })
    }

    /// Waits until station 1 has sent `count` more updates, and passes each seen to `check`.
    pub(crate) fn watch(&mut self, count: u64, mut check: impl FnMut(&Seen)) {
        let start = self.until("a first look", |_| true).sender.updates;
        self.until("the ring goes on", |seen| {
            check(seen);
            seen.sender.updates >= start + count
        });
    }
}

#[derive(Debug)]
pub(crate) struct Seen {
    pub(crate) sender: Sender,
    pub(crate) area1: [u16; 2],
    pub(crate) area2: [u16; WORDS],
}

impl Seen {
    pub(crate) fn valid(&self) -> bool {
        self.sender.state.valid
    }

    /// Whether the station, still in the ring, announces an inactive upper layer and invalid data.
    pub(crate) fn ownerless(&self) -> bool {
        self.sender.state.in_ring && self.sender.state.lks & 0x30 == 0x10 && !self.valid()
    }

    /// The number that an owner put in every word.
    pub(crate) fn fill(&self) -> u16 {
        let whole = self
            .area1
            .iter()
            .chain(&self.area2)
            .all(|&word| word == self.area1[0]);
        assert!(whole, "half a publication was sent: {self:?}");
        self.area1[0]
    }
}
