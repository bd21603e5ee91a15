use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use fieldring_shm::Error;
use fieldring_shm::control::{self, Connection, Peer, Refusal, RefusalKind, Request, SendRequest};
use fieldring_shm::host::{Access, Instance};
use serde_json::{Value, json};

use crate::unique_name;

fn pair() -> (Connection, Peer) {
    let name = unique_name();
    let (instance, _) = Instance::create(&name, &Access::default(), &[]).unwrap();
    let connection = Connection::open(&name).unwrap();
    (
        connection,
        Peer::new(instance.listener().accept().unwrap().0),
    )
}

#[test]
fn requests_results_refusals_and_descriptors_cross_the_socket() {
    let (mut client, mut peer) = pair();
    assert_eq!(peer.credentials().unwrap().pid as u32, std::process::id());
    client
        .send(&json!({"op": "send", "to": 2, "tcd": 10000, "data": "01fF"}))
        .unwrap();
    client.send(&json!({"op": "status"})).unwrap();
    let expected = Request::Send(SendRequest::new(2, 10000, vec![1, 255]));
    assert_eq!(peer.next_request(None).unwrap(), Some(expected));
    assert!(
        matches!(peer.next_request(None), Ok(Some(Request::Other { op, .. })) if op == "status")
    );

    peer.reply_with(&7, std::io::stdin().as_fd()).unwrap();
    assert_eq!(client.receive::<u8>(None).unwrap(), 7);
    assert!(client.take_descriptor().is_some());
    peer.reply(&()).unwrap();
    client.receive::<()>(None).unwrap();
    let refusal = Refusal::new(RefusalKind::Claimed, "taken");
    peer.refuse(&refusal).unwrap();
    assert!(matches!(client.receive::<Value>(None), Err(Error::Refused(got)) if got == refusal));
    assert!(!peer.is_closed());
    drop(client);
    assert_eq!(peer.next_request(None).unwrap(), None);
    assert!(peer.is_closed());
}

#[test]
fn a_late_reply_never_passes_for_the_next() {
    let (mut client, peer) = pair();
    client.set_timeout(Some(Duration::from_millis(1)));
    assert!(matches!(
        client.call::<u8>(&json!({"op": "a"})),
        Err(Error::NoReply(_))
    ));
    assert!(peer.reply(&1).is_err());
    assert!(client.call::<u8>(&json!({"op": "b"})).is_err());
}

#[test]
fn malformed_and_endless_lines_are_refused() {
    let (mut client, server) = UnixStream::pair().unwrap();
    let server = std::thread::spawn(|| Peer::new(server).next_request(None));
    client
        .write_all(b"nonsense\n\n[]\n{\"op\":\"claim\",\"node\":300}\n")
        .unwrap();
    client
        .write_all(&vec![b'x'; control::MAX_REQUEST + 1])
        .unwrap();
    let replies = BufReader::new(client).lines();
    for (expected, reply) in ["not JSON", "needs an", "300", "more than"]
        .iter()
        .zip(replies)
    {
        let reply: Value = serde_json::from_str(&reply.unwrap()).unwrap();
        assert_eq!(reply["error"]["kind"], "invalid");
        assert!(
            reply["error"]["message"]
                .as_str()
                .unwrap()
                .contains(expected),
            "{reply}"
        );
    }
    assert!(matches!(server.join().unwrap(), Err(Error::Protocol(_))));
}
