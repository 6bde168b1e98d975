//! Device ioctls, in the calling thread's network namespace.

use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

/// A feature that a device can have on or off. The value is the ethtool command that reads it.
#[derive(Clone, Copy, Debug)]
pub enum Offload {
    /// TCP segmentation offload.
    Tso = 0x1e,
    /// Generic receive offload.
    Gro = 0x2b,
}

/// `struct ethtool_value`
#[repr(C)]
struct Value {
    command: u32,
    data: u32,
}

/// Turns an offload on or off.
pub fn set_offload(device: &str, offload: Offload, on: bool) -> io::Result<()> {
    // The command that sets an offload follows the one that reads it.
    let mut value = Value { command: offload as u32 + 1, data: on.into() };
    // SAFETY: the command takes an `ethtool_value`.
    unsafe { ioctl(device, libc::SIOCETHTOOL, &mut value) }
}

/// Runs a request whose `ifreq` points at `data`.
///
/// # Safety
///
/// `T` must be what the request reads and writes.
pub(super) unsafe fn ioctl<T>(
    device: &str,
    request: libc::c_ulong,
    data: &mut T,
) -> io::Result<()> {
    if device.len() >= libc::IFNAMSIZ {
        return Err(io::Error::from_raw_os_error(libc::ENODEV));
    }
    // SAFETY: all zeros is a valid `ifreq`.
    let mut ifreq: libc::ifreq = unsafe { mem::zeroed() };
    ifreq.ifr_name.iter_mut().zip(device.bytes()).for_each(|(to, from)| *to = from as _);
    ifreq.ifr_ifru.ifru_data = ptr::from_mut(data).cast();
    let socket = socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
    // SAFETY: the name ends in a zero, and the caller vouches for `data`.
    match unsafe { libc::ioctl(socket.as_raw_fd(), request as _, &raw mut ifreq) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
