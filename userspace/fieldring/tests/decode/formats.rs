//! Kinds of capture, and captures that are cut or damaged.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use serde_json::json;

use crate::build::*;
use crate::*;

fn token() -> Vec<u8> {
    Pdu::token(5, 9).frame()
}

fn two_tokens() -> Frames {
    vec![(0, token()), (1_234_567_891, token())]
}

fn pcapng() -> Vec<u8> {
    let ng = Format::default();
    let packet = ng.packet(0, 1, &token());
    [ng.section(), ng.interface(&[]), packet.clone(), packet].concat()
}

#[track_caller]
fn assert_fails(capture: &[u8], lines: usize, reason: &str) {
    let output = run(capture, &[]);
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{stderr}");
    assert!(stderr.contains(reason), "{stderr}");
    assert_eq!(output.stdout.lines().count(), lines);
}

#[test]
fn pcap_in_both_byte_orders_and_units() {
    for (big_endian, microseconds) in [(false, false), (false, true), (true, false), (true, true)] {
        let format = Format {
            big_endian,
            microseconds,
            ..Format::default()
        };
        let elapsed = if microseconds {
            1_234_567_000
        } else {
            1_234_567_891
        };
        assert_has(
            &objects(&format.pcap(&two_tokens()), &[])[1],
            json!({"frame": 2, "elapsed_ns": elapsed, "time_ns": EPOCH + elapsed, "length": 106,
                   "protocol": "flnet", "tcd": 65000, "source": 5, "destination": 9}),
        );
    }
}

#[test]
fn pcapng_sections_have_their_own_byte_order_interfaces_and_clocks() {
    let (little, frame) = (Format::default(), token());
    let big = Format {
        big_endian: true,
        ..little
    };
    let len = frame.len() as u64;
    let old_header = [big.numbers(2, &[0, 3]), big.numbers(4, &[0, 7, len, len])].concat();
    let capture = [
        little.section(),
        little.interface(&[(2, b"not UTF-8: \xFF")]),
        little.interface(&[(9, &[9])]),
        little.block(0xBAD, &[&vec![0; 2 << 20]]),
        little.packet(0, 5, &frame),
        little.packet(1, EPOCH, &frame),
        big.section(),
        big.interface(&[(9, &[0x80 | 10]), (14, &100u64.to_be_bytes())]),
        big.packet(0, 512, &frame),
        big.block(2, &[&old_header, &frame]),
        big.block(3, &[&big.numbers(4, &[len]), &frame]),
    ];
    let lines = objects(&capture.concat(), &[]);
    let seen = lines
        .iter()
        .map(|o| json!([o["interface"], o["time_ns"], o["tcd"]]));
    let expected = json!([
        [0, 5000, 65000],
        [1, EPOCH, 65000],
        [0, 100_500 * MS, 65000],
        [0, 100_006_835_937u64, 65000],
        [0, null, 65000]
    ]);
    assert_eq!(Value::from_iter(seen), expected);
}

#[test]
fn what_editcap_writes_decodes_alike() {
    let original = pcap(&two_tokens());
    let file = saved(&original);
    let mut editcap = Command::new("editcap");
    editcap.args(["-F", "pcapng", "-a", "1:a comment"]);
    let converted = editcap.arg(file.path()).arg("-").output().unwrap().stdout;
    assert_eq!(converted[..4], [0x0A, 0x0D, 0x0D, 0x0A]);
    assert_eq!(objects(&converted, &[]), objects(&original, &[]));
}

#[test]
fn vlan_tags_and_cooked_headers_are_taken_off() {
    let frame = token();
    let cooked = |header: &str| [&octets(header), &frame[14..]].concat();
    let cases = [
        (1, tagged(&frame, "8100 a00c"), json!(12), 0),
        (1, tagged(&frame, "88a8 0064 8100 0007"), json!(7), 0),
        (1, tagged(&frame, "8100 e000"), json!(null), 0),
        (1, [&frame[..], b"FCS!"].concat(), json!(null), 0),
        (
            113,
            cooked("0001 0001 0006 0200000000050000 0800"),
            json!(null),
            0,
        ),
        (
            113,
            cooked("0001 0001 0006 0200000000050000 8100 0003 0800"),
            json!(3),
            0,
        ),
        (
            276,
            cooked("0800 0000 00000004 0001 01 06 0200000000050000"),
            json!(null),
            4,
        ),
    ];
    for (link_type, frame, vlan, interface) in cases {
        let format = Format {
            link_type,
            ..Format::default()
        };
        assert_has(
            &objects(&format.pcap(&paced([frame])), &[])[0],
            json!({"kind": "token", "vlan": vlan, "interface": interface, "malformed": null}),
        );
    }
}

