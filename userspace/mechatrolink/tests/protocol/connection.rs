//! The context, the schedule, and connections in every mode.

use fieldring_mechatrolink::State::*;
use fieldring_mechatrolink::frame::{Body, Frame};
use fieldring_mechatrolink::pdu::servo::Command;
use fieldring_mechatrolink::pdu::{CommandAlarm, Common, Form, Pdu, code};
use fieldring_mechatrolink::*;

use crate::net::*;

fn commands_sent(net: &Net) -> usize {
    let records = net
        .sent
        .iter()
        .flat_map(|(_, _, frame)| Frame::parse(frame).unwrap());
    records
        .filter(|record| matches!(record.body, Body::Command(_)))
        .count()
}

#[test]
fn a_context_works_only_between_start_and_reset() {
    let mut master = Master::new(&config([servo(3)])).unwrap();
    let mut slaves = host(&[servo(3)]);
    let mut buffer = [0; 1500];
    assert_eq!(
        (master.phase(), master.poll_transmit(0, &mut buffer)),
        (Phase::Created, None)
    );
    master.start(0, 1);
    slaves.start(0, 2);
    assert_eq!(
        (master.phase(), slaves.phase()),
        (Phase::Activating, Phase::Activating)
    );

    let mut net = Net::feeding(&config([servo(3)]));
    for port in [MASTER, MONITOR, HOST] {
        assert_eq!(net.machine(port).phase(), Phase::Active);
        net.machine(port).reset();
        net.machine(port).start(0, 9);
        assert_eq!(
            (net.machine(port).phase(), net.machine(port).poll_deadline()),
            (Phase::Cleared, None)
        );
    }
    assert_eq!(
        (net.slave().state, net.hosted().state),
        (Disconnected, Disconnected)
    );
}

#[test]
fn all_237_slaves_reach_sync_over_three_hosts() {
    let config = config(SLAVE_ADDRESSES.map(servo));
    let net = Net::with_hosts(&config, config.slaves.chunks(100).map(host).collect()).ready();
    assert!(
        net.master
            .slaves()
            .all(|slave| slave.state == SyncConnected)
    );
    assert!(
        net.hosts
            .iter()
            .flat_map(Slaves::slaves)
            .all(|slave| slave.state == SyncConnected)
    );
    assert_eq!(net.master.counters().missed_responses, 0);
    assert_eq!(net.reports.last().unwrap().exchange_ns, Some(2 * LATENCY));
}

#[test]
fn a_cycle_of_62_servos_is_four_frames() {
    let mut net = Net::connected(&config((3..=64).map(servo)));
    net.cycles(100);
    net.sent.clear();
    net.cycles(1);
    assert_eq!(
        net.sent
            .iter()
            .map(|(_, port, _)| *port)
            .collect::<Vec<_>>(),
        [MASTER, MASTER, HOST, HOST]
    );
}

#[test]
fn every_form_carries_io() {
    use Form::*;
    for form in [
        Short, Long, Enhanced8, Enhanced16, Enhanced32, Enhanced48, Enhanced64,
    ] {
        let mut net = Net::connected(&config([io(3, form)]));
        let outputs: Vec<u8> = (1..).take(Pdu::new(form, 0).data().len()).collect();
        net.master
            .set_command(3, &Pdu::outputs(form, &outputs).unwrap())
            .unwrap();
        net.cycles(20);
        assert_eq!(
            (net.slave().state, net.slave().response.data()),
            (SyncConnected, &outputs[..]),
            "{form}"
        );
        net.master.halt(3).unwrap();
        net.cycles(1);
        assert!(net.slave().response.data().iter().all(|&octet| octet == 0));
    }
}

