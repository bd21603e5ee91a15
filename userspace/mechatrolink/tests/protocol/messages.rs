//! The requester, the responder and the memory messages.

use fieldring_mechatrolink::message::memory::{self, Failure};
use fieldring_mechatrolink::message::{Header, MessageError, Messages};
use fieldring_mechatrolink::*;

use crate::net::*;

const VENDOR: u32 = 0x8000_0000;

fn service(net: &mut Net, port: usize) -> &mut Messages {
    if port == MASTER {
        net.master.messages()
    } else {
        net.monitor.messages()
    }
}

fn outcome(net: &mut Net, port: usize) -> Result<Vec<u8>, MessageError> {
    let mut outcome = None;
    net.until(|net| {
        outcome = service(net, port)
            .requester
            .poll_outcome()
            .map(|result| result.map(<[u8]>::to_vec));
        outcome.is_some()
    });
    outcome.unwrap()
}

fn ask(net: &mut Net, port: usize, request: &[u8]) -> Result<Vec<u8>, Failure> {
    let now = net.now;
    service(net, port)
        .requester
        .request(now, request[0], request)
        .unwrap();
    memory::outcome(&outcome(net, port).unwrap()).map(<[u8]>::to_vec)
}

#[test]
fn the_longest_messages_pass_in_the_spare_time_of_both_masters() {
    for mode in [Mode::Cyclic, Mode::EventDriven] {
        let mut config = config((3..=64).map(servo));
        config.mode = mode;
        let mut net = Net::connected(&config);
        let data: Vec<u8> = (0..4084).map(|index| (index % 251) as u8).collect();
        net.sent.clear();
        assert_eq!(
            ask(&mut net, MASTER, &memory::write(64, &[(VENDOR, &data)])),
            Ok(vec![])
        );
        assert_eq!(
            ask(&mut net, MONITOR, &memory::read(64, &[(VENDOR, 4088)])).unwrap()[..4084],
            data
        );
        assert_eq!(
            (net.events.len(), net.master.counters().missed_responses),
            (0, 0)
        );
        if mode == Mode::Cyclic {
            let cycles: Vec<u64> = net
                .sent
                .iter()
                .filter(|sent| sent.1 == MONITOR)
                .map(|sent| sent.0 / CYCLE)
                .collect();
            assert!(
                cycles.len() > 17 && cycles[1..].is_sorted_by(|a, b| a < b),
                "one frame in a cycle"
            );
        }
    }
}

#[test]
fn memory_messages_work_on_blocks_and_bits() {
    let mut net = Net::connected(&config([servo(3)]));
    let mut ask = |request: Vec<u8>| ask(&mut net, MASTER, &request);
    ask(memory::write(
        3,
        &[(VENDOR, &[0xFF, 0x00]), (0x1_0004, &[9, 0, 0, 0])],
    ))
    .unwrap();
    ask(memory::write_masked(
        3,
        VENDOR,
        &[0x0F, 0x0F],
        &[0x55, 0x55],
    ))
    .unwrap();
    let both = memory::read(3, &[(VENDOR, 2), (0x1_0004, 4), (0x40, 1)]);
    assert_eq!(ask(both.clone()), Ok(vec![0xF5, 0x05, 9, 0, 0, 0, 0x10]));

    assert_eq!(
        ask(memory::write(3, &[(VENDOR, &[1]), (0, &[1])])),
        Err(Failure::OutOfRange)
    );
    assert_eq!(
        ask(both.clone()).unwrap()[0],
        0xF5,
        "nothing of a refused write is kept"
    );
    assert_eq!(
        ask(memory::read(3, &[(VENDOR, 4096)])),
        Err(Failure::OutOfRange)
    );
    assert_eq!(
        ask(both[..both.len() - 1].to_vec()),
        Err(Failure::Malformed)
    );
    assert_eq!(
        ask([Header::new(3, 0x10).octets(), [0; 4]].concat()),
        Err(Failure::Unsupported)
    );
}

#[test]
fn the_masters_exchange_user_and_one_way_messages() {
    let mut net = Net::connected(&config([servo(3)]));
    net.monitor
        .messages()
        .requester
        .request(net.now, C1_MASTER, b"question")
        .unwrap();
    net.cycles(4);
    let responder = &mut net.master.messages().responder;
    let request = responder.poll_request().unwrap();
    assert_eq!(
        (request.from, request.one_way, request.message),
        (C2_MASTER, false, &b"question"[..])
    );
    responder.respond(net.now, b"an answer").unwrap();
    assert_eq!(outcome(&mut net, MONITOR).unwrap(), b"an answer");

    net.master
        .messages()
        .requester
        .send(net.now, C2_MASTER, b"one-way!")
        .unwrap();
    assert_eq!(outcome(&mut net, MASTER), Ok(vec![]));
    let responder = &mut net.monitor.messages().responder;
    assert!(responder.poll_request().unwrap().one_way);
    assert!(responder.respond(net.now, b"unwanted").is_err());
}

#[test]
fn a_requester_learns_why_it_got_no_answer() {
    let mut net = Net::connected(&config([servo(3)]));
    for (to, error) in [
        (9, MessageError::NotAcknowledged),
        (C2_MASTER, MessageError::NoResponse),
    ] {
        let requester = &mut net.master.messages().requester;
        assert_eq!(
            requester.request(net.now, to, b"short"),
            Err(Refusal::WrongSize)
        );
        requester.request(net.now, to, b"anybody?").unwrap();
        assert_eq!(
            requester.request(net.now, to, b"anybody?"),
            Err(Refusal::Busy)
        );
        assert_eq!(outcome(&mut net, MASTER), Err(error));
    }
}

#[test]
fn the_response_to_an_aborted_request_is_not_given_to_the_next() {
    let mut net = Net::connected(&config([servo(3)]));
    net.master
        .messages()
        .requester
        .request(net.now, 3, &memory::read(3, &[(VENDOR, 2000)]))
        .unwrap();
    net.cycles(4);
    net.master.messages().requester.abort();
    assert_eq!(
        ask(&mut net, MASTER, &memory::read(3, &[(0x40, 1)])),
        Ok(vec![0x10])
    );
}

#[test]
fn a_message_arrives_once_through_loss_and_duplication() {
    let mut net = Net::connected(&config([]));
    let mut random = fastrand::Rng::with_seed(24);
    net.filter(move |_, _| random.usize(..3));
    for number in 0..40 {
        let message = vec![number; 8 + 50 * usize::from(number)];
        net.master
            .messages()
            .requester
            .request(net.now, C2_MASTER, &message)
            .unwrap();
        let (mut deliveries, mut answer) = (0, None);
        net.until(|net| {
            let responder = &mut net.monitor.messages().responder;
            if let Some(request) = responder
                .poll_request()
                .map(|request| request.message.to_vec())
            {
                deliveries += 1;
                responder.respond(net.now, &request).unwrap();
            }
            answer = net
                .master
                .messages()
                .requester
                .poll_outcome()
                .map(|result| result.unwrap().to_vec());
            answer.is_some()
        });
        assert_eq!((deliveries, answer), (1, Some(message)));
    }
}
