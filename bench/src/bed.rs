//! Test beds: real nodes, each a process in a network namespace of its own.

use std::fmt::Write;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use fieldring_link::netns::{INTERFACE, Namespace, Pair};
use fieldring_link::{Kind, XdpMode};
use fieldring_shm::control::Connection;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::Session;

/// How long a node may take to start or to answer on a busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// How a node reaches the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Way {
    /// The kind of link.
    pub link: Kind,
    /// Whether the engine spins or sleeps.
    pub busy: bool,
    /// Where the XDP program runs.
    pub xdp_mode: XdpMode,
}

impl Way {
    /// This link, spinning or sleeping, in the default XDP mode.
    pub const fn new(link: Kind, busy: bool) -> Self {
        Self {
            link,
            busy,
            xdp_mode: XdpMode::Auto,
        }
    }
}

/// A `fieldring run` process. Dropping it stops it.
pub struct Node {
    name: String,
    process: Child,
    /// Holds its config and its log.
    directory: TempDir,
}

impl Node {
    /// Starts a node on the interface of `host`, and does not wait for it.
    ///
    /// `sections` is the part of the config that follows the keys of the link. The node ends
    /// with the calling thread at the latest.
    pub fn spawn(
        session: &Session,
        host: &Namespace,
        way: Way,
        cpu: Option<usize>,
        sections: &str,
    ) -> Result<Self> {
        static STARTED: AtomicU32 = AtomicU32::new(1);
        let name = format!(
            "bed-{}-{}",
            std::process::id(),
            STARTED.fetch_add(1, Ordering::Relaxed)
        );
        let directory = tempfile::Builder::new()
            .prefix("fieldring-bed-")
            .tempdir()?;
        let poll = if way.busy { "busy" } else { "sleep" };
        let mut config = format!("name = \"{name}\"\ninterface = \"{INTERFACE}\"\n");
        writeln!(config, "link = \"{}\"\npoll = \"{poll}\"", way.link)?;
        if way.link == Kind::Xdp {
            writeln!(config, "xdp_mode = \"{}\"", way.xdp_mode)?;
        }
        if let Some(cpu) = cpu {
            writeln!(config, "cpu = {cpu}")?;
        }
        let path = directory.path().join("node.toml");
        fs::write(&path, format!("{config}\n{sections}"))?;

        let log = File::create(directory.path().join("log"))?;
        let mut command = host.command(&session.program);
        command
            .arg("run")
            .arg(path)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        // In a group of its own, Ctrl-C reaches it only through us, in the right order.
        command.process_group(0);
        end_with_parent(&mut command);
        let process = command.spawn().context("cannot start a node")?;
        Ok(Self {
            name,
            process,
            directory,
        })
    }

    /// The name that `--name` takes.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Waits until the node answers. If it ends instead, the error has its last words.
    pub fn await_start(&mut self, session: &Session) -> Result<()> {
        session.wait_for("a node to start", PATIENCE, || {
            self.check_alive()?;
            Ok(self.status().ok().map(drop))
        })
    }

    fn check_alive(&mut self) -> Result<()> {
        let Some(status) = self.process.try_wait()? else {
            return Ok(());
        };
        let log = fs::read_to_string(self.directory.path().join("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        bail!(
            "a node ended ({status}):\n{}",
            lines[lines.len().saturating_sub(8)..].join("\n")
        )
    }

    /// What `fieldring status --json` prints.
    pub fn status(&self) -> Result<Value> {
        ask(&self.name, "status")
    }

    /// The memory that the process has resident.
    pub(crate) fn resident_bytes(&self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id())).ok()?;
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("VmRSS:"))?;
        Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
    }

    /// Freezes the process.
    pub(crate) fn pause(&mut self) {
        self.signal(Signal::SIGSTOP);
    }

    pub(crate) fn resume(&mut self) {
        self.signal(Signal::SIGCONT);
    }

    /// Asks the node to end, without waiting for it.
    pub(crate) fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        self.signal(Signal::SIGCONT);
    }

    fn signal(&mut self, signal: Signal) {
        // The id of a process that has been reaped may be another's by now.
        if let Ok(None) = self.process.try_wait() {
            let _ = kill(Pid::from_raw(self.process.id().cast_signed()), signal);
        }
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stop();
        let start = Instant::now();
        while matches!(self.process.try_wait(), Ok(None)) && start.elapsed() < PATIENCE / 6 {
            std::thread::sleep(Duration::from_millis(2));
        }
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[allow(unsafe_code)]
fn end_with_parent(command: &mut std::process::Command) {
    // SAFETY: the closure makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGTERM)?)) };
}

/// Sends a running node a request that has no arguments.
pub(crate) fn ask(name: &str, op: &str) -> Result<Value> {
    let mut connection = Connection::open(name)?;
    connection.set_timeout(Some(PATIENCE));
    Ok(connection.call(&json!({ "op": op }))?)
}

/// Gives a host the address that UDP sockets need.
pub(crate) fn add_address(host: &Namespace, node: u8) -> Result<()> {
    host.ip(&format!("addr add 192.168.250.{node}/24 dev {INTERFACE}"))?;
    Ok(())
}

/// Two nodes in two namespaces on one veth pair. Dropping it removes everything.
pub struct TwoHosts {
    /// The two processes.
    pub nodes: [Node; 2],
    /// Their namespaces, which go after them.
    pub network: Pair,
}

impl TwoHosts {
    /// Starts a node with each of `sections`, each on its own processor, and waits for both.
    pub fn start(session: &Session, way: Way, sections: [String; 2]) -> Result<Self> {
        Self::start_on(session, session.cpus, way, sections, [1, 2])
    }

    /// The same on the given processors. For UDP, each host gets the address of one of its nodes.
    pub(crate) fn start_on(
        session: &Session,
        cpus: [usize; 2],
        way: Way,
        sections: [String; 2],
        addresses: [u8; 2],
    ) -> Result<Self> {
        let network = Pair::new("bed")?;
        let spawn = |side: usize, host| {
            if way.link == Kind::Udp {
                add_address(host, addresses[side])?;
            }
            Node::spawn(session, host, way, Some(cpus[side]), &sections[side])
        };
        let mut nodes = [spawn(0, &network.a)?, spawn(1, &network.b)?];
        nodes
            .iter_mut()
            .try_for_each(|node| node.await_start(session))?;
        Ok(Self { nodes, network })
    }

    /// Fails, with its last words, if a node has ended.
    pub fn check_alive(&mut self) -> Result<()> {
        self.nodes.iter_mut().try_for_each(Node::check_alive)
    }

    /// Freezes both nodes, so that another contender has the processors to itself.
    pub(crate) fn pause(&mut self) {
        self.nodes.iter_mut().for_each(Node::pause);
    }

    pub(crate) fn resume(&mut self) {
        self.nodes.iter_mut().for_each(Node::resume);
    }

    pub(crate) fn resident_bytes(&self) -> Option<u64> {
        self.nodes.iter().filter_map(Node::resident_bytes).max()
    }
}