#[test]
fn the_schedule_is_absolute_and_missed_cycles_are_not_made_up() {
    let mut net = Net::connected(&config([servo(3)]));
    let start = net.now;
    net.reports.clear();
    net.stall(MASTER, 10 * CYCLE + 100_000);
    net.cycles(14);
    let seen: Vec<_> = net
        .reports
        .iter()
        .map(|cycle| {
            (
                cycle.started_at - start,
                cycle.start_jitter_ns,
                cycle.missed_cycles,
            )
        })
        .collect();
    assert_eq!(
        seen,
        [
            (10 * CYCLE + 100_000, 100_000, 10),
            (11 * CYCLE, 0, 0),
            (12 * CYCLE, 0, 0),
            (13 * CYCLE, 0, 0)
        ]
    );
    assert_eq!(
        (net.master.counters().missed_cycles, net.hosts[0].cycles().1),
        (10, 10)
    );
}

#[test]
fn stalls_within_the_tolerance_are_counted_and_stop_nothing() {
    let mut net = Net::feeding(&config([servo(3)]));
    for port in [MASTER, HOST] {
        net.stall(port, 15 * MS);
        net.run(20 * MS);
    }
    assert_eq!(net.events, []);
    assert_eq!(
        (
            net.master.counters().missed_cycles,
            net.slave().missed_responses
        ),
        (60, 60)
    );
    assert_eq!(
        net.reports
            .iter()
            .map(|cycle| cycle.missed_responses)
            .sum::<u32>(),
        60
    );
    assert!(net.axis().servo_on());
    assert_eq!(net.slave().response.status().communication.0, 0);
}

#[test]
fn longer_stalls_are_recovered_from_with_the_servo_off() {
    for (port, length, tolerance) in [
        (MASTER, 15, 0),
        (HOST, 15, 0),
        (MASTER, 52, 50),
        (HOST, 52, 50),
        (MASTER, 500, 50),
        (HOST, 500, 50),
    ] {
        let mut config = config([servo(3)]);
        config.tolerance_ns = tolerance * MS;
        let mut net = Net::feeding(&config);
        net.drive(Command::new(code::SV_ON));
        net.cycles(2);
        net.stall(port, length * MS);
        net.run((length + 10) * MS);
        assert!(!net.faults(MASTER).is_empty());
        assert_eq!(
            (net.slave().state, net.hosted().state),
            (SyncConnected, SyncConnected)
        );
        assert_eq!(
            (net.axis().servo_on(), net.axis().speed),
            (false, 0),
            "{port} for {length} ms"
        );
    }
}

#[test]
fn killed_slaves_are_lost_and_come_back() {
    let mut net = Net::feeding(&config([servo(3)]));
    net.hosts[0].reset();
    net.run(100 * MS);
    assert_eq!(
        net.states(MASTER),
        [AsyncConnected, Disconnecting, Disconnected]
    );
    assert_eq!(net.faults(MASTER), [Fault::NoResponse]);
    assert_eq!(net.monitor.observer().slave(3).state, Disconnected);
    assert_eq!(
        net.master
            .set_command(3, &Pdu::new(Form::Enhanced32, code::SV_ON)),
        Err(Refusal::NotConnected)
    );
    net.hosts[0] = host(&[servo(3)]);
    net.hosts[0].start(net.now, 0);
    net.cycles(5);
    assert_eq!(
        (net.slave().state, net.axis().servo_on()),
        (SyncConnected, false)
    );
}

#[test]
fn a_slave_that_restarts_within_the_tolerance_is_connected_again() {
    for sync in [true, false] {
        let mut slave = servo(3);
        slave.sync = sync;
        let mut net = Net::connected(&config([slave]));
        net.hosts[0] = host(&[slave]);
        net.hosts[0].start(net.now, 0);
        net.cycles(6);
        assert_eq!(net.faults(MASTER), [Fault::Dropped]);
        assert_eq!(
            net.hosted().state,
            if sync { SyncConnected } else { AsyncConnected }
        );
    }
}

#[test]
fn a_new_master_waits_until_the_old_one_is_silent() {
    let config = config([servo(3)]);
    let mut net = Net::feeding(&config);
    net.master = Master::new(&config).unwrap();
    net.master.start(net.now, 77);
    net.run(40 * MS);
    assert_eq!(net.slave().state, Disconnected);
    assert!(net.hosts[0].drops().address_conflict > 0);
    net.run(20 * MS);
    assert_eq!(
        (net.slave().state, net.axis().servo_on()),
        (SyncConnected, false)
    );
}

