//! The bodies made of counters: the log (Table 32) and the two load measurements.

use std::net::Ipv4Addr;

use arrayvec::ArrayVec;
use serde::Serialize;

use super::octets::{Reader, Writer};

/// Something that a station counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Count {
    TokenSent,
    CyclicSent,
    MessageSent,
    BroadcastSent,
    ExtendedSent,
    JoinSent,
    TokenReceived,
    CyclicReceived,
    MessageReceived,
    BroadcastReceived,
    ExtendedReceived,
    /// Frames heard that have no counter of their own.
    OtherReceived,
    Turn,
    SendError,
    LinkReceiveError,
    ReceiveError,
    CyclicError,
    CyclicSpanError,
    CyclicNumberError,
    CyclicCountError,
    CyclicSizeError,
    ExtendedError,
    ExtendedSpanError,
    ExtendedNumberError,
    ExtendedCountError,
    ExtendedSizeError,
    Retransmission,
    RetransmissionOver,
    MessageError,
    MessageVersionError,
    MessageRepeated,
    AckError,
    AckVersionError,
    AckSequenceError,
    AckNodeError,
    AckTcdError,
    SecondToken,
    TokenDiscarded,
    TokenReissued,
    HoldingTimeout,
    WatchdogTimeout,
    Waiting,
    Joined,
    Left,
    Skipped,
    OtherLeft,
}

impl Count {
    pub(crate) const KINDS: usize = Self::OtherLeft as usize + 1;
}

/// What a field of four octets holds. Times are seconds since the measurement began.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Item {
    Total(Count),
    LastAt(Count),
    FramesSent,
    FramesReceived,
    LongestHold,
    ShortestHold,
    LongestHoldAt,
    LongestCycleAt,
    Elapsed,
    /// The length of the holding time measurement, and the turns in it.
    HoldingElapsed,
    HoldingTurns,
    SenderLogElapsed,
}

/// Fields by offset, with their names in our output.
pub(crate) type Layout = &'static [(usize, &'static str, Item)];

use Count::*;
use Item::*;

pub(crate) const LOG_LEN: usize = 512;
/// Where the log has a bit for each member. The standard leaves the form open.
pub(crate) const LOG_MEMBERS: usize = 336;
/// Where the log repeats the senders of the sender log.
pub(crate) const LOG_SENDERS: usize = 368;

pub(crate) const LOG: Layout = &[
    (0, "frames_sent", FramesSent),
    (4, "send_errors", Total(SendError)),
    (24, "frames_received", FramesReceived),
    (28, "receive_errors", Total(ReceiveError)),
    (32, "ethernet_receive_errors", Total(LinkReceiveError)),
    (48, "tokens_sent", Total(TokenSent)),
    (52, "cyclic_sent", Total(CyclicSent)),
    (56, "messages_sent", Total(MessageSent)),
    (60, "broadcasts_sent", Total(BroadcastSent)),
    (64, "extended_sent", Total(ExtendedSent)),
    (72, "tokens_received", Total(TokenReceived)),
    (76, "cyclic_received", Total(CyclicReceived)),
    (80, "messages_received", Total(MessageReceived)),
    (84, "broadcasts_received", Total(BroadcastReceived)),
    (88, "extended_received", Total(ExtendedReceived)),
    (96, "cyclic_errors", Total(CyclicError)),
    (100, "cyclic_area_errors", Total(CyclicSpanError)),
    (
        104,
        "cyclic_fragment_number_errors",
        Total(CyclicNumberError),
    ),
    (108, "cyclic_fragment_count_errors", Total(CyclicCountError)),
    (112, "cyclic_size_errors", Total(CyclicSizeError)),
    (116, "cyclic_error_at_s", LastAt(CyclicError)),
    (120, "extended_errors", Total(ExtendedError)),
    (124, "extended_area_errors", Total(ExtendedSpanError)),
    (
        128,
        "extended_fragment_number_errors",
        Total(ExtendedNumberError),
    ),
    (
        132,
        "extended_fragment_count_errors",
        Total(ExtendedCountError),
    ),
    (136, "extended_size_errors", Total(ExtendedSizeError)),
    (140, "extended_error_at_s", LastAt(ExtendedError)),
    (144, "retransmissions", Total(Retransmission)),
    (148, "retransmissions_exhausted", Total(RetransmissionOver)),
    (152, "longest_cycle_at_s", LongestCycleAt),
    (168, "message_errors", Total(MessageError)),
    (172, "message_sequence_errors", Total(MessageVersionError)),
    (176, "messages_repeated", Total(MessageRepeated)),
    (180, "message_error_at_s", LastAt(MessageError)),
    (192, "ack_errors", Total(AckError)),
    (196, "ack_version_errors", Total(AckVersionError)),
    (200, "ack_sequence_errors", Total(AckSequenceError)),
    (204, "ack_node_errors", Total(AckNodeError)),
    (208, "ack_tcd_errors", Total(AckTcdError)),
    (240, "second_tokens", Total(SecondToken)),
    (244, "tokens_discarded", Total(TokenDiscarded)),
    (248, "tokens_reissued", Total(TokenReissued)),
    (252, "token_discarded_at_s", LastAt(TokenDiscarded)),
    (256, "token_reissued_at_s", LastAt(TokenReissued)),
    (260, "holding_timeouts", Total(HoldingTimeout)),
    (264, "watchdog_timeouts", Total(WatchdogTimeout)),
    (268, "watchdog_timeout_at_s", LastAt(WatchdogTimeout)),
    (272, "longest_hold_us", LongestHold),
    (276, "shortest_hold_us", ShortestHold),
    (280, "longest_hold_at_s", LongestHoldAt),
    (284, "elapsed_s", Elapsed),
    (288, "holding_timeout_at_s", LastAt(HoldingTimeout)),
    (292, "times_waiting", Total(Waiting)),
    (296, "times_joined", Total(Joined)),
    (300, "times_left", Total(Left)),
    (304, "times_skipped", Total(Skipped)),
    (308, "others_left", Total(OtherLeft)),
    (312, "holding_measured_s", HoldingElapsed),
    (316, "holding_turns", HoldingTurns),
    (332, "senders_measured_s", SenderLogElapsed),
];

