//! Errors, panics and pointers, where C meets Rust.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::{fmt, io, slice};

/// A pointer is null, or a value is out of range.
pub const QUICSTAMP_ERROR_ARGUMENT: c_int = -1;
/// A system call has failed.
pub const QUICSTAMP_ERROR_SYSTEM: c_int = -2;
/// The caller's buffer is too small.
pub const QUICSTAMP_ERROR_SPACE: c_int = -3;
/// The peer's bytes are malformed. Close the connection with FRAME_ENCODING_ERROR.
pub const QUICSTAMP_ERROR_ENCODING: c_int = -4;
/// The listener was registered before a fork(), and this is the child.
pub const QUICSTAMP_ERROR_FORKED: c_int = -5;
/// The library has a bug.
pub const QUICSTAMP_ERROR_INTERNAL: c_int = -6;

thread_local! {
    static LAST_ERROR: RefCell<Cow<'static, CStr>> = const { RefCell::new(Cow::Borrowed(c"")) };
}

/// Why the last call on this thread has failed. The text lasts until the next one fails.
///
/// Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn quicstamp_last_error() -> *const c_char {
    LAST_ERROR.try_with(|text| text.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

pub(crate) struct Failure(c_int, Cow<'static, CStr>);

impl Failure {
    pub(crate) const fn new(code: c_int, text: &'static CStr) -> Self {
        Self(code, Cow::Borrowed(text))
    }

    pub(crate) const fn argument(text: &'static CStr) -> Self {
        Self::new(QUICSTAMP_ERROR_ARGUMENT, text)
    }

    pub(crate) fn because(code: c_int, cause: impl fmt::Display) -> Self {
        Self(code, CString::new(cause.to_string().replace('\0', "")).unwrap_or_default().into())
    }
}

pub(crate) const NULL: Failure = Failure::argument(c"a pointer is null");

impl Failure {
    /// A call on the program's socket has failed. The program finds the cause in `errno`.
    pub(crate) fn of_socket(error: &io::Error, errno: &mut Option<c_int>) -> Self {
        *errno = Some(error.raw_os_error().unwrap_or(libc::EIO));
        Self::new(QUICSTAMP_ERROR_SYSTEM, c"the read has failed; errno says why")
    }
}

pub(crate) fn set_errno(errno: Option<c_int>) {
    // SAFETY: this is the thread's own.
    errno.into_iter().for_each(|errno| unsafe { libc::__errno_location().write(errno) });
}

/// Runs the body of an exported function.
///
/// `pthread_cancel` unwinds a thread from within a system call, which Rust's frames allow only if
/// they hold nothing to drop. So it has to wait until the body is over.
pub(crate) fn export(body: impl FnOnce() -> Result<c_int, Failure>) -> c_int {
    const PTHREAD_CANCEL_DISABLE: c_int = 1;
    unsafe extern "C" {
        safe fn pthread_setcancelstate(state: c_int, before: &mut c_int) -> c_int;
    }
    let mut before = 0;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut before);
    let result = export_pure(body);
    pthread_setcancelstate(before, &mut 0);
    result
}

/// The same for one that makes no system call.
pub(crate) fn export_pure(body: impl FnOnce() -> Result<c_int, Failure>) -> c_int {
    let bug = |_| Err(Failure::new(QUICSTAMP_ERROR_INTERNAL, c"the library has panicked"));
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(bug).unwrap_or_else(
        |Failure(code, text)| {
            let _ = LAST_ERROR.try_with(|last| last.replace(text));
            code
        },
    )
}

/// No array is longer, so each count fits a return value. An empty one needs no pointer.
fn check<T>(start: *const T, len: usize) -> Result<*mut T, Failure> {
    match (start.is_null(), c_int::try_from(len)) {
        (_, Ok(0)) => Ok(NonNull::dangling().as_ptr()),
        (true, _) => Err(NULL),
        (_, Err(_)) => Err(Failure::argument(c"a length is above INT_MAX")),
        _ => Ok(start.cast_mut()),
    }
}

/// # Safety
///
/// Unless it is null, `start` must point at `len` values that nothing changes meanwhile.
pub(crate) unsafe fn array<'a, T>(start: *const T, len: usize) -> Result<&'a [T], Failure> {
    // SAFETY: as the caller has promised.
    check(start, len).map(|start| unsafe { slice::from_raw_parts(start, len) })
}

/// # Safety
///
/// Unless it is null, `start` must point at `len` values that nothing else uses meanwhile.
pub(crate) unsafe fn array_mut<'a, T>(start: *mut T, len: usize) -> Result<&'a mut [T], Failure> {
    // SAFETY: as the caller has promised.
    check(start, len).map(|start| unsafe { slice::from_raw_parts_mut(start, len) })
}

/// Checks a struct that begins with its size. One from a later header is longer, and its further
/// fields are ignored. When a struct grows, this must come to accept its earlier sizes.
///
/// # Safety
///
/// Unless it is null, `start` must point at as many bytes as it says.
pub(crate) unsafe fn sized<'a, T>(start: *const T) -> Result<&'a T, Failure> {
    // SAFETY: the size is there, and with that size all of the struct.
    unsafe {
        match start.cast::<usize>().as_ref() {
            None => Err(NULL),
            Some(&size) if size < size_of::<T>() => {
                Err(Failure::argument(c"a struct's `size` is too small; set it to its sizeof"))
            }
            Some(_) => Ok(&*start),
        }
    }
}
