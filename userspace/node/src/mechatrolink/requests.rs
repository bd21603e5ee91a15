//! What a client asks of a master: scans, commands, messages, outputs and connections.

use std::time::Duration;

use fieldring_mechatrolink::message::MAX_MESSAGE;
use fieldring_mechatrolink::pdu::{Pdu, code};
use fieldring_mechatrolink::{
    self as type24, C1_MASTER, Found, Master, Profile, Roster, SlaveConfig,
};
use fieldring_shm::control::{Refusal, RefusalKind};
use fieldring_shm::mechatrolink::Role;
use serde::Deserialize;
use serde_json::{Value, json};

use super::machine::{Machine, Station};
use super::service::Service;
use super::{FoundSlave, ask};
use crate::Nanos;
use crate::executor::Executor;
use crate::protocol::{Client, failed, invalid};

/// How often a waiting request looks at the engine.
const POLL: Duration = Duration::from_millis(1);
/// A roll call lasts at least this long, for hosts that are held up.
const SHORTEST_SCAN: Nanos = 200_000_000;

#[derive(Deserialize)]
pub(super) struct Addresses {
    slaves: Vec<u8>,
}

/// Octets for one station: a command, a message or outputs.
#[derive(Deserialize)]
pub(super) struct Octets {
    to: u8,
    #[serde(with = "hex")]
    data: Vec<u8>,
    #[serde(default)]
    one_way: bool,
}

fn refused(address: u8, refusal: type24::Refusal) -> Refusal {
    let (kind, advice) = match refusal {
        type24::Refusal::NotConnected => (RefusalKind::NotInRing, "; `fieldring status` shows why"),
        type24::Refusal::Busy => (RefusalKind::Busy, "; try again"),
        type24::Refusal::Reserved => (RefusalKind::Invalid, "; use `connect` and `disconnect`"),
        _ => (RefusalKind::Invalid, ""),
    };
    Refusal::new(kind, format!("station {address}: {refusal}{advice}"))
}

/// Asks the engine until `look` has a result, or the client has gone.
fn wait_for<R: Send + 'static>(
    client: &Client<'_>,
    look: impl FnMut(&mut Machine, Nanos) -> Option<R> + Clone + Send + 'static,
) -> Result<R, Refusal> {
    while client.pause(POLL) {
        if let Some(result) = ask(client.engine, look.clone())? {
            return Ok(result);
        }
    }
    Err(failed("the node is stopping"))
}

fn on_master(
    engine: &dyn Executor,
    address: u8,
    mut work: impl FnMut(&mut Master) -> Result<(), type24::Refusal> + Send + 'static,
) -> Result<(), Refusal> {
    let done = ask(engine, move |machine, _| {
        machine.station.master().map(&mut work)
    })?;
    done.unwrap_or(Ok(()))
        .map_err(|refusal| refused(address, refusal))
}

/// Whether a command reads or clears an alarm that has stopped a slave, and so disturbs no owner.
fn tends_alarm(engine: &dyn Executor, address: u8, command: &[u8]) -> Result<bool, Refusal> {
    let status = ask(engine, move |machine, _| {
        Some(machine.station.master()?.slave(address)?.response.status())
    })?;
    let is_stopped = status.is_some_and(|status| status.alarm || status.communication.is_alarm());
    Ok(is_stopped && matches!(command, [code::ALM_RD | code::ALM_CLR, ..]))
}

impl Service {
    fn check_role(&self, roles: &[Role]) -> Result<(), Refusal> {
        let what = if self.config.role == Role::Slaves {
            "hosts slaves"
        } else {
            "is a monitor"
        };
        let message = format!("this node {what}, and cannot do that; ask the master, with --name");
        roles
            .contains(&self.config.role)
            .then_some(())
            .ok_or_else(|| Refusal::new(RefusalKind::Unsupported, message))
    }

    /// A slave of this master that no program has claimed.
    fn free_slave(&self, address: u8) -> Result<&SlaveConfig, Refusal> {
        self.check_role(&[Role::Master])?;
        self.owners.check_free(address)?;
        self.configured(address)
    }

    pub(super) fn switch(
        &self,
        engine: &dyn Executor,
        Addresses { slaves }: Addresses,
        connect: bool,
    ) -> Result<(), Refusal> {
        self.check_role(&[Role::Master])?;
        // An owner cannot reconnect its slaves, so somebody else must be able to.
        let check = |&address: &u8| {
            if connect {
                self.configured(address)
            } else {
                self.free_slave(address)
            }
            .map(drop)
        };
        slaves.iter().try_for_each(check)?;
        let switch = if connect {
            Master::connect
        } else {
            Master::disconnect
        };
        on_master(engine, 0, move |master| {
            slaves
                .iter()
                .try_for_each(|&address| switch(master, address))
        })
    }

