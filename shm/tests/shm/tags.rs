use fieldring_shm::image::{Addressing, Map};
use fieldring_shm::tags::{Tag, Tags, Value};
use fieldring_shm::text;

const TABLE: &str = "name,area,address,bit,type,comment
Start,1,0,10,BOOL,起動
Speed,2,64,,INT,
Total,2,65,,UDINT,
Heat,2,67,,REAL[2],
Lamps,1,4,14,ARRAY[1..4] OF BOOL,
";

fn load(bytes: &[u8]) -> Result<Vec<Tag>, String> {
    let tags = text::decode(bytes).and_then(|text| Tags::parse(&text));
    tags.map(|tags| tags.all().to_vec())
        .map_err(|error| error.to_string())
}

fn tag(name: &str) -> Tag {
    Tags::parse(TABLE).unwrap().find(name).unwrap()
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    let expected = load(TABLE.as_bytes()).unwrap();
    let places: Vec<_> = expected
        .iter()
        .map(|tag| (tag.place(), tag.span().words))
        .collect();
    let literal = [
        ("1:0.10", 1),
        ("2:64", 1),
        ("2:65", 2),
        ("2:67", 4),
        ("1:4.14", 2),
    ];
    assert_eq!(
        places,
        literal.map(|(place, words)| (place.to_string(), words))
    );

    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let marked = format!("\u{FEFF}{TABLE}");
    let mut files: Vec<Vec<u8>> = vec![
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(TABLE, u16::to_le_bytes),
        encoding_rs::SHIFT_JIS.encode(TABLE).0.into(),
    ];
    files.extend(
        [
            marked,
            TABLE.replace(',', ";"),
            TABLE.replace(',', "\t"),
            TABLE.replace(',', " , "),
            TABLE.replace('\n', "\r\n\r\n,,,,,\r\n"),
            TABLE.replace('\n', "\r"),
            format!("Press 1, tags; rev. 3\n\n{TABLE}# the end\n"),
            TABLE
                .replace("name,area", "Tag Name,AREA")
                .replace("INT", "int")
                .replace("BOOL", "Bool"),
            TABLE
                .replace("64", "0x40")
                .replace("65", "16#41")
                .replace("67", "43h")
                .replace("10", "A"),
            TABLE.replace("64", "６４").replace("65", "65.0"),
            TABLE.replace(",2,6", ",,2:6"),
        ]
        .map(String::into_bytes),
    );
    for file in files {
        assert_eq!(
            load(&file).as_ref(),
            Ok(&expected),
            "{}",
            String::from_utf8_lossy(&file)
        );
    }
}

#[test]
fn a_wrong_or_ambiguous_row_is_named() {
    for (row, why) in [
        ("X,2,1A,,INT", "looks like hex"),
        ("X,2,0B10,,INT", "looks like hex"),
        ("X,2,0010,,INT", "decimal or hex"),
        ("X,2,1.000,,INT", "ambiguous"),
        ("X,1,3.10,,BOOL", "ambiguous"),
        ("X,1,3,,BOOL", "needs a bit"),
        ("X,1,3,16,BOOL", "not a bit"),
        ("X,1,3,2,INT", "only a BOOL"),
        ("X,1,511,,DINT", "area 1 ends at 511"),
        ("X,1,0,,INT[4000000000]", "area 1 ends at 511"),
        ("X,4,0,,INT", "not an area"),
        ("X,1,2:0,,INT", "different areas"),
        ("X,1,0,,STRING", "not a type"),
        ("X,1,0,,INT[0]", "at least one"),
        (",1,0,,INT", "name is missing"),
        ("SPEED,1,0,,INT", "already in row 3"),
        ("X,1,0,,INT,\"open\nY,1,1,,INT,", "quotation mark"),
    ] {
        let error = load(format!("{TABLE}\n{row}\n").as_bytes()).unwrap_err();
        assert!(
            error.starts_with("row 8: ") && error.contains(why),
            "{row}: {error}"
        );
    }
    assert!(
        load(b"Speed,2,64,,INT")
            .unwrap_err()
            .contains("no row has the titles")
    );
    assert!(
        load(b"name,address,word,type")
            .unwrap_err()
            .contains("row 1: both")
    );
    let korean: &[u8] = b"name\n\xB1\xB8\xC0\xBA";
    for foreign in [
        korean,
        b"name\nGr\xF6\xDFe",
        b"name\n\xB0C",
        b"name\nd\xE9bit",
    ] {
        assert!(
            load(foreign)
                .unwrap_err()
                .starts_with("line 2 is not in UTF-8")
        );
    }
}

