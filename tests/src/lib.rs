//! Rigs for the tests and the benchmarks: the real binary, kernel and QUIC stack, in network
//! namespaces of their own.
//!
//! All of it needs root. A rig that cannot be built panics and says why.

#![expect(missing_docs, reason = "test support, whose names say what the plain parts do")]

pub mod bpf;
pub mod cost;
pub mod napi;
pub mod nic;
pub mod quic;
mod refuse;
pub mod resume;
mod rig;
pub mod stress;
pub mod traffic;
pub mod udp;
pub mod vm;

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

pub use quicstamp_testbed::{Host, Namespace, Process, Testbed};
pub use refuse::refuse_socket_option;
pub use rig::{Rig, as_user};

pub const NOBODY: u32 = 65_534;

/// Far longer than anything takes. It only keeps a broken test from hanging.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// A file that cargo has built beside the running test or benchmark.
pub fn built(name: &str) -> PathBuf {
    let own = std::env::current_exe().unwrap();
    let found = own
        .ancestors()
        .skip(1)
        .take(2)
        .map(|directory| directory.join(name))
        .find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built; run `cargo xtask test`"))
}

/// The path of something that `cargo xtask test` has fetched or built.
pub fn tool(name: &str) -> PathBuf {
    let variable = format!("QUICSTAMP_TEST_{name}");
    std::env::var_os(&variable)
        .unwrap_or_else(|| panic!("{variable} is not set; run `cargo xtask test`"))
        .into()
}

/// Runs `work` on this thread, and so in its namespaces.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Like [`eventually`], while the runtime goes on.
pub async fn until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// The value below which `percent` of `values` lie.
pub fn percentile<T: PartialOrd + Copy>(values: impl IntoIterator<Item = T>, percent: usize) -> T {
    let mut values = Vec::from_iter(values);
    values.sort_by(|a, b| a.partial_cmp(b).unwrap());
    values[(values.len() - 1) * percent / 100]
}

pub fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|c| c.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}

/// The code in the docs compiles.
#[cfg(doctest)]
#[doc = include_str!("../../docs/library.md")]
#[doc = include_str!("../../docs/congestion.md")]
struct Docs;
