//! Real nodes in two namespaces, joined by a veth.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use fieldring_link::netns::Pair;
use serde_json::{Value, json};

use crate::support::*;

fn stations(link: &str, nodes: &str, keys: &str) -> String {
    format!(
        "link = '{link}'\n[flnet]\nadd_addresses = true\nallow_remote_writes = true\ntoken_watchdog_ms = 255\n\
         [[flnet.station]]\nnode = '{nodes}'\n{keys}"
    )
}

/// Nodes 1 and 3 on AF_XDP, 2 and 4 on kernel sockets.
fn mixed_ring(keys: &str) -> (Running, Running, Pair) {
    let pair = Pair::new("mixed").unwrap();
    let xdp = Running::start(&pair.a, &stations("xdp", "1,3", keys));
    let udp = Running::start(&pair.b, &stations("udp", "2,4", keys));
    xdp.wait_for_members(4);
    udp.wait_for_members(4);
    (xdp, udp, pair)
}

#[test]
fn an_af_xdp_node_and_a_udp_node_share_a_ring_with_offload_on_and_tshark_finds_our_checksums_good()
{
    let (xdp, udp, pair) = mixed_ring("area1 = { words = 3 }\narea2 = { words = 777 }");
    let features = stdout(
        &pair
            .b
            .command("ethtool")
            .args(["-k", "eth0"])
            .output()
            .unwrap(),
    );
    assert!(features.contains("tx-checksumming: on"), "{features}");
    for (writer, reader, address) in [(&xdp, &udp, 776), (&udp, &xdp, 777)] {
        stdout(&writer.run(&format!("cm write 2:{address} 48879")));
        wait_for("the word", || {
            reader.json(&format!("cm read 2:{address} 1"))["words"] == json!([48879])
        });
    }

    let file = udp.folder.path().join("wire.pcapng");
    let filter = "udp and (src 192.168.250.1 or src 192.168.250.3)";
    let mut capture = pair.b.command("tshark");
    stdout(
        &capture
            .args([
                "-i",
                "eth0",
                "-c",
                "300",
                "-a",
                "duration:30",
                "-f",
                filter,
                "-w",
                "-",
            ])
            .stdout(std::fs::File::create(&file).unwrap())
            .output()
            .unwrap(),
    );
    let verify = "-o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -T fields -e ip.checksum.status -e udp.checksum.status -r";
    let verdicts = stdout(
        &Command::new("tshark")
            .args(verify.split(' '))
            .arg(&file)
            .output()
            .unwrap(),
    );
    assert_eq!(verdicts, "1\t1\n".repeat(300));

    let status = xdp.json("status");
    assert_eq!(
        [&status["link"]["kind"], &status["link"]["xdp_mode"]],
        ["xdp", "generic"]
    );
    assert_eq!(
        [
            &status["link"]["counters"]["dropped"]["udp_checksum"],
            &status["flnet"]["dropped"]["length"]
        ],
        [0, 0]
    );
    assert!(status["flnet"]["cycle_ns"]["p50"].as_u64() > Some(0));
    assert_eq!(status["flnet"]["stations"][1]["state"], "in_ring");
    assert!(stdout(&xdp.run("status")).contains("4 members: 1-4"));
    stdout(
        &pair
            .b
            .command("ping")
            .args(["-c", "1", "-w", "20", "192.168.250.3"])
            .output()
            .unwrap(),
    );
}

#[test]
fn msg_reaches_every_service() {
    let (xdp, udp, _pair) = mixed_ring("area2 = { words = 4 }");
    let ask = |service: &str| xdp.json(&format!("msg --to 2 {service}"));
    assert_eq!(ask("echo 01CAFE")["data"], "01cafe");
    assert_eq!(udp.json("msg --to 3 --from 4 echo 02")["data"], "02");
    assert_eq!(
        xdp.json("msg --to 1 echo 03")["data"],
        "03",
        "between two stations of one node"
    );
    assert_eq!(ask("profile")["profile"]["DVCATEGORY"], "COMPUTER");
    ask("write-words 0x10 0x1234");
    ask("write-bytes 0x22 ab");
    assert_eq!(ask("read-words 16 2")["words"], json!([0x1234, 0xAB]));
    assert_eq!(ask("read-bytes 32 2")["data"], "3412");
    ask("set-params --node-name OVEN");
    assert_eq!(
        [&ask("params")["name"], &ask("node-info")["name"]],
        ["OVEN", "OVEN"]
    );
    ask("configure --token-watchdog-ms 200");
    assert_eq!(ask("settings")["token_watchdog_ms"], 200);
    ask("stop");
    wait_for("the stop", || {
        xdp.json("msg --to 4 member 2")["upper_status"] == 0
    });
    ask("run");
    assert!(stdout(&xdp.run("msg --to 2 params")).contains("0x8000 run"));
    for service in ["clear-log", "start-holding", "start-senders"] {
        ask(service);
    }
    assert!(
        ask("stop-holding")["turns"].as_u64() > Some(0)
            && ask("log")["tokens_sent"].as_u64() > Some(0)
    );
    assert_eq!(ask("stop-senders")["senders"], json!([]));

    let joins = || {
        xdp.json("status")["flnet"]["totals"]["joined"]
            .as_u64()
            .unwrap()
    };
    for change in ["set-ext-params 5000:10", "set-params --area1 7:1", "reset"] {
        let before = joins();
        ask(change);
        wait_for("node 2 to rejoin", || joins() > before);
    }
    assert_eq!(ask("ext-params")["area3"], json!({"at": 5000, "words": 10}));
    let parameters = ask("params");
    assert_eq!(
        [&parameters["area1"]["at"], &parameters["area2"]["at"]],
        [7, 4]
    );

    assert!(failure(&xdp.run("msg --to 2 read-words 9000 1"), 1).contains("virtual space"));
    assert!(failure(&xdp.run("msg --to 9 profile"), 1).contains("no other node of that number"));
    assert!(failure(&xdp.run("msg --to 2 echo abc"), 2).contains("two hexadecimal digits"));
    assert!(failure(&xdp.run("msg --to all profile"), 2).contains("broadcast"));
}

