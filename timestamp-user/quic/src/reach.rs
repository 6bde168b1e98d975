//! The ways from a stack's `Connection` to its hook.
//!
//! No stack hands out its TLS session, but some of a connection's methods call into it, on the
//! calling thread and before they return. A thread-local carries what their signatures cannot.

use std::cell::Cell;
use std::sync::Arc;

use crate::hook::Hook;

/// The exporter label that asks for the hook. It never reaches TLS.
const LABEL: &[u8] = b"quicstamp: reach the packet hook";

thread_local! {
    static FOUND: Cell<Option<Arc<Hook>>> = const { Cell::new(None) };
    static WANTS_MAX_RESERVE: Cell<bool> = const { Cell::new(false) };
}

/// Finds the hook of the connection on which `export` exports keying material under a label.
pub(crate) fn hook(export: impl FnOnce(&[u8])) -> Option<Arc<Hook>> {
    FOUND.take();
    export(LABEL);
    FOUND.take()
}

/// The session's side of [`hook`]. Tells whether the label was ours.
pub(crate) fn answer(label: &[u8], hook: &Arc<Hook>) -> bool {
    if label == LABEL {
        FOUND.set(Some(hook.clone()));
    }
    label == LABEL
}

/// Runs `query` while keys on this thread claim the largest reserve that they ever will.
pub(crate) fn with_max_reserve<T>(query: impl FnOnce() -> T) -> T {
    struct Reset;
    impl Drop for Reset {
        fn drop(&mut self) {
            WANTS_MAX_RESERVE.set(false);
        }
    }
    let _reset = Reset;
    WANTS_MAX_RESERVE.set(true);
    query()
}

pub(crate) fn wants_max_reserve() -> bool {
    WANTS_MAX_RESERVE.get()
}
