//! One node of a simulated plant.

use std::any::Any;
use std::cell::RefCell;
use std::sync::Arc;

use fieldring_flnet::{Message, NodeId, NodeSet, SendError, StationStatus};
use fieldring_link::Link;
use fieldring_link::sim::{Network, Port};
use fieldring_shm::CmReader;
use fieldring_shm::control::{self, Refusal, Request};
use fieldring_shm::host::Region;
use serde_json::Value;

use crate::control::Control;
use crate::engine::{self, Engine, Parts};
use crate::events::EventLog;
use crate::executor::{Executor, Job};
use crate::protocol::Service;
use crate::{Config, Error, LoggedEvent, Nanos, Status, flnet};

/// An engine and its control side, on a port of the simulated network.
pub struct Host {
    engine: RefCell<Engine>,
    link: Port,
    control: Control,
    network: Network,
    pub(super) stalled_until: Nanos,
}

impl Executor for Host {
    fn execute(&self, mut job: Box<dyn Job>) -> Option<Box<dyn Job>> {
        let engine = &mut *self.engine.borrow_mut();
        engine.machines.link = self.link.counters();
        job.run(&mut engine.machines, self.network.now());
        Some(job)
    }
}

impl Host {
    pub(super) fn start(
        config: &Config,
        link: Port,
        network: &Network,
        seed: u64,
    ) -> Result<Self, Error> {
        let (now, events) = (network.now(), Arc::new(EventLog::new(None)));
        let region = Region::anonymous(&engine::sections(config))?;
        let link_speed = Some(network.conditions().bits_per_second);
        // A simulated engine takes no time, and so never has to rest.
        let mut config = config.clone();
        config.poll = crate::config::Poll::Busy;
        let (engine, services) = Engine::new(
            &config,
            Parts {
                mac: [0; 6],
                link_speed,
                region,
                events: &events,
                now,
                seed,
            },
        )?;
        let control = Control {
            config,
            services,
            events,
            link: None,
            started_at: now,
        };
        Ok(Self {
            engine: engine.into(),
            link,
            control,
            network: network.clone(),
            stalled_until: 0,
        })
    }

    /// Does all that is due at `now`, and returns when there is more.
    pub(super) fn step(&mut self, now: Nanos, pumps: bool) -> Nanos {
        if now < self.stalled_until {
            return self.stalled_until;
        }
        if pumps {
            self.control.pump(self);
        }
        let (engine, link) = (self.engine.get_mut(), &mut self.link);
        // A step that moves no frame may still learn that the link has drained.
        while engine.step(link, || now) || engine.deadline() <= now && engine.step(link, || now) {}
        // What is still due waits for the link, whose next event comes by itself.
        Some(engine.deadline())
            .filter(|&deadline| deadline > now)
            .unwrap_or(now + 10_000)
    }

    pub(super) fn loses_frames(&self) -> bool {
        self.engine.borrow().machines.loss > 0.0
    }

    /// The control side of the protocol whose service is an `S`.
    pub(crate) fn service<S: Service>(&self) -> Option<&S> {
        self.control
            .services
            .iter()
            .find_map(|service| (&**service as &dyn Any).downcast_ref())
    }

    fn flnet<T>(&self, read: impl FnOnce(&flnet::Machine) -> T) -> Option<T> {
        self.engine.borrow().machines.flnet.as_ref().map(read)
    }

    /// What `fieldring status` would report.
    pub fn status(&self) -> Result<Status, Refusal> {
        self.control.status(self)
    }

    /// Its latest events, oldest first, and the number of all so far.
    pub fn events(&self) -> (Vec<LoggedEvent>, u64) {
        self.control.pump(self);
        let (events, total, _) = self.control.events.recent();
        (events, total)
    }

    /// Performs an operation of the control socket that needs no waiting, such as `write`.
    /// While [`is_sending`](Self::is_sending), a write is refused as busy.
    pub fn request(&self, request: &Value) -> Result<Value, Refusal> {
        let op = request["op"].as_str().unwrap_or_default().to_owned();
        let request = serde_json::from_value(request.clone()).unwrap_or_else(|_| Request::Other {
            op,
            body: request.clone(),
        });
        self.control.answer(self, &request)
    }

    /// Whether one of its stations is partway through a turn.
    pub fn is_sending(&self) -> bool {
        self.engine.borrow().machines.is_sending()
    }

    /// The members of its FL-net ring.
    pub fn members(&self) -> NodeSet {
        self.flnet(|flnet| flnet.host.members()).unwrap_or_default()
    }

    /// One of its FL-net stations.
    pub fn station(&self, node: NodeId) -> Option<StationStatus> {
        self.flnet(|flnet| flnet.host.station(node))?
    }

    /// Its common memory.
    pub fn memory(&self) -> Option<CmReader> {
        self.flnet(flnet::Machine::reader)
    }

    /// Queues an FL-net message, and returns the ticket for its [`outcome`](Self::outcome).
    pub fn send(
        &self,
        from: NodeId,
        to: Option<NodeId>,
        message: Message,
    ) -> Result<u64, SendError> {
        let queued = self
            .service::<flnet::Service>()
            .and_then(|flnet| flnet.submit(self, Some(from), to, message).ok());
        queued
            .unwrap_or(Err(SendError::NotInRing))
            .map(|(_, ticket)| ticket)
    }

    /// How a message ended, with its response if it was a request. It is given once.
    pub fn outcome(&self, ticket: u64) -> Option<Result<Option<Message>, SendError>> {
        self.service::<flnet::Service>()?.outcome(self, ticket)
    }

    /// Listens to `stations`. Each call of the result takes the next message that has come.
    pub fn listen(&self, stations: NodeSet) -> impl FnMut() -> Option<control::Message> + use<> {
        let messages = self
            .service::<flnet::Service>()
            .map(|flnet| flnet.subscribe(stations).1);
        move || messages.as_ref()?.try_recv().ok()
    }
}
