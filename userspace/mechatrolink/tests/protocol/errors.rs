//! The error procedures of 8.2.7.

use fieldring_mechatrolink::State::*;
use fieldring_mechatrolink::device::{self, Device, Identity, Timing, Trouble};
use fieldring_mechatrolink::pdu::servo::Command;
use fieldring_mechatrolink::pdu::{CommAlarm, CommandAlarm, Common, Form, Pdu, code};
use fieldring_mechatrolink::*;

use crate::net::*;

/// Leaves only the sync record of a frame.
fn strip_commands(frame: &mut Vec<u8>, _: usize) -> usize {
    frame.truncate(36);
    frame[3] = 1;
    1
}

#[track_caller]
fn assert_warned(net: &mut Net, warning: CommAlarm) {
    net.cycles(10);
    assert_eq!(net.slave().response.status().communication, warning);
    assert_eq!(
        (net.slave().state, net.axis().servo_on()),
        (SyncConnected, true)
    );
    net.ask(Common::ClearAlarms(0)).unwrap();
    assert_eq!(net.slave().response.status().communication, CommAlarm::NONE);
}

/// Both ends are asynchronous, the axis stands, and the alarm stays until it is cleared.
#[track_caller]
fn assert_alarmed(net: &mut Net, alarm: CommAlarm) {
    net.cycles(20);
    assert_eq!(net.faults(HOST), [Fault::Communication(alarm)]);
    assert_eq!(
        (net.slave().state, net.hosted().state),
        (AsyncConnected, AsyncConnected)
    );
    assert_eq!(net.slave().response.status().communication, alarm);
    assert_eq!((net.axis().servo_on(), net.axis().speed), (false, 0));
    assert_eq!(
        net.request(Pdu::new(Form::Enhanced32, code::SV_ON))
            .status()
            .command,
        CommandAlarm::CONDITION
    );
    assert_eq!(
        net.ask(Common::ReadAlarms { mode: 2, index: 0 }).unwrap()[..2],
        [0xE0 | alarm.0, 0]
    );
    net.master.connect(3).unwrap();
    net.cycles(20);
    assert_eq!(
        (net.slave().state, net.hosted().state),
        (SyncConnected, SyncConnected)
    );
    assert!(!net.axis().servo_on());
}

#[test]
fn one_missing_command_is_a_warning_and_two_are_an_alarm() {
    let mut net = Net::feeding(&strict(servo(3)));
    net.tamper(MASTER, 1, strip_commands);
    assert_warned(&mut net, CommAlarm::COMMAND_MISSED_ONCE);
    net.tamper(MASTER, 2, strip_commands);
    assert_alarmed(&mut net, CommAlarm::COMMAND_MISSED);
}

#[test]
fn one_missing_sync_is_a_warning_and_two_are_an_alarm() {
    let mut net = Net::feeding(&strict(servo(3)));
    net.lose(MASTER, 1);
    assert_warned(&mut net, CommAlarm::SYNC_MISSED_ONCE);
    net.lose(MASTER, 2);
    assert_alarmed(&mut net, CommAlarm::SYNC_MISSED);
}

#[test]
fn the_tolerance_forgives_lateness_and_not_loss() {
    let mut net = Net::feeding(&config([servo(3)]));
    net.lose(MASTER, 2);
    net.cycles(10);
    assert_eq!(
        net.faults(MASTER),
        [Fault::Communication(CommAlarm::SYNC_MISSED)]
    );
    assert_eq!(net.states(MASTER), [AsyncConnected, SyncConnected]);
    assert!(!net.axis().servo_on());
}

#[test]
fn copies_of_a_command_that_differ_are_damage() {
    let mut slave = servo(3);
    (slave.cycle_multiple, slave.dual) = (2, true);
    let mut net = Net::feeding(&strict(slave));
    let spoil_second_copy = |frame: &mut Vec<u8>, at: usize| {
        frame[at + 31] ^= frame[4] & 1;
        1
    };
    net.tamper(MASTER, 2, spoil_second_copy);
    assert_warned(&mut net, CommAlarm::DAMAGED_ONCE);
    net.tamper(MASTER, 4, spoil_second_copy);
    assert_alarmed(&mut net, CommAlarm::DAMAGED);
    net.events.clear();
    net.tamper(HOST, 4, spoil_second_copy);
    net.cycles(10);
    assert_eq!(net.faults(MASTER), [Fault::CopiesDiffer]);
}

#[test]
fn missing_responses_abort_the_command_and_leave_sync() {
    let mut net = Net::feeding(&strict(servo(3)));
    net.lose(HOST, 1);
    net.cycles(5);
    assert_eq!(
        (net.slave().state, net.slave().missed_responses),
        (SyncConnected, 1)
    );
    net.lose(HOST, 2);
    net.master.request(3, &net.pdu(Common::Nop)).unwrap();
    assert_eq!(net.outcome(), Err(Fault::NoResponse));
    net.cycles(10);
    assert_eq!(
        (net.slave().state, net.slave().missed_responses),
        (AsyncConnected, 3)
    );
    assert!(
        !net.axis().servo_on(),
        "the slave noticed nothing, so the master stops it"
    );
}

