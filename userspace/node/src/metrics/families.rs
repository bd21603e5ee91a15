//! Every metric, and where in the report it comes from. Dashboards rely on these names.

use fieldring_flnet::wire::UpperStatus;

use super::text::Shape::{Bit, By, Histogram, Info, Length, Number, OneOf};
use super::text::{Family, Shape};

const fn family(
    name: &'static str,
    path: &'static str,
    shape: Shape,
    help: &'static str,
) -> Family {
    Family {
        name,
        help,
        path,
        shape,
    }
}

pub(super) const ALL: &[Family] = &[
    family(
        "info",
        "",
        Info(&["name", "version", "poll"]),
        "The instance.",
    ),
    family(
        "uptime_seconds",
        "/uptime_s",
        Number,
        "Time since it started.",
    ),
    family(
        "faults_total",
        "/faults_total",
        Number,
        "Events that were faults.",
    ),
    family(
        "injected_loss_ratio",
        "/injected_loss",
        Number,
        "Share of received frames that it drops on request.",
    ),
    family(
        "link_info",
        "/link",
        Info(&["kind", "interface", "driver", "xdp_mode", "zero_copy"]),
        "The link.",
    ),
    family(
        "link_up",
        "/link/carrier",
        OneOf(&["up"]),
        "Whether the interface has a carrier.",
    ),
    family(
        "link_received_frames_total",
        "/link/counters/frames_in",
        Number,
        "Good frames received.",
    ),
    family(
        "link_received_bytes_total",
        "/link/counters/bytes_in",
        Number,
        "Size of the good frames received.",
    ),
    family(
        "link_sent_frames_total",
        "/link/counters/frames_out",
        Number,
        "Frames queued for sending.",
    ),
    family(
        "link_sent_bytes_total",
        "/link/counters/bytes_out",
        Number,
        "Size of the frames queued for sending.",
    ),
    family(
        "link_send_errors_total",
        "/link/counters/send_errors",
        Number,
        "Sends that failed.",
    ),
    family(
        "link_send_full_total",
        "/link/counters/send_full",
        Number,
        "Times that the send queue was full.",
    ),
    family(
        "link_dropped_frames_total",
        "/link/counters/dropped",
        By("reason"),
        "Frames with bad Ethernet, IP or UDP headers.",
    ),
    family(
        "kernel_dropped_frames_total",
        "/link/kernel/rx_dropped",
        Number,
        "Frames that the kernel dropped at the XDP or UDP sockets.",
    ),
    family(
        "kernel_no_buffer_total",
        "/link/kernel/rx_no_buffer",
        Number,
        "Times that the kernel had no receive buffer.",
    ),
    family(
        "kernel_invalid_descriptors_total",
        "/link/kernel/invalid_descriptors",
        Number,
        "Ring entries that the kernel rejected.",
    ),
    family(
        "xdp_frames_total",
        "/link/kernel/program",
        By("outcome"),
        "Frames that the XDP program saw.",
    ),
    family(
        "flnet_members",
        "/flnet/members",
        Length,
        "Nodes in the ring, hosted or not.",
    ),
    family(
        "flnet_cycles_total",
        "/flnet/cycles",
        Number,
        "Laps of the token.",
    ),
    family(
        "flnet_cycle_seconds",
        "/histograms/flnet/cycle_ns",
        Histogram,
        "Time of a lap.",
    ),
    family(
        "flnet_frame_interval_seconds",
        "/flnet/frame_interval_us",
        Number,
        "Largest frame interval (MFT) of any member.",
    ),
    family(
        "flnet_joins_total",
        "/flnet/totals/joined",
        Number,
        "Times that a node joined.",
    ),
    family(
        "flnet_leaves_total",
        "/flnet/totals/left",
        Number,
        "Times that a node left.",
    ),
    family(
        "flnet_tokens_reissued_total",
        "/flnet/totals/tokens_reissued",
        Number,
        "Tokens made anew after a loss.",
    ),
    family(
        "flnet_tokens_discarded_total",
        "/flnet/totals/tokens_discarded",
        Number,
        "Second tokens that stations dropped.",
    ),
    family(
        "flnet_holding_timeouts_total",
        "/flnet/totals/holding_timeouts",
        Number,
        "Times that a station held the token too long.",
    ),
    family(
        "flnet_unheard_messages_total",
        "/flnet/totals/messages_unheard",
        Number,
        "Messages for which nobody was listening.",
    ),
    family(
        "flnet_unrecorded_cycles_total",
        "/flnet/totals/cycles_unrecorded",
        Number,
        "Laps that are missing from the histogram.",
    ),
    family(
        "flnet_dropped_frames_total",
        "/flnet/dropped",
        By("reason"),
        "FL-net frames that were refused.",
    ),
    family(
        "flnet_station_state",
        "/flnet/stations/*",
        Info(&["state"]),
        "The state of a hosted station.",
    ),
    family(
        "flnet_station_area_overlap",
        "/flnet/stations/*/area_overlap",
        Number,
        "Whether it gave up an overlapping area.",
    ),
    family(
        "flnet_node_info",
        "/flnet/nodes/*",
        Info(&["name", "vendor", "model", "hosted"]),
        "A member of the ring.",
    ),
    family(
        "flnet_node_data_valid",
        "/flnet/nodes/*/data_valid",
        Number,
        "Whether its data is valid.",
    ),
    family(
        "flnet_node_running",
        "/flnet/nodes/*/upper_status",
        Bit(UpperStatus::RUN as u64),
        "Whether its application runs.",
    ),
    family(
        "flnet_node_alarm",
        "/flnet/nodes/*/upper_status",
        Bit(UpperStatus::ALARM as u64),
        "Whether its application has an alarm.",
    ),
    family(
        "flnet_node_warning",
        "/flnet/nodes/*/upper_status",
        Bit(UpperStatus::WARNING as u64),
        "Whether its application has a warning.",
    ),
    family(
        "flnet_node_longest_hold_seconds",
        "/flnet/nodes/*/longest_hold_ns",
        Number,
        "Longest time that it held the token.",
    ),
    family(
        "mechatrolink_cycles_total",
        "/mechatrolink/cycles",
        Number,
        "Type 24 transmission cycles.",
    ),
    family(
        "mechatrolink_missed_cycles_total",
        "/mechatrolink/missed_cycles",
        Number,
        "Cycles that were missed.",
    ),
    family(
        "mechatrolink_exchange_seconds",
        "/histograms/mechatrolink/exchange_ns",
        Histogram,
        "Time from a cycle's start to its last response.",
    ),
    family(
        "mechatrolink_start_jitter_seconds",
        "/histograms/mechatrolink/start_jitter_ns",
        Histogram,
        "How late a cycle started.",
    ),
    family(
        "mechatrolink_slave_connected",
        "/mechatrolink/slaves/*/state",
        OneOf(&["sync_connected", "async_connected"]),
        "Whether a slave is connected.",
    ),
    family(
        "mechatrolink_slave_faults_total",
        "/mechatrolink/slaves/*/faults",
        Number,
        "Its faults.",
    ),
    family(
        "mechatrolink_slave_missed_responses_total",
        "/mechatrolink/slaves/*/missed_responses",
        Number,
        "Cycles that ended without its response.",
    ),
];
