//! Reading the section.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Claim, MAX_PDU, Role, Slave, layout};
use crate::client::attachment::Attachment;
use crate::layout::header;
use crate::mapping::Memory;
use crate::{Error, Result, instance, seqlock, wait, words};

/// A view of a running node's Type 24 network.
///
/// It follows the rules of [`crate::Client`]: reading makes no system call and no allocation, fails
/// while the node does not run, and works again when it is back. Each thread needs its own clone.
#[derive(Clone, Debug)]
pub struct Client {
    attachment: Attachment,
    section: Section,
}

#[derive(Clone, Debug)]
struct Section {
    memory: Memory,
    offset: usize,
    /// The attachment's generation that it is part of.
    generation: u64,
}

impl Section {
    fn find(attachment: &Attachment) -> Result<Self> {
        let region = &attachment.region;
        let table = &region[header::SECTIONS / 8..header::BYTES / 8];
        let count = region.at(header::SECTION_COUNT).load(Relaxed) as usize;
        let mut entries = table
            .as_chunks::<4>()
            .0
            .iter()
            .take(count)
            .map(|entry| entry.each_ref().map(|word| word.load(Relaxed)));
        let Some([_, version, offset, _]) =
            entries.find(|entry| entry[0] == u64::from(layout::KIND))
        else {
            return Err(Error::Invalid(format!(
                "{} does not run Type 24: its config has no [mechatrolink]",
                attachment.name
            )));
        };
        if version != u64::from(layout::VERSION) {
            return Err(Error::Version {
                found: version as u32,
                expected: layout::VERSION,
            });
        }
        let outside = || Error::Protocol("a Type 24 section outside its region".into());
        let memory = region
            .part(offset as usize, layout::BYTES)
            .ok_or_else(outside)?;
        Ok(Self {
            memory,
            offset: offset as usize,
            generation: attachment.generation,
        })
    }

    #[inline]
    fn copy(&self, slave: &mut Slave) {
        let slot =
            &self.memory[(layout::SLOTS + usize::from(slave.address) * layout::SLOT_BYTES) / 8..];
        let word = |offset: usize| slot[offset / 8].load(Relaxed);
        let [flags, state, profile, size, ..] = word(layout::STATUS).to_le_bytes();
        (slave.valid, slave.legacy) = (flags & layout::VALID != 0, flags & layout::LEGACY != 0);
        (slave.state, slave.profile, slave.size) = (state, profile, size.min(MAX_PDU as u8));
        [slave.updated_ns, slave.updates, slave.faults] =
            [layout::UPDATED, layout::UPDATES, layout::FAULTS].map(word);
        words::load(slot, layout::COMMAND, &mut slave.command);
        words::load(slot, layout::RESPONSE, &mut slave.response);
    }
}

impl Client {
    /// Attaches to the node of this name, or with `None`, to the only one that runs.
    pub fn attach<'a>(name: impl Into<Option<&'a str>>) -> Result<Self> {
        let attachment = Attachment::open(&instance::resolve(name.into())?)?;
        Ok(Self {
            section: Section::find(&attachment)?,
            attachment,
        })
    }

    /// What the node is on its network.
    pub fn role(&mut self) -> Result<Role> {
        self.ensure()?;
        match self.section.memory.at(layout::ROLE).load(Relaxed) {
            1 => Ok(Role::Master),
            2 => Ok(Role::Slaves),
            3 => Ok(Role::Monitor),
            // The engine has not had its first turn.
            _ => Err(Error::Busy),
        }
    }

    /// One slave.
    pub fn slave(&mut self, address: u8) -> Result<Slave> {
        let mut slaves = [Slave::new(address)];
        self.read(&mut slaves).map(|()| slaves[0])
    }

    /// Brings several slaves up to date, all from one cycle. After an error none is valid.
    pub fn read(&mut self, slaves: &mut [Slave]) -> Result<()> {
        let result = self.ensure().and_then(|()| {
            let Self {
                section,
                attachment,
            } = self;
            let mut copy = || slaves.iter_mut().for_each(|slave| section.copy(slave));
            let attempt = || seqlock::try_read(section.memory.at(layout::SEQUENCE), &mut copy);
            // An update that never ends may be the node's last.
            wait::retry(wait::STALL, attempt).or_else(|busy| attachment.check().and(Err(busy)))
        });
        for slave in slaves {
            slave.valid &= result.is_ok() && self.attachment.is_current(slave.updated_ns);
        }
        result
    }

    /// Sleeps until the next exchange is over, and returns the number of them so far.
    pub fn wait_cycle(&mut self, timeout: Duration) -> Result<u64> {
        let offset = self.section.offset + layout::CYCLE;
        let cycles = self.attachment.wait_cycle(offset, timeout)?;
        self.ensure().map(|()| cycles)
    }

    /// Takes slaves for this process alone. It counts as lost after `heartbeat` without a
    /// publication; zero sets no limit.
    pub fn claim(&self, addresses: &[u8], heartbeat: Duration) -> Result<Claim> {
        Claim::new(self.attachment.clone(), addresses, heartbeat)
    }

    #[inline]
    fn ensure(&mut self) -> Result<()> {
        self.attachment.ensure()?;
        if self.section.generation != self.attachment.generation {
            self.section = Section::find(&self.attachment)?;
        }
        Ok(())
    }
}
