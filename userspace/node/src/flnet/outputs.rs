//! Clients' ways to a station's outputs: `write` sets words, `claim` takes them all.

use std::collections::hash_map::{Entry, HashMap};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arrayvec::ArrayVec;
use fieldring_flnet::{Application as _, Area, Areas, NodeId, NodeSet, Span};
use fieldring_shm::control::{ClaimGrant, ClaimRequest, Credentials, Refusal, RefusalKind, Write};
use fieldring_shm::host::ClaimReceiver;
use fieldring_shm::monotonic_ns;

use super::application::shared_spans;
use super::config::Publish;
use super::sources::{Claim, run_unowned};
use super::{Machine, Service, ask};
use crate::Nanos;
use crate::executor::Executor;
use crate::protocol::{After, Client, failed, invalid};

/// Who has claimed which station.
#[derive(Default)]
pub(super) struct Owners(Mutex<HashMap<NodeId, (Credentials, UnixStream)>>);

impl Owners {
    fn lock(&self) -> MutexGuard<'_, HashMap<NodeId, (Credentials, UnixStream)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn of(&self, node: NodeId) -> Option<String> {
        self.lock().get(&node).map(|(owner, _)| owner.to_string())
    }

    /// Ends the claim on `node` by closing its connection.
    pub(super) fn evict(&self, node: NodeId) {
        if let Some((_, stream)) = self.lock().get(&node) {
            let _ = stream.shutdown(Shutdown::Read);
        }
    }
}

fn claimed(node: NodeId, owner: Option<String>) -> Refusal {
    let owner = owner.unwrap_or_else(|| "a client".into());
    Refusal::new(
        RefusalKind::Claimed,
        format!("station {node} is claimed by {owner}; stop that program first"),
    )
}

/// Why the engine did not apply a write.
enum Obstacle {
    NotHosted(Area, u32),
    Claimed(NodeId),
    Generated(NodeId),
    GaveUp(NodeId),
    /// Only in the simulator: a real engine runs jobs between turns.
    Sending,
}

fn target(write: &Write) -> (Area, Span) {
    (
        Area::ALL[write.area.index()],
        Span::new(write.address, write.words.len() as u32),
    )
}

impl Machine {
    fn areas(&self, node: NodeId) -> Areas {
        self.host
            .station(node)
            .map(|station| station.parameters.areas)
            .unwrap_or_default()
    }

    /// The stations that hold the words of `writes`, each of which may run from one into the next.
    fn holders(&self, writes: &[Write]) -> Result<NodeSet, Obstacle> {
        let mut holders = NodeSet::default();
        for area in Area::ALL
            .into_iter()
            .filter(|&area| writes.iter().any(|write| target(write).0 == area))
        {
            // By address, and with whether the station has given the span up.
            let mut spans = ArrayVec::<(Span, NodeId, bool), 254>::new();
            for node in self.host.hosted().iter() {
                let span = self.areas(node)[area];
                let gave_up = self.host.member(node).is_some_and(|member| {
                    !member.status.hosted || member.status.areas[area] != span
                });
                spans.push((span, node, gave_up));
            }
            spans.sort_unstable_by_key(|(span, ..)| span.at);
            for (_, wanted) in writes.iter().map(target).filter(|target| target.0 == area) {
                let mut at = wanted.at;
                for &(span, node, gave_up) in &spans {
                    if !gave_up && at < wanted.end() && span.overlaps(Span::new(at, 1)) {
                        holders.insert(node);
                        at = span.end();
                    }
                }
                if at < wanted.end() {
                    let former = spans
                        .iter()
                        .find(|(span, ..)| span.overlaps(Span::new(at, 1)));
                    return Err(
                        former.map_or(Obstacle::NotHosted(area, at), |&(_, node, _)| {
                            Obstacle::GaveUp(node)
                        }),
                    );
                }
            }
        }
        Ok(holders)
    }

    fn write(&mut self, now: Nanos, writes: &[Write]) -> Result<(), Obstacle> {
        if self.is_sending() {
            return Err(Obstacle::Sending);
        }
        let holders = self.holders(writes)?;
        if let Some(node) = (holders & self.claimed).first() {
            return Err(Obstacle::Claimed(node));
        }
        let makes_its_own = |&node: &NodeId| {
            !matches!(
                self.app.sources.get(node).publish,
                None | Some(Publish::Pattern)
            )
        };
        if let Some(node) = holders.iter().find(makes_its_own) {
            return Err(Obstacle::Generated(node));
        }
        for node in holders.iter() {
            self.host
                .edit_outputs(now, node, &mut self.app, |_, outputs| {
                    for write in writes {
                        let (area, span) = target(write);
                        let held = outputs.areas()[area];
                        let words = outputs.area_mut(area).as_chunks_mut().0;
                        for address in span.at.max(held.at)..span.end().min(held.end()) {
                            let word = &mut words[(address - held.at) as usize];
                            let new = write.words[(address - span.at) as usize];
                            *word = write.merge(u16::from_le_bytes(*word), new).to_le_bytes();
                        }
                    }
                    run_unowned(outputs);
                });
        }
        Ok(())
    }

