//! Reading a running node's blocks, and claiming those that it publishes.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Block, Reader, layout};
use crate::client::attachment::Attachment;
use crate::client::lease::{Grant, Lease};
use crate::layout::header;
use crate::{Error, Result, instance};

/// A view of a running node's Type 21 blocks, each named by its publisher's address and its number.
///
/// It follows the rules of [`crate::Client`]: reading makes no system call and no allocation, fails
/// while the node does not run, and works again when it is back. Each thread needs its own clone.
#[derive(Clone, Debug)]
pub struct Client {
    attachment: Attachment,
    /// The section and its offset, as of the attachment's `generation`.
    section: (Reader, usize),
    generation: u64,
}

fn find_section(attachment: &Attachment) -> Result<(Reader, usize)> {
    let Attachment { region, name, .. } = attachment;
    let field = |entry: usize, place: usize| region.at(entry + place * 8).load(Relaxed);
    let mut table = (header::SECTIONS..header::BYTES).step_by(header::SECTION_BYTES);
    let absent = || {
        Error::Invalid(format!(
            "{name} does not run Type 21: its config has no [rapienet]"
        ))
    };
    let entry = table
        .find(|&entry| field(entry, 0) == u64::from(layout::KIND))
        .ok_or_else(absent)?;
    let [found, offset, bytes] = [1, 2, 3].map(|place| field(entry, place) as usize);
    if found != layout::VERSION as usize {
        return Err(Error::Version {
            found: found as u32,
            expected: layout::VERSION,
        });
    }
    let section = region
        .part(offset, bytes)
        .map(|memory| (Reader(memory), offset));
    section.ok_or_else(|| Error::Protocol("a Type 21 section outside its region".into()))
}

impl Client {
    /// Attaches to the node of this name, or with `None`, to the only one that runs.
    pub fn attach<'a>(name: impl Into<Option<&'a str>>) -> Result<Self> {
        let attachment = Attachment::open(&instance::resolve(name.into())?)?;
        Ok(Self {
            section: find_section(&attachment)?,
            generation: attachment.generation,
            attachment,
        })
    }

    /// Copies as much of a block as `data` holds, all from one update.
    pub fn read(&mut self, address: u16, block: u16, data: &mut [u8]) -> Result<Block> {
        let read = self.reader()?.read(address, block, data);
        // An update that never ends may be the node's last.
        let block = read.or_else(|error| self.attachment.check().and(Err(error)))?;
        Ok(Block {
            valid: block.valid && self.attachment.is_current(block.updated_ns),
            ..block
        })
    }

    /// Sleeps until a block's next update, and returns the number of them so far.
    pub fn wait(&mut self, address: u16, block: u16, timeout: Duration) -> Result<u64> {
        let slot = self.reader().and_then(|reader| reader.find(address, block));
        // A loop that is paced by this call must not spin while the node is away.
        let slot =
            slot.inspect_err(|_| std::thread::sleep(timeout.min(Duration::from_millis(10))))?;
        self.attachment
            .wait_cycle(self.section.1 + slot + layout::UPDATES, timeout)
    }

    /// Takes a block that the node publishes. It goes out as not valid once this process has
    /// ended, or has given no sign of life for `heartbeat`; zero sets no limit.
    pub fn claim(&self, address: u16, block: u16, heartbeat: Duration) -> Result<Claim> {
        let heartbeat_ms =
            u32::try_from(heartbeat.as_nanos().div_ceil(1_000_000)).unwrap_or(u32::MAX);
        let request = serde_json::json!({"op": "rapienet_claim", "address": address, "block": block, "heartbeat_ms": heartbeat_ms});
        let lease = Lease::<BlockGrant>::new(self.attachment.clone(), request)?;
        Ok(Claim {
            data: vec![0; lease.grant.bytes],
            lease,
            has_published: false,
        })
    }

    fn reader(&mut self) -> Result<&Reader> {
        self.attachment.ensure()?;
        if self.generation != self.attachment.generation {
            self.section = find_section(&self.attachment)?;
            self.generation = self.attachment.generation;
        }
        Ok(&self.section.0)
    }
}

#[derive(Debug, serde::Deserialize)]
struct BlockGrant {
    bytes: usize,
}

impl Grant for BlockGrant {
    fn payload_bytes(&self) -> usize {
        self.bytes
    }
}

/// A published block, held until this is dropped or the process ends.
///
/// Its data starts as zeros. While the claim holds, publishing makes no system call and no
/// allocation. When the node has restarted, the next call claims the block anew and publishes again.
#[derive(Debug)]
pub struct Claim {
    lease: Lease<BlockGrant>,
    data: Vec<u8>,
    has_published: bool,
}

impl Claim {
    /// The block's size.
    pub fn bytes(&self) -> usize {
        self.data.len()
    }

    /// Replaces the block's first bytes and publishes it as a whole, which counts as a heartbeat.
    /// If the node is away, the error says so, and the next successful call delivers the data.
    pub fn publish(&mut self, data: &[u8]) -> Result<()> {
        let held = self.ensure();
        let bytes = self.bytes();
        let too_long = || {
            Error::Invalid(format!(
                "{} bytes do not fit a block of {bytes}",
                data.len()
            ))
        };
        self.data
            .get_mut(..data.len())
            .ok_or_else(too_long)?
            .copy_from_slice(data);
        self.has_published = true;
        held.map(|()| self.lease.publisher.publish(0, &self.data))
    }

    /// Tells the node that this process runs and that its last publication stands.
    pub fn heartbeat(&mut self) -> Result<()> {
        self.ensure()?;
        match self.has_published {
            true => self.lease.publisher.publish(0, &self.data),
            false => self.lease.publisher.heartbeat(),
        }
        Ok(())
    }

    fn ensure(&mut self) -> Result<()> {
        if self.lease.ensure()? {
            self.data.resize(self.lease.grant.bytes, 0);
        }
        Ok(())
    }
}
