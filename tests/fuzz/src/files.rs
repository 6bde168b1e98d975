//! The cache and the key file, as real files.

use std::fs;
use std::io::Write;

use quicstamp_quic::resume::{Cache, Keys};
use tempfile::NamedTempFile;

pub(crate) const CACHES: &[&str] = &[
    r#"{"version":1,"servers":{"a":[{"expires":99999999999999,"frame":"8000ebd98036ee8043e81e04c0000201"},{"expires":99999999999999,"frame":"8051a7d2013f0001ee"}]}}"#,
];

pub(crate) const KEYS: &[&str] = &[
    "quicstamp-keys 1\n# ours\n65535 000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f\n",
];

/// In memory, where syncing costs nothing.
fn file(content: &[u8]) -> NamedTempFile {
    let mut file = NamedTempFile::new_in("/dev/shm").unwrap();
    file.write_all(content).unwrap();
    file
}

/// What is read is written again whole. What is not is kept as it was.
pub(crate) fn cache(content: &[u8]) {
    let file = file(content);
    let cache = Cache::open(file.path());
    let (sound, frames) = (cache.problem().is_none(), cache.get("a"));
    drop(cache);
    if sound {
        let again = Cache::open(file.path());
        assert!(
            again.problem().is_none() && again.get("a").iter().all(|frame| frames.contains(frame))
        );
    } else {
        let aside = file.path().with_added_extension("damaged");
        assert_eq!(fs::read(&aside).or_else(|_| fs::read(file.path())).unwrap(), content);
        let _ = fs::remove_file(aside);
    }
}

/// Only a file that opens or is blank is rotated, and it then opens again.
pub(crate) fn keys(content: &[u8]) {
    let file = file(content);
    let is_blank = |line: &str| {
        line.trim_start_matches('\u{feff}').trim_start().chars().next().is_none_or(|c| c == '#')
    };
    let sound = Keys::open(file.path()).is_ok()
        || str::from_utf8(content).is_ok_and(|text| text.lines().all(is_blank));
    assert_eq!(Keys::rotate(file.path()).is_ok(), sound);
    assert!(if sound {
        Keys::open(file.path()).is_ok()
    } else {
        fs::read(file.path()).unwrap() == content
    });
}
