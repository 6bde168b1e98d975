//! Socket timestamps, and GRO.

use std::ffi::{c_int, c_uint, c_void};
use std::io;
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use quicstamp_client::{self as client, Lookups};

use crate::boundary::{Failure, NULL, array_mut, export};
use crate::{Listener, QUICSTAMP_ERROR_SYSTEM};

/// The rings must answer for this long before GRO is advised again. Each time doubles it.
const PATIENCE: Duration = Duration::from_millis(500);
const MAX_DOUBLINGS: u32 = 7;

/// Advice rests on at least so many lookups, so a stray datagram changes nothing.
const EVIDENCE: u64 = 32;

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
    export(|| {
        // SAFETY: the header asks for valid pointers.
        let (listener, times) = unsafe { (Listener::own(listener)?, array_mut(times, count)?) };
        listener.socket.convert(times, filled);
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
        let mut advice = listener.advice.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(advice.update(listener.inner.lookups()).into())
    })
}

/// Turns UDP_GRO on or off, and returns 0. From then on, read through quicstamp_read().
///
/// If you turn the option off yourself, merged datagrams that the socket still holds are read as one.
///
/// Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_set_gro(listener: *const Listener, on: bool) -> c_int {
    export(|| {
        // SAFETY: the header asks for a valid pointer.
        unsafe { Listener::own(listener) }?.socket.set_gro(on);
        Ok(0)
    })
}

/// Reads up to `most` buffers from the socket, and returns how many, or -1 with errno set. It must not
/// throw, and not call quicstamp_read().
pub type Reader = Option<unsafe extern "C" fn(context: *mut c_void, most: c_uint) -> c_int>;

/// Calls `reader` with `context`, which may be NULL, while no merged buffer can be misread. Returns
/// what that returns. If the read fails, so does this, with QUICSTAMP_ERROR_SYSTEM and errno set.
///
/// Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_read(
    listener: *const Listener,
    reader: Reader,
    context: *mut c_void,
) -> c_int {
    let mut errno = None;
    let result = export(|| {
        // SAFETY: the header asks for a valid pointer.
        let (listener, reader) = (unsafe { Listener::own(listener) }?, reader.ok_or(NULL)?);
        let read = listener.socket.read(|most| {
            // SAFETY: the caller has made the function for this context.
            let count = unsafe { reader(context, most as c_uint) };
            count.try_into().map_err(|_| io::Error::last_os_error())
        });
        read.map(|count| count as c_int).map_err(|error| {
            errno = error.raw_os_error();
            Failure::new(QUICSTAMP_ERROR_SYSTEM, c"the read has failed; errno says why")
        })
    });
    if let Some(errno) = errno {
        // SAFETY: this is the thread's own.
        unsafe { libc::__errno_location().write(errno) };
    }
    result
}

pub(crate) struct Advice {
    /// The hits and the misses when it was last reviewed.
    seen: (u64, u64),
    /// While GRO should be off, when the rings last failed.
    missed: Option<Instant>,
    returns: u32,
}

impl Advice {
    pub(crate) fn new(listener: &client::Listener) -> Self {
        Self { seen: (0, 0), missed: listener.daemon_error().map(|_| Instant::now()), returns: 0 }
    }

    fn update(&mut self, lookups: Lookups) -> bool {
        let seen = (lookups.hardware + lookups.xdp, lookups.socket + lookups.unstamped);
        let (hits, misses) = (seen.0 - self.seen.0, seen.1 - self.seen.1);
        if hits + misses >= EVIDENCE {
            self.seen = seen;
            let patience = PATIENCE * (1 << self.returns.min(MAX_DOUBLINGS));
            if misses > hits {
                self.missed = Some(Instant::now());
            } else if self.missed.take_if(|missed| missed.elapsed() > patience).is_some() {
                self.returns += 1;
            }
        }
        self.missed.is_none()
    }
}