    /// The outputs stay set, until a fault.
    pub(super) fn set_outputs(
        &self,
        engine: &dyn Executor,
        Octets { to, data, .. }: Octets,
    ) -> Result<(), Refusal> {
        let slave = self.free_slave(to)?;
        if slave.profile != Profile::IO {
            return Err(invalid(format!(
                "slave {to} is a {}, and has no outputs",
                slave.profile
            )));
        }
        let room = Pdu::new(slave.form, 0).data().len();
        let command = Pdu::outputs(slave.form, &data).ok_or_else(|| {
            invalid(format!(
                "slave {to} has {room} bytes of outputs, not {}",
                data.len()
            ))
        })?;
        on_master(engine, to, move |master| master.set_command(to, &command))
    }

    pub(super) fn command(
        &self,
        client: &Client<'_>,
        Octets { to, mut data, .. }: Octets,
    ) -> Result<Value, Refusal> {
        let slave = match self.free_slave(to) {
            Err(refusal)
                if refusal.kind == RefusalKind::Claimed
                    && tends_alarm(client.engine, to, &data)? =>
            {
                self.configured(to)?
            }
            other => other?,
        };
        let size = slave.form.size();
        data.resize(size.max(data.len()), 0);
        let command = Pdu::from_octets(slave.form, &data).ok_or_else(|| {
            invalid(format!(
                "slave {to} has PDUs of {size} bytes, not {}",
                data.len()
            ))
        })?;
        if slave.profile == Profile::SERVO && command.code() == code::SV_ON {
            return Err(invalid(
                "only a program that has claimed a servo may turn it on, so that it stops with that program; use `move`",
            ));
        }
        let _turn = self.turn(to);
        on_master(client.engine, to, move |master| {
            master.request(to, &command)
        })?;
        match wait_for(client, move |machine, _| {
            machine.station.master()?.poll_outcome(to)
        })? {
            Ok(response) => Ok(json!({"data": hex::encode(response.octets())})),
            Err(fault) => Err(Refusal::new(
                RefusalKind::Timeout,
                format!("slave {to}: {fault}"),
            )),
        }
    }

    pub(super) fn message(
        &self,
        client: &Client<'_>,
        Octets { to, data, one_way }: Octets,
    ) -> Result<Value, Refusal> {
        self.check_role(&[Role::Master, Role::Monitor])?;
        if !(8..=MAX_MESSAGE).contains(&data.len()) {
            return Err(invalid(format!(
                "a message has 8 to {MAX_MESSAGE} bytes with its header, not {}",
                data.len()
            )));
        }
        let _turn = self.turn(C1_MASTER);
        let started = ask(client.engine, move |machine, now| {
            let requester = &mut machine.station.messages()?.requester;
            // A client that went away may have left a transaction behind.
            requester.abort();
            if one_way {
                requester.send(now, to, &data)
            } else {
                requester.request(now, to, &data)
            }
            .err()
        })?;
        if started.is_some() {
            return Err(invalid(format!(
                "{to} is not the address of another station: slaves have 3 to 239"
            )));
        }
        let (response, len) = wait_for(client, |machine, _| {
            let outcome = machine.station.messages()?.requester.poll_outcome()?;
            Some(outcome.map(|response| {
                let mut copy = [0; MAX_MESSAGE];
                copy[..response.len()].copy_from_slice(response);
                (copy, response.len())
            }))
        })?
        .map_err(|error| {
            Refusal::new(
                RefusalKind::Timeout,
                format!("station {to}: {error}; `scan` lists the slaves that are there"),
            )
        })?;
        Ok(json!({"data": hex::encode(&response[..len])}))
    }

    pub(super) fn scan(&self, client: &Client<'_>) -> Result<Value, Refusal> {
        self.check_role(&[Role::Master, Role::Monitor])?;
        let _turn = self.turn(0);
        let first_cycle = ask(client.engine, |machine, _| {
            machine.station.roster().into_iter().for_each(Roster::call);
            machine.station.cycles()
        })?;
        let found: [Option<Found>; 256] = wait_for(client, move |machine, now| {
            let station = &mut machine.station;
            // Answers come a few to a cycle.
            let had_cycles = station.network_time(now).is_none()
                || station.cycles() >= first_cycle + Roster::CYCLES;
            let roster = station.roster()?;
            let is_over = had_cycles && now >= roster.called_at()? + SHORTEST_SCAN;
            is_over.then(|| std::array::from_fn(|address| roster.get(address as u8)))
        })?;
        Ok(json!({"slaves": found.into_iter().flatten().map(FoundSlave::from).collect::<Vec<_>>()}))
    }
}

impl Station {
    fn cycles(&self) -> u64 {
        match self {
            Self::Master(master) => master.counters().cycles,
            Self::Slaves(slaves) => slaves.cycles().0,
            Self::Monitor(monitor) => monitor.cycles().0,
        }
    }
}