    /// Takes the owner's last publication, and then treats it as lost. The caller drops the
    /// claim, which takes a system call.
    fn release(&mut self, now: Nanos, node: NodeId) -> Option<Box<Claim>> {
        self.host
            .edit_outputs(now, node, &mut self.app, |app, outputs| {
                app.refresh(now, node, outputs);
                app.sources.get(node).lose_owner(outputs);
            });
        self.claimed.remove(node);
        self.app.sources.get_mut(node).claim.take()
    }
}

/// The engine searches its stations for each write, and must not do so for long.
const MAX_WRITES: usize = 256;

impl Service {
    pub(super) fn write(&self, engine: &dyn Executor, writes: &[Write]) -> Result<(), Refusal> {
        if writes.len() > MAX_WRITES {
            return Err(invalid(format!(
                "a request takes at most {MAX_WRITES} writes; split it, or claim the station"
            )));
        }
        for write in writes {
            write
                .area
                .span(write.address, write.words.len())
                .map_err(invalid)?;
        }
        let writes = writes.to_vec();
        ask(engine, move |flnet, now| flnet.write(now, &writes))?.map_err(|obstacle| match obstacle {
            Obstacle::NotHosted(area, at) => Refusal::new(
                RefusalKind::NotHosted,
                format!("word {at} of {area} belongs to no station of this node, and a node writes only its own; `fieldring status` lists them"),
            ),
            Obstacle::Sending => Refusal::new(RefusalKind::Busy, "a station is sending; try again"),
            Obstacle::Claimed(node) => claimed(node, self.owners.of(node)),
            Obstacle::Generated(node) => invalid(format!("station {node} makes its own data; remove its `publish` from the config")),
            Obstacle::GaveUp(node) => Refusal::new(
                RefusalKind::NotHosted,
                format!("station {node} does not hold those words: they overlap another node's, or its number is taken"),
            ),
        })
    }

    /// Holds a claim for as long as the client keeps its connection.
    pub(super) fn claim(
        &self,
        client: &mut Client<'_>,
        request: &ClaimRequest,
    ) -> Result<After, Refusal> {
        let node = self.hosted(request.node)?;
        let owner = client.peer.credentials().map_err(failed)?;
        let stream = client.peer.stream().try_clone().map_err(failed)?;
        match self.owners.lock().entry(node) {
            Entry::Occupied(first) => return Err(claimed(node, Some(first.get().0.to_string()))),
            Entry::Vacant(free) => free.insert((owner.clone(), stream)),
        };
        let held = self.hold_claim(client, node, request.heartbeat_ms, &owner);
        self.owners.lock().remove(&node);
        held.map(|()| After::Close)
    }

    fn hold_claim(
        &self,
        client: &mut Client<'_>,
        node: NodeId,
        heartbeat_ms: u32,
        owner: &Credentials,
    ) -> Result<(), Refusal> {
        let areas = ask(client.engine, move |flnet, _| flnet.areas(node))?;
        let grant = ClaimGrant::new(shared_spans(&areas));
        let heartbeat = Duration::from_millis(heartbeat_ms.into());
        let (receiver, memory) =
            ClaimReceiver::new(grant.payload_bytes(), heartbeat).map_err(failed)?;
        let mut claim = Some(Box::new(Claim { receiver, areas }));
        ask(client.engine, move |flnet, _| {
            flnet.claimed.insert(node);
            flnet.app.sources.get_mut(node).claim = claim.take();
        })?;
        self.events.info(
            monotonic_ns(),
            "claimed",
            format!("station {node} is claimed by {owner}"),
        );
        let is_granted = client.peer.reply_with(&grant, memory.as_fd()).is_ok();
        drop(memory);
        // An owner has nothing more to say, so the connection is readable only at its end.
        if is_granted {
            client.shutdown.readable(client.peer.as_fd());
        }
        ask(client.engine, move |flnet, now| flnet.release(now, node))?;
        self.events.info(
            monotonic_ns(),
            "released",
            format!("station {node} is no longer claimed; its data is marked invalid"),
        );
        Ok(())
    }
}