#[test]
fn short_japanese_words_are_recognised() {
    for word in ["速度", "ﾓｰﾀ", "運", "°C"] {
        assert_eq!(
            text::decode(&encoding_rs::SHIFT_JIS.encode(word).0).unwrap(),
            word
        );
    }
}

#[test]
fn values_are_words_with_the_low_one_first() {
    let words = |name, values: &[&str]| tag(name).encode(values).unwrap()[0].words.clone();
    assert_eq!(words("speed", &["-2"]), [0xFFFE]);
    assert_eq!(words("total", &["0x12345678"]), [0x5678, 0x1234]);
    assert_eq!(words("heat", &["1.5", "-2"]), [0, 0x3FC0, 0, 0xC000]);
    assert_eq!(tag("speed").decode(&[0xFFFE]), [Value::Integer(-2)]);
    assert_eq!(
        tag("total").decode(&[0x5678, 0x1234]),
        [Value::Integer(0x1234_5678)]
    );
    assert_eq!(tag("heat[1]").place(), "2:69");
    assert_eq!(tag("heat[1]").decode(&[0, 0xC000]), [Value::Real(-2.0)]);
    for (name, value) in [
        ("speed", "32768"),
        ("total", "-1"),
        ("heat[0]", "1e39"),
        ("heat", "1"),
        ("start", "2"),
    ] {
        assert!(tag(name).encode(&[value]).is_err(), "{name} {value}");
    }
}

#[test]
fn bits_are_written_without_their_neighbours() {
    let writes = tag("lamps").encode(&["1", "0", "off", "TRUE"]).unwrap();
    let parts: Vec<_> = writes
        .iter()
        .map(|w| (w.address, w.words[0], w.mask.unwrap()))
        .collect();
    assert_eq!(parts, [(4, 0x4000, 0xC000), (5, 2, 3)]);
    assert_eq!(
        tag("lamps").decode(&[0x4000, 2]),
        [true, false, false, true].map(Value::Bool)
    );
    assert_eq!(tag("lamps[3]").place(), "1:5.0");
    let error = Tags::parse(TABLE).unwrap().find("lamps[0]").unwrap_err();
    assert_eq!(error.to_string(), "lamps[0] is outside Lamps[1..4]");
}

const MAP: &str = r#"station = 1
[[input]]
plc = "%IW10"
cm = "2:60"
words = 8
valid = "%IX0.3"
[[output]]
plc = "%QX2.0"
cm = "1:4"
words = 2
"#;

#[test]
fn declarations_are_located_by_the_mapping_file() {
    let map = Map::parse(MAP, Addressing::Tables(1024)).unwrap();
    let text = Tags::parse(TABLE).unwrap().to_iec(Some(&map)).unwrap();
    for line in [
        "Speed AT %IW14 : INT; (* 2:64 *)",
        "Total : UDINT; (* 2:65, in no window *)",
        "Lamps_2 AT %QX3.7 : BOOL; (* 1:4.15 *)",
        "Lamps_3 AT %QX4.0 : BOOL; (* 1:5.0 *)",
    ] {
        assert!(text.contains(line), "{line} is not in {text}");
    }
    let clash = Tags::parse("name,address,type\na b,1:0,INT\na_b,1:1,INT").unwrap();
    assert!(
        clash
            .to_c_header()
            .unwrap_err()
            .to_string()
            .contains("both be called a_b")
    );
}

#[test]
fn a_wrong_mapping_is_refused_with_its_line() {
    let s7 = Addressing::Bytes {
        inputs: 128,
        outputs: 128,
    };
    for (from, to, expected) in [
        ("station = 1", "", "line 8: outputs need a station"),
        ("station = 1", "station = 255", "line 1: `station`"),
        ("station = 1", "version = 2", "line 1: this release"),
        ("words = 8", "word = 8", "line 5: unknown field `word`"),
        (
            "words = 8",
            "words = 60",
            "line 3: %IW10 would reach index 129",
        ),
        ("%IW10", "%QW10", "line 3: an input starts"),
        (
            "%IX0.3",
            "%IX11.0",
            "line 6: %IX11.0 overlaps what is mapped at %IW10",
        ),
        ("1:4", "1:511", "line 10: 2 word(s) at 1:511"),
        ("%QX2.0", "%QX2.1", "line 8: an output starts"),
    ] {
        let error = Map::parse(&MAP.replace(from, to), s7)
            .unwrap_err()
            .to_string();
        assert!(error.starts_with(expected), "{to}: {error}");
    }
}
