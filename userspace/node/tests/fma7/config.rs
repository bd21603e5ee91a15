use crate::*;

#[test]
fn the_example_resolves_to_its_crl() {
    let config = Config::parse(
        "fma7.toml".as_ref(),
        include_str!("../../../../configs/fma7.toml"),
    )
    .unwrap();
    let crl = &config.describe().1["fma7"]["crl"];
    assert_eq!(
        (&crl[0]["remote"], &crl[0]["services"][0]),
        (&json!(1), &json!("load_crl"))
    );
    assert_eq!(
        crl[1]["services"],
        json!(["read_crl", "read_value", "lsap_status", "ident"])
    );
}

#[test]
fn mistakes_name_the_line_the_key_and_the_fix() {
    let parse = |text: &str| {
        let text = format!("name = 'a'\ninterface = 'eth1'\n{text}");
        Config::parse("a.toml".as_ref(), &text)
            .map(drop)
            .map_err(|error| error.to_string())
    };
    assert_fails(
        parse("[fma7]"),
        "a.toml:3: fma7: FMA7 manages FL-net stations",
    );
    for (line, error) in [
        (
            "tcd = 65000",
            "tcd: must be a whole number from 10000 to 59999",
        ),
        ("connection = []", "connection: there are 0; give 1 to 16"),
        (
            "connection = [{ services = 'set_value' }]",
            "connection.services: lets other nodes change a station",
        ),
        (
            "connection = [{ services = 'reset' }]",
            "connection.services: `reset` is not a service",
        ),
        (
            "connection = [{ max_send = 47 }]",
            "connection.max_send: must be a whole number from 48 to 255",
        ),
        (
            "connection = [{ symbol = 'ä' }]",
            "connection.symbol: must be at most 32 ASCII",
        ),
    ] {
        assert_fails(
            parse(&format!("[[flnet.station]]\nnode = 1\n[fma7]\n{line}")),
            &format!("a.toml:6: fma7.{error}"),
        );
    }
}
