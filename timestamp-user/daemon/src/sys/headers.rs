//! Has the C compiler hold our structures and requests against the kernel's headers.

use std::io::Write;
use std::mem::offset_of;
use std::process::{Command, Stdio};

use libc::{ptp_sys_offset, ptp_sys_offset_extended, ptp_sys_offset_precise};

use super::ethtool::{self, DriverInfo, Offload, Timestamping, Value};
use super::features;
use crate::hardware::Stamping;

macro_rules! layout {
    ($rust:ty, $c:literal, $($field:ident),+) => {
        vec![
            (format!("sizeof(struct {})", $c), size_of::<$rust>()),
            $((format!("offsetof(struct {}, {})", $c, stringify!($field)), offset_of!($rust, $field))),+
        ]
    };
}

#[test]
fn structures_and_requests_match_the_kernels_headers() {
    let constants = [
        ("ETHTOOL_GDRVINFO", ethtool::ETHTOOL_GDRVINFO as usize),
        ("ETHTOOL_GET_TS_INFO", ethtool::ETHTOOL_GET_TS_INFO as usize),
        ("ETHTOOL_GGRO", Offload::Gro as usize),
        ("ETHTOOL_SGRO", Offload::Gro as usize + 1),
        ("ETHTOOL_STSO", Offload::Tso as usize + 1),
        ("ETHTOOL_GSTRINGS", features::ETHTOOL_GSTRINGS as usize),
        ("ETHTOOL_GSSET_INFO", features::ETHTOOL_GSSET_INFO as usize),
        ("ETHTOOL_GFEATURES", features::ETHTOOL_GFEATURES as usize),
        ("ETHTOOL_SFEATURES", features::ETHTOOL_SFEATURES as usize),
        ("ETH_SS_FEATURES", features::ETH_SS_FEATURES as usize),
        ("SIOCGHWTSTAMP", libc::SIOCGHWTSTAMP as usize),
        ("SIOCSHWTSTAMP", libc::SIOCSHWTSTAMP as usize),
        ("HWTSTAMP_FILTER_ALL", libc::HWTSTAMP_FILTER_ALL as usize),
        ("PTP_SYS_OFFSET", libc::PTP_SYS_OFFSET as usize),
        ("PTP_SYS_OFFSET_EXTENDED", libc::PTP_SYS_OFFSET_EXTENDED as usize),
        ("PTP_SYS_OFFSET_PRECISE", libc::PTP_SYS_OFFSET_PRECISE as usize),
    ];
    let facts = [
        layout!(Value, "ethtool_value", cmd, data),
        layout!(DriverInfo, "ethtool_drvinfo", cmd, driver),
        layout!(Timestamping, "ethtool_ts_info", cmd, so_timestamping, phc_index, rx_filters),
        layout!(Stamping, "hwtstamp_config", flags, tx_type, rx_filter),
        layout!(ptp_sys_offset, "ptp_sys_offset", n_samples, ts),
        layout!(ptp_sys_offset_extended, "ptp_sys_offset_extended", n_samples, ts),
        layout!(ptp_sys_offset_precise, "ptp_sys_offset_precise", device, sys_realtime),
        constants.map(|(name, value)| (name.to_owned(), value)).into(),
    ];

    let mut compiler = Command::new("cc");
    let mut compiler = compiler
        .args(["-fsyntax-only", "-xc", "-"])
        .stdin(Stdio::piped())
        .spawn()
        .expect("this needs cc");
    let mut source = compiler.stdin.take().unwrap();
    for header in
        ["stddef", "linux/ethtool", "linux/net_tstamp", "linux/ptp_clock", "linux/sockios"]
    {
        writeln!(source, "#include <{header}.h>").unwrap();
    }
    for (expression, value) in facts.concat() {
        writeln!(source, "_Static_assert({expression} == {value}u, \"{expression}\");").unwrap();
    }
    drop(source);
    assert!(compiler.wait().unwrap().success());
}
