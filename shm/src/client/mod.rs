//! The client that a PLC runtime uses.

pub(crate) mod attachment;
mod claim;
pub(crate) mod lease;
mod listener;
pub(crate) mod retry;

use std::time::Duration;

pub use claim::{Claim, status};
pub use listener::Listener;

use self::attachment::Attachment;
use crate::control::{Connection, Request, Response, SendRequest, Write, WriteRequest};
use crate::layout::flnet;
use crate::{Area, CmReader, Error, Range, Reading, Result, Sender, instance, wait};

/// Longer than a node takes to give up on a message, so that its own reason arrives first.
const SEND_TIMEOUT: Duration = Duration::from_secs(60);

/// A view of a running node's common memory.
///
/// While the node runs, reading makes no system call and no allocation. While it does not, reads
/// fail with [`Error::NodeDown`] or [`Error::NodeStalled`]; they work again when a node of the
/// same name is back. After an error, the caller's buffers hold no usable data.
///
/// Each thread needs a clone of its own.
#[derive(Clone, Debug)]
pub struct Client {
    attachment: Attachment,
    reader: CmReader,
    /// The attachment's generation that `reader` reads.
    generation: u64,
}

impl Client {
    /// Attaches to the node of this name, or with `None`, to the only one that runs.
    pub fn attach<'a>(name: impl Into<Option<&'a str>>) -> Result<Self> {
        let attachment = Attachment::open(&instance::resolve(name.into())?)?;
        let reader = CmReader::new(attachment.region.clone());
        Ok(Self {
            attachment,
            reader,
            generation: 0,
        })
    }

    /// The node's name.
    pub fn name(&self) -> &str {
        &self.attachment.name
    }

    /// Sets how long the engine may stand still before reads fail. The default is 500 ms.
    pub fn set_stall_timeout(&mut self, timeout: Duration) {
        self.attachment.stall_ns = wait::nanoseconds(timeout);
    }

    /// Sets how long a read waits for an engine that lost its processor in the middle of an update,
    /// before it fails with [`Error::Busy`]. The default is 500 ms. The first 250 µs are spun and
    /// the rest slept, so with zero a read never sleeps.
    pub fn set_read_timeout(&mut self, timeout: Duration) {
        self.reader.timeout = timeout;
    }

    /// A node's state, without its data.
    pub fn sender(&mut self, node: u8) -> Result<Sender> {
        self.read_node(node, [&mut [], &mut [], &mut []])
    }

    /// Copies a node's three areas from one update, each to the start of its buffer and as far as
    /// it fits. The result's spans say how many words the node has.
    #[inline]
    pub fn read_node(&mut self, node: u8, areas: [&mut [u16]; 3]) -> Result<Sender> {
        let mut sender = self.with_reader(|reader| reader.read_node(node, areas))?;
        let has_words = sender.state.spans.iter().any(|span| span.words > 0);
        sender.state.valid &= !has_words || self.attachment.is_current(sender.updated_ns);
        Ok(sender)
    }

    /// Fills `words` from `address` of `area`. Each sender's part comes from one update, and words
    /// that nobody holds are zero.
    pub fn read(&mut self, area: Area, address: u32, words: &mut [u16]) -> Result<Reading> {
        let mut ranges = [Range::new(area, address, words)];
        self.read_ranges(&mut ranges)?;
        Ok(ranges[0].reading)
    }

    /// Fills several ranges. All that they hold of one sender comes from one update.
    pub fn read_ranges<B: AsMut<[u16]>>(&mut self, ranges: &mut [Range<B>]) -> Result<()> {
        let result = self.with_reader(|reader| reader.read_ranges(ranges));
        for Range { reading, .. } in ranges {
            let current = reading
                .updated_ns
                .is_none_or(|time| self.attachment.is_current(time));
            reading.valid &= result.is_ok() && current;
        }
        result
    }

    /// The number of ring cycles since the node started.
    pub fn cycles(&mut self) -> Result<u64> {
        self.with_reader(|reader| Ok(reader.cycles()))
    }

    /// Sleeps until the ring completes a cycle, and returns the number of cycles so far.
    pub fn wait_cycle(&mut self, timeout: Duration) -> Result<u64> {
        self.attachment.wait_cycle(flnet::CYCLE, timeout)
    }

    /// Takes a hosted station's outputs for this process alone. The station announces the loss of
    /// its owner after `heartbeat` without a publication or a heartbeat; zero sets no limit.
    pub fn claim(&self, node: u8, heartbeat: Duration) -> Result<Claim> {
        Claim::new(self.attachment.clone(), node, heartbeat)
    }

    /// Sets words of unclaimed hosted stations, all or none. They stay set.
    pub fn write(&self, writes: Vec<Write>) -> Result<()> {
        Connection::open(self.name())?.call(&Request::Write(WriteRequest::new(writes)))
    }

    /// Sends a message and waits for its acknowledgement, or for a service's response.
    pub fn send(&self, message: SendRequest) -> Result<Response> {
        let mut connection = Connection::open(self.name())?;
        connection.set_timeout(Some(SEND_TIMEOUT));
        connection.call(&Request::Send(message))
    }

    /// Starts to receive the transparent messages and vendor requests of one station, or of all.
    pub fn listen(&self, station: Option<u8>) -> Result<Listener> {
        Listener::new(self.name(), station)
    }

    /// Loads the tag table that the node's config names.
    #[cfg(feature = "tags")]
    pub fn tags(&self) -> Result<crate::tags::Tags> {
        let request = serde_json::json!({"op": "status"});
        let status: serde_json::Value = Connection::open(self.name())?.call(&request)?;
        let Some(path) = status["tags"].as_str() else {
            return Err(Error::Invalid(format!(
                "{} has no tag table; put `tags = \"FILE.csv\"` at the top of its config",
                self.name()
            )));
        };
        crate::tags::Tags::load(path.as_ref())
    }

    #[inline]
    fn with_reader<T>(&mut self, read: impl FnOnce(&CmReader) -> Result<T>) -> Result<T> {
        self.attachment.ensure()?;
        if self.generation != self.attachment.generation {
            self.generation = self.attachment.generation;
            self.reader.region = self.attachment.region.clone();
        }
        match read(&self.reader) {
            // An update that never ends may be the node's last.
            Err(Error::Busy) => self.attachment.check().and(Err(Error::Busy)),
            other => other,
        }
    }
}
