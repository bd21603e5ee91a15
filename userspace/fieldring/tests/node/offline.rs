//! What needs neither root nor an interface: `check`, `sim` and `plan`.

use serde_json::{Value, json};

use crate::support::*;

const CONFIGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../configs");

fn json(arguments: &str) -> Value {
    serde_json::from_str(&stdout(&fieldring(&format!("--json {arguments}")))).unwrap()
}

#[test]
fn check_prints_the_stations_and_the_memory_map_and_exits_2_on_a_wrong_config() {
    let text = stdout(&fieldring(&format!("check {CONFIGS}/cell1.toml")));
    assert!(
        text.contains("PRESS2      192.168.250.2    4-7      64-127"),
        "{text}"
    );
    assert!(
        text.contains("area 2: 128 of 8192 words used; free: 128-8191"),
        "{text}"
    );

    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("bad.toml");
    std::fs::write(&file, "name = 'a'\ninterfase = 'eth1'\n").unwrap();
    for command in ["check", "run", "sim"] {
        let message = failure(&fieldring(&format!("{command} {}", file.display())), 2);
        assert!(
            message.contains("bad.toml:2: interfase: unknown key; did you mean `interface`?"),
            "{message}"
        );
    }
}

#[test]
fn sim_predicts_the_cycle_from_serialisation_and_the_frame_interval() {
    // A turn is a cyclic frame of 64 + 136 octets and a token of 64, each with 66 around it.
    let on_cable_ns = (200.0 + 64.0 + 2.0 * 66.0) * 80.0;
    for (interval_us, delay_us) in [(0, 2), (1000, 0)] {
        let options = format!(
            "--nodes 32 --area1 4 --area2 64 --frame-interval-us {interval_us} --delay-us {delay_us}"
        );
        let predicted = json(&format!("sim {options} --seconds 0.2"))["cycle_ns"]["p50"]
            .as_f64()
            .unwrap();
        let expected = 32.0 * (on_cable_ns + f64::from(interval_us + delay_us) * 1000.0);
        assert!(
            (predicted / expected - 1.0).abs() < 0.002,
            "{predicted} against {expected}"
        );
    }
}

#[test]
fn sim_plays_timed_faults_the_same_for_the_same_seed_and_writes_a_capture_that_decodes() {
    let folder = tempfile::tempdir().unwrap();
    let run = |name: &str, seed: &str| {
        let file = folder.path().join(name);
        let arguments = [
            "sim",
            "--json",
            "--nodes",
            "6",
            "--speed",
            "10M",
            "--seed",
            seed,
            "--fault",
            "0.1:lose 1%",
            "--fault",
            "0.5:heal",
            "--fault",
            "2:kill 2",
            "--pcap",
        ];
        let output = std::process::Command::new(PROGRAM)
            .args(arguments)
            .arg(&file)
            .output()
            .unwrap();
        let report: Value = serde_json::from_str(&stdout(&output)).unwrap();
        assert_eq!(report["members"], json!([1, 3, 5]));
        // Three laps in which each of three nodes is waited for 50 ms.
        assert!(
            (0.4..0.6).contains(&report["steps"][2]["recovered_s"].as_f64().unwrap()),
            "{}",
            report["steps"]
        );
        std::fs::read(file).unwrap()
    };
    assert!(run("a.pcap", "1") == run("b.pcap", "1") && run("a.pcap", "1") != run("c.pcap", "2"));
    run("d.pcapng", "1");
    for name in ["a.pcap", "d.pcapng"] {
        let lines = stdout(&fieldring(&format!(
            "decode --json {}",
            folder.path().join(name).display()
        )));
        let first: Value = serde_json::from_str(lines.lines().next().unwrap()).unwrap();
        assert_eq!([&first["tcd"], &first["source"]], [65012, 1]);
    }
}

#[test]
fn the_example_scenario_passes_in_the_simulator_and_a_wrong_expectation_fails() {
    let report = json(&format!(
        "sim --nodes 254 --hosts 4 --scenario {CONFIGS}/scenarios/cut-and-kill.toml"
    ));
    assert_eq!(report["steps"].as_array().unwrap().len(), 7);
    assert_eq!(report["members"].as_array().unwrap().len(), 254);

    let file = tempfile::NamedTempFile::new().unwrap();
    let play = |text: &str| {
        std::fs::write(&file, text).unwrap();
        fieldring(&format!(
            "sim --nodes 4 --scenario {}",
            file.path().display()
        ))
    };
    let failed = play(
        "[[step]]\ndo = 'stop 2'\nmembers = '1-4'\nwithin_s = 1\n[[step]]\nmembers = '1-4'\nat_s = 0.9\nwithin_s = 0.1",
    );
    failure(&failed, 1);
    assert!(String::from_utf8_lossy(&failed.stdout).contains("sees members 1, 3, 4, not 1-4"));
    assert!(
        failure(&play("[[step]]\n\ndo = 'kill 9'"), 2)
            .contains(":3: step.do: there is no host \"9\"")
    );
    assert!(failure(&play("[[step]]\ndo = 'lose 0.5'"), 2).contains("such as 2.5%"));
}

#[test]
fn plan_gives_each_machine_its_stations_with_the_words_that_the_plant_gave_them() {
    let folder = tempfile::tempdir().unwrap();
    let (plant, out) = (folder.path().join("plant.toml"), folder.path().join("site"));
    let text = "interface = 'eth1'\n[[flnet.station]]\nnode = '1-5'\narea1 = { words = 2 }\n\
                [[flnet.station]]\nnode = '10-13'\nname = 'M{node}'\narea2 = { at = 100, words = 8 }";
    std::fs::write(&plant, text).unwrap();
    let plan = |options: &str| {
        fieldring(&format!(
            "plan {} --machines left,right --out {} {options}",
            plant.display(),
            out.display()
        ))
    };
    stdout(&plan("--reserve 3"));
    let right = json(&format!("check {}/right.toml", out.display()));
    let stations: Vec<_> = right["flnet"]["stations"]
        .as_array()
        .unwrap()
        .iter()
        .map(|s| json!([s["name"], s["area1"]["at"], s["area2"]["at"]]))
        .collect();
    assert_eq!(
        json!(stations),
        json!([
            ["NODE2", 2, 0],
            ["NODE5", 8, 0],
            ["M11", 0, 108],
            ["M13", 0, 124]
        ])
    );
    assert_eq!(
        std::fs::read_to_string(out.join("inventory.ini")).unwrap(),
        "[fieldring]\nleft\nright\n"
    );

    assert!(failure(&plan("--placement blocks"), 1).contains("--force"));
    stdout(&plan("--placement blocks --force"));
    let outside = fieldring(&format!(
        "plan {} --machines ../up --out {}",
        plant.display(),
        out.display()
    ));
    failure(&outside, 2);
}

#[test]
fn the_example_plant_runs_in_the_simulator() {
    let report = json(&format!("sim {CONFIGS}/plants/line.toml"));
    assert_eq!(report["members"].as_array().unwrap().len(), 32);
    assert_eq!(report["hosts"][1]["flnet"]["stations"][0]["name"], "CELL18");
}
