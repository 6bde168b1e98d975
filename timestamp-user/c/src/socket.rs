//! Socket timestamps and GRO, for a program that reads its socket itself.

use std::cell::Cell;
use std::ffi::{c_int, c_uint, c_void};
use std::io;
use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::Relaxed;

use quicstamp_client::Turn;

use crate::boundary::{Failure, NULL, array, array_mut, export, set_errno};
use crate::{Listener, address};

thread_local! {
    /// Of the read that this thread is in. It ends with the thread, if that never returns from it.
    static TURN: Cell<Option<Turn>> = const { Cell::new(None) };
}

/// Turns the socket timestamps of one read from CLOCK_REALTIME to CLOCK_MONOTONIC, in place, and
/// returns 0. Pass the software time of SO_TIMESTAMPING for each buffer in order, or 0 for none.
///
/// A time that may be wrong becomes 0: one from before a step of the clock, or one that the kernel
/// gave to several buffers. If the read `filled` all its buffers, this peeks at the socket's next one.
///
/// Threads: any, but call it for each read in turn.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_socket_times(
    listener: *const Listener,
    times: *mut u64,
    count: usize,
    filled: bool,
) -> c_int {
    // SAFETY: the header asks for valid pointers, and there are no peers.
    unsafe { quicstamp_socket_times_from(listener, times, std::ptr::null(), count, filled) }
}

/// The same, with a pointer in `peers` to the sender of each buffer: a sockaddr_in or a sockaddr_in6.
/// A batch over loopback does arrive at once, and so keeps its time. `peers` may be NULL.
///
/// Threads: any, but call it for each read in turn.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_socket_times_from(
    listener: *const Listener,
    times: *mut u64,
    peers: *const *const c_void,
    count: usize,
    filled: bool,
) -> c_int {
    export(|| {
        // SAFETY: the header asks for valid pointers.
        let (listener, times, peers) = unsafe {
            let peers = array(peers, if peers.is_null() { 0 } else { count })?;
            (Listener::own(listener)?, array_mut(times, count)?, peers)
        };
        // SAFETY: as above.
        let peer = |index: usize| unsafe { address::at(*peers.get(index)?) };
        listener.socket.convert(times, peer, filled);
        Ok(0)
    })
}

/// Returns 1 if UDP_GRO should be on, and 0 if it should be off because the daemon has no stamps for
/// this socket. Merged datagrams then have none. The answer follows the lookups, and does not flap.
///
/// Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_wants_gro(listener: *const Listener) -> c_int {
    export(|| {
        // SAFETY: the header asks for a valid pointer.
        let listener = unsafe { Listener::own(listener) }?;
        Ok(listener.advice.wants_gro(&listener.inner).into())
    })
}

/// Turns UDP_GRO on or off, and returns 0. From then on, read through quicstamp_read() or
/// quicstamp_receive().
///
/// If you turn the option off yourself, merged datagrams that the socket still holds are read as one.
///
/// Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_set_gro(listener: *const Listener, on: bool) -> c_int {
    export(|| {
        // SAFETY: the header asks for a valid pointer.
        let listener = unsafe { Listener::own(listener) }?;
        listener.advice.is_overruled.store(true, Relaxed);
        listener.socket.set_gro(on);
        Ok(0)
    })
}

/// Reads up to `most` buffers from the socket, and returns how many, or -1 with errno set. It must not
/// throw, and not call quicstamp_read(). Its thread may be cancelled.
pub type Reader = Option<unsafe extern "C-unwind" fn(context: *mut c_void, most: c_uint) -> c_int>;

/// Calls `reader` with `context`, which may be NULL, while no merged buffer can be misread. Returns
/// what that returns. If the read fails, so does this, with QUICSTAMP_ERROR_SYSTEM and errno set.
/// Only the reader waits for a datagram, and no thread waits for another's reader.
///
/// Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C-unwind" fn quicstamp_read(
    listener: *const Listener,
    reader: Reader,
    context: *mut c_void,
) -> c_int {
    let (mut errno, mut last) = (None, ManuallyDrop::new(None));
    let mut result = export(|| {
        // SAFETY: the header asks for a valid pointer.
        let (listener, _) = (unsafe { Listener::own(listener) }?, reader.ok_or(NULL)?);
        let turn =
            listener.socket.begin().map_err(|error| Failure::of_socket(&error, &mut errno))?;
        let most = turn.most as c_int;
        // A thread that is ending has no such place any more, and cannot be cancelled either.
        *last = Some(turn);
        let _ = TURN.try_with(|place| place.set(last.take()));
        Ok(most)
    });
    // The thread may end in the reader, so nothing here is left to drop meanwhile.
    if let (Some(reader), Ok(most)) = (reader, c_uint::try_from(result)) {
        // SAFETY: the caller has made the function for this context.
        let count = unsafe { reader(context, most) };
        let error = io::Error::last_os_error();
        errno = error.raw_os_error();
        result = export(|| {
            // SAFETY: the pointer has served above.
            let listener = unsafe { Listener::own(listener) }?;
            last.take()
                .or_else(|| TURN.try_with(Cell::take).ok()?)
                .into_iter()
                .for_each(|turn| listener.socket.end(turn));
            if count < 0 { Err(Failure::of_socket(&error, &mut errno)) } else { Ok(count) }
        });
    }
    set_errno(errno);
    result
}
