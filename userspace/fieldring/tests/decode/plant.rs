//! The traffic of real protocol machines, in virtual time.

use fieldring_flnet::service::{Changes, Request, Service};
use fieldring_flnet::wire::MAX_FRAME;
use fieldring_flnet::{
    Application, Areas, Host, Nanos, NodeId, SendError, Settings, Span, StationSettings,
};

use crate::build::{Frames, US, udp};

pub(crate) fn node(number: u8) -> NodeId {
    NodeId::new(number).unwrap()
}

#[derive(Default)]
pub(crate) struct Seen {
    pub cycles: Vec<Nanos>,
    finished: u64,
}

impl Application for Seen {
    fn cycle(&mut self, _: Nanos, duration: Nanos) {
        self.cycles.push(duration);
    }

    fn finished(&mut self, _: u64, _: Result<Option<&fieldring_flnet::Message>, SendError>) {
        self.finished += 1;
    }
}

/// One host, on a cable that takes 10 µs for each frame.
pub(crate) struct Plant {
    pub host: Host,
    pub now: Nanos,
    pub seen: Seen,
    pub frames: Frames,
}

impl Plant {
    /// Node N has two words of area 1 and 32 of area 2. Node 2 also has 600 words of area 3.
    pub(crate) fn new(nodes: u8) -> Self {
        let station = |number: u8| {
            let (mut station, index) = (StationSettings::new(node(number)), u32::from(number) - 1);
            let areas = &mut station.parameters.areas;
            *areas = Areas::base(Span::new(index * 2, 2), Span::new(index * 32, 32));
            areas.area3 = Span::new(70_000, if number == 2 { 600 } else { 0 });
            station
        };
        let stations: Vec<_> = (1..=nodes).map(station).collect();
        let mut settings = Settings::default();
        settings.allow_remote_writes = true;
        let mut plant = Self {
            host: Host::new(0, settings, &stations).unwrap(),
            now: 0,
            seen: Seen::default(),
            frames: Vec::new(),
        };
        plant.laps(5);
        plant
    }

    pub(crate) fn run_until(&mut self, done: impl Fn(&Self) -> bool) {
        let mut buffer = [0; MAX_FRAME];
        for _ in 0..1_000_000 {
            if done(self) {
                return;
            }
            self.host.handle_timeout(self.now, &mut self.seen);
            match self
                .host
                .poll_transmit(self.now, &mut buffer, &mut self.seen)
            {
                Some(sent) => {
                    let frame = udp(sent.source.get(), sent.port, &buffer[..sent.len]);
                    self.frames.push((self.now, frame));
                    self.now += 10 * US;
                    self.host.handle_flushed(self.now, 0);
                }
                None => self.now = self.host.poll_deadline().unwrap().max(self.now + US),
            }
        }
        panic!("the plant never got there");
    }

    pub(crate) fn laps(&mut self, count: usize) {
        let goal = self.seen.cycles.len() + count;
        self.run_until(|plant| plant.seen.cycles.len() >= goal);
    }

    /// Node 1 asks node 3 for every service, and waits for the ring to mend after each.
    pub(crate) fn use_every_service(&mut self) {
        let mut changes = Changes::default();
        changes.name = "PRESS 3".parse().ok();
        for service in Service::all() {
            let request = match service {
                Service::ReadBytes => Request::ReadBytes(16, 3),
                Service::WriteBytes => Request::WriteBytes(16, &[0x34, 0x12, 7]),
                Service::ReadWords => Request::ReadWords(8, 2),
                Service::WriteWords => Request::WriteWords(9, &[1, 2]),
                Service::WriteParameters => Request::WriteParameters(changes),
                Service::Configure => Request::Configure(changes),
                Service::Echo => Request::Echo(&[0xC0, 0xFF, 0xEE]),
                Service::Vendor => Request::Vendor("ACME".parse().unwrap(), [1; 6], &[9]),
                Service::ReadMember => Request::ReadMember(node(2)),
                Service::WriteArea3 => Request::WriteArea3(Span::new(100_000, 5)),
                plain => Request::Plain(plain),
            };
            let (message, before) = (request.encode().unwrap(), self.seen.finished);
            self.host.send(node(1), Some(node(3)), &message, 0).unwrap();
            self.run_until(|plant| plant.seen.finished > before);
            self.laps(10);
            self.run_until(|plant| plant.host.members() == plant.host.hosted());
            self.laps(5);
        }
    }
}
