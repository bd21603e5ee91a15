//! The control plane: the operations of the control socket, and what they act on.

mod socket;

use std::sync::Arc;

use fieldring_shm::control::{Refusal, RefusalKind, Request};
use serde::Deserialize;
use serde_json::{Map, Value, json};

pub(crate) use socket::listen;

use crate::config::Poll;
use crate::events::EventLog;
use crate::executor::{Executor, Remote};
use crate::keeper::LinkView;
use crate::protocol::{Service, arguments, failed, invalid};
use crate::{Config, Nanos, Status};

/// The control side of an engine, real or simulated.
pub(crate) struct Control {
    pub(crate) config: Config,
    pub(crate) services: Vec<Arc<dyn Service>>,
    pub(crate) events: Arc<EventLog>,
    pub(crate) link: Option<Arc<LinkView>>,
    pub(crate) started_at: Nanos,
}

/// What the threads of a real node share.
pub(crate) struct Running {
    pub(crate) control: Control,
    pub(crate) engine: Remote,
}

impl Running {
    pub(crate) fn status(&self) -> Result<Status, Refusal> {
        self.control.status(&self.engine)
    }
}

#[derive(Deserialize)]
struct Loss {
    share: f64,
}

impl Control {
    pub(crate) fn pump(&self, engine: &dyn Executor) {
        self.services
            .iter()
            .for_each(|service| service.pump(engine));
    }

    pub(crate) fn status(&self, engine: &dyn Executor) -> Result<Status, Refusal> {
        let mut protocols = Map::new();
        for service in &self.services {
            protocols.insert(service.key().into(), service.status(engine)?);
        }
        let flnet = protocols
            .shift_remove("flnet")
            .map(serde_json::from_value)
            .transpose()
            .map_err(failed)?;
        let (now, counters, injected_loss) =
            engine.ask(|machines, now| (now, machines.link, machines.loss))?;
        let (events, events_total, faults_total) = self.events.recent();
        Ok(Status {
            name: self.config.name.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_s: (now - self.started_at) as f64 / 1e9,
            poll: if self.config.poll == Poll::Busy {
                "busy"
            } else {
                "sleep"
            }
            .into(),
            cpu: self.config.cpu,
            tags: self.config.tags.clone(),
            link: self.link.as_ref().map(|link| link.status(counters)),
            injected_loss,
            flnet,
            protocols,
            events_total,
            faults_total,
            events,
        })
    }

    /// Answers a request that needs no waiting.
    pub(crate) fn answer(
        &self,
        engine: &dyn Executor,
        request: &Request,
    ) -> Result<Value, Refusal> {
        let op = match request {
            Request::Other { op, .. } if op == "status" => {
                return serde_json::to_value(self.status(engine)?).map_err(failed);
            }
            Request::Other { op, .. } if op == "histograms" => {
                let parts = self.services.iter().filter_map(|service| {
                    Some((service.key().into(), service.histograms(engine)?))
                });
                return Ok(Value::Object(parts.collect()));
            }
            Request::Other { op, body } if op == "lose_frames" => {
                return self.lose_frames(engine, arguments(body)?);
            }
            Request::Other { op, .. } => format!("`{op:.40}`"),
            _ => "FL-net's operations".into(),
        };
        self.services
            .iter()
            .find_map(|service| service.answer(engine, request))
            .unwrap_or_else(|| {
                let running: Vec<_> = self.services.iter().map(|service| service.key()).collect();
                let message = format!(
                    "{} does not have {op}: it runs only {}",
                    self.config.name,
                    running.join(", ")
                );
                Err(Refusal::new(RefusalKind::Unsupported, message))
            })
    }

    fn lose_frames(&self, engine: &dyn Executor, Loss { share }: Loss) -> Result<Value, Refusal> {
        if !(0.0..=1.0).contains(&share) {
            return Err(invalid("the share of frames to lose is from 0 to 1"));
        }
        let now = engine.ask(move |machines, now| {
            machines.loss = share;
            now
        })?;
        self.events.info(
            now,
            "loss_injected",
            format!("dropping {} % of received frames on request", share * 100.0),
        );
        Ok(json!(null))
    }
}
