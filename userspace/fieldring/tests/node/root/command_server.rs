//! The general-purpose command server on port 55004.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::Duration;

use fieldring_flnet::service::{Request, Service};
use fieldring_flnet::wire::{Frame, Header, MAX_FRAME, write_message};
use fieldring_flnet::{NodeId, ResultCode};
use fieldring_link::netns::Pair;

use crate::support::*;

const PATIENCE: Option<Duration> = Some(Duration::from_secs(30));

fn server(keys: &str) -> (Running, Pair) {
    let pair = Pair::new("command").unwrap();
    pair.b
        .ip("address add 192.168.250.200/24 dev eth0")
        .unwrap();
    let config = format!("[flnet]\nadd_addresses = true\n{keys}\n[[flnet.station]]\nnode = '5-6'");
    (Running::start(&pair.a, &config), pair)
}

fn frame(to: u8, request: Request<'_>) -> Vec<u8> {
    let mut header = Header::new(NodeId::new(200).unwrap(), 1, 0x8300);
    header.sequence = 77.into();
    let mut out = [0; MAX_FRAME];
    let len = write_message(
        &mut out,
        header,
        NodeId::new(to),
        &request.encode().unwrap(),
    );
    out[..len].to_vec()
}

fn connect(pair: &Pair) -> std::io::Result<TcpStream> {
    let stream = pair
        .b
        .run(|| TcpStream::connect("192.168.250.6:55004"))
        .unwrap()?;
    stream.set_read_timeout(PATIENCE)?;
    Ok(stream)
}

fn echoes(stream: &mut TcpStream) -> bool {
    stream
        .write_all(&frame(6, Request::Echo(b"hi")))
        .and_then(|()| stream.read_exact(&mut [0; 66]))
        .is_ok()
}

fn is_closed(stream: &mut TcpStream) -> bool {
    stream.read(&mut [0]).map_or_else(
        |error| error.kind() == ErrorKind::ConnectionReset,
        |len| len == 0,
    )
}

#[test]
fn it_is_off_unless_configured() {
    let (_node, pair) = server("");
    assert_eq!(
        connect(&pair).unwrap_err().kind(),
        ErrorKind::ConnectionRefused
    );
}

#[test]
fn each_station_answers_at_its_own_address_on_udp_and_refuses_changes() {
    let (_node, pair) = server("command_server = true");
    for (address, named) in [(5, 5), (6, 6), (6, 255)] {
        let socket = pair
            .b
            .run(|| UdpSocket::bind("192.168.250.200:0"))
            .unwrap()
            .unwrap();
        socket
            .connect(format!("192.168.250.{address}:55004"))
            .unwrap();
        socket.set_read_timeout(PATIENCE).unwrap();
        socket.send(b"not FL-net").unwrap();
        for (service, result) in [
            (Service::ReadParameters, ResultCode::SUCCESS),
            (Service::Reset, ResultCode::FAILURE),
        ] {
            socket.send(&frame(named, Request::Plain(service))).unwrap();
            let mut buffer = [0; MAX_FRAME];
            let len = socket.recv(&mut buffer).unwrap();
            let response = Frame::parse(&buffer[..len]).unwrap();
            assert_eq!(
                (response.source.get(), response.header.sequence.get()),
                (address, 77)
            );
            assert_eq!(response.message().unwrap().result, result);
        }
    }
}

#[test]
fn tcp_takes_requests_in_any_pieces_within_its_limits_on_size_and_connections() {
    let (_node, pair) = server("command_server = { max_connections = 2 }");
    let mut first = connect(&pair).unwrap();
    let two = [
        frame(6, Request::Echo(b"ab")),
        frame(6, Request::Echo(b"cd")),
    ]
    .concat();
    two.chunks(50)
        .for_each(|piece| first.write_all(piece).unwrap());
    let mut responses = [0; 132];
    first.read_exact(&mut responses).unwrap();
    assert_eq!([&responses[64..66], &responses[130..]], [b"ab", b"cd"]);

    let mut second = connect(&pair).unwrap();
    assert!(echoes(&mut second) && is_closed(&mut connect(&pair).unwrap()));
    let mut huge = frame(6, Request::Echo(&[]));
    (huge[4], huge[58]) = (0x7F, 0x7F);
    second.write_all(&huge).unwrap();
    assert!(is_closed(&mut second));
    wait_for("the place to be free", || {
        echoes(&mut connect(&pair).unwrap())
    });
    assert!(echoes(&mut first));
}

#[test]
fn tcp_closes_a_connection_that_does_not_finish_its_request() {
    let (_node, pair) = server("command_server = { idle_timeout_s = 1 }");
    let mut idle = connect(&pair).unwrap();
    idle.write_all(b"FACN").unwrap();
    assert!(is_closed(&mut idle));
}
