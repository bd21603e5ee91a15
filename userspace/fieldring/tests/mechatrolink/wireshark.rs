//! The Lua dissector, run by tshark, against `decode`.

use std::cell::RefCell;
use std::process::Command;
use std::rc::Rc;
use std::time::Duration;

use pcap_file::pcap::{PcapPacket, PcapWriter};
use serde_json::Value;

use crate::support::{fieldring, stdout};

const DISSECTOR: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../../configs/wireshark/mechatrolink.lua"
);

fn frames() -> Vec<Vec<u8>> {
    let (mut plant, frames) = (crate::plant::examples(), Rc::new(RefCell::new(Vec::new())));
    let seen = Rc::clone(&frames);
    plant.watch(move |sent| seen.borrow_mut().push(sent.bytes.to_vec()));
    plant.run_for(Duration::from_millis(3));
    frames.take()
}

/// The lines of tshark with these fields, and those of `decode --json`.
fn dissect(frames: &[Vec<u8>], fields: &[&str]) -> (Vec<String>, Vec<Value>) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("axes.pcap");
    let mut capture = PcapWriter::new(std::fs::File::create(&path).unwrap()).unwrap();
    for frame in frames {
        capture
            .write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame))
            .unwrap();
    }
    let mut tshark = Command::new("tshark");
    // An installed copy of the dissector would clash with this one.
    tshark
        .env("HOME", folder.path())
        .arg("-nr")
        .arg(&path)
        .arg(format!("-Xlua_script:{DISSECTOR}"));
    tshark
        .args(["-Tfields", "-Eseparator=|"])
        .args(fields.iter().map(|field| format!("-e{field}")));
    let theirs = stdout(&tshark.output().expect("install tshark"));
    let ours = stdout(&fieldring(&format!("decode --json {}", path.display())));
    (
        theirs.lines().map(String::from).collect(),
        ours.lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect(),
    )
}

#[test]
fn the_dissector_agrees_with_decode() {
    let fields = [
        "mechatrolink.sequence",
        "mechatrolink.source",
        "mechatrolink.destination",
        "mechatrolink.code",
        "_ws.expert.message",
    ];
    let (theirs, ours) = dissect(&frames(), &fields);
    let line = |frame: &Value| {
        let column = |key| {
            let values = frame["records"]
                .as_array()
                .unwrap()
                .iter()
                .filter_map(|record| record.get(key));
            values.map(Value::to_string).collect::<Vec<_>>().join(",")
        };
        format!(
            "{}|{}|{}|{}|",
            frame["sequence"],
            column("source"),
            column("destination"),
            column("code")
        )
    };
    assert!(ours.len() > 40);
    assert_eq!(theirs, ours.iter().map(line).collect::<Vec<_>>());
}

#[test]
fn it_shows_fields_and_flags_a_frame_that_is_cut_short() {
    let frame = |count: &str, records: &str| {
        hex::decode(
            format!("ffffffffffff020000000001 88b5 4d4c01{count} 0700000000000000 {records}")
                .replace(' ', ""),
        )
        .unwrap()
    };
    let axis = "03011120 34a5 04ca 00200000 00000000 feffffff 10000000 000000000000000000000000";
    let short = "04011310 50 e9 0500 0000000000000000000000 21";
    let message = "0103200c 07000000 0000 01 00 03420000";
    let frames = [
        frame("01", axis),
        frame("01", short),
        frame("01", message),
        frame("02", &axis[..27]),
    ];
    let names = [
        "watchdog.slave",
        "cmd_alm",
        "comm_alm",
        "alarm_code",
        "servo_on",
        "position",
        "function",
    ]
    .map(|name| format!("mechatrolink.{name}"));
    let fields: Vec<&str> = names
        .iter()
        .map(String::as_str)
        .chain(["_ws.expert.message"])
        .collect();
    let (theirs, _) = dissect(&frames, &fields);
    assert_eq!(
        theirs,
        [
            "10|10|12||1|-2||",
            "2|||0xe9||||",
            "||||||0x42|",
            "|||||||The frame is cut short"
        ]
    );
}
