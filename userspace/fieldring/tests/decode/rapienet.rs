use serde_json::json;

use crate::build::{capture, ethernet};
use crate::{assert_has, objects, text};

#[test]
fn type_21_frames_are_described() {
    let frames = [
        "0100 0a00 ffff 2c01 0300 0300  50 05 0100 0700 0200 abcd 000000",
        "0000 1400 0200 0100 0100 0080  48 01 0100 0100 1000 0300 00000000 02000000 f6fe",
        "0000 0800 0100 0200 0080 0100  4c 01 0100 0404 0200",
        "0000 0500 0200 0100 0100 0080  48 01 0000 01",
        "0000 ff00",
    ];
    let file = capture(frames.map(|frame| ethernet(&format!("88b6 2101 {frame}"))));
    let lines = objects(&file, &[]);
    assert_has(
        &lines[0],
        json!({"protocol": "rapienet", "kind": "change_block", "source": 300, "block": 7, "invalid": true, "data": "abcd"}),
    );
    assert_has(
        &lines[1],
        json!({"service": "write", "objects": [{"object": 16, "type": "i16", "offset": 0, "length": 2, "value": -266}]}),
    );
    assert_has(
        &lines[2],
        json!({"kind": "response", "service_status": {"class": 4, "code": 4, "status": 2}}),
    );
    assert_has(
        &lines[3],
        json!({"kind": "request", "malformed": "not the syntax of that service type"}),
    );
    assert_has(&lines[4], json!({"malformed": "wrong length"}));
    assert!(text(&file, &[]).contains("300 > all change_block"));
}
