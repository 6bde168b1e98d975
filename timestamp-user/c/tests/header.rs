//! The checked-in header is what cbindgen makes of the source.

use std::{env, fs};

#[test]
fn the_header_is_current() {
    let config = cbindgen::Config::from_file("cbindgen.toml").unwrap();
    let bindings = cbindgen::Builder::new().with_config(config).with_src("src/lib.rs").generate();
    let mut fresh = Vec::new();
    bindings.unwrap().write(&mut fresh);
    if env::var_os("QUICSTAMP_WRITE_HEADER").is_some() {
        fs::write("include/quicstamp.h", &fresh).unwrap();
    }
    assert!(
        fs::read("include/quicstamp.h").unwrap() == fresh,
        "quicstamp.h is stale; run `QUICSTAMP_WRITE_HEADER=1 cargo test -p quicstamp-c`"
    );
}
