//! A PLC's process image: windows of CM, read before each scan and published after it.
//!
//! The adapters for Awlsim and OpenPLC only copy these windows to and from their runtime.

mod map;

pub use map::{Addressing, Direction, Map, Width, Window};

use self::map::OnInvalid;
use crate::client::retry::Retry;
use crate::{Claim, Client, Range, Result};

/// The words of a [`Map`]'s windows. It attaches and claims when it can, so the PLC may start
/// before the node does.
#[derive(Debug)]
pub struct Image {
    map: Map,
    client: (Option<Client>, Retry),
    claim: (Option<Claim>, Retry),
    /// Where inputs arrive, so that a failed read spoils nothing.
    inputs: Vec<Range<Vec<u16>>>,
    /// What the program sees of each window.
    words: Vec<Vec<u16>>,
}

impl Image {
    /// An image of zeros.
    pub fn new(map: Map) -> Self {
        let zeros = |window: &Window| vec![0; window.span.words as usize];
        let inputs = map
            .windows()
            .iter()
            .filter(|window| window.direction == Direction::Input);
        Self {
            inputs: inputs
                .map(|input| Range::new(input.area, input.span.at, zeros(input)))
                .collect(),
            words: map.windows().iter().map(zeros).collect(),
            client: Default::default(),
            claim: Default::default(),
            map,
        }
    }

    /// The windows, inputs first.
    pub fn windows(&self) -> &[Window] {
        self.map.windows()
    }

    /// The words of window `index`. They never move in memory.
    pub fn words(&mut self, index: usize) -> &mut [u16] {
        &mut self.words[index]
    }

    /// Whether window `index` is an input that was valid at the last [`read`](Self::read).
    pub fn is_valid(&self, index: usize) -> bool {
        self.inputs
            .get(index)
            .is_some_and(|input| input.reading.valid)
    }

    /// Refreshes the inputs. A window that is not valid is zeroed or held, as the map says; after
    /// an error, none is valid.
    pub fn read(&mut self) -> Result<()> {
        let client = made(&mut self.client, || {
            Client::attach(self.map.name.as_deref())
        });
        let result = client.and_then(|client| client.read_ranges(&mut self.inputs));
        for (input, words) in self.inputs.iter().zip(&mut self.words) {
            if input.reading.valid {
                words.copy_from_slice(&input.words);
            } else if self.map.on_invalid == OnInvalid::Zero {
                words.fill(0);
            }
        }
        result
    }

    /// Publishes the outputs as a whole, with a [`status`](crate::status).
    pub fn publish(&mut self, status: u16) -> Result<()> {
        let Some(station) = self.map.station else {
            return Ok(());
        };
        let client = made(&mut self.client, || {
            Client::attach(self.map.name.as_deref())
        })?;
        let claim = made(&mut self.claim, || {
            client.claim(station, self.map.heartbeat)
        })?;
        let mut outputs = self
            .map
            .windows()
            .iter()
            .zip(&self.words)
            .skip(self.inputs.len());
        let staged = outputs.try_for_each(|(out, words)| claim.stage(out.area, out.span.at, words));
        if let Err(error) = staged {
            // The station's areas do not fit the map. Let it go, so that its outputs are not
            // taken for this program's, and look again in a moment.
            self.claim.0 = None;
            return Err(self.claim.1.fail(error));
        }
        claim.set_status(status);
        claim.publish([&[]; 3])
    }
}

/// The value in `slot`, which is made first if need be.
fn made<T>(
    (slot, retry): &mut (Option<T>, Retry),
    make: impl FnOnce() -> Result<T>,
) -> Result<&mut T> {
    match slot {
        Some(value) => Ok(value),
        None => Ok(slot.insert(retry.run(make)?)),
    }
}