#[test]
fn a_frame_with_unfinished_checksums_is_decoded_and_marked() {
    let mut frame = token();
    frame[24..26].fill(0);
    frame[40..42].fill(0x55);
    let lines = objects(&capture([frame, token()]), &[]);
    assert_has(
        &lines[0],
        json!({"tcd": 65000, "bad_checksum": true, "malformed": null}),
    );
    assert_has(&lines[1], json!({"bad_checksum": null}));
}

#[test]
fn a_short_snap_length_shows_what_it_kept_and_invents_nothing() {
    let frames = paced([Pdu::cyclic(5, 100, 64).frame()]);
    let line = |snap_len| {
        let format = Format {
            snap_len,
            ..Format::default()
        };
        let line = objects(&format.pcap(&frames), &["--data"]).remove(0);
        let always = json!({"captured": snap_len, "length": 234, "malformed": null,
                            "words": null, "bad_checksum": null, "version1": null});
        assert_has(&line, always);
        line
    };
    let area2 = json!({"at": 100, "words": 64});
    assert_has(
        &line(128),
        json!({"source": 5, "area2": area2, "token_watchdog_ms": 50}),
    );
    assert_has(
        &line(96),
        json!({"tcd": 65001, "area2": area2, "token_watchdog_ms": null}),
    );
    assert_has(&line(84), json!({"tcd": 65001, "area2": null}));
    assert_has(
        &line(68),
        json!({"protocol": "flnet", "kind": "unreadable", "tcd": null}),
    );
    assert_has(&line(36), json!({"protocol": "other", "kind": "short"}));
}

#[test]
fn a_capture_that_is_cut_short_decodes_as_far_as_it_goes() {
    for whole in [pcap(&two_tokens()), pcapng()] {
        for missing in [1, 50, 115] {
            let cut = &whole[..whole.len() - missing];
            assert_fails(cut, 1, "is cut short (decoded up to frame 1)");
            let summary = run(cut, &["--summary", "--json"]).stdout;
            let summary = serde_json::from_slice(&summary).unwrap();
            assert_has(&summary, json!({"frames": 1, "complete": false}));
        }
        assert_fails(&whole[..10], 0, "is cut short");
    }
}

#[test]
fn damage_and_other_files_are_named() {
    let mut huge = pcap(&two_tokens());
    huge[24 + 16 + 106 + 8..][..4].fill(0xFF);
    assert_fails(&huge, 1, "a record claims 4294967295 octets");
    let mut unequal = pcapng();
    *unequal.last_mut().unwrap() = 1;
    assert_fails(&unequal, 1, "the two lengths of a block differ");
    let ng = Format::default();
    assert_fails(
        &[pcapng(), ng.packet(3, 0, &token())].concat(),
        2,
        "interface 3",
    );
    assert_fails(b"", 0, "is empty");
    assert_fails(b"name = 'cell1'", 0, "neither pcap nor pcapng");
    assert_fails(b"\x1f\x8b\x08\x00", 0, "zcat");
    let wireless = Format {
        link_type: 105,
        ..ng
    };
    assert_fails(&wireless.pcap(&two_tokens()), 2, "link type 105");
    assert_eq!(text(&pcap(&Vec::new()), &[]), "");
}

#[test]
fn random_damage_to_a_file_never_panics() {
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..120 {
        let mut capture = [pcap(&two_tokens()), pcapng()][round % 2].clone();
        for _ in 0..3 {
            let at = random.usize(4..100);
            capture[at] = [0, 0xFF, random.u8(..)][random.usize(..3)];
        }
        let code = run(&capture, &["--summary"][..round / 2 % 2]).status.code();
        assert!(matches!(code, Some(0 | 1)), "{}", hex::encode(capture));
    }
}

#[test]
fn standard_input_is_decoded_while_it_is_still_open() {
    let mut command = decode_command();
    command
        .arg("-")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let (mut input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let (lines, received) = mpsc::channel();
    std::thread::spawn(move || lines.send(BufReader::new(output).lines().next()));
    input.write_all(&capture([token()])).unwrap();
    let line = received.recv_timeout(Duration::from_secs(60)).unwrap();
    assert!(line.unwrap().unwrap().contains("5 > 9   token"));
    drop(input);
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_reader_that_goes_away_is_no_error() {
    let file = saved(&capture(vec![token(); 5000]));
    for args in [&[][..], &["--json"]] {
        let mut command = decode_command();
        command.arg(file.path()).args(args);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        drop(child.stdout.take());
        let output = child.wait_with_output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
        assert!(output.status.success());
    }
}
