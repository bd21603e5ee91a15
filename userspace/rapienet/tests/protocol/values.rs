use fieldring_rapienet::DataType;

use crate::octets;

#[test]
fn every_type_has_its_encoding() {
    for (name, text, encoded) in [
        ("bool", "true,false", "01 00"),
        ("i8", "-128", "80"),
        ("i16", "-266", "f6 fe"),
        ("i32", "-2,3", "feffffff 03000000"),
        ("i64", "-9223372036854775808", "0000000000000080"),
        ("u8", "255", "ff"),
        ("u16", "266", "0a 01"),
        ("u32", "305419896", "78563412"),
        ("u64", "18446744073709551615", "ffffffffffffffff"),
        ("f32", "6.25,0.1,-inf", "0000c840 cdcccc3d 000080ff"),
        ("f64", "-2.0", "00000000000000c0"),
        ("string", "A, b", "41 2c 20 62"),
        ("unicode", "é😀", "e900 3dd8 00de"),
        ("octets", "00ff", "00 ff"),
        ("bits", "0011100001000000", "1c 02"),
        ("time_of_day", "1984-01-01T00:00:00.000", "00000000 0000"),
        ("time_of_day", "2000-03-01T23:59:59.999", "05265bff 1710"),
        ("time_difference", "86400258", "00000102 0001"),
    ] {
        let data_type: DataType = name.parse().unwrap();
        assert_eq!(data_type.encode(text).unwrap(), octets(encoded), "{name}");
        assert_eq!(
            data_type.decode(&octets(encoded)).unwrap().to_string(),
            text
        );
        assert_eq!(DataType::from_number(data_type as u16), Some(data_type));
    }
    assert_eq!(DataType::Bits.encode("0011 1000 01").unwrap(), [0x1C, 0x02]);
    assert_eq!(DataType::U16.encode("0x10A").unwrap(), [0x0A, 0x01]);
}

#[test]
fn what_is_no_value_is_refused_with_the_syntax() {
    for (name, text, advice) in [
        ("u8", "256", "0 to 255"),
        ("i16", "1,x", "-32768 to 32767"),
        ("u16", "", "0 to 65535"),
        ("f32", "1e39", "within its range"),
        ("bool", "2", "true or false"),
        ("string", "é", "ASCII"),
        ("octets", "abc", "hex"),
        ("bits", "012", "zeros and ones"),
        ("time_of_day", "1983-12-31T00:00:00", "1984"),
        ("time_of_day", "2023-02-29T00:00:00", "1984"),
        ("time_difference", "5662310400000", "65536 days"),
    ] {
        let error = name.parse::<DataType>().unwrap().encode(text).unwrap_err();
        assert!(error.to_string().contains(advice), "{error}");
    }
    assert_eq!(DataType::U16.decode(&[1]), None);
    assert_eq!(DataType::Bool.decode(&[2]), None);
    assert_eq!(DataType::TimeOfDay.decode(&octets("05265c00 0000")), None);
}
