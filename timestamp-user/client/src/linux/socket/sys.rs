//! `recvmmsg` with the control messages that a QUIC stack needs, and no allocation.

use std::io::{self, IoSliceMut};
use std::mem::{self, MaybeUninit};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;
use std::{iter, ptr};

use libc::{c_int, cmsghdr, mmsghdr, msghdr, sockaddr_in6, timespec};

use crate::Received;
use crate::system::clock::nanos;

pub(super) const BATCH: usize = 32;

/// Aligned room for timestamps, the segment size, packet info, the traffic class and the hop limit,
/// beside what the application has asked for.
type Control = MaybeUninit<[u64; 48]>;

/// The socket's timestamps with 64-bit seconds on every system, as a 32-bit program may ask for
/// them. These are the options, and the types of their control messages.
const SO_TIMESTAMP_NEW: c_int = 63;
const SO_TIMESTAMPNS_NEW: c_int = 64;
const SO_TIMESTAMPING_NEW: c_int = 65;

/// An option's level and name.
pub(super) type Name = (c_int, c_int);

pub(super) fn enable_timestamps(socket: BorrowedFd<'_>) -> io::Result<()> {
    // For a packet that it did not stamp, `SO_TIMESTAMPNS` makes up the time of the read.
    // `SO_TIMESTAMPING` reports nothing.
    let flags = libc::SOF_TIMESTAMPING_RX_SOFTWARE | libc::SOF_TIMESTAMPING_SOFTWARE;
    // The application may have flags of its own.
    let before = option(socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPING).unwrap_or(0);
    // The last option that is set chooses the form of all timestamps.
    let is_set = |name| option(socket, libc::SOL_SOCKET, name).is_some_and(|value| value != 0);
    let is_new =
        [SO_TIMESTAMP_NEW, SO_TIMESTAMPNS_NEW, SO_TIMESTAMPING_NEW].into_iter().any(is_set);
    let name = if is_new { SO_TIMESTAMPING_NEW } else { libc::SO_TIMESTAMPING };
    set_option(socket, libc::SOL_SOCKET, name, before | flags as c_int)
}

/// Has each read tell the device and the hop limit, as far as the kernel will. Returns the options
/// that were off.
pub(super) fn enable_link_reports(socket: BorrowedFd<'_>) -> Vec<Name> {
    let mut were_off = Vec::new();
    let mut enable = |level, name| {
        were_off.extend((option(socket, level, name) == Some(0)).then_some((level, name)));
        set_option(socket, level, name, 1).is_ok()
    };
    enable(libc::IPPROTO_IP, libc::IP_RECVTTL);
    enable(libc::IPPROTO_IPV6, libc::IPV6_RECVHOPLIMIT);
    // On an IPv6 socket this serves both families. The other option would change `local_ip` there.
    if !enable(libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO) {
        enable(libc::IPPROTO_IP, libc::IP_PKTINFO);
    }
    were_off
}

pub(super) fn disable(socket: BorrowedFd<'_>, (level, name): Name) {
    let _ = set_option(socket, level, name, 0);
}

pub(super) fn set_gro(socket: BorrowedFd<'_>, on: bool) -> io::Result<()> {
    set_option(socket, libc::SOL_UDP, libc::UDP_GRO, on.into())
}

pub(super) fn has_gro(socket: BorrowedFd<'_>) -> Option<bool> {
    option(socket, libc::SOL_UDP, libc::UDP_GRO).map(|on| on != 0)
}

pub(super) fn has_timestamps(socket: BorrowedFd<'_>) -> bool {
    let flags = option(socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPING);
    flags.is_some_and(|flags| flags & libc::SOF_TIMESTAMPING_SOFTWARE as c_int != 0)
}

fn option(socket: BorrowedFd<'_>, level: c_int, name: c_int) -> Option<c_int> {
    let (mut value, mut len): (c_int, _) = (0, size_of::<c_int>() as libc::socklen_t);
    // SAFETY: the pointer and the length describe `value`.
    let result = unsafe {
        libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut value).cast(), &raw mut len)
    };
    (result == 0).then_some(value)
}

