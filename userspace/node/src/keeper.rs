//! The link's keeper: it tells the engine of the carrier, and opens the link again when a
//! deleted interface comes back. It is the one thread that keeps the network capabilities.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fieldring_link::{
    Addresses, Carrier, Counters, Info, KernelStatistics, Link, Monitor, OpenError, Settings,
    UdpLink, XdpLink,
};
use fieldring_shm::monotonic_ns;
use rtrb::{Consumer, Producer, RingBuffer};

use crate::control::Running;
use crate::executor::Executor;
use crate::shutdown::{Shutdown, Threads};
use crate::{Config, Error, LinkStatus, flnet};

const WATCH_PERIOD: Duration = Duration::from_millis(100);
const REOPEN_PERIOD: Duration = Duration::from_millis(500);

/// A link on a real interface.
pub(crate) trait RealLink: Link + Send + Sized + 'static {
    fn open(settings: &Settings) -> Result<Self, OpenError>;
    fn describe(&self) -> (Info, Monitor);
}

macro_rules! real_link {
    ($link:ty) => {
        impl RealLink for $link {
            fn open(settings: &Settings) -> Result<Self, OpenError> {
                <$link>::open(settings)
            }

            fn describe(&self) -> (Info, Monitor) {
                (self.info().clone(), self.monitor())
            }
        }
    };
}

real_link!(XdpLink);
real_link!(UdpLink);

/// Opens the link of `config`, with its addresses.
pub(crate) fn open<L: RealLink>(config: &Config) -> Result<(L, Option<Addresses>), OpenError> {
    let addresses = config
        .flnet
        .as_ref()
        .and_then(flnet::Config::addresses_to_add);
    let addresses = addresses
        .map(|list| Addresses::add(config.interface(), &list))
        .transpose()?;
    Ok((L::open(&config.link)?, addresses))
}

/// One end of the exchange of links between the keeper and the engine.
pub(crate) struct Exchange<L> {
    pub(crate) give: Producer<L>,
    pub(crate) take: Consumer<L>,
}

pub(crate) fn exchange<L>() -> (Exchange<L>, Exchange<L>) {
    let (there, back) = (RingBuffer::new(1), RingBuffer::new(1));
    (
        Exchange {
            give: there.0,
            take: back.1,
        },
        Exchange {
            give: back.0,
            take: there.1,
        },
    )
}

struct Current {
    info: Info,
    monitor: Monitor,
    /// The keeper's last reading. Before Linux 5.19, other threads may not read a BPF map.
    kernel: Option<KernelStatistics>,
}

/// What any thread can know of the link in use.
pub(crate) struct LinkView(Mutex<Current>);

impl LinkView {
    pub(crate) fn new((info, monitor): (Info, Monitor)) -> Self {
        Self(Mutex::new(Current {
            info,
            monitor,
            kernel: None,
        }))
    }

    fn lock(&self) -> MutexGuard<'_, Current> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn status(&self, counters: Counters) -> LinkStatus {
        let Current {
            info,
            monitor,
            kernel,
        } = &*self.lock();
        LinkStatus {
            info: info.clone(),
            carrier: monitor.carrier(),
            counters,
            kernel: monitor.statistics().ok().or(*kernel),
        }
    }
}

pub(crate) struct Keeper<L> {
    node: Arc<Running>,
    view: Arc<LinkView>,
    links: Exchange<L>,
    // These two belong to the interface, and go with it.
    command_server: Option<Threads>,
    addresses: Option<Addresses>,
}

impl<L: RealLink> Keeper<L> {
    pub(crate) fn new(
        node: Arc<Running>,
        view: Arc<LinkView>,
        links: Exchange<L>,
        addresses: Option<Addresses>,
    ) -> Result<Self, Error> {
        let command_server = flnet::start_command_server(&node)?;
        Ok(Self {
            node,
            view,
            links,
            command_server,
            addresses,
        })
    }

    /// `carrier` is what the engine has been told.
    pub(crate) fn run(mut self, mut carrier: Carrier, shutdown: &Shutdown) {
        let mut complaint = String::new();
        while shutdown.sleep(if carrier == Carrier::Gone {
            REOPEN_PERIOD
        } else {
            WATCH_PERIOD
        }) {
            if carrier == Carrier::Gone {
                match self.reopen() {
                    Ok(()) => carrier = Carrier::Down,
                    Err(Error::Link(OpenError::NoInterface { .. })) => {}
                    Err(error) if error.to_string() == complaint => {}
                    Err(error) => {
                        complaint = error.to_string();
                        let text = format!("cannot open the link again: {complaint}");
                        self.node.control.events.fault(monotonic_ns(), "link", text);
                    }
                }
            }
            let monitor = self.view.lock().monitor.clone();
            let kernel = monitor.statistics().ok();
            self.view.lock().kernel = kernel;
            if std::mem::replace(&mut carrier, monitor.carrier()) != carrier {
                if let Some(speed) = monitor.speed().filter(|_| carrier == Carrier::Up) {
                    self.view.lock().info.speed = Some(speed);
                    // A node without FL-net has no use for it.
                    let _ = flnet::ask(&self.node.engine, move |flnet, _| {
                        flnet.host.handle_link_speed(speed)
                    });
                }
                announce(&self.node, carrier);
            }
        }
    }

    fn reopen(&mut self) -> Result<(), Error> {
        // The old link's locked memory counts against the new one's.
        drop(self.links.take.pop());
        (self.command_server, self.addresses) = (None, None);
        let (link, addresses) = open::<L>(&self.node.control.config)?;
        self.addresses = addresses;
        self.command_server = flnet::start_command_server(&self.node)?;
        let (info, monitor) = link.describe();
        let _ = self.links.give.push(link);
        // The engine takes the link now, and uses it when it is told of a carrier.
        let _ = (&self.node.engine as &dyn Executor)
            .ask(|machines, _| machines.carrier = Carrier::Down);
        *self.view.lock() = Current {
            info,
            monitor,
            kernel: None,
        };
        Ok(())
    }
}

/// Tells the engine and the log of a change of the carrier.
pub(crate) fn announce(node: &Running, carrier: Carrier) {
    let (events, interface, now) = (
        &node.control.events,
        node.control.config.interface(),
        monotonic_ns(),
    );
    match carrier {
        Carrier::Up => events.info(now, "carrier", format!("{interface} has a carrier")),
        Carrier::Gone => events.fault(
            now,
            "carrier",
            format!("{interface} is gone; waiting for it to come back"),
        ),
        _ => events.fault(
            now,
            "carrier",
            format!("{interface} has no carrier; check the cable"),
        ),
    }
    let _ = (&node.engine as &dyn Executor).ask(move |machines, now| {
        machines.carrier = carrier;
        if let Some(flnet) = &mut machines.flnet {
            flnet.handle_carrier(now, carrier == Carrier::Up);
        }
    });
}
