//! Starting and stopping a node on a real link.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fieldring_link::{Carrier, Kind, UdpLink, XdpLink};
use fieldring_shm::host::Instance;
use fieldring_shm::monotonic_ns;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::control::{self, Control, Running};
use crate::engine::{self, Engine, Parts};
use crate::events::EventLog;
use crate::executor::{self, Executor};
use crate::keeper::{self, Exchange, Keeper, LinkView, RealLink};
use crate::shutdown::Threads;
use crate::{Config, Error, Status, metrics, privilege};

/// How often the queues from the engine are emptied. On a machine without a spare core, each
/// time costs the engine a cycle or two.
const PUMP_PERIOD: Duration = Duration::from_millis(100);

/// A running node. Dropping it stops it and removes all that it made.
pub struct Node {
    // Dropped in this order: clients first, since they need the engine to let go of claims.
    _threads: [Threads; 2],
    engine: EngineThread,
    _instance: Instance,
}

struct EngineThread {
    node: Arc<Running>,
    thread: Option<JoinHandle<()>>,
}

impl Node {
    /// Starts a node in the network namespace of the calling thread.
    pub fn start(config: &Config) -> Result<Self, Error> {
        match config.kind {
            Kind::Udp => Self::start_on::<UdpLink>(config),
            _ => Self::start_on::<XdpLink>(config),
        }
    }

    fn start_on<L: RealLink>(config: &Config) -> Result<Self, Error> {
        let cpus = config.cpu.map(single_cpu).transpose()?;
        // The name comes first: a second instance must not touch the first one's interface.
        let (instance, region) =
            Instance::create(&config.name, &config.access, &engine::sections(config))?;
        let (link, addresses) = keeper::open::<L>(config)?;
        let (info, monitor) = link.describe();
        let carrier = monitor.carrier();
        let events = Arc::new(EventLog::new(Some(&config.name)));
        let now = monotonic_ns();
        info.notes
            .iter()
            .for_each(|note| events.info(now, "link", note));
        let mut config = config.clone();
        config.link.network = info.network;
        let parts = Parts {
            mac: info.mac,
            link_speed: info.speed,
            region,
            events: &events,
            now,
            seed: fastrand::u64(..),
        };
        let (engine, services) = Engine::new(&config, parts)?;

        let (mut threads, metrics) = (
            Threads::keeping(&privilege::for_files(&config))?,
            config.metrics,
        );
        let view = Arc::new(LinkView::new((info, monitor)));
        let control = Control {
            config,
            services,
            events,
            link: Some(Arc::clone(&view)),
            started_at: now,
        };
        let (engines_end, keepers_end) = keeper::exchange();
        let engine = EngineThread::start(engine, link, control, engines_end, cpus)?;
        let node = &engine.node;
        if carrier != Carrier::Up {
            keeper::announce(node, carrier);
        }
        let keeper = Keeper::new(Arc::clone(node), view, keepers_end, addresses)?;
        let mut link_threads = Threads::keeping(&privilege::LINK)?;
        link_threads.spawn("link", move |shutdown| keeper.run(carrier, &shutdown))?;
        if let Some(address) = metrics {
            metrics::start(address, Arc::clone(node), &mut threads)?;
        }
        let listener = instance
            .listener()
            .try_clone()
            .map_err(Error::cannot("share the control socket"))?;
        control::listen(listener, Arc::clone(node), &mut threads)?;
        let node = Arc::clone(node);
        threads.spawn("pump", move |shutdown| {
            while shutdown.sleep(PUMP_PERIOD) {
                node.control.pump(&node.engine);
            }
        })?;
        Ok(Self {
            _threads: [threads, link_threads],
            engine,
            _instance: instance,
        })
    }

    /// Its state now.
    pub fn status(&self) -> Result<Status, Error> {
        self.engine
            .node
            .status()
            .map_err(|refusal| Error::Other(refusal.message))
    }

    /// Whether its engine still runs and answers. It fails only through a defect.
    pub fn is_running(&self) -> bool {
        (&self.engine.node.engine as &dyn Executor)
            .ask(|_, _| ())
            .is_ok()
    }
}

fn single_cpu(cpu: usize) -> Result<CpuSet, Error> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).map_err(Error::cannot("list the CPUs"))?;
    let usable: Vec<usize> = (0..CpuSet::count())
        .filter(|&cpu| allowed.is_set(cpu) == Ok(true))
        .collect();
    let mut cpus = CpuSet::new();
    cpus.set(cpu)
        .map_err(Error::cannot(format!("use CPU {cpu}")))?;
    // An isolated core is outside the inherited set and yet can be used, so try it.
    let trial = thread::spawn(move || sched_setaffinity(Pid::from_raw(0), &cpus).is_ok());
    match trial.join() {
        Ok(true) => Ok(cpus),
        _ => Err(Error::Other(format!(
            "cannot pin the engine to CPU {cpu}; set `cpu` to one of {usable:?}, or remove it"
        ))),
    }
}

impl EngineThread {
    fn start<L: RealLink>(
        engine: Engine,
        link: L,
        control: Control,
        links: Exchange<L>,
        cpus: Option<CpuSet>,
    ) -> Result<Self, Error> {
        let (remote, inbox) = executor::channel()?;
        let poll = control.config.poll;
        let thread = thread::Builder::new().name("engine".into()).spawn(move || {
            if let Some(cpus) = cpus {
                let _ = sched_setaffinity(Pid::from_raw(0), &cpus);
            }
            // The default of 50 µs would be added to every sleep.
            let _ = nix::sys::prctl::set_timerslack(1);
            privilege::keep_only(&[]);
            engine.run(link, inbox, links, poll);
        });
        let thread = Some(thread.map_err(Error::cannot("start the engine thread"))?);
        Ok(Self {
            node: Arc::new(Running {
                control,
                engine: remote,
            }),
            thread,
        })
    }
}

impl Drop for EngineThread {
    fn drop(&mut self) {
        let engine: &dyn Executor = &self.node.engine;
        self.node.control.pump(engine);
        let _ = engine.ask(|machines, _| machines.is_stopping = true);
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
