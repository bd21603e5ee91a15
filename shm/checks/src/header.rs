use std::path::Path;

#[test]
fn the_c_header_matches_the_source() {
    let library = Path::new(env!("CARGO_MANIFEST_DIR")).join("../c");
    let bindings = cbindgen::Builder::new()
        .with_config(cbindgen::Config::from_file(library.join("cbindgen.toml")).unwrap())
        .with_src(library.join("src/lib.rs"))
        .generate();
    let mut text = Vec::new();
    bindings.unwrap().write(&mut text);
    // cbindgen can prefix an enum's values only with the whole name of the type.
    let text = String::from_utf8(text)
        .unwrap()
        .replace("FIELDRING_RESULT_", "FIELDRING_");

    let header = library.join("include/fieldring.h");
    if std::env::var_os("UPDATE_HEADER").is_some() {
        std::fs::write(&header, &text).unwrap();
    }
    let current = std::fs::read_to_string(header).unwrap() == text;
    assert!(
        current,
        "fieldring.h is out of date: run `UPDATE_HEADER=1 shm/check`"
    );
}
