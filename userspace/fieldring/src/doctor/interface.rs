//! The checks of an interface.

use fieldring_link::{OpenError, Survey};

use super::{Check, Verdict};

pub(super) fn checks(survey: &Survey) -> Vec<Check> {
    let name = &survey.info.interface;
    if let Some(obstacle @ OpenError::NotEthernet { .. }) = &survey.obstacle {
        return vec![Verdict::Failed.of("interface", obstacle)];
    }
    let modes = (survey.has_native_mode, survey.has_zero_copy);
    vec![
        state(name, survey),
        mtu(name, survey),
        xdp_modes(&survey.info.driver, modes),
        program(name, survey),
        queues(name, survey),
        coalescing(name, survey.coalescing_us, survey.is_adaptive),
        vlan(name, survey.strips_vlan_tags),
    ]
}

fn state(name: &str, survey: &Survey) -> Check {
    let speed = survey.info.speed.map_or(String::new(), |speed| {
        format!(" at {} Mbit/s", speed / 1_000_000)
    });
    match survey.obstacle {
        Some(OpenError::Down { .. }) => Verdict::Failed
            .of("interface", format!("{name} is down"))
            .fix(format!("sudo ip link set {name} up")),
        _ if !survey.has_carrier => Verdict::Warning.of(
            "interface",
            format!("{name} has no carrier; check the cable"),
        ),
        _ => Verdict::Ok.of("interface", format!("{name} is up{speed}")),
    }
}

fn mtu(name: &str, survey: &Survey) -> Check {
    let (verdict, why) = match survey.mtu {
        1500 => return Verdict::Ok.of("mtu", 1500),
        1501.. => (Verdict::Warning, "may rule out native mode"),
        1280.. => (
            Verdict::Warning,
            "is too small for the longest frames of Types 21 and 24",
        ),
        _ => (Verdict::Failed, "is too small for fieldbus frames"),
    };
    verdict
        .of("mtu", format!("{} {why}", survey.mtu))
        .fix(format!("sudo ip link set {name} mtu 1500"))
}

fn xdp_modes(driver: &str, native_and_zero_copy: (Option<bool>, Option<bool>)) -> Check {
    let (verdict, modes) = match native_and_zero_copy {
        _ if driver == "veth" => (
            Verdict::Ok,
            "runs in generic mode, which is its fastest, and has no zero-copy",
        ),
        (Some(true), Some(true)) => (Verdict::Ok, "has native mode and zero-copy"),
        (Some(true), _) => (Verdict::Ok, "has native mode, and no zero-copy"),
        (Some(false), _) => (
            Verdict::Warning,
            "declares no native mode; generic mode works, more slowly",
        ),
        (None, _) => (
            Verdict::Unknown,
            "declares its modes only from Linux 6.3; `fieldring status` shows the one in use",
        ),
    };
    verdict.of("driver", format!("{driver} {modes}"))
}

fn program(name: &str, survey: &Survey) -> Check {
    let (id, program) = match &survey.program {
        None => return Verdict::Ok.of("xdp_program", "none is attached"),
        Some((_, Some(program))) if program == "fieldring" => {
            let finding = format!("a fieldring node is running on {name}, so no second one can");
            return Verdict::Warning.of("xdp_program", finding);
        }
        Some((id, program)) => (
            id,
            program
                .as_deref()
                .unwrap_or("a program that only root can name"),
        ),
    };
    Verdict::Failed
        .of(
            "xdp_program",
            format!("{program} (id {id}) is attached; stop what owns it, or remove it"),
        )
        .fix(format!("sudo ip link set {name} xdp off xdpgeneric off"))
}

fn queues(name: &str, survey: &Survey) -> Check {
    let (verdict, why) = match survey.info.queues {
        ..=1 => return Verdict::Ok.of("queues", 1),
        2..=256 => (
            Verdict::Warning,
            "work, but one is faster and keeps the order of the cable",
        ),
        _ => (Verdict::Failed, "are too many to serve"),
    };
    // A veth has no combined channels.
    let channels = if survey.info.driver == "veth" {
        "rx 1 tx 1"
    } else {
        "combined 1"
    };
    verdict
        .of("queues", format!("{} {why}", survey.info.queues))
        .fix(format!("sudo ethtool -L {name} {channels}"))
}

fn coalescing(name: &str, delay_us: Option<u32>, is_adaptive: bool) -> Check {
    let (finding, also) = match delay_us {
        None => return Verdict::Ok.of("coalescing", "the driver has no such setting"),
        Some(_) if is_adaptive => (
            "the driver holds interrupts back as it sees fit".into(),
            "adaptive-rx off ",
        ),
        Some(0) => return Verdict::Ok.of("coalescing", "interrupts come at once"),
        Some(delay) => (
            format!("rx-usecs is {delay}, which delays every hop of the token"),
            "",
        ),
    };
    Verdict::Warning
        .of("coalescing", finding)
        .fix(format!("sudo ethtool -C {name} {also}rx-usecs 0"))
}

fn vlan(name: &str, strips_tags: Option<bool>) -> Check {
    match strips_tags {
        None => Verdict::Unknown.of("vlan_offload", "the driver does not tell"),
        Some(false) => Verdict::Ok.of("vlan_offload", "off"),
        Some(true) => Verdict::Warning
            .of(
                "vlan_offload",
                "tags are stripped, so frames of another VLAN would pass for the ring's",
            )
            .fix(format!("sudo ethtool -K {name} rxvlan off")),
    }
}

/// What a veth cannot show.
#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nic_is_judged_by_what_its_driver_declares() {
        assert!(coalescing("eth1", Some(0), false).fix.is_empty());
        assert_eq!(
            coalescing("eth1", Some(3), false).fix,
            ["sudo ethtool -C eth1 rx-usecs 0"]
        );
        assert!(coalescing("eth1", Some(0), true).fix[0].contains("adaptive-rx off"));
        assert!(
            xdp_modes("igc", (Some(true), Some(true)))
                .finding
                .ends_with("and zero-copy")
        );
        assert_eq!(xdp_modes("igc", (None, None)).verdict, Verdict::Unknown);
    }
}
