//! Socket addresses, as C has them.

use std::ffi::c_void;
use std::net::SocketAddr;

use libc::{sa_family_t, sockaddr_in, sockaddr_in6};

/// Writes `address` into the room for either family, and returns its length.
pub(crate) fn write(address: SocketAddr, room: &mut sockaddr_in6) -> usize {
    let port = address.port().to_be();
    match address {
        SocketAddr::V4(v4) => {
            let sin_addr = libc::in_addr { s_addr: u32::from_ne_bytes(v4.ip().octets()) };
            let sin_family = libc::AF_INET as sa_family_t;
            let v4 = sockaddr_in { sin_family, sin_port: port, sin_addr, sin_zero: [0; 8] };
            // SAFETY: it is no larger and no more aligned than the room, which takes any bits.
            unsafe { std::ptr::from_mut(room).cast::<sockaddr_in>().write(v4) };
            size_of::<sockaddr_in>()
        }
        SocketAddr::V6(v6) => {
            *room = sockaddr_in6 {
                sin6_family: libc::AF_INET6 as sa_family_t,
                sin6_port: port,
                sin6_flowinfo: v6.flowinfo(),
                sin6_addr: libc::in6_addr { s6_addr: v6.ip().octets() },
                sin6_scope_id: v6.scope_id(),
            };
            size_of::<sockaddr_in6>()
        }
    }
}

/// # Safety
///
/// Unless it is null, `start` must point at a whole address of the family that it begins with.
pub(crate) unsafe fn at(start: *const c_void) -> Option<SocketAddr> {
    // SAFETY: as the caller has promised.
    unsafe {
        let len = match (!start.is_null())
            .then(|| start.cast::<sa_family_t>().read_unaligned())?
            .into()
        {
            libc::AF_INET => size_of::<sockaddr_in>(),
            libc::AF_INET6 => size_of::<sockaddr_in6>(),
            _ => return None,
        };
        read(std::slice::from_raw_parts(start.cast(), len))
    }
}

pub(crate) fn read(bytes: &[u8]) -> Option<SocketAddr> {
    /// # Safety
    ///
    /// Any bits must be a valid `T`.
    unsafe fn cast<T>(bytes: &[u8]) -> Option<T> {
        // SAFETY: the bytes are there.
        (bytes.len() >= size_of::<T>())
            .then(|| unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
    }

    // SAFETY: these are plain C types.
    unsafe {
        match cast::<sa_family_t>(bytes)?.into() {
            libc::AF_INET => cast(bytes).map(|v4: sockaddr_in| {
                (v4.sin_addr.s_addr.to_ne_bytes(), u16::from_be(v4.sin_port)).into()
            }),
            libc::AF_INET6 => cast(bytes)
                .map(|v6: sockaddr_in6| (v6.sin6_addr.s6_addr, u16::from_be(v6.sin6_port)).into()),
            _ => None,
        }
    }
}
