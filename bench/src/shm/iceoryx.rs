//! The same rally over iceoryx2's publish-subscribe, set up for the least latency.

use std::sync::Barrier;
use std::time::Duration;

use anyhow::Result;
use iceoryx2::port::publisher::Publisher;
use iceoryx2::port::subscriber::Subscriber;
use iceoryx2::prelude::{LogLevel, Node, NodeBuilder, SignalHandlingMode, ipc, set_log_level};

use super::BYTES;
use super::rally::{Player, play};
use crate::Session;
use crate::contest::Sample;

type Update = [u8; BYTES];

struct Ports {
    publisher: Publisher<ipc::Service, Update, ()>,
    subscriber: Subscriber<ipc::Service, Update, ()>,
    _node: Node<ipc::Service>,
}

impl Ports {
    fn open(side: usize) -> Result<Self> {
        let node = NodeBuilder::new()
            .signal_handling_mode(SignalHandlingMode::Disabled)
            .create()?;
        let service = |side: usize| {
            let name = format!("fieldring-bench/{}/{side}", std::process::id());
            let builder = node
                .service_builder(&name.as_str().try_into()?)
                .publish_subscribe::<Update>();
            let lean = builder.max_publishers(1).max_subscribers(1).history_size(0);
            anyhow::Ok(
                lean.subscriber_max_buffer_size(1)
                    .enable_safe_overflow(true)
                    .open_or_create()?,
            )
        };
        Ok(Self {
            publisher: service(side)?.publisher_builder().create()?,
            subscriber: service(1 - side)?.subscriber_builder().create()?,
            _node: node,
        })
    }
}

impl Player for Ports {
    #[inline]
    fn publish(&mut self, update: &Update) -> Result<()> {
        self.publisher
            .loan_uninit()?
            .write_payload(*update)
            .send()?;
        Ok(())
    }

    #[inline]
    fn poll(&mut self, update: &mut Update) -> Result<()> {
        if let Some(sample) = self.subscriber.receive()? {
            *update = *sample;
        }
        Ok(())
    }
}

pub(super) fn rally(session: &Session, duration: Duration) -> Result<Vec<Sample>> {
    set_log_level(LogLevel::Error);
    let both_open = &Barrier::new(2);
    play(
        session,
        duration,
        [0, 1].map(|side| move || (Ports::open(side), both_open.wait()).0),
    )
}
