use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use fieldring_link::netns::Pair;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

const CONFIGS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../configs");

#[test]
fn systemd_accepts_the_unit() {
    let folder = tempfile::tempdir().unwrap();
    let unit = std::fs::read_to_string(format!("{CONFIGS}/systemd/fieldring@.service")).unwrap();
    let file = folder.path().join("fieldring@cell1.service");
    std::fs::write(&file, unit.replace("/usr/bin/fieldring", PROGRAM)).unwrap();
    let output = Command::new("systemd-analyze")
        .args(["verify", "--man=no"])
        .arg(&file)
        .output()
        .unwrap();
    assert_eq!(failure(&output, 0), "");
}

/// Stands in for systemd on one machine: it runs the installed unit's command in a namespace,
/// with no more capabilities than the unit allows.
const SYSTEMCTL: &str = r#"#!/bin/sh
unit=$ROOT/etc/systemd/system/fieldring@.service
name=$(echo "$2" | sed 's/.*@//; s/.service$//')
case $1 in
show) echo LoadState=loaded; [ -e "$ROOT/pid" ] && echo ActiveState=active || echo ActiveState=inactive ;;
is-enabled) [ -e "$ROOT/enabled" ] && echo enabled || { echo disabled; exit 1; } ;;
enable) touch "$ROOT/enabled" ;;
start | restart)
    command=$(sed -n "s|^ExecStart=| |p" "$unit" | sed "s| /| $ROOT/|g; s|%i|$name|")
    allowed=$(sed -n 's/^CapabilityBoundingSet=/-all /p' "$unit" | sed 's/ CAP_/,+/g' | tr A-Z a-z)
    nsenter --net="/run/netns/$NAMESPACE" setpriv --bounding-set "$allowed" setsid $command </dev/null >"$ROOT/log" 2>&1 &
    echo $! >"$ROOT/pid" ;;
esac
"#;

/// Ends the nodes that the stand-in has started.
struct Started<'a>(Vec<std::path::PathBuf>, &'a [String]);

impl Drop for Started<'_> {
    fn drop(&mut self) {
        for pid in self
            .0
            .iter()
            .filter_map(|root| std::fs::read_to_string(root.join("pid")).ok())
        {
            let _ = kill(Pid::from_raw(pid.trim().parse().unwrap()), Signal::SIGTERM);
        }
        wait_for("the nodes to end", || {
            !fieldring_shm::instance::running()
                .iter()
                .any(|name| self.1.contains(name))
        });
    }
}

#[test]
fn the_playbook_installs_and_starts_a_planned_ring_and_a_second_run_changes_nothing() {
    let (pair, folder) = (Pair::new("ansible").unwrap(), tempfile::tempdir().unwrap());
    let (site, names) = (folder.path().join("site"), [unique_name(), unique_name()]);
    let plant = folder.path().join("plant.toml");
    std::fs::write(
        &plant,
        "poll = 'sleep'\n[flnet]\nframe_interval_us = 500\n[[flnet.station]]\nnode = '1-8'",
    )
    .unwrap();
    stdout(&fieldring(&format!(
        "plan {} --machines {} --interface eth0 --out {}",
        plant.display(),
        names.join(","),
        site.display()
    )));
    let started = Started(
        names.iter().map(|name| folder.path().join(name)).collect(),
        &names,
    );
    std::fs::create_dir(site.join("host_vars")).unwrap();
    for ((name, root), namespace) in names.iter().zip(&started.0).zip([&pair.a, &pair.b]) {
        let tools = root.join("tools");
        std::fs::create_dir_all(&tools).unwrap();
        let python = format!(
            "#!/bin/sh\nROOT={} NAMESPACE={} PATH={}:$PATH exec python3 \"$@\"",
            root.display(),
            namespace.name(),
            tools.display()
        );
        for (tool, script) in [("systemctl", SYSTEMCTL), ("python", &python)] {
            std::fs::write(tools.join(tool), script).unwrap();
            std::fs::set_permissions(tools.join(tool), std::fs::Permissions::from_mode(0o755))
                .unwrap();
        }
        let variables = serde_json::json!({"ansible_python_interpreter": tools.join("python"), "machine_root": root});
        std::fs::write(
            site.join(format!("host_vars/{name}.json")),
            variables.to_string(),
        )
        .unwrap();
    }
    let variables = serde_json::json!({"fieldring_program": PROGRAM, "fieldring_root": "{{ machine_root }}", "fieldring_packages": []});
    let play = || {
        let mut ansible = Command::new("ansible-playbook");
        ansible
            .args(["-c", "local", "-e", &variables.to_string(), "-i"])
            .arg(site.join("inventory.ini"))
            .arg(Path::new(CONFIGS).join("ansible/fieldring.yml"));
        let output = ansible
            .env("LC_ALL", "C.UTF-8")
            .env("HOME", folder.path())
            .env("ANSIBLE_REMOTE_TMP", folder.path())
            .output()
            .expect("run scripts/test, which installs Ansible");
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stdout)
        );
        stdout(&output)
    };
    play();
    for name in &names {
        wait_for("the ring", || {
            String::from_utf8_lossy(&fieldring(&format!("status --name {name}")).stdout)
                .contains("8 members")
        });
    }
    assert!(started.0.iter().all(|root| root.join("enabled").exists()));
    assert_eq!(play().matches("changed=0").count(), 2);
}