#[test]
fn without_reconnect_a_lost_slave_waits_for_the_user() {
    let mut net = Net::connected(&strict(servo(3)));
    net.lose(HOST, 40);
    net.cycles(100);
    assert_eq!(
        (net.slave().state, net.hosted().state),
        (Disconnected, Disconnected)
    );
    net.master.connect(3).unwrap();
    net.cycles(3);
    assert_eq!(net.slave().state, SyncConnected);
}

#[test]
fn disconnect_passes_through_disconnecting_at_both_ends() {
    let mut net = Net::feeding(&config([servo(3)]));
    net.master.disconnect(3).unwrap();
    net.cycles(50);
    for port in [MASTER, HOST] {
        assert_eq!(net.states(port), [Disconnecting, Disconnected]);
    }
    net.master.connect(3).unwrap();
    net.cycles(4);
    assert_eq!((net.axis().servo_on(), net.axis().speed), (false, 0));
}

#[test]
fn a_wrong_profile_or_size_is_named() {
    for (actual, fault) in [
        (
            io(3, Form::Enhanced48),
            Fault::Refused(CommandAlarm::OUT_OF_RANGE),
        ),
        (io(3, Form::Enhanced16), Fault::WrongForm(Form::Enhanced16)),
    ] {
        let mut wanted = SlaveConfig::new(3, Profile::SERVO, Form::Enhanced48);
        wanted.subcommand = true;
        let mut net = Net::with_hosts(&config([wanted]), vec![host(&[actual])]);
        net.run(2500 * MS);
        assert_eq!(
            (net.slave().state, net.faults(MASTER)),
            (Disconnected, vec![fault])
        );
    }
}

#[test]
fn the_communication_cycle_is_a_multiple_and_dual_transfer_sends_twice() {
    for (multiple, dual, commands) in [(4, false, 30), (3, true, 80), (2, true, 120)] {
        let mut slave = servo(3);
        (slave.cycle_multiple, slave.dual) = (multiple, dual);
        let mut net = Net::feeding(&strict(slave));
        let (responses, position) = (net.slave().responses, net.axis().position);
        net.sent.clear();
        net.cycles(120);
        assert_eq!(commands_sent(&net), commands);
        assert_eq!(net.slave().responses - responses, 120 / u64::from(multiple));
        assert_eq!(net.axis().position - position, 3000);
        assert_eq!(
            (net.events.len(), net.monitor.observer().slave(3).state),
            (0, SyncConnected)
        );
    }
}

#[test]
fn dual_transfer_survives_the_loss_of_one_copy_of_each_pdu() {
    let mut slave = servo(3);
    (slave.cycle_multiple, slave.dual) = (2, true);
    let mut net = Net::feeding(&strict(slave));
    net.filter(|_, frame| usize::from(Frame::parse(frame).unwrap().sequence() % 2 == 1));
    net.cycles(50);
    assert_eq!(
        (
            net.events.len(),
            net.slave().missed_responses,
            net.axis().servo_on()
        ),
        (0, 0, true)
    );
}

#[test]
fn event_driven_mode_sends_only_when_there_is_a_command() {
    let mut config = config([servo(3)]);
    config.mode = Mode::EventDriven;
    let mut net = Net::connected(&config);
    assert_eq!(
        (net.slave().state, net.master.network_time(net.now)),
        (AsyncConnected, None)
    );
    net.sent.clear();
    net.run(500 * MS);
    assert_eq!(net.sent.len(), 0);

    net.lose(HOST, 1);
    assert_eq!(
        net.ask(Common::ReadId {
            id: 0x10,
            offset: 0,
            size: 1
        }),
        Ok(vec![0x10])
    );
    assert_eq!(commands_sent(&net), 2, "one was sent again");
    for command in [Command::new(code::SV_ON), Command::posing(5000, 100_000, 0)] {
        net.drive(command);
        net.run(100 * MS);
    }
    net.request(Pdu::new(Form::Enhanced32, code::SMON));
    assert_eq!(net.axis().position, 5000);

    net.hosts[0].reset();
    net.master.request(3, &net.pdu(Common::Nop)).unwrap();
    assert_eq!(net.outcome(), Err(Fault::NoResponse));
    net.hosts[0] = host(&config.slaves);
    net.hosts[0].start(net.now, 0);
    net.until(|net| net.slave().ready);
}