#[test]
fn a_slave_without_a_master_stops_and_then_disconnects() {
    let mut net = Net::feeding(&config([servo(3)]));
    net.master.reset();
    net.run(100 * MS);
    assert_eq!(
        net.faults(HOST),
        [Fault::Communication(CommAlarm::SYNC_MISSED)]
    );
    assert_eq!(
        net.states(HOST),
        [AsyncConnected, Disconnecting, Disconnected]
    );
}

#[test]
fn a_slave_without_commands_disconnects() {
    let mut net = Net::feeding(&strict(servo(3)));
    net.tamper(MASTER, 30, strip_commands);
    net.cycles(25);
    assert_eq!(
        net.states(HOST),
        [AsyncConnected, Disconnecting, Disconnected]
    );
}

#[test]
fn a_watchdog_count_that_stands_still_trips_the_other_end() {
    let mut net = Net::feeding(&strict(servo(3)));
    let freeze = |mask: u8| {
        let mut first = None;
        move |frame: &mut Vec<u8>, at: usize| {
            frame[at + 1] = frame[at + 1] & !mask | *first.get_or_insert(frame[at + 1] & mask);
            1
        }
    };
    net.tamper(MASTER, 3, freeze(0x0F));
    assert_alarmed(&mut net, CommAlarm::WATCHDOG);
    net.events.clear();
    net.tamper(HOST, 3, freeze(0xF0));
    net.cycles(5);
    assert_eq!(
        (net.faults(MASTER), net.slave().state),
        (vec![Fault::Watchdog], AsyncConnected)
    );
}

#[test]
fn one_jump_of_the_watchdog_count_is_forgiven() {
    let mut net = Net::feeding(&strict(servo(3)));
    net.tamper(MASTER, 100, |frame, at| {
        frame[at + 1] = frame[at + 1] & 0xF0 | frame[at + 1].wrapping_add(5) & 15;
        1
    });
    net.cycles(50);
    assert_eq!(net.events, []);
}

#[test]
fn a_cycle_of_the_wrong_length_is_an_alarm() {
    let mut net = Net::feeding(&strict(servo(3)));
    net.stall(MASTER, CYCLE * 4 / 10);
    net.cycles(5);
    assert_eq!(net.events, []);
    net.stall(MASTER, CYCLE * 6 / 10);
    assert_alarmed(&mut net, CommAlarm::CYCLE_TIMING);
}

#[test]
fn a_sync_command_in_the_async_state_is_echoed_with_an_alarm() {
    let mut slave = servo(3);
    slave.sync = false;
    let mut net = Net::connected(&config([slave]));
    net.request(Pdu::new(Form::Enhanced32, code::SV_ON));
    net.drive(Command::interpolate(100));
    net.cycles(10);
    let response = net.slave().response;
    assert_eq!(
        (response.code(), response.status().command),
        (code::INTERPOLATE, CommandAlarm::PHASE)
    );
    assert_eq!(
        (net.axis().position, net.slave().state, net.events.len()),
        (0, AsyncConnected, 0)
    );
}

/// A device of a library user. C0h never finishes, C1h raises an alarm and C2h a warning.
#[derive(Default)]
struct Awkward {
    code: u8,
    trouble: Option<Trouble>,
}

impl Device for Awkward {
    fn identity(&self) -> Identity {
        Identity::new(Profile(0x80), "awkward")
    }

    fn timing(&self, code: u8) -> Option<Timing> {
        (code >= 0xC0).then_some(Timing::Async)
    }

    fn execute(&mut self, command: &device::Command<'_>) -> Result<(), CommandAlarm> {
        self.code = command.code;
        self.trouble = [
            None,
            Some(Trouble::Alarm(0x1234)),
            Some(Trouble::Warning(0x55)),
        ][usize::from(self.code - 0xC0)];
        Ok(())
    }

    fn report(&mut self, _: &mut [u8], _: bool) -> bool {
        self.code != 0xC0
    }

    fn stop(&mut self) {}

    fn poll_trouble(&mut self) -> Option<Trouble> {
        self.trouble.take()
    }
}

fn awkward() -> Net {
    let mut config = config([SlaveConfig::new(3, Profile(0x80), Form::Enhanced16)]);
    config.response_timeout_ns = 100 * MS;
    Net::with_hosts(&config, vec![host_of(Form::Enhanced16, Awkward::default())]).ready()
}

#[test]
fn a_command_that_never_finishes_times_out() {
    let mut net = awkward();
    let start = net.now;
    net.master
        .request(3, &Pdu::new(Form::Enhanced16, 0xC0))
        .unwrap();
    assert_eq!(
        net.master.request(3, &net.pdu(Common::Nop)),
        Err(Refusal::Busy)
    );
    assert_eq!(net.outcome(), Err(Fault::Timeout));
    assert_eq!((net.now - start) / MS, 100);
    net.cycles(5);
    assert_eq!(net.ask(Common::Nop), Ok(vec![]));
}

