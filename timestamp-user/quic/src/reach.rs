//! The ways from a stack's connection, controller and socket to the hook.
//!
//! No stack hands out its TLS session, but it makes certain calls in a row and on one thread. A
//! thread-local carries what their signatures cannot.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use quicstamp_proto::path_data::PathTuple;

use crate::hook::Hook;

/// The exporter label that asks for the hook. It never reaches TLS.
const LABEL: &[u8] = b"quicstamp: reach the packet hook";

thread_local! {
    static FOUND: Cell<Option<Arc<Hook>>> = const { Cell::new(None) };
    static WANTS_MAX_RESERVE: Cell<bool> = const { Cell::new(false) };
    static SEALED: RefCell<Option<Sealed>> = const { RefCell::new(None) };
}

/// The last packet of this thread. The stack encrypts it, tells the path's controller, and sends it.
struct Sealed {
    hook: Weak<Hook>,
    fingerprint: [u8; 8],
    /// A packet that probes another address is told to no controller.
    on_path: bool,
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

/// Notes a packet with its hook, if that shares data about the packet's path.
pub(crate) fn sealed(packet: &[u8], hook: Option<&Arc<Hook>>) {
    SEALED.with_borrow_mut(|sealed| {
        let Some((hook, &fingerprint)) = hook.zip(packet.last_chunk()) else {
            return *sealed = None;
        };
        // Within a batch the reference is used again.
        let last =
            sealed.take().map(|last| last.hook).filter(|last| last.as_ptr() == Arc::as_ptr(hook));
        let hook = last.unwrap_or_else(|| Arc::downgrade(hook));
        *sealed = Some(Sealed { hook, fingerprint, on_path: false });
    });
}

/// For a controller that is told of a packet. Returns the packet's hook if that is `wanted`.
pub(crate) fn sender(wanted: bool) -> Option<Arc<Hook>> {
    SEALED.with_borrow_mut(|sealed| {
        let sealed = sealed.as_mut()?;
        sealed.on_path = true;
        wanted.then(|| sealed.hook.upgrade())?
    })
}

/// For a socket that is given `datagrams`. Tells their hook the addresses that the stack has chosen.
pub(crate) fn transmitting(datagrams: &[u8], local: SocketAddr, remote: SocketAddr) {
    let sealed =
        SEALED.take().filter(|sealed| sealed.on_path && datagrams.ends_with(&sealed.fingerprint));
    if let Some(hook) = sealed.and_then(|sealed| sealed.hook.upgrade())
        && let Some(sharing) = &mut hook.state().sharing
    {
        let [local, remote] =
            [local, remote].map(|end| (end.ip().to_canonical(), end.port()).into());
        sharing.addresses = Some(PathTuple { local, remote });
    }
}
