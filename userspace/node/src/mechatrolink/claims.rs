//! Slaves that a client has claimed: its commands on a master, its responses on a host of slaves.

use std::os::fd::AsFd;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fieldring_mechatrolink::SLAVE_ADDRESSES;
use fieldring_mechatrolink::pdu::Pdu;
use fieldring_shm::control::{Refusal, RefusalKind};
use fieldring_shm::host::ClaimPoll;
use fieldring_shm::mechatrolink::host::{Entry, Receiver};
use fieldring_shm::mechatrolink::{ClaimGrant, ClaimRequest, ClaimedSlave, Role};
use fieldring_shm::monotonic_ns;

use super::machine::{Report, Reporter, Station};
use super::service::Service;
use super::{ask, named};
use crate::Nanos;
use crate::protocol::{After, Client, failed, invalid};

/// The engine's ends of the claims.
pub(super) struct Claims {
    /// No slave is in two, so this never outgrows its first allocation.
    receivers: Vec<Receiver>,
    holds: [bool; 256],
}

impl Claims {
    pub(super) fn new(holds: [bool; 256]) -> Self {
        Self {
            receivers: Vec::with_capacity(SLAVE_ADDRESSES.len()),
            holds,
        }
    }

    #[inline]
    pub(super) fn poll(&mut self, now: Nanos, station: &mut Station, reporter: &mut Reporter) {
        for receiver in &mut self.receivers {
            if receiver.poll(now, |entry| station.take(entry)) == ClaimPoll::Lost {
                for address in receiver.addresses() {
                    station.lose_owner(address, self.holds[usize::from(address)]);
                    reporter.push(now, Report::OwnerLost(address));
                }
            }
        }
    }

    /// Ends the claim that has `address`, and hands it back to be dropped.
    fn release(&mut self, now: Nanos, station: &mut Station, address: u8) -> Option<Receiver> {
        let index = self
            .receivers
            .iter()
            .position(|receiver| receiver.addresses().any(|held| held == address))?;
        let mut receiver = self.receivers.swap_remove(index);
        // What the owner published last is what a device holds.
        receiver.poll(now, |entry| station.take(entry));
        for address in receiver.addresses() {
            station.lose_owner(address, self.holds[usize::from(address)]);
        }
        Some(receiver)
    }
}

impl Station {
    #[inline]
    fn take(&mut self, entry: Entry<'_>) {
        match self {
            Self::Master(master) if entry.fresh => {
                let form = master.slave(entry.address).map(|slave| slave.config.form);
                if let Some(command) = form.and_then(|form| Pdu::from_octets(form, entry.pdu)) {
                    // A command for a slave that is not ready must not wait for it.
                    let _ = master.set_command(entry.address, &command);
                }
            }
            Self::Slaves(slaves) => {
                if let Some(device) = slaves.device_mut(entry.address) {
                    device.answer_with(entry.pdu, entry.alarm);
                }
            }
            _ => {}
        }
    }

    fn lose_owner(&mut self, address: u8, holds: bool) {
        match self {
            Self::Master(master) if !holds => drop(master.halt(address)),
            Self::Slaves(slaves) => slaves
                .device_mut(address)
                .into_iter()
                .for_each(|device| device.lose_owner(holds)),
            _ => {}
        }
    }
}

/// Who has claimed each address.
pub(super) struct Owners(Mutex<Vec<Option<String>>>);

impl Owners {
    pub(super) fn new() -> Self {
        Self(Mutex::new(vec![None; 256]))
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Option<String>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn of(&self, address: u8) -> Option<String> {
        self.lock()[usize::from(address)].clone()
    }

    pub(super) fn check_free(&self, address: u8) -> Result<(), Refusal> {
        self.of(address)
            .map_or(Ok(()), |owner| Err(claimed(address, &owner)))
    }

    fn take(&self, addresses: &[u8], owner: &str) -> Result<(), Refusal> {
        let mut owners = self.lock();
        for &address in addresses {
            if let Some(first) = &owners[usize::from(address)] {
                return Err(claimed(address, first));
            }
        }
        addresses
            .iter()
            .for_each(|&address| owners[usize::from(address)] = Some(owner.into()));
        Ok(())
    }

    fn free(&self, addresses: &[u8]) {
        let mut owners = self.lock();
        addresses
            .iter()
            .for_each(|&address| owners[usize::from(address)] = None);
    }
}

fn claimed(address: u8, owner: &str) -> Refusal {
    Refusal::new(
        RefusalKind::Claimed,
        format!("slave {address} is claimed by {owner}; stop that program first"),
    )
}

impl Service {
    /// Holds a claim until its connection closes.
    pub(super) fn claim(
        &self,
        client: &mut Client<'_>,
        request: ClaimRequest,
    ) -> Result<After, Refusal> {
        if self.config.role == Role::Monitor {
            return Err(Refusal::new(
                RefusalKind::Unsupported,
                "a monitor only watches; claim slaves on the master",
            ));
        }
        let ClaimRequest {
            slaves: mut addresses,
            heartbeat_ms,
            ..
        } = request;
        addresses.sort_unstable();
        addresses.dedup();
        if addresses.is_empty() {
            return Err(invalid("a claim needs at least one slave"));
        }
        let describe = |&address| {
            self.configured(address).map(|slave| {
                ClaimedSlave::new(address, slave.form.size() as u8, slave.form.is_legacy())
            })
        };
        let grant = ClaimGrant::new(
            self.config.role,
            addresses.iter().map(describe).collect::<Result<_, _>>()?,
        );
        let owner = client.peer.credentials().map_err(failed)?.to_string();
        self.owners.take(&addresses, &owner)?;
        let held = self.hold_claim(
            client,
            &grant,
            Duration::from_millis(heartbeat_ms.into()),
            &owner,
        );
        self.owners.free(&addresses);
        held.map(|()| After::Close)
    }

    fn hold_claim(
        &self,
        client: &mut Client<'_>,
        grant: &ClaimGrant,
        heartbeat: Duration,
        owner: &str,
    ) -> Result<(), Refusal> {
        let (receiver, memory) = Receiver::new(grant, heartbeat).map_err(failed)?;
        let (slaves, first) = (named(receiver.addresses()), grant.slaves[0].address);
        let mut receiver = Some(receiver);
        ask(client.engine, move |machine, _| {
            machine.claims.receivers.extend(receiver.take())
        })?;
        self.events.info(
            monotonic_ns(),
            "claimed",
            format!("{slaves}: claimed by {owner}"),
        );
        let is_granted = client.peer.reply_with(grant, memory.as_fd()).is_ok();
        drop(memory);
        if is_granted {
            client.shutdown.readable(client.peer.as_fd());
        }
        ask(client.engine, move |machine, now| {
            machine.claims.release(now, &mut machine.station, first)
        })?;
        self.events.info(
            monotonic_ns(),
            "released",
            format!("{slaves}: no longer claimed"),
        );
        Ok(())
    }
}
