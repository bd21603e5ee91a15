//! A claim of any protocol that renews itself after the node restarts or revokes it.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::attachment::{Attachment, gone};
use super::retry::Retry;
use crate::control::Connection;
use crate::{Error, Publisher, Result};

/// How long a renewal or a release may hold up the owner.
const PATIENCE: Duration = Duration::from_secs(1);

/// The reply to a claim request.
pub(crate) trait Grant: DeserializeOwned {
    /// The size of the claim's payload.
    fn payload_bytes(&self) -> usize;
}

#[derive(Debug)]
pub(crate) struct Lease<G> {
    pub(crate) grant: G,
    pub(crate) publisher: Publisher,
    attachment: Attachment,
    request: Value,
    /// Open for as long as the claim lasts, with the attachment's generation that granted it.
    held: Option<(Connection, u64)>,
    retry: Retry,
    /// The owner. A forked child shares the connection, and must not end it.
    pid: u32,
}

impl<G: Grant> Lease<G> {
    pub(crate) fn new(mut attachment: Attachment, request: Value) -> Result<Self> {
        attachment.ensure()?;
        let (connection, grant, publisher) = ask(&attachment.name, &request, PATIENCE * 10)?;
        Ok(Self {
            grant,
            publisher,
            held: Some((connection, attachment.generation)),
            attachment,
            request,
            retry: Retry::default(),
            pid: std::process::id(),
        })
    }

    /// Succeeds if the claim holds. `true` means that it was just renewed: the grant may differ,
    /// and nothing is published yet.
    #[inline]
    pub(crate) fn ensure(&mut self) -> Result<bool> {
        if let Err(error) = self.attachment.ensure() {
            // A stall of the engine is not the owner's silence.
            self.publisher.heartbeat();
            return Err(error);
        }
        let current = matches!(self.held, Some((_, at)) if at == self.attachment.generation);
        if current && !self.publisher.is_revoked() {
            Ok(false)
        } else {
            self.renew()
        }
    }

    #[cold]
    fn renew(&mut self) -> Result<bool> {
        self.held = None;
        let again = || ask(&self.attachment.name, &self.request, PATIENCE).map_err(gone);
        let connection;
        (connection, self.grant, self.publisher) = self.retry.run(again)?;
        self.held = Some((connection, self.attachment.generation));
        Ok(true)
    }
}

fn ask<G: Grant>(
    name: &str,
    request: &Value,
    timeout: Duration,
) -> Result<(Connection, G, Publisher)> {
    let mut connection = Connection::open(name)?;
    connection.set_timeout(Some(timeout));
    let grant: G = connection.call(request)?;
    let descriptor = connection.take_descriptor().ok_or_else(|| {
        Error::Protocol("a claim without its memory; is this process out of descriptors?".into())
    })?;
    let publisher = Publisher::new(descriptor, grant.payload_bytes())?;
    Ok((connection, grant, publisher))
}

impl<G> Drop for Lease<G> {
    /// Waits for the release, so that the next claim or write does not find the station taken.
    fn drop(&mut self) {
        if let Some((connection, _)) = &mut self.held
            && self.pid == std::process::id()
            && self.attachment.check().is_ok()
        {
            connection.hang_up(PATIENCE);
        }
    }
}
