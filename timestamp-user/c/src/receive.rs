//! Reads the socket, and returns datagrams with their stamps.

use std::ffi::{c_int, c_void};
use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd};
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use libc::{sockaddr_in6, socklen_t};
use quicstamp_client::{Received, StampedSocket};

use crate::boundary::{Failure, array_mut, export, set_errno};
use crate::{Listener, QUICSTAMP_ERROR_SPACE, Stamp, address};

/// The bytes that quicstamp_receive() needs for each buffer that it is to read.
pub const QUICSTAMP_BUFFER_LEN: usize = 65600;
/// The datagrams that one such buffer can hold.
pub const QUICSTAMP_BUFFER_DATAGRAMS: usize = 128;

/// The sender's address and the local one, which lie behind a buffer's data.
type Addresses = [sockaddr_in6; 2];

const _: () = assert!(
    StampedSocket::BUFFER_LEN + align_of::<Addresses>() + size_of::<Addresses>()
        <= QUICSTAMP_BUFFER_LEN
);

/// A datagram that has been read. Its pointers lead into the caller's memory. This struct is used
/// in arrays, and so never grows.
#[repr(C)]
pub struct Datagram {
    /// The UDP payload, which may be decrypted in place.
    pub data: *mut u8,
    /// Its length.
    pub len: usize,
    /// When it arrived.
    pub stamp: Stamp,
    /// The sender, as a sockaddr_in or a sockaddr_in6.
    pub peer: *const c_void,
    /// Its length.
    pub peer_len: usize,
    /// The address that it was sent to, with port 0. It may be NULL unless the socket asks for packet info.
    pub local: *const c_void,
    /// The index of the device that it came in on, or 0 in that case.
    pub device: u32,
    /// The two ECN bits, if the socket asks for the traffic class.
    pub ecn: u32,
}

unsafe extern "C-unwind" {
    safe fn pthread_testcancel();
    fn recvfrom(
        socket: c_int,
        data: *mut c_void,
        len: usize,
        flags: c_int,
        peer: *mut c_void,
        peer_len: *mut socklen_t,
    ) -> isize;
}

/// Reads the socket once, fills `datagrams`, and returns how many. For each buffer that the read is to
/// take, up to 32, give QUICSTAMP_BUFFER_LEN bytes of `memory` and QUICSTAMP_BUFFER_DATAGRAMS of `capacity`.
///
/// It waits, fails and can be cancelled just as recvmsg() with `flags`, which are 0 or MSG_DONTWAIT.
/// It then returns QUICSTAMP_ERROR_SYSTEM with errno set, or 0 once the socket is shut down.
///
/// The first call turns SO_TIMESTAMPING on, so make one early. Each sets UDP_GRO as
/// quicstamp_wants_gro() advises, unless you have called quicstamp_set_gro(). It needs 32 KiB of stack.
/// Once batches come, it turns on packet info and hop limits too, until quicstamp_free().
///
/// Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn quicstamp_receive(
    listener: *const Listener,
    memory: *mut u8,
    len: usize,
    datagrams: *mut Datagram,
    capacity: usize,
    flags: c_int,
) -> c_int {
    // The thread may end in either call of libc's, so nothing here is left to drop meanwhile.
    pthread_testcancel();
    let (mut socket, mut failure) = (-1, None);
    loop {
        let mut errno = None;
        let result = export(|| {
            // SAFETY: the header asks for valid pointers.
            let (listener, memory, out) = unsafe {
                (Listener::own(listener)?, array_mut(memory, len)?, array_mut(datagrams, capacity)?)
            };
            if flags & !libc::MSG_DONTWAIT != 0 {
                return Err(Failure::argument(c"the flags are neither 0 nor MSG_DONTWAIT"));
            }
            if len < QUICSTAMP_BUFFER_LEN || capacity < QUICSTAMP_BUFFER_DATAGRAMS {
                return Err(Failure::new(QUICSTAMP_ERROR_SPACE, c"not even one buffer fits"));
            }
            socket = listener.socket.as_fd().as_raw_fd();
            let failure = failure.map(io::Error::from_raw_os_error);
            let count = failure.map_or_else(|| listener.receive(memory, out), Err);
            count.map_err(|error| Failure::of_socket(&error, &mut errno))
        });
        if errno != Some(libc::EAGAIN) || flags != 0 || failure.is_some() {
            set_errno(errno);
            return result;
        }
        // A peek heeds the socket's mode, its timeout and signals. A shutdown ends it with no sender.
        let (mut peer, mut peer_len) = (0_u8, 0);
        // SAFETY: both lengths are zero, so the kernel writes only the second.
        let peeked = unsafe {
            recvfrom(
                socket,
                ptr::null_mut(),
                0,
                libc::MSG_PEEK,
                (&raw mut peer).cast(),
                &raw mut peer_len,
            )
        };
        match peeked {
            ..0 => failure = io::Error::last_os_error().raw_os_error(),
            _ if peer_len == 0 => return 0,
            _ => {}
        }
    }
}

