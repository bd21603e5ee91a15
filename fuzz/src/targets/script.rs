//! Reading the fuzzer's bytes as a script for a running network.
//!
//! Random frames would die at the first length check, and would never have the right sequence
//! numbers. So a script edits the frames that the machines themselves send: copies of earlier
//! ones, or one that it catches on its way.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use super::input::Input;

const MOST_STEPS: usize = 100;
/// A wait ends after this many events, so that a busy network costs no more than a silent one.
const MOST_EVENTS: usize = 1000;
const LONGEST_FRAME: usize = 1472;

/// What a script must know of a protocol's frames.
#[derive(Clone, Copy)]
pub(super) struct Dialect {
    /// Tells kinds of frame apart. It panics if the frame is malformed: a machine has sent it.
    pub(super) kind: fn(&[u8]) -> Kind,
    /// Makes the lengths in an edited frame agree again.
    pub(super) repair: fn(&mut Vec<u8>),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Cyclic(u32),
    Acyclic(u32),
}

/// Sees every frame that a machine sends.
pub(super) struct Tap {
    dialect: Dialect,
    latest: BTreeMap<Kind, Vec<u8>>,
    to_lose: u32,
    /// How many frames to let pass before catching one, and whether only acyclic ones count.
    trap: Option<(usize, bool)>,
    caught: Option<Vec<u8>>,
}

impl Tap {
    pub(super) fn new(dialect: Dialect) -> Rc<RefCell<Self>> {
        Rc::new(RefCell::new(Self {
            dialect,
            latest: BTreeMap::new(),
            to_lose: 0,
            trap: None,
            caught: None,
        }))
    }

    /// Whether the frame goes on to its receivers.
    pub(super) fn passes(&mut self, frame: &[u8]) -> bool {
        let kind = (self.dialect.kind)(frame);
        frame.clone_into(self.latest.entry(kind).or_default());
        match &mut self.trap {
            Some((_, true)) if matches!(kind, Kind::Cyclic(_)) => {}
            Some((0, _)) => {
                (self.trap, self.caught) = (None, Some(frame.into()));
                return false;
            }
            Some((skip, _)) => *skip -= 1,
            None => {}
        }
        let passes = self.to_lose == 0;
        self.to_lose = self.to_lose.saturating_sub(1);
        passes
    }
}

/// Machines on a network in virtual time.
pub(super) trait Network {
    fn tap(&self) -> Rc<RefCell<Tap>>;
    /// Lets `time` pass, or less if `stop`, which is asked after every event.
    fn run(&mut self, time: Duration, stop: &mut dyn FnMut() -> bool);
    fn inject(&mut self, frame: &[u8]);
    /// Restarts or stalls a machine.
    fn upset(&mut self, input: &mut Input<'_>);
}

/// Lets `time` pass, or less if the network is busy or the tap has caught a frame.
pub(super) fn wait(network: &mut impl Network, time: Duration, most_events: usize) {
    let (tap, mut events) = (network.tap(), 0);
    network.run(time, &mut || {
        events += 1;
        events > most_events || tap.borrow().caught.is_some()
    });
}

/// Plays `input`. `act` is a step of the protocol's own, such as a user's request.
pub(super) fn play<N: Network>(
    network: &mut N,
    input: &mut Input<'_>,
    mut act: impl FnMut(&mut N, &mut Input<'_>),
) {
    let tap = network.tap();
    for _ in 0..MOST_STEPS {
        if input.0.is_empty() {
            break;
        }
        let frame = match input.below(16) {
            0..=2 => {
                let most_events = input.pick(&[3, 10, 30, 30, 100, 100, 300, MOST_EVENTS]);
                wait(network, input.time(), most_events);
                None
            }
            3..=5 => {
                let latest = &tap.borrow().latest;
                let kind = input.below(latest.len().max(1));
                latest.values().nth(kind).cloned()
            }
            6..=8 => {
                tap.borrow_mut().trap = Some((input.below(4), input.flag()));
                wait(network, Duration::from_millis(100), 100);
                tap.borrow_mut().trap = None;
                tap.borrow_mut().caught.take()
            }
            9 => {
                tap.borrow_mut().to_lose = input.number() % 256;
                None
            }
            10 => {
                network.upset(input);
                None
            }
            _ => {
                act(network, input);
                None
            }
        };
        if let Some(mut frame) = frame {
            (0..input.below(4)).for_each(|_| edit(&mut frame, input));
            if input.below(8) > 0 {
                (tap.borrow().dialect.repair)(&mut frame);
            }
            frame.truncate(LONGEST_FRAME);
            network.inject(&frame);
        }
    }
    wait(network, Duration::from_millis(300), 100);
}

fn edit(frame: &mut Vec<u8>, input: &mut Input<'_>) {
    let at = input.below(frame.len().max(1));
    let mut overwrite = |new: &[u8]| {
        frame
            .iter_mut()
            .skip(at)
            .zip(new)
            .for_each(|(to, from)| *to = *from)
    };
    match input.below(10) {
        0 | 1 => overwrite(&[input.byte()]),
        2 => overwrite(&[input.number() as u8]),
        3 => overwrite(&(input.number() as u16).to_be_bytes()),
        4 => overwrite(&input.number().to_le_bytes()),
        5 => overwrite(&[input.pick(&[0, 0xFF]); 8]),
        6 => overwrite(input.bytes()),
        7 => frame.truncate(at),
        8 => frame.extend(input.body(LONGEST_FRAME)),
        _ => {
            if let Some(octet) = frame.get_mut(at) {
                *octet = octet.wrapping_add_signed(input.pick(&[1, -1, 2, i8::MIN]));
            }
        }
    }
}
