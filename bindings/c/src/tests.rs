//! The tests that cannot be written in C. The others are in `tests/c`.

use crate::boundary::{ballpark_status, guarded};

#[test]
fn a_panic_becomes_a_status() {
    assert_eq!(guarded(|| panic!("on purpose")), ballpark_status::BALLPARK_ERROR_INTERNAL);
}

/// Run with `BALLPARK_RECORD=1` to regenerate the header.
#[test]
fn the_header_is_that_of_the_source() {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let builder = cbindgen::Builder::new()
        .with_config(cbindgen::Config::from_file(folder.join("cbindgen.toml")).unwrap());
    let mut header = Vec::new();
    let path = folder.join("include/ballpark.h");
    builder.with_src(folder.join("src/lib.rs")).generate().unwrap().write(&mut header);
    if std::env::var_os("BALLPARK_RECORD").is_some() {
        std::fs::write(&path, &header).unwrap();
    }
    assert_eq!(std::fs::read_to_string(path).unwrap(), String::from_utf8(header).unwrap());
}