/// The result of the token holding time measurement (Figure 44).
pub(crate) const HOLDING: Layout = &[
    (0, "tokens_discarded", Total(TokenDiscarded)),
    (4, "token_discarded_at_s", LastAt(TokenDiscarded)),
    (8, "tokens_reissued", Total(TokenReissued)),
    (12, "token_reissued_at_s", LastAt(TokenReissued)),
    (16, "holding_timeouts", Total(HoldingTimeout)),
    (20, "holding_timeout_at_s", LastAt(HoldingTimeout)),
    (24, "watchdog_timeouts", Total(WatchdogTimeout)),
    (28, "watchdog_timeout_at_s", LastAt(WatchdogTimeout)),
    (32, "longest_hold_us", LongestHold),
    (36, "shortest_hold_us", ShortestHold),
    (40, "longest_hold_at_s", LongestHoldAt),
    (44, "elapsed_s", Elapsed),
    (48, "turns", Total(Turn)),
    (52, "longest_cycle_at_s", LongestCycleAt),
    (56, "cyclic_received", Total(CyclicReceived)),
    (60, "cyclic_errors", Total(CyclicError)),
    (64, "cyclic_error_at_s", LastAt(CyclicError)),
    (68, "message_errors", Total(MessageError)),
    (72, "message_error_at_s", LastAt(MessageError)),
];

/// Named counters, in the order of their body.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counters(Vec<(&'static str, u32)>);

impl Counters {
    /// A device may send a shorter body; the fields that it has are read.
    pub(super) fn read(layout: Layout, body: &[u8]) -> Self {
        let field = |&(at, name, _)| Some((name, Reader(body.get(at..)?).u32()?));
        Self(layout.iter().filter_map(field).collect())
    }

    /// The counter of that name.
    pub fn get(&self, name: &str) -> Option<u32> {
        self.0
            .iter()
            .find(|field| field.0 == name)
            .map(|field| field.1)
    }
}

impl Serialize for Counters {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().copied())
    }
}

/// One source of general-purpose traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Sender {
    /// Its address.
    pub address: Ipv4Addr,
    /// The frames that came from it.
    pub frames: u32,
}

/// The first ten sources of general-purpose traffic (Figure 45).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SenderLog {
    /// How long it was kept.
    pub elapsed_s: u32,
    /// The sources, in order of their first frame.
    pub senders: ArrayVec<Sender, 10>,
}

impl SenderLog {
    pub(crate) fn count(&mut self, address: Ipv4Addr) {
        match self
            .senders
            .iter_mut()
            .find(|sender| sender.address == address)
        {
            Some(sender) => sender.frames = sender.frames.wrapping_add(1),
            None => _ = self.senders.try_push(Sender { address, frames: 1 }),
        }
    }

    pub(crate) fn write_senders(&self, out: &mut Writer<'_>) {
        for sender in &self.senders {
            out.u32(sender.address.to_bits()).u32(sender.frames);
        }
        out.zeros(8 * self.senders.remaining_capacity());
    }

    pub(super) fn read(body: &mut Reader<'_>) -> Option<Self> {
        let elapsed_s = body.u32()?;
        let sender = || {
            Some(Sender {
                address: body.u32()?.into(),
                frames: body.u32()?,
            })
        };
        let senders = std::iter::from_fn(sender)
            .take(10)
            .filter(|sender| sender.frames > 0);
        Some(Self {
            elapsed_s,
            senders: senders.collect(),
        })
    }
}
