//! Receives and answers messages.

use std::time::Duration;

use super::attachment::gone;
use super::retry::Retry;
use crate::control::{Answer, Connection, Listen, Message, Request};
use crate::{Error, Result};

/// Incoming transparent messages and vendor requests. It listens anew after the node restarts.
#[derive(Debug)]
pub struct Listener {
    name: String,
    station: Option<u8>,
    connection: Option<Connection>,
}

impl Listener {
    pub(super) fn new(name: &str, station: Option<u8>) -> Result<Self> {
        Ok(Self {
            name: name.into(),
            station,
            connection: Some(subscribe(name, station)?),
        })
    }

    /// Waits for the next message. While the node is away it fails with [`Error::NodeDown`].
    pub fn receive(&mut self, timeout: Duration) -> Result<Message> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => subscribe(&self.name, self.station).map_err(|error| {
                // A loop that is paced by this call must not spin.
                std::thread::sleep(timeout.min(Retry::INTERVAL));
                gone(error)
            })?,
        };
        let message = connection.receive(Some(timeout));
        if matches!(message, Ok(_) | Err(Error::Timeout)) {
            self.connection = Some(connection);
        }
        message
    }

    /// Answers the vendor request whose [`Message::id`] is `id`. Result 0 means done.
    pub fn answer(&self, id: u64, result: u8, data: &[u8]) -> Result<()> {
        Connection::open(&self.name)?.call(&Request::Answer(Answer::new(id, result, data.into())))
    }
}

fn subscribe(name: &str, station: Option<u8>) -> Result<Connection> {
    let mut connection = Connection::open(name)?;
    connection.call::<()>(&Request::Listen(Listen::new(station)))?;
    Ok(connection)
}
