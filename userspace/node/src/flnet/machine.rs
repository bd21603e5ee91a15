//! FL-net's half on the engine thread.

use std::any::Any;

use fieldring_flnet::{Application as _, Host, NodeSet};
use fieldring_link::{Counters, Datagram};

use super::application::Application;
use super::{Tenant, TenantOrder};
use crate::Nanos;

pub(crate) struct Machine {
    pub(crate) host: Host,
    pub(super) app: Application,
    /// The stations that a client has claimed.
    pub(super) claimed: NodeSet,
}

impl Machine {
    pub(super) fn new(now: Nanos, mut host: Host, mut app: Application) -> Self {
        for node in host.hosted().iter() {
            host.edit_outputs(now, node, &mut app, |app, outputs| {
                app.sources.initialise(node, outputs)
            });
        }
        Self {
            host,
            app,
            claimed: NodeSet::default(),
        }
    }

    pub(crate) fn set_tenant(&mut self, tenant: Box<dyn Tenant>) {
        self.app.tenant = Some(tenant);
    }

    pub(crate) fn tenant<T: Tenant>(&mut self) -> Option<(&mut T, &mut Host)> {
        Some((
            (self.app.tenant.as_deref_mut()? as &mut dyn Any).downcast_mut()?,
            &mut self.host,
        ))
    }

    pub(crate) fn reader(&self) -> fieldring_shm::CmReader {
        self.app.cm.reader()
    }

    #[inline]
    pub(crate) fn handle_frame(&mut self, now: Nanos, port: u16, payload: &[u8]) {
        self.host.handle_frame(now, port, payload, &mut self.app);
    }

    #[inline]
    pub(crate) fn handle_timeout(&mut self, now: Nanos) {
        self.host.handle_timeout(now, &mut self.app);
        if self
            .tenant_deadline()
            .is_some_and(|deadline| deadline <= now)
        {
            while let Some(order) = self
                .app
                .tenant
                .as_mut()
                .and_then(|tenant| tenant.work(now, &mut self.host))
            {
                match order {
                    TenantOrder::Stop(node) => self.host.stop(now, node, &mut self.app),
                    TenantOrder::Start(node) => self.host.start(now, node, &mut self.app),
                }
            }
        }
    }

    #[inline]
    fn tenant_deadline(&self) -> Option<Nanos> {
        self.app
            .tenant
            .as_ref()
            .filter(|_| !self.is_sending())?
            .poll_deadline()
    }

    pub(crate) fn poll_deadline(&self) -> Option<Nanos> {
        self.host
            .poll_deadline()
            .into_iter()
            .chain(self.tenant_deadline())
            .min()
    }

    #[inline]
    pub(crate) fn is_due(&self, now: Nanos) -> bool {
        self.host
            .poll_deadline()
            .is_some_and(|deadline| deadline <= now)
    }

    #[inline]
    pub(crate) fn is_sending(&self) -> bool {
        self.host.is_sending()
    }

    #[inline]
    pub(crate) fn poll_transmit(&mut self, now: Nanos, out: &mut [u8]) -> Option<Datagram> {
        let frame = self
            .host
            .poll_transmit(now, out.first_chunk_mut()?, &mut self.app)?;
        Some(Datagram {
            host: frame.source.get(),
            port: frame.port,
            len: frame.len,
        })
    }

    #[inline]
    pub(crate) fn handle_flushed(
        &mut self,
        before: Nanos,
        clock: impl Fn() -> Nanos,
        unsent: usize,
    ) {
        // Only a frame interval needs to know when the kick ended.
        let now = if self.host.frame_interval_us() > 0 {
            clock()
        } else {
            before
        };
        self.host.handle_flushed(now, unsent);
    }

    pub(crate) fn handle_carrier(&mut self, now: Nanos, is_up: bool) {
        self.host.handle_carrier(now, is_up, &mut self.app);
    }

    pub(crate) fn housekeeping(&mut self, now: Nanos, link: &Counters) {
        self.host
            .handle_link_errors(link.send_errors, link.dropped.total());
        // A station in the ring looks at its claim in every turn.
        for node in (self.claimed - self.host.members()).iter() {
            self.host
                .edit_outputs(now, node, &mut self.app, |app, outputs| {
                    app.refresh(now, node, outputs)
                });
        }
    }
}
