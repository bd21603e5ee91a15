use std::net::Ipv4Addr;

use fieldring_link::framing::{Framer, MAX_FRAME, Refusal, UDP_HEADERS, parse, parse_unverified};
use fieldring_link::{DEFAULT_NETWORK, Datagram, Frame, UDP_PAYLOAD};

const IP_CHECKSUM: usize = 24;
const UDP_CHECKSUM: usize = 40;

fn framer(network: Ipv4Addr) -> Framer {
    Framer::new([2, 0, 0, 0, 0, 1], network, 55003)
}

fn datagram(payload: &[u8]) -> Vec<u8> {
    let mut frame = [0xEE; MAX_FRAME];
    frame[UDP_HEADERS..][..payload.len()].copy_from_slice(payload);
    let datagram = Datagram {
        host: 7,
        port: 55000,
        len: payload.len(),
    };
    let len = framer(DEFAULT_NETWORK)
        .finish_udp(&mut frame, datagram)
        .unwrap();
    frame[..len].to_vec()
}

fn ones_complement_sum(bytes: &[u8]) -> u16 {
    let words = bytes
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1]));
    words.fold(0, |sum, word| {
        ((sum + word) & 0xFFFF) + ((sum + word) >> 16)
    }) as u16
}

/// Changes the IP header and makes its checksum right again.
fn with_ip(mut frame: Vec<u8>, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    change(&mut frame);
    frame[IP_CHECKSUM..][..2].fill(0);
    let sum = ones_complement_sum(&frame[14..][..usize::from(frame[14] & 15) * 4]);
    frame[IP_CHECKSUM..][..2].copy_from_slice(&(!sum).to_be_bytes());
    frame
}

fn payload_of(frame: &[u8]) -> Result<&[u8], Refusal> {
    match parse(frame)?.frame {
        Frame::Udp { payload, .. } => Ok(payload),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_short_datagram_has_these_headers_and_is_padded_with_zeros() {
    let frame = datagram(b"FACN");
    let ethernet = [0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 2, 0, 0, 0, 0, 1, 8, 0];
    assert_eq!(frame[..14], ethernet);
    assert_eq!(frame[14..24], [0x45, 0, 0, 32, 0, 0, 0x40, 0, 64, 17]);
    assert_eq!(frame[26..34], [192, 168, 250, 7, 192, 168, 250, 255]);
    assert_eq!(frame[34..40], [0xD6, 0xDB, 0xD6, 0xD8, 0, 12]);
    assert_eq!(frame[46..], [0; 14]);
    assert_eq!(ones_complement_sum(&frame[14..34]), 0xFFFF);
    assert_eq!(
        ones_complement_sum(&[&frame[26..46], &[0, 17, 0, 12]].concat()),
        0xFFFF
    );
}

#[test]
fn every_length_comes_back_without_its_padding() {
    let mut random = fastrand::Rng::with_seed(2);
    for len in 0..=UDP_PAYLOAD {
        let payload: Vec<u8> = (0..len).map(|_| random.u8(..)).collect();
        assert_eq!(payload_of(&datagram(&payload)), Ok(&payload[..]));
    }
    let too_long = Datagram {
        host: 1,
        port: 1,
        len: UDP_PAYLOAD + 1,
    };
    assert_eq!(
        framer(DEFAULT_NETWORK).finish_udp(&mut [0; MAX_FRAME], too_long),
        None
    );
}

#[test]
fn a_checksum_that_comes_to_zero_is_sent_as_all_ones() {
    let cancelling = datagram(&[0, 0])[UDP_CHECKSUM..][..2].to_vec();
    let frame = datagram(&cancelling);
    assert_eq!(frame[UDP_CHECKSUM..][..2], [0xFF, 0xFF]);
    assert!(parse(&frame).is_ok());
}

#[test]
fn absent_and_unfinished_checksums_are_accepted() {
    let mut frame = datagram(b"FACN");
    let pseudo = ones_complement_sum(&[&frame[26..34], &[0, 17, 0, 12]].concat());
    for field in [0, pseudo] {
        frame[UDP_CHECKSUM..][..2].copy_from_slice(&field.to_be_bytes());
        assert_eq!(payload_of(&frame), Ok(&b"FACN"[..]));
    }
}

#[test]
fn ip_options_are_skipped() {
    let frame = with_ip(datagram(b"FACN"), |frame| {
        frame.splice(34..34, [1; 8]);
        (frame[14], frame[17]) = (0x47, 40);
    });
    assert_eq!(payload_of(&frame), Ok(&b"FACN"[..]));
}

#[test]
fn each_defect_has_its_reason() {
    let good = datagram(&[9; 64]);
    let set = |at: usize, value| with_ip(good.clone(), |frame| frame[at] = value);
    let mut bad_ip_checksum = good.clone();
    bad_ip_checksum[22] ^= 1;
    let table = [
        (set(14, 0x65), Refusal::BadHeader),
        (set(14, 0x44), Refusal::BadHeader),
        (set(17, 19), Refusal::BadHeader),
        (set(17, 93), Refusal::Truncated),
        (set(17, 27), Refusal::Truncated),
        (set(20, 0x20), Refusal::Fragment),
        (set(21, 1), Refusal::Fragment),
        (set(23, 6), Refusal::NotUdp),
        (set(39, 7), Refusal::BadHeader),
        (set(39, 73), Refusal::Truncated),
        (set(50, 8), Refusal::UdpChecksum),
        (bad_ip_checksum, Refusal::IpChecksum),
    ];
    for (row, (frame, reason)) in table.iter().enumerate() {
        assert_eq!(parse(frame), Err(*reason), "row {row}");
        let only_a_checksum = matches!(reason, Refusal::IpChecksum | Refusal::UdpChecksum);
        assert_eq!(
            parse_unverified(frame).is_ok(),
            only_a_checksum,
            "row {row}"
        );
    }
    for len in 0..good.len() {
        assert_eq!(parse(&good[..len]), Err(Refusal::Truncated), "{len} octets");
    }
    assert_eq!(
        framer(Ipv4Addr::new(10, 0, 0, 0)).accept(&good),
        Err(Refusal::OtherNetwork)
    );
}

#[test]
fn no_flipped_bit_after_the_ethernet_header_goes_unnoticed() {
    let good = datagram(&[0x5A; 65]);
    for bit in 14 * 8..good.len() * 8 {
        let mut frame = good.clone();
        frame[bit / 8] ^= 1 << (bit % 8);
        assert!(parse(&frame).is_err(), "bit {bit}");
    }
}
