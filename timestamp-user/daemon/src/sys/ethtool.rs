//! Ioctls on devices by their indexes, in the calling thread's network namespace.

use std::os::fd::{AsRawFd, OwnedFd};
use std::{io, mem, ptr};

use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use crate::hardware::Stamping;

/// A feature that a device can have on or off. The value is the ethtool command that reads it.
#[derive(Clone, Copy, Debug)]
pub enum Offload {
    /// TCP segmentation offload.
    Tso = 0x1e,
    /// Generic receive offload.
    Gro = 0x2b,
}

pub(super) const ETHTOOL_GDRVINFO: u32 = 0x03;
pub(super) const ETHTOOL_GET_TS_INFO: u32 = 0x41;

/// `struct ethtool_value`
#[repr(C)]
pub(super) struct Value {
    pub(super) cmd: u32,
    pub(super) data: u32,
}

/// `struct ethtool_drvinfo`
#[repr(C)]
pub(super) struct DriverInfo {
    pub(super) cmd: u32,
    pub(super) driver: [u8; 32],
    rest: [u8; 160],
}

/// `struct ethtool_ts_info`
#[derive(Default)]
#[repr(C)]
pub(crate) struct Timestamping {
    pub(super) cmd: u32,
    pub(crate) so_timestamping: u32,
    pub(crate) phc_index: i32,
    tx: [u32; 4],
    pub(crate) rx_filters: u32,
    reserved: [u32; 3],
}

pub(crate) fn offload(device: u32, offload: Offload) -> io::Result<bool> {
    let mut value = Value { cmd: offload as u32, data: 0 };
    // SAFETY: the command takes an `ethtool_value`.
    unsafe { ioctl(device, libc::SIOCETHTOOL, &mut value) }.map(|()| value.data != 0)
}

/// Turns an offload on or off.
pub fn set_offload(device: u32, offload: Offload, on: bool) -> io::Result<()> {
    // The command that sets an offload follows the one that reads it.
    let mut value = Value { cmd: offload as u32 + 1, data: on.into() };
    // SAFETY: the command takes an `ethtool_value`.
    unsafe { ioctl(device, libc::SIOCETHTOOL, &mut value) }
}

pub(crate) fn driver(device: u32) -> io::Result<String> {
    let mut info = DriverInfo { cmd: ETHTOOL_GDRVINFO, driver: [0; _], rest: [0; _] };
    // SAFETY: the command takes an `ethtool_drvinfo`.
    unsafe { ioctl(device, libc::SIOCETHTOOL, &mut info) }?;
    Ok(info.driver.iter().take_while(|&&byte| byte != 0).map(|&byte| char::from(byte)).collect())
}

pub(crate) fn timestamping(device: u32) -> io::Result<Timestamping> {
    let mut info = Timestamping { cmd: ETHTOOL_GET_TS_INFO, ..Timestamping::default() };
    // SAFETY: the command takes an `ethtool_ts_info`.
    unsafe { ioctl(device, libc::SIOCETHTOOL, &mut info) }.map(|()| info)
}

/// Which packets a device stamps.
pub fn stamping(device: u32) -> io::Result<Stamping> {
    let mut stamping = Stamping::default();
    // SAFETY: the request takes a `hwtstamp_config`.
    unsafe { ioctl(device, libc::SIOCGHWTSTAMP, &mut stamping) }.map(|()| stamping)
}

/// Sets that for all programs of the host.
pub fn set_stamping(device: u32, mut stamping: Stamping) -> io::Result<()> {
    // SAFETY: the request takes a `hwtstamp_config`.
    unsafe { ioctl(device, libc::SIOCSHWTSTAMP, &mut stamping) }
}

pub(crate) fn any_socket() -> io::Result<OwnedFd> {
    Ok(socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?)
}

/// Runs a request whose `ifreq` points at `data`.
///
/// # Safety
///
/// `T` must be what the request reads and writes.
pub(super) unsafe fn ioctl<T: ?Sized>(
    device: u32,
    request: libc::c_ulong,
    data: &mut T,
) -> io::Result<()> {
    let socket = any_socket()?;
    let run = |request: libc::c_ulong, ifreq: &mut libc::ifreq| {
        // SAFETY: the name ends in a zero, and the caller vouches for `data`.
        match unsafe { libc::ioctl(socket.as_raw_fd(), request as _, ptr::from_mut(ifreq)) } {
            0.. => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    };
    // SAFETY: all zeros is a valid `ifreq`.
    let mut ifreq: libc::ifreq = unsafe { mem::zeroed() };
    // The name need not be text, so it goes from one request to the next untouched.
    ifreq.ifr_ifru.ifru_ifindex = device as _;
    run(libc::SIOCGIFNAME, &mut ifreq)?;
    ifreq.ifr_ifru.ifru_data = ptr::from_mut(data).cast();
    run(request, &mut ifreq)
}
