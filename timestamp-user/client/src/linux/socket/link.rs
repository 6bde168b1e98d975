//! Knows the links on which a sender's batch arrives in one piece.
//!
//! A veth passes a batch (GSO) on as it is, and the socket splits it. Its datagrams then share a
//! time because they did arrive at once. That is certain only if nothing can have merged them: the
//! device runs no GRO, and no router has passed them on from one that does.

use std::io;
use std::mem;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use super::sys;
use crate::Received;

/// A device's settings are read again after this long. Each time takes the kernel's network lock.
const FRESH: Duration = Duration::from_secs(1);

/// What systems start a packet with. Each router takes one off.
const FIRST_HOP_LIMITS: [u8; 3] = [64, 128, 255];

/// So many devices are remembered.
const MAX_DEVICES: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Links {
    /// The options that were turned on to learn devices and hop limits. That costs time, so it waits
    /// for a need.
    asked: Option<Vec<sys::Name>>,
    devices: Vec<Device>,
}

#[derive(Debug)]
struct Device {
    index: u32,
    keeps_batches: bool,
    /// One that is no veth never becomes one.
    expires: Option<Instant>,
}

impl Links {
    /// Whether `received` has arrived at its socket timestamp, even if others have that too.
    pub(super) fn is_direct(&mut self, socket: BorrowedFd<'_>, received: &Received) -> bool {
        self.asked.get_or_insert_with(|| sys::enable_link_reports(socket));
        let is_unrouted = received.hop_limit.is_some_and(|hops| FIRST_HOP_LIMITS.contains(&hops));
        let Some(index) = received.interface.filter(|_| is_unrouted) else {
            return false;
        };
        let now = Instant::now();
        let is_fresh = |device: &Device| device.expires.is_none_or(|expires| now < expires);
        if let Some(device) = self.devices.iter().find(|one| one.index == index && is_fresh(one)) {
            return device.keeps_batches;
        }
        self.devices.retain(is_fresh);
        self.devices.truncate(MAX_DEVICES - 1);
        let gro = gro_of_veth(socket, index);
        let keeps_batches = matches!(gro, Ok(Some(false)));
        let expires = (!matches!(gro, Ok(None))).then(|| now + FRESH);
        self.devices.push(Device { index, keeps_batches, expires });
        keeps_batches
    }

    /// The socket's next reader may have no room for those reports.
    pub(super) fn leave(&mut self, socket: BorrowedFd<'_>) {
        self.asked.take().into_iter().flatten().for_each(|name| sys::disable(socket, name));
    }
}

/// Whether device `index` of the socket's namespace runs GRO, if it is a veth.
fn gro_of_veth(socket: BorrowedFd<'_>, index: u32) -> io::Result<Option<bool>> {
    const GET_DRIVER: u32 = 0x03;
    const GET_GRO: u32 = 0x2b;
    /// The words of `struct ethtool_drvinfo`, which is the larger answer. Each has its command
    /// first, and then the driver's name or the setting.
    const WORDS: usize = 49;

    let call = |command: libc::c_ulong, request: &mut libc::ifreq| {
        // SAFETY: both commands take an `ifreq`, and its data has room for ethtool's answer.
        match unsafe { libc::ioctl(socket.as_raw_fd(), command as _, &raw mut *request) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    };
    // SAFETY: all zeros is an empty request.
    let mut request: libc::ifreq = unsafe { mem::zeroed() };
    request.ifr_ifru.ifru_ifindex = index.cast_signed();
    call(libc::SIOCGIFNAME, &mut request)?;
    let mut ethtool = |command| {
        let mut words = [0_u32; WORDS];
        words[0] = command;
        request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
        call(libc::SIOCETHTOOL, &mut request).map(|()| words)
    };
    let driver = ethtool(GET_DRIVER)?;
    let is_veth = driver[1].to_ne_bytes() == *b"veth" && driver[2] == 0;
    is_veth.then(|| Ok(ethtool(GET_GRO)?[1] != 0)).transpose()
}
