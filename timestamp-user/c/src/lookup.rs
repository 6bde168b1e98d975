//! When did these datagrams arrive?

use std::ffi::{c_int, c_void};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use quicstamp_client::{Datagram, Monotonic, Source, StampSource};

use crate::boundary::{Failure, NULL, array, array_mut, export_pure, sized};
use crate::{Listener, QUICSTAMP_ERROR_SPACE, address};

/// The datagram has no stamp. Report none for it.
pub const QUICSTAMP_SOURCE_NONE: u32 = 0;
/// The NIC, as the packet came off the wire.
pub const QUICSTAMP_SOURCE_HARDWARE: u32 = 1;
/// The daemon's program, ahead of GRO.
pub const QUICSTAMP_SOURCE_XDP: u32 = 2;
/// The socket timestamp that you have passed.
pub const QUICSTAMP_SOURCE_SOCKET: u32 = 3;

/// So many lookups overlap their cache misses.
const BATCH: usize = 16;

const NOBODY: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0));

/// When a datagram arrived.
#[repr(C)]
pub struct Stamp {
    /// 0 if there is no source.
    pub time: u64,
    /// A QUICSTAMP_SOURCE_ value.
    pub source: u32,
    /// For later releases. This struct is used in arrays, and so never grows.
    pub reserved: u32,
}

/// One buffer from the socket, before anything has decrypted it in place.
#[repr(C)]
pub struct Buffer {
    /// sizeof(quicstamp_buffer)
    pub size: usize,
    /// The UDP payload.
    pub data: *const u8,
    /// Its length.
    pub len: usize,
    /// From the UDP_GRO control message, or 0 for one datagram.
    pub segment_size: usize,
    /// The sender, as a sockaddr_in or a sockaddr_in6.
    pub peer: *const c_void,
    /// Its length. It may be 0 unless connection IDs are empty.
    pub peer_len: usize,
    /// The fallback, from quicstamp_socket_times(), or 0. It is never used for merged datagrams.
    pub socket_time: u64,
}

/// Fills one of `stamps` for each datagram in `buffer`, and returns their number. 128 are always
/// enough for what the kernel merges.
///
/// This makes no system call and takes no lock. Only a thread's first lookup allocates, once.
///
/// Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_lookup(
    listener: *const Listener,
    buffer: *const Buffer,
    stamps: *mut Stamp,
    capacity: usize,
) -> c_int {
    export_pure(|| {
        // SAFETY: the header asks for valid pointers.
        let (listener, buffer, out) = unsafe {
            (listener.as_ref().ok_or(NULL)?, sized(buffer)?, array_mut(stamps, capacity)?)
        };
        // SAFETY: as above.
        let (data, peer) = unsafe {
            (array(buffer.data, buffer.len)?, array(buffer.peer.cast(), buffer.peer_len)?)
        };
        let peer = address::read(peer).or(peer.is_empty().then_some(NOBODY));
        let peer = peer.ok_or(Failure::argument(c"the peer is no IPv4 or IPv6 address"))?;
        let stride = if buffer.segment_size == 0 { data.len().max(1) } else { buffer.segment_size };
        let count = data.len().div_ceil(stride);
        let too_many = Failure::new(QUICSTAMP_ERROR_SPACE, c"there are more datagrams than stamps");
        let out = out.get_mut(..count).ok_or(too_many)?;

        let mut blank = Datagram::new(&[], peer);
        blank.merged = count > 1;
        blank.buffer_time =
            (buffer.socket_time > 0).then(|| Monotonic::from_nanos(buffer.socket_time));
        let datagrams = data.chunks(stride).map(|payload| {
            blank.payload = payload;
            blank
        });
        listener.look_up(datagrams, out.iter_mut());
        Ok(count as c_int)
    })
}

impl Listener {
    /// Fills one of `stamps` for each of the `datagrams`.
    pub(crate) fn look_up<'a>(
        &self,
        datagrams: impl Iterator<Item = Datagram<'a>>,
        mut stamps: impl Iterator<Item = &'a mut Stamp>,
    ) {
        let mut datagrams = datagrams.peekable();
        while let Some(&first) = datagrams.peek() {
            let (mut batch, mut found) = ([first; BATCH], [None; BATCH]);
            let len = batch.iter_mut().zip(&mut datagrams).map(|(to, from)| *to = from).count();
            self.inner.stamp_all(&batch[..len], &mut found);
            self.advice.note_merging(first.merged);
            found[..len].iter().zip(&mut stamps).for_each(|(&stamp, out)| *out = stamp.into());
        }
    }
}

impl From<Option<quicstamp_client::Stamp>> for Stamp {
    fn from(stamp: Option<quicstamp_client::Stamp>) -> Self {
        let source = match stamp.map(|stamp| stamp.source) {
            Some(Source::Hardware) => QUICSTAMP_SOURCE_HARDWARE,
            Some(Source::Xdp) => QUICSTAMP_SOURCE_XDP,
            Some(_) => QUICSTAMP_SOURCE_SOCKET,
            None => QUICSTAMP_SOURCE_NONE,
        };
        Self { time: stamp.map_or(0, |stamp| stamp.time.as_nanos()), source, reserved: 0 }
    }
}
