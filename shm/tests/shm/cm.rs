use std::sync::atomic::AtomicU64;

use fieldring_shm::host::{CmWriter, Region};
use fieldring_shm::{Area, CmReader, Error, Span, State, words};

fn memory() -> (CmWriter, CmReader) {
    let writer = Region::anonymous(&[]).unwrap().cm;
    let reader = writer.reader();
    (writer, reader)
}

pub(crate) fn member(spans: [(u32, u32); 3]) -> State {
    let spans = spans.map(|(at, words)| Span::new(at, words));
    State {
        in_ring: true,
        valid: true,
        uls: 0x8000,
        lks: 0x60,
        spans,
        ..State::default()
    }
}

/// Stores `words` at `at` of area 2.
pub(crate) fn store(writer: &mut CmWriter, node: u8, at: u32, words: &[u16]) {
    let state = member([(0, 0), (at, words.len() as u32), (0, 0)]);
    writer.store(
        node,
        &state,
        node.into(),
        [&[], bytemuck::cast_slice(words), &[]],
    );
}

fn read<const N: usize>(reader: &CmReader, at: u32) -> ([u16; N], bool) {
    let mut words = [0xDEAD; N];
    let valid = reader.read(Area::Two, at, &mut words).unwrap().valid;
    (words, valid)
}

#[test]
fn bytes_are_copied_at_every_alignment_and_nothing_else_changes() {
    for offset in 0..16 {
        for len in 0..=24 {
            let memory = [const { AtomicU64::new(u64::MAX) }; 5];
            let bytes: Vec<u8> = (1..=len as u8).collect();
            words::store(&memory, offset, &bytes);
            let mut back = vec![0; len];
            words::load(&memory, offset, &mut back);
            assert_eq!(back, bytes);
            let mut expected = [0xFF; 40];
            expected[offset..][..len].copy_from_slice(&bytes);
            assert_eq!(
                memory.map(|word| word.into_inner().to_le_bytes()).concat(),
                expected
            );
        }
    }
}

#[test]
fn a_node_is_read_with_its_state_time_and_count() {
    let (mut writer, reader) = memory();
    let state = member([(511, 1), (3, 2), ((1 << 20) - 1, 1)]);
    writer.store(9, &state, 70, [&[1, 0], &[2, 0, 3, 0], &[4, 5]]);
    writer.store(9, &state, 77, [&[6, 0], &[7, 0, 8, 0], &[]]);
    let (mut one, mut two, mut three) = ([0; 2], [0; 1], [0; 1]);
    let sender = reader
        .read_node(9, [&mut one, &mut two, &mut three])
        .unwrap();
    assert_eq!((one, two, three), ([6, 0], [7], [0x0504]));
    assert_eq!(
        (sender.state, sender.updated_ns, sender.updates),
        (state, 77, 2)
    );
}

#[test]
fn a_range_is_valid_only_if_every_word_is() {
    let (mut writer, reader) = memory();
    store(&mut writer, 1, 0, &[1]);
    store(&mut writer, 2, 1, &[2, 3]);
    assert_eq!(read(&reader, 0), ([1, 2, 3], true));
    assert_eq!(read(&reader, 2), ([3, 0], false));
    assert_eq!(
        reader.read(Area::Two, 0, &mut [0; 3]).unwrap().updated_ns,
        Some(1)
    );
}

#[test]
fn a_node_that_left_keeps_its_data_until_another_takes_some() {
    let (mut writer, reader) = memory();
    store(&mut writer, 1, 0, &[1, 2, 3]);
    writer.set_state(1, &State::default());
    assert_eq!(read(&reader, 0), ([1, 2, 3], false));
    store(&mut writer, 2, 2, &[8, 9]);
    assert_eq!(read(&reader, 0), ([0, 0, 8, 9], false));
    assert_eq!(reader.sender(1).unwrap().state.spans, [Span::default(); 3]);
}

#[test]
fn a_node_that_comes_back_or_moves_is_invalid_until_its_data_arrives() {
    let (mut writer, reader) = memory();
    store(&mut writer, 1, 0, &[1]);
    writer.set_state(1, &State::default());
    writer.set_state(1, &member([(0, 0), (0, 1), (0, 0)]));
    assert_eq!(read(&reader, 0), ([1], false));
    store(&mut writer, 1, 0, &[2]);
    writer.set_state(1, &member([(0, 0), (0, 2), (0, 0)]));
    assert_eq!(read(&reader, 0), ([0, 0], false));
}

#[test]
fn a_node_outside_the_ring_takes_nothing_from_a_member() {
    let (mut writer, reader) = memory();
    store(&mut writer, 1, 0, &[1]);
    let outside = State {
        in_ring: false,
        ..member([(0, 0), (0, 1), (0, 0)])
    };
    writer.store(2, &outside, 0, [&[], &[9, 9], &[]]);
    assert_eq!(read(&reader, 0), ([1], true));
}

#[test]
fn spans_and_data_that_do_not_fit_change_nothing_else() {
    let (mut writer, reader) = memory();
    writer.store(
        1,
        &member([(511, 2), (0, 1), (u32::MAX, 9)]),
        0,
        [&[7; 8]; 3],
    );
    assert_eq!(read(&reader, 0).0, [0x0707, 0]);
    let spans = reader.sender(1).unwrap().state.spans;
    assert_eq!(spans.map(|span| span.words), [0, 1, 0]);
    let error = reader.read(Area::One, 511, &mut [0; 2]).unwrap_err();
    assert_eq!(
        error.to_string(),
        "2 word(s) at 1:511 do not fit: area 1 ends at 511"
    );
    assert!(matches!(reader.sender(255), Err(Error::BadNode(255))));
}
