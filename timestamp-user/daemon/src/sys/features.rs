//! A device's offloads, as `ethtool -k` lists them. The kernel has 64 at most, so a set is a word.

use std::io;

use super::ethtool::ioctl;

pub(super) const ETHTOOL_GSTRINGS: u32 = 0x1b;
pub(super) const ETHTOOL_GSSET_INFO: u32 = 0x37;
pub(super) const ETHTOOL_GFEATURES: u32 = 0x3a;
pub(super) const ETHTOOL_SFEATURES: u32 = 0x3b;
pub(super) const ETH_SS_FEATURES: u32 = 4;
const NAME_WORDS: usize = 8;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Features {
    pub(crate) active: u64,
    pub(crate) changeable: u64,
    /// What somebody has asked for, whatever the driver has made of that.
    pub(crate) wanted: u64,
}

pub(crate) fn get(device: u32) -> io::Result<Features> {
    // Two blocks follow, each of 32 that are changeable, requested, active and never changed.
    let mut words = [ETHTOOL_GFEATURES, 2, 0, 0, 0, 0, 0, 0, 0, 0];
    // SAFETY: the kernel writes no more blocks than the second word says.
    unsafe { ioctl(device, libc::SIOCETHTOOL, &mut words) }?;
    let join = |index: usize| u64::from(words[index]) | (u64::from(words[index + 4]) << 32);
    Ok(Features { changeable: join(2), wanted: join(3), active: join(4) })
}

pub(crate) fn turn_on(device: u32, features: u64) -> io::Result<()> {
    let (low, high) = (features as u32, (features >> 32) as u32);
    let mut words = [ETHTOOL_SFEATURES, 2, low, low, high, high];
    // SAFETY: the kernel reads the two blocks, each of those that change and their new values.
    unsafe { ioctl(device, libc::SIOCETHTOOL, &mut words) }
}

pub(crate) fn names(device: u32, features: u64) -> io::Result<Vec<String>> {
    let mut info = [ETHTOOL_GSSET_INFO, 0, 1 << ETH_SS_FEATURES, 0, 0];
    // SAFETY: the kernel writes one count for the one set in the mask.
    unsafe { ioctl(device, libc::SIOCETHTOOL, &mut info) }?;
    let mut words = vec![0; 3 + info[4] as usize * NAME_WORDS];
    words[..3].copy_from_slice(&[ETHTOOL_GSTRINGS, ETH_SS_FEATURES, info[4]]);
    // SAFETY: there is room for as many names as the kernel has, and that number is fixed.
    unsafe { ioctl(device, libc::SIOCETHTOOL, &mut words[..]) }?;
    let name = |words: &[u32]| {
        let bytes = words.iter().flat_map(|word| word.to_ne_bytes());
        bytes.take_while(|&byte| byte != 0).map(char::from).collect()
    };
    let all = (0..u64::BITS).zip(words[3..].chunks(NAME_WORDS));
    Ok(all.filter(|(bit, _)| features >> bit & 1 != 0).map(|(_, words)| name(words)).collect())
}
