//! The control socket: a thread that accepts, and one for each client.

use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use fieldring_shm::control::{Peer, Refusal, RefusalKind, Request};

use super::Running;
use crate::protocol::{After, Client};
use crate::shutdown::{Shutdown, Threads};
use crate::{Error, capture, privilege};

/// Enough for a claim, a listener and a caller at each of 254 stations.
const MAX_CLIENTS: usize = 800;
/// How often an idle client's thread looks whether the node is ending.
const PATIENCE: Duration = Duration::from_millis(200);

/// A client is closed after this many times [`PATIENCE`] without a whole request: 10 s for its
/// first, and 10 minutes for each later one. Claims and listeners are not idle.
const FIRST_REQUEST: u32 = 50;
const LATER_REQUEST: u32 = 3000;

pub(crate) fn listen(
    listener: UnixListener,
    node: Arc<Running>,
    threads: &mut Threads,
) -> Result<(), Error> {
    listener
        .set_nonblocking(true)
        .map_err(Error::cannot("set up the control socket"))?;
    let mut clients = Threads::keeping(&privilege::for_files(&node.control.config))?;
    threads.spawn("control", move |shutdown| {
        while shutdown.readable(listener.as_fd()) {
            let Ok((stream, _)) = listener.accept() else {
                // Out of descriptors, most likely. The connection stays queued.
                shutdown.sleep(PATIENCE);
                continue;
            };
            if clients.count() >= MAX_CLIENTS {
                let message = format!("the node already has {MAX_CLIENTS} clients; close some");
                let _ = Peer::new(stream).refuse(&Refusal::new(RefusalKind::Busy, message));
                continue;
            }
            let node = Arc::clone(&node);
            if let Err(error) =
                clients.spawn("client", move |shutdown| serve(stream, &node, &shutdown))
            {
                tracing::warn!("{error}");
            }
        }
    })
}

fn serve(stream: UnixStream, node: &Running, shutdown: &Shutdown) {
    let mut client = Client {
        peer: Peer::new(stream),
        engine: &node.engine,
        shutdown,
    };
    if let Err(refusal) = node.control.config.access.admit(&client.peer) {
        let _ = client.peer.next_request(Some(PATIENCE));
        let _ = client.peer.refuse(&refusal);
        return;
    }
    let mut waits_left = FIRST_REQUEST;
    while waits_left > 0 && shutdown.sleep(Duration::ZERO) {
        let request = match client.peer.next_request(Some(PATIENCE)) {
            Ok(Some(request)) => request,
            Err(fieldring_shm::Error::Timeout) => {
                waits_left -= 1;
                continue;
            }
            Ok(None) | Err(_) => return,
        };
        waits_left = LATER_REQUEST;
        let is_open = match dispatch(&mut client, node, &request) {
            Ok(after) => after == After::KeepOpen,
            Err(refusal) => client.peer.refuse(&refusal).is_ok(),
        };
        if !is_open {
            return;
        }
    }
}

fn dispatch(client: &mut Client<'_>, node: &Running, request: &Request) -> Result<After, Refusal> {
    if matches!(request, Request::Other { op, .. } if op == "capture") {
        return capture::serve(client);
    }
    let conversation = node
        .control
        .services
        .iter()
        .find_map(|service| service.converse(client, request));
    conversation.unwrap_or_else(|| Ok(client.reply(&node.control.answer(client.engine, request)?)))
}
