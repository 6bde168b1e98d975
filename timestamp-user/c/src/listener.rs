//! A socket's registration.

use std::ffi::{CStr, OsStr, c_char, c_int};
use std::net::UdpSocket;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::ptr;
use std::sync::Arc;

use quicstamp_client::{self as client, Error, ForeignSocket};

use crate::advice::Advice;
use crate::boundary::{Failure, NULL, array_mut, export, sized};
use crate::{QUICSTAMP_ERROR_ARGUMENT, QUICSTAMP_ERROR_FORKED, QUICSTAMP_ERROR_SYSTEM, process};

/// The stamps of one UDP socket.
pub struct Listener {
    pub(crate) inner: client::Listener,
    pub(crate) socket: ForeignSocket,
    pub(crate) advice: Advice,
    process: u64,
}

impl Listener {
    /// For what takes a lock, which a thread may have held at a fork.
    ///
    /// # Safety
    ///
    /// Unless it is null, `listener` must be registered and not freed.
    pub(crate) unsafe fn own<'a>(listener: *const Self) -> Result<&'a Self, Failure> {
        // SAFETY: as the caller has promised.
        let listener = unsafe { listener.as_ref() }.ok_or(NULL)?;
        let text = c"the listener is the parent process's; register again after fork()";
        process::is_own(listener.process)
            .then_some(listener)
            .ok_or(Failure::new(QUICSTAMP_ERROR_FORKED, text))
    }
}

/// How a socket is registered.
#[repr(C)]
pub struct Options {
    /// sizeof(quicstamp_options)
    pub size: usize,
    /// The daemon's socket. NULL stands for $QUICSTAMP_SOCKET, or else /run/quicstamp/control.sock.
    pub daemon: *const c_char,
    /// The length of the connection IDs that this end issues, from 0 to 20.
    pub connection_id_len: usize,
    /// A multiple of 4, or 0 for 128. Further active connections share rings.
    pub rings: u32,
    /// The stamps in each ring: a power of two, or 0 for 8,192.
    pub depth: u32,
}

/// Registers a bound UDP socket, which stays yours to read and to close. Its port stays bound until
/// the listener is freed too. Returns 0, and sets `*listener`.
///
/// This waits for the daemon's answer, for two seconds at most. It does not fail for want of a
/// daemon, and picks one up when it starts.
///
/// Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_register(
    socket: c_int,
    options: *const Options,
    listener: *mut *mut Listener,
) -> c_int {
    export(|| {
        // SAFETY: the header asks for valid pointers.
        let (options, out) = unsafe { (sized(options)?, &mut array_mut(listener, 1)?[0]) };
        *out = ptr::null_mut();
        let mut settings = client::Options::default();
        settings.connection_id_len(options.connection_id_len);
        if !options.daemon.is_null() {
            // SAFETY: it is a C string.
            settings
                .daemon(OsStr::from_bytes(unsafe { CStr::from_ptr(options.daemon) }.to_bytes()));
        }
        if options.rings != 0 {
            settings.rings(options.rings);
        }
        if options.depth != 0 {
            settings.depth(options.depth);
        }
        if socket < 0 {
            return Err(Failure::argument(c"the descriptor is negative"));
        }
        // SAFETY: the caller keeps the descriptor open through this call.
        let socket = unsafe { BorrowedFd::borrow_raw(socket) }.try_clone_to_owned();
        let socket =
            Arc::new(socket.map(UdpSocket::from).map_err(|error| match error.raw_os_error() {
                Some(libc::EBADF) => Failure::because(QUICSTAMP_ERROR_ARGUMENT, Error::NotUdp),
                _ => Failure::because(QUICSTAMP_ERROR_SYSTEM, error),
            })?);
        let inner = client::Listener::register_shared(socket.clone(), &settings);
        let inner = inner.map_err(|error| Failure::because(QUICSTAMP_ERROR_ARGUMENT, error))?;
        let (socket, advice) = (ForeignSocket::new(socket), Advice::new(&inner));
        process::prepare();
        *out =
            Box::into_raw(Box::new(Listener { inner, socket, advice, process: process::mark() }));
        Ok(0)
    })
}

/// Ends the registration, and returns 0. In the child of a fork() it fails, and frees nothing.
///
/// Threads: any, while no other uses the listener.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_free(listener: *mut Listener) -> c_int {
    // SAFETY: the pointer is from `quicstamp_register`, and the caller gives it up.
    export(|| unsafe {
        Listener::own(listener)?;
        drop(Box::from_raw(listener));
        Ok(0)
    })
}

/// Writes why the socket is not registered with a daemon at present, as snprintf() would. Returns the
/// length of the whole text, which is 0 while it is registered.
///
/// Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_daemon_error(
    listener: *const Listener,
    text: *mut c_char,
    capacity: usize,
) -> c_int {
    export(|| {
        // SAFETY: the header asks for valid pointers.
        let (listener, out) =
            unsafe { (Listener::own(listener)?, array_mut(text.cast::<u8>(), capacity)?) };
        let error =
            listener.inner.daemon_error().map(|error| error.to_string()).unwrap_or_default();
        if let Some(room) = capacity.checked_sub(1) {
            let len = error.floor_char_boundary(room);
            out[..len].copy_from_slice(&error.as_bytes()[..len]);
            out[len] = 0;
        }
        Ok(error.len().try_into().unwrap_or(c_int::MAX))
    })
}

/// How a listener's lookups have ended.
#[repr(C)]
pub struct Counts {
    /// sizeof(quicstamp_counts)
    pub size: usize,
    /// Hits with the NIC's time.
    pub hardware: u64,
    /// Hits with the kernel's time.
    pub xdp: u64,
    /// Misses for which the socket timestamp stood in.
    pub socket: u64,
    /// Misses that left the datagram without a stamp.
    pub unstamped: u64,
}

/// Fills `*counts`, whose `size` you set, and returns 0.
///
/// Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn quicstamp_get_counts(
    listener: *const Listener,
    counts: *mut Counts,
) -> c_int {
    // SAFETY: the header asks for valid pointers.
    export(|| unsafe {
        let client::Lookups { hardware, xdp, socket, unstamped, .. } =
            listener.as_ref().ok_or(NULL)?.inner.lookups();
        let size = sized(counts)?.size;
        counts.write(Counts { size, hardware, xdp, socket, unstamped });
        Ok(0)
    })
}
