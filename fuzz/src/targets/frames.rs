//! The parsers of what comes from the wire. Where there is a writer, it must give the same back.

use fieldring_flnet::service::{Refusal, Request, Response, Service};
use fieldring_flnet::{Message, NodeId, wire};
use fieldring_link::framing::{self, Framer, MAX_FRAME, UDP_HEADERS};
use fieldring_link::{DEFAULT_NETWORK, Datagram, Frame};
use fieldring_rapienet::service::{self, DeviceStatus, Identity, ObjectList};
use fieldring_rapienet::{DataType, frame};

use super::input::Input;

pub(super) fn framing(data: &[u8]) {
    let framer = Framer::new([2; 6], DEFAULT_NETWORK, 55003);
    let _ = framer.accept(data);
    let unverified = framing::parse_unverified(data);
    if let Ok(parsed) = framing::parse(data) {
        assert_eq!(unverified, Ok(parsed));
    }
    let Ok(Frame::Udp {
        source,
        port,
        payload,
    }) = unverified.map(|parsed| parsed.frame)
    else {
        return;
    };
    let mut out = [0; MAX_FRAME];
    let Some(room) = out[UDP_HEADERS..].get_mut(..payload.len()) else {
        return;
    };
    room.copy_from_slice(payload);
    let datagram = Datagram {
        host: source.octets()[3],
        port,
        len: payload.len(),
    };
    let len = framer.finish_udp(&mut out, datagram).unwrap();
    let again = framer.accept(&out[..len]);
    assert!(matches!(again, Ok(Frame::Udp { payload: same, .. }) if same == payload));
}

pub(super) fn flnet(data: &[u8]) {
    data.first_chunk().map(wire::Frame::len_in_stream);
    let Ok(frame) = wire::Frame::parse(data) else {
        return;
    };
    if let (wire::Content::Message(to, _), Some(message)) = (frame.content, frame.message()) {
        let mut out = [0; wire::MAX_FRAME];
        let len = wire::write_message(&mut out, *frame.header, to, &message);
        assert_eq!(
            wire::Frame::parse(&out[..len]).unwrap().message(),
            Some(message)
        );
    }
}

pub(super) fn flnet_service(data: &[u8]) {
    let mut input = Input(data);
    let service = input.pick(&Service::all().collect::<Vec<_>>());
    let (address, size) = (input.number(), input.number() as u16);
    Refusal::decode(input.0);
    serde_json::to_string(&Response::decode(service, NodeId::new(1).unwrap(), input.0)).unwrap();
    let Some(mut message) = Message::new(service as u16, input.0) else {
        return;
    };
    (message.address, message.size) = (address, size);
    if let Ok(request) = Request::decode(service, &message) {
        assert_eq!(
            Request::decode(service, &request.encode().unwrap()),
            Ok(request)
        );
    }
}

pub(super) fn mechatrolink(data: &[u8]) {
    use fieldring_mechatrolink::{describe::describe, message::memory};
    let _ = memory::outcome(data);
    if let Ok(frame) = describe(data) {
        assert_eq!(frame.records.len(), usize::from(data[3]));
        std::hint::black_box(format!("{frame} {frame:#}"));
    }
}

pub(super) fn rapienet(data: &[u8]) {
    if let Ok((header, body)) = frame::Header::parse(data) {
        frame::Transfer::parse(header.service_type, body);
        let mut out = [0; frame::MAX_FRAME];
        let len = header.write(&[body], &mut out);
        assert_eq!(frame::Header::parse(&out[..len]), Ok((header, body)));
    }
    std::hint::black_box((
        service::outcome(data),
        Identity::parse(data),
        DeviceStatus::parse(data),
    ));
    let lists = [ObjectList::with_data(data), ObjectList::without_data(data)];
    for list in lists.into_iter().flatten() {
        let again = ObjectList::encode(list.collect::<Vec<_>>().into_iter());
        assert!(again.is_none_or(|again| again[..] == *data));
    }
    let mut input = Input(data);
    if let Some(data_type) = DataType::from_number(input.byte().into()) {
        std::hint::black_box(data_type.decode(input.0).map(|value| value.to_string()));
        if let Ok(octets) = data_type.encode(&String::from_utf8_lossy(input.0)) {
            assert!(data_type.admits(&octets));
        }
    }
}

pub(super) fn fma7(data: &[u8]) {
    use fieldring_fma7::{CrlRecord, LsapStatus, Pdu, lli};
    std::hint::black_box((
        lli::Header::parse(data),
        lli::parse_abort(data),
        LsapStatus::parse(data),
    ));
    if let Some(record) = CrlRecord::parse(data) {
        assert_eq!(CrlRecord::parse(&record.encode()), Some(record));
    }
    if let Some(pdu) = Pdu::parse(data) {
        assert_eq!(Pdu::parse(&pdu.encode()), Some(pdu));
    }
}
