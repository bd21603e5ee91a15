use serde_json::json;

use crate::build::{Pdu, capture, octets};
use crate::{assert_has, objects};

#[test]
fn fma7_is_found_in_transparent_messages() {
    let messages = [
        (59007, "0101 0007 c200 83 0130 11ff 26 020000000000"),
        (10001, "0103 0007 9200 c2 010d 1100"),
        (59007, "0184 0007 b200 d1 91 5102"),
        (59007, "0185 0007 0102"),
        (59007, "0103 0007 92"),
        (10001, "0105 0007 0102"),
    ];
    let lines = objects(
        &capture(messages.map(|(code, data)| Pdu::new(code, 1, 2, &octets(data)).frame())),
        &[],
    );
    assert_has(
        &lines[0]["fma7"],
        json!({"pdu": "initiate", "connection": 7, "services": "ident"}),
    );
    assert_has(
        &lines[1]["fma7"],
        json!({"service": "set_value", "variable": "in_ring_desired", "value": "00"}),
    );
    assert_has(
        &lines[2]["fma7"],
        json!({"error": "access error: object non-existent (class 5, code 2)"}),
    );
    assert_has(
        &lines[3]["fma7"],
        json!({"pdu": "abort", "reason": "PDU error (ABT_RC3)"}),
    );
    assert_has(&lines[4]["fma7"], json!({"pdu": "malformed"}));
    assert_has(&lines[5], json!({"fma7": null, "data": "010500070102"}));
}