fn set_option(socket: BorrowedFd<'_>, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let len = size_of::<c_int>() as libc::socklen_t;
    // SAFETY: the pointer and the length describe `value`.
    match unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), len)
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Whether the socket has something to read at this moment, and whether it has an error.
pub(super) fn readiness(socket: BorrowedFd<'_>) -> (bool, bool) {
    let mut one = libc::pollfd { fd: socket.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    // SAFETY: the pointer is to one element.
    let has_failed = unsafe { libc::poll(&raw mut one, 1, 0) } < 0;
    [libc::POLLIN, libc::POLLERR].map(|event| has_failed || one.revents & event != 0).into()
}

/// The timestamp of the buffer that will be read next. This waits for one as a read with `flags` would.
pub(super) fn peek(socket: BorrowedFd<'_>, flags: c_int) -> io::Result<Option<i64>> {
    let mut control = Control::uninit();
    // SAFETY: all zeros is an empty message header.
    let mut header: msghdr = unsafe { mem::zeroed() };
    (header.msg_control, header.msg_controllen) =
        (control.as_mut_ptr().cast(), size_of_val(&control) as _);
    // SAFETY: the header points at `control` alone, which outlives the call.
    check(unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut header, libc::MSG_PEEK | flags) })?;
    // SAFETY: the kernel has just filled in this header and its control buffer.
    Ok(unsafe { read_control(&header, &mut Received::default()) })
}