#[test]
fn slaves_read_the_network_clock_with_the_measured_delay() {
    let mut net = Net::connected(&config([servo(3)]));
    assert_eq!(net.master.roster().get(3).unwrap().delay_ns, LATENCY as u32);
    assert_eq!(
        net.hosts[0].network_time(net.now),
        net.master.network_time(net.now)
    );
    let event = net.hosts[0].poll_sync().unwrap();
    assert_eq!(
        (event.sequence, event.time_ns),
        (net.master.counters().cycles, net.now - CYCLE)
    );
    assert_eq!(net.hosts[0].poll_sync(), None);
}

#[test]
fn both_masters_find_slaves_that_are_not_configured() {
    let all: Vec<_> = SLAVE_ADDRESSES
        .map(|address| io(address, Form::Short))
        .collect();
    let mut net = Net::with_hosts(&config([]), vec![host(&all)]);
    for _ in 0..2 {
        net.cycles(Roster::CYCLES);
        net.monitor.roster().call();
    }
    for roster in [net.master.roster(), net.monitor.roster()] {
        assert_eq!(
            roster
                .found()
                .filter(|slave| (slave.profile, slave.form) == (Profile::IO, Form::Short))
                .count(),
            237
        );
    }
}

#[test]
fn the_monitor_sees_commands_and_responses_and_sends_nothing() {
    let mut net = Net::feeding(&config([servo(3)]));
    let seen = *net.monitor.observer().slave(3);
    assert_eq!(
        (seen.command, seen.response),
        (Some(net.hosted().command), Some(net.slave().response))
    );
    assert_eq!(seen.state, SyncConnected);
    assert!(net.sent.iter().all(|&(_, port, _)| port != MONITOR));
    net.master.reset();
    net.run(60 * MS);
    assert_eq!(net.states(MONITOR), [Disconnected]);
}

#[test]
fn a_cycle_that_cannot_hold_the_slaves_is_refused_with_the_shortest_that_can() {
    let mut config = MasterConfig::new(62_500, (3..=64).map(servo).collect());
    assert_eq!(config.check(), Ok(()));
    assert_eq!(MasterConfig::new(15_625, vec![servo(3)]).check(), Ok(()));
    config.link_mbps = 100;
    // Two frames: 2 x 50 of framing, 24 of sync, 62 x 36 and 2 x 288 spare, both ways.
    assert_eq!(
        config.check().unwrap_err().to_string(),
        "a cycle of 62.5 µs cannot hold 62 slaves at 100 Mbit/s: the shortest that can is 470 µs"
    );
    config.cycle_ns = 470_000;
    assert_eq!(config.check(), Ok(()));
}

#[test]
fn impossible_slaves_are_refused() {
    let changed = |change: fn(&mut SlaveConfig)| {
        let mut slave = servo(3);
        change(&mut slave);
        config([servo(4), slave]).check().unwrap_err()
    };
    assert_eq!(changed(|slave| slave.address = 2), ConfigError::Address(2));
    assert_eq!(
        changed(|slave| slave.address = 4),
        ConfigError::Duplicate(4)
    );
    assert_eq!(
        changed(|slave| slave.cycle_multiple = 0),
        ConfigError::CycleMultiple(3)
    );
    assert_eq!(changed(|slave| slave.dual = true), ConfigError::Dual(3));
    assert_eq!(
        changed(|slave| slave.subcommand = true),
        ConfigError::Subcommand(3)
    );
    assert_eq!(
        changed(|slave| slave.form = Form::Long),
        ConfigError::ServoForm(3)
    );
}