impl Listener {
    /// Reads what is there now.
    fn receive(&self, memory: &mut [u8], out: &mut [Datagram]) -> io::Result<c_int> {
        let wants_gro =
            (!self.advice.is_overruled.load(Relaxed)).then(|| self.advice.wants_gro(&self.inner));
        wants_gro.into_iter().for_each(|on| self.socket.set_gro(on));

        let room =
            (memory.len() / QUICSTAMP_BUFFER_LEN).min(out.len() / QUICSTAMP_BUFFER_DATAGRAMS);
        let mut slots = memory.chunks_exact_mut(QUICSTAMP_BUFFER_LEN);
        let mut buffers: [_; StampedSocket::BATCH] = std::array::from_fn(|_| {
            IoSliceMut::new(
                slots.next().map_or(&mut [], |slot| &mut slot[..StampedSocket::BUFFER_LEN]),
            )
        });
        let mut received = [Received::default(); StampedSocket::BATCH];
        let count =
            self.socket.recv_many(&mut buffers[..room.min(received.len())], &mut received)?;

        let mut filled = 0;
        for (received, slot) in
            received[..count].iter().zip(memory.chunks_exact_mut(QUICSTAMP_BUFFER_LEN))
        {
            filled += self.describe(received, slot, &mut out[filled..]);
        }
        Ok(filled as c_int)
    }

    /// Fills the start of `out` with the datagrams in one `slot`, and returns how many.
    fn describe(&self, received: &Received, slot: &mut [u8], out: &mut [Datagram]) -> usize {
        let (data, behind) = slot.split_at_mut(StampedSocket::BUFFER_LEN);
        // SAFETY: any bits are valid addresses.
        let (_, [[peer, local], ..], _) = (unsafe { behind.align_to_mut::<Addresses>() }) else {
            return 0;
        };
        let peer_len = address::write(received.peer, peer);
        let local = received.local_ip.map_or(ptr::null(), |ip| {
            address::write((ip, 0).into(), local);
            ptr::from_ref(local).cast()
        });
        // An empty datagram is one too.
        let stride = received.stride.max(1);
        let count = received.len.div_ceil(stride).clamp(1, QUICSTAMP_BUFFER_DATAGRAMS);
        out[0].stamp = None.into();
        self.look_up(received.datagrams(data), out[..count].iter_mut().map(|one| &mut one.stamp));
        for (datagram, offset) in out[..count].iter_mut().zip((0..).step_by(stride)) {
            datagram.data = data.as_mut_ptr().wrapping_add(offset);
            datagram.len = stride.min(received.len - offset);
            (datagram.peer, datagram.peer_len) = (ptr::from_ref(peer).cast(), peer_len);
            (datagram.local, datagram.device) = (local, received.interface.unwrap_or(0));
            datagram.ecn = received.ecn.into();
        }
        count
    }
}