fn check(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Leaves each buffer's timestamp in `wall_times`, as nanoseconds of `CLOCK_REALTIME`.
pub(super) fn recv_many(
    (socket, flags): (BorrowedFd<'_>, c_int),
    buffers: &mut [IoSliceMut<'_>],
    received: &mut [Received],
    wall_times: &mut [Option<i64>; BATCH],
) -> io::Result<usize> {
    let count = buffers.len().min(received.len()).min(BATCH);
    // SAFETY: all zeros is an address of no family.
    let mut peers: [sockaddr_in6; BATCH] = unsafe { mem::zeroed() };
    let mut controls = [Control::uninit(); BATCH];
    // SAFETY: all zeros is an empty message header.
    let mut messages: [mmsghdr; BATCH] = unsafe { mem::zeroed() };
    let space = buffers.iter_mut().zip(peers.iter_mut().zip(&mut controls));
    for (message, (buffer, (peer, control))) in messages.iter_mut().zip(space) {
        let header = &mut message.msg_hdr;
        // `IoSliceMut` is guaranteed to have the layout of an `iovec`.
        (header.msg_iov, header.msg_iovlen) = (ptr::from_mut(buffer).cast(), 1);
        (header.msg_name, header.msg_namelen) =
            (ptr::from_mut(peer).cast(), size_of_val(peer) as _);
        (header.msg_control, header.msg_controllen) =
            (control.as_mut_ptr().cast(), size_of_val(control) as _);
    }

    let (socket, flags) = (socket.as_raw_fd(), (libc::MSG_WAITFORONE | flags) as _);
    // SAFETY: the first `count` headers point at memory that outlives the call.
    let filled = check(unsafe {
        libc::recvmmsg(socket, messages.as_mut_ptr(), count as _, flags, ptr::null_mut()) as isize
    })?;

    for (index, message) in messages[..filled].iter().enumerate() {
        let header = &message.msg_hdr;
        let peer = address(&peers[index]).ok_or(io::ErrorKind::InvalidData)?;
        let len = message.msg_len as usize;
        received[index] = Received { len, stride: len, peer, ..Received::default() };
        // SAFETY: the kernel has just filled in this header and its control buffer.
        let wall_time = unsafe { read_control(header, &mut received[index]) };
        // Either kind of truncation can hide that the buffer was merged.
        wall_times[index] =
            wall_time.filter(|_| header.msg_flags & (libc::MSG_TRUNC | libc::MSG_CTRUNC) == 0);
    }
    Ok(filled)
}

/// Reads an address of either family from the room for the larger.
fn address(room: &sockaddr_in6) -> Option<SocketAddr> {
    let port = u16::from_be(room.sin6_port);
    match room.sin6_family.into() {
        libc::AF_INET => {
            // SAFETY: a `sockaddr_in` is plain integers, no larger and no more aligned than `room`.
            let v4 = unsafe { ptr::from_ref(room).cast::<libc::sockaddr_in>().read() };
            Some((v4.sin_addr.s_addr.to_ne_bytes(), port).into())
        }
        libc::AF_INET6 => {
            let ip = room.sin6_addr.s6_addr.into();
            Some(SocketAddrV6::new(ip, port, room.sin6_flowinfo, room.sin6_scope_id).into())
        }
        _ => None,
    }
}

/// Completes `received`, and returns the timestamp.
///
/// # Safety
///
/// `header` must be as the kernel left it, with its control buffer still alive.
unsafe fn read_control(header: &msghdr, received: &mut Received) -> Option<i64> {
    // SAFETY: these walk the control buffer within the length that the kernel gave.
    let messages = unsafe {
        iter::successors(libc::CMSG_FIRSTHDR(header).as_ref(), |&last| {
            libc::CMSG_NXTHDR(header, last).as_ref()
        })
    };
    let mut wall_time = None;
    for message in messages {
        // SAFETY: each type is the plain C type that the kernel sends under that level and name.
        unsafe {
            match (message.cmsg_level, message.cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPING) => {
                    let time = data::<timespec>(header, message)?;
                    wall_time = Some(nanos(time.tv_sec, time.tv_nsec));
                }
                (libc::SOL_SOCKET, SO_TIMESTAMPING_NEW) => {
                    let [seconds, rest] = data::<[i64; 2]>(header, message)?;
                    wall_time = Some(nanos(seconds, rest));
                }
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                    let time = data::<timespec>(header, message)?;
                    let time = u64::try_from(nanos(time.tv_sec, time.tv_nsec));
                    received.raw_time = time.ok().map(Duration::from_nanos);
                }
                (libc::IPPROTO_IP, libc::IP_TTL) | (libc::IPPROTO_IPV6, libc::IPV6_HOPLIMIT) => {
                    received.hop_limit = data::<c_int>(header, message)?.try_into().ok();
                }
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    received.stride = data::<c_int>(header, message)? as usize
                }
                (libc::IPPROTO_IP, libc::IP_TOS) => received.ecn = data::<u8>(header, message)? & 3,
                (libc::IPPROTO_IPV6, libc::IPV6_TCLASS) => {
                    received.ecn = data::<c_int>(header, message)? as u8 & 3
                }
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                    let info = data::<libc::in_pktinfo>(header, message)?;
                    received.local_ip =
                        Some(Ipv4Addr::from(info.ipi_addr.s_addr.to_ne_bytes()).into());
                    received.interface = Some(info.ipi_ifindex.cast_unsigned());
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    let info = data::<libc::in6_pktinfo>(header, message)?;
                    received.local_ip = Some(Ipv6Addr::from(info.ipi6_addr.s6_addr).into());
                    received.interface = Some(info.ipi6_ifindex);
                }
                _ => {}
            }
        }
    }
    wall_time
}

/// The start of a control message's data, unless it was cut short.
///
/// # Safety
///
/// `message` must lie in the control buffer of `header`, and any bits must be a valid `T`.
unsafe fn data<T>(header: &msghdr, message: &cmsghdr) -> Option<T> {
    // SAFETY: the message's length covers the bytes read. The pointer derives from the whole
    // buffer's, since `message` borrows only its own header.
    unsafe {
        let start = header.msg_control.with_addr(libc::CMSG_DATA(message).addr());
        (message.cmsg_len >= libc::CMSG_LEN(size_of::<T>() as _) as _)
            .then(|| start.cast::<T>().read_unaligned())
    }
}
