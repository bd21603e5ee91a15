//! The baseline that an ordinary test bed would be: a process and a namespace for each node.

use std::time::Duration;

use anyhow::{Result, ensure};
use fieldring_link::Kind;
use fieldring_link::netns::{Bridge, Namespace};

use super::{Settling, await_patterns, write_patterns};
use crate::Session;
use crate::bed::{self, Node, Way};
use crate::contest::{Contender, Sample};
use crate::probe::{Snapshot, members};
use crate::workload::Workload;

pub(super) struct Crowd {
    nodes: Vec<Node>,
    _hosts: Vec<Namespace>,
    _bridge: Bridge,
}

impl Crowd {
    /// Fewer cycles than this say nothing, however long they take.
    const LEAST_CYCLES: u64 = 8;
    const PATIENCE: Duration = Duration::from_secs(180);

    /// So many processes cannot be frozen and thawed as one, so they run in the first round only.
    pub(super) fn once(workload: Workload) -> impl Contender {
        let mut has_run = false;
        move |session: &Session, duration| match std::mem::replace(&mut has_run, true) {
            true => Ok(Vec::new()),
            false => Self::start(session, &workload)?.measure(session, &workload, duration),
        }
    }

    fn start(session: &Session, workload: &Workload) -> Result<Self> {
        session.detail("processes: making a namespace for each node");
        let bridge = Bridge::new("switch")?;
        let mut hosts = Vec::new();
        for node in 1..=workload.nodes {
            session.check()?;
            let host = bridge.add_host("crowd")?;
            bed::add_address(&host, node)?;
            hosts.push(host);
        }
        // All at once, so that they start the ring together.
        let way = Way::new(Kind::Udp, false);
        let spawn =
            |(node, host)| Node::spawn(session, host, way, None, &workload.section(&[node]));
        let nodes = (1..=workload.nodes)
            .zip(&hosts)
            .map(spawn)
            .collect::<Result<_>>()?;
        Ok(Self {
            nodes,
            _hosts: hosts,
            _bridge: bridge,
        })
    }

    fn measure(
        mut self,
        session: &Session,
        workload: &Workload,
        duration: Duration,
    ) -> Result<Vec<Sample>> {
        let first = &mut self.nodes[0];
        first.await_start(session)?;
        let mut settling = Settling::default();
        session.wait_for("the ring to form", Self::PATIENCE, || {
            // Seldom, because the nodes need the processors.
            session.sleep(Duration::from_millis(250))?;
            let status = first.status()?;
            session.detail(&format!("processes: {} in the ring", members(&status)));
            Ok(settling.is_over(workload, &[status], 2).then_some(()))
        })?;
        session.detail("processes: measuring");
        // The rest send zeros. Asking each of hundreds of busy processes would take minutes.
        let last = &self.nodes[self.nodes.len() - 1];
        write_patterns(last.name(), workload, &[workload.nodes])?;
        let first = &self.nodes[0];
        let before = Snapshot::opening(first.name())?;
        let mut sample = session.wait_for("enough cycles", Self::PATIENCE + duration, || {
            session.sleep(duration)?;
            let after = Snapshot::closing(first.name())?;
            ensure!(
                members(&after.status) == self.nodes.len(),
                "the ring lost a node"
            );
            Ok(Some(after.ring_since(&before)?).filter(|s| s.times.len() >= Self::LEAST_CYCLES))
        })?;
        await_patterns(
            session,
            first.name(),
            workload,
            workload.nodes..=workload.nodes,
        )?;
        (sample.verified, sample.resident_bytes) = (true, first.resident_bytes());
        Ok(vec![sample])
    }
}

impl Drop for Crowd {
    fn drop(&mut self) {
        self.nodes.iter_mut().for_each(Node::stop);
    }
}
