//! What a [`Host`](super::Host) is made from.

use crate::{Name, Nanos, NodeId, Parameters};

/// What all stations of a host share.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Settings {
    /// Seeds the sequence versions. It must differ between hosts, and between starts of one.
    pub seed: u64,
    /// Whether other nodes may use the services that change a station.
    pub allow_remote_writes: bool,
    /// The header's MODE. Without it: 8300h, and 8400h for a station with area 3.
    pub mode: Option<u16>,
    /// The link's speed in bit/s. With it, a frame interval starts when the frame before has
    /// left the cable rather than when the link took it.
    pub link_speed: Option<u64>,
    /// A rest after each lap while the ring has no member from elsewhere. Without one, such a
    /// ring has nothing to wait for and takes a whole core.
    pub rest_when_alone: Nanos,
}

/// One station.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StationSettings {
    /// Its number.
    pub node: NodeId,
    /// Its name, areas and timers.
    pub parameters: Parameters,
    /// The vendor that it names, and whose vendor messages it accepts (VDN).
    pub vendor: Name,
    /// The model that it names (MSN).
    pub model: Name,
    /// The size of the virtual space that block reads and writes address.
    pub virtual_words: u32,
}

impl StationSettings {
    /// A station without areas, named after its number.
    pub fn new(node: NodeId) -> Self {
        let name = |text: &str| text.parse().unwrap_or_default();
        Self {
            node,
            parameters: Parameters {
                name: name(&format!("NODE{node}")),
                ..Parameters::default()
            },
            vendor: name("FIELDRING"),
            model: name("FIELDRING"),
            virtual_words: 8192,
        }
    }
}