#[test]
fn a_busy_slave_ignores_new_commands() {
    let mut net = awkward();
    for code in [0xC0, 0xC1] {
        net.master
            .set_command(3, &Pdu::new(Form::Enhanced16, code))
            .unwrap();
        net.cycles(3);
    }
    let response = net.slave().response;
    assert_eq!(
        (
            response.code(),
            response.status().ready,
            response.status().alarm
        ),
        (0xC0, false, false)
    );
}

#[test]
fn a_device_alarm_is_latched_through_recovery_and_leaves_the_state_alone() {
    let mut net = awkward();
    for code in [0xC2, 0xC1] {
        net.request(Pdu::new(Form::Enhanced16, code));
    }
    net.cycles(2);
    assert_eq!(
        (net.faults(HOST), net.slave().state),
        (vec![Fault::Device(0x1234)], SyncConnected)
    );
    net.lose(MASTER, 2);
    net.cycles(10);
    assert_eq!(net.slave().state, SyncConnected);
    let status = net.slave().response.status();
    assert!(status.alarm && status.warning);
    assert_eq!(
        net.ask(Common::ReadAlarms { mode: 0, index: 0 }).unwrap(),
        [0x34, 0x12, 0x55, 0, 0, 0, 0, 0]
    );

    let mut clear = net.pdu(Common::Nop);
    clear.set_clears_alarms(true);
    let status = net.request(clear).status();
    assert!(status.cleared && !status.alarm && !status.warning);
    assert_eq!(
        net.ask(Common::ReadAlarms { mode: 1, index: 0 }).unwrap(),
        [0xEA, 0, 0x34, 0x12, 0, 0, 0, 0]
    );
    net.ask(Common::ClearAlarms(1)).unwrap();
    assert_eq!(
        net.ask(Common::ReadAlarms { mode: 3, index: 0 }).unwrap(),
        [0; 8]
    );
}

#[test]
fn short_pdus_report_and_recover_from_an_alarm() {
    let mut net = Net::connected(&config([io(3, Form::Short)]));
    net.lose(MASTER, 2);
    net.cycles(10);
    assert!(!net.faults(MASTER).is_empty());
    assert_eq!(
        (net.slave().state, net.slave().response.status().alarm),
        (SyncConnected, false)
    );
}

#[test]
fn a_malformed_frame_is_counted_and_changes_nothing() {
    let mut net = Net::feeding(&config([servo(3)]));
    net.tamper(MASTER, 1, |frame, at| {
        frame[at] = code::SV_OFF;
        frame[3] += 1;
        1
    });
    net.cycles(3);
    assert_eq!(
        (net.hosts[0].drops().malformed, net.axis().servo_on()),
        (1, true)
    );
}

#[test]
fn duplicated_frames_are_counted_and_harmless() {
    let mut net = Net::feeding(&strict(servo(3)));
    net.filter(|_, _| 2);
    net.cycles(10);
    assert_eq!(
        (
            net.events.len(),
            net.master.drops().stale,
            net.hosts[0].drops().stale
        ),
        (0, 10, 10)
    );
}

#[test]
fn a_second_host_with_the_same_address_is_counted() {
    let net = Net::with_hosts(
        &config([servo(3)]),
        vec![host(&[servo(3)]), host(&[servo(3)])],
    )
    .ready();
    assert!(
        net.hosts
            .iter()
            .all(|host| host.drops().address_conflict > 0)
    );
}

#[test]
fn random_damage_never_panics_and_the_network_recovers() {
    for seed in 0..30 {
        let mut dual = SlaveConfig::new(6, Profile::SERVO, Form::Enhanced48);
        (dual.dual, dual.cycle_multiple, dual.subcommand) = (true, 3, true);
        let mut net = Net::connected(&config([
            servo(3),
            io(4, Form::Long),
            io(5, Form::Enhanced8),
            dual,
        ]));
        let mut random = fastrand::Rng::with_seed(seed);
        net.filter(move |_, frame| {
            for _ in 0..random.usize(..6) {
                let at = random.usize(..frame.len());
                frame[at] = if random.bool() {
                    random.u8(..)
                } else {
                    random.u8(..0x38)
                };
            }
            let _ = describe::describe(frame);
            random.usize(..8).min(1)
        });
        for _ in 0..100 {
            let requester = &mut net.master.messages().requester;
            requester.poll_outcome();
            let _ = requester.request(
                net.now,
                3,
                &message::memory::read(3, &[(0, 300), (0x1_0004, 8)]),
            );
            net.cycles(20);
        }
        net.filter(|_, _| 1);
        net.run(6000 * MS);
        assert!(
            net.master
                .slaves()
                .all(|slave| slave.state == SyncConnected && slave.ready),
            "seed {seed}"
        );
        assert!(
            net.hosts[0]
                .slaves()
                .all(|slave| slave.state == SyncConnected),
            "seed {seed}"
        );
    }
}