#[test]
fn listen_prints_transparent_messages_and_answers_vendor_requests() {
    let (xdp, udp, _pair) = mixed_ring("");
    let arguments = [
        "--name", &udp.name, "--json", "msg", "listen", "--count", "3", "--answer", "beef",
    ];
    let mut listener = Command::new(PROGRAM)
        .args(arguments)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    BufReader::new(listener.stderr.as_mut().unwrap())
        .read_line(&mut String::new())
        .unwrap();
    stdout(&xdp.run("msg --to 4 send 10000 0102"));
    stdout(&xdp.run("msg --to all --from 3 send 59999"));
    assert_eq!(
        xdp.json("msg --to 2 vendor FIELDRING 000000000001 aa")["data"],
        "beef"
    );
    let lines = stdout(&listener.wait_with_output().unwrap());
    let heard = lines
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap())
        .map(|m| json!([m["from"], m["to"], m["tcd"]]));
    assert_eq!(
        json!(heard.collect::<Vec<_>>()),
        json!([[1, 4, 10000], [3, 255, 59999], [1, 2, 65016]])
    );
}

#[test]
fn thirty_two_nodes_fill_area_3_on_af_xdp() {
    let pair = Pair::new("area3").unwrap();
    let keys = "area3 = { words = 32768 }\npublish = 'pattern'";
    let odd = Running::start(&pair.a, &stations("xdp", "1-31/2", keys));
    let even = Running::start(&pair.b, &stations("xdp", "2-32/2", keys));
    let expected: Vec<u16> = (0..1u32 << 20)
        .map(|address| ((address / 32768 + 1) << 8 | address & 0xFF) as u16)
        .collect();
    for node in [&odd, &even] {
        node.wait_for_members(32);
        let mut client = fieldring_shm::Client::attach(node.name.as_str()).unwrap();
        let mut words = vec![0; 1 << 20];
        for (part, address) in words.chunks_mut(32768).zip((0..).step_by(32768)) {
            wait_for("valid data", || {
                client
                    .read(fieldring_shm::Area::Three, address, part)
                    .is_ok_and(|reading| reading.valid)
            });
        }
        assert!(words == expected);
    }
}

#[test]
fn capture_has_both_directions_and_can_keep_the_moments_before_a_fault() {
    let (xdp, _udp, _pair) = mixed_ring("frame_interval_us = 1000");
    let file = xdp.folder.path().join("ring.pcapng").display().to_string();
    assert_eq!(
        xdp.json(&format!("capture {file} --count 40"))["frames"],
        40
    );
    let fields = "-o udp.check_checksum:TRUE -T fields -e ip.src -e frame.packet_flags_direction -e udp.checksum.status -r";
    let lines = stdout(
        &Command::new("tshark")
            .args(fields.split(' '))
            .arg(&file)
            .output()
            .unwrap(),
    );
    assert!(
        lines.contains("192.168.250.1\t0x00000002\t1")
            && lines.contains("192.168.250.2\t0x00000001\t1"),
        "{lines}"
    );

    let arguments = [
        "--name",
        &xdp.name,
        "--json",
        "capture",
        &file,
        "--before-fault",
        "0.6",
        "--seconds",
        "60",
    ];
    let mut waiting = Command::new(PROGRAM)
        .args(arguments)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    BufReader::new(waiting.stderr.as_mut().unwrap())
        .read_line(&mut String::new())
        .unwrap();
    assert!(failure(&xdp.run("capture /dev/null"), 1).contains("another capture"));
    let cycles = || xdp.json("status")["flnet"]["cycles"].as_u64().unwrap();
    let before = cycles();
    wait_for("some cycles", || cycles() > before + 300);
    assert!(xdp.json("fault drop-token")["recovered_s"].as_f64() > Some(0.25));
    let report: Value =
        serde_json::from_str(&stdout(&waiting.wait_with_output().unwrap())).unwrap();
    assert_eq!(report["fault"]["kind"], "token_reissued");
    let times = stdout(
        &Command::new("tshark")
            .args(["-T", "fields", "-e", "frame.time_epoch", "-r", &file])
            .output()
            .unwrap(),
    );
    let lead = report["fault"]["time_ns"].as_f64().unwrap() / 1e9
        - times.lines().next().unwrap().parse::<f64>().unwrap();
    assert!((0.25..0.601).contains(&lead), "{lead}");
    wait_for("the line in the log", || {
        xdp.log().contains("reissued the token")
    });
}

#[test]
fn a_capture_that_is_not_read_loses_frames_and_counts_them_while_the_ring_goes_on() {
    let (xdp, _udp, _pair) = mixed_ring("area3 = { words = 8192 }");
    let (mut capture, connection) = fieldring_node::capture::Capture::start(&xdp.name).unwrap();
    let bytes = || {
        xdp.json("status")["link"]["counters"]["bytes_out"]
            .as_u64()
            .unwrap()
    };
    let before = bytes();
    wait_for("more than the capture can hold", || {
        bytes() > before + (12 << 20)
    });
    drop(connection);
    let frames = std::iter::from_fn(|| capture.next_frame().unwrap()).count();
    assert!(
        frames > 0 && capture.lost() > 0,
        "{frames} frames, {} lost",
        capture.lost()
    );
}
