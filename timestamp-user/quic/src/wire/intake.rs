//! Where a binding's stamps come from, and how they get from its sockets to its keys.
//!
//! While no connection has a [`Demand`] that stands, only datagrams with a long header are looked up. Those may
//! be of a connection that does not exist yet.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use quicstamp_client::{
    Bookmark, Datagram, Handoff, Listener, Options, Received, Stamp, StampSource, StampedSocket,
};

use crate::wire::gro::{Read, Stamped, Switch};
use crate::{Config, Error};

/// So many lookups share one hold on the rings, and overlap their cache misses.
const BATCH: usize = 16;

/// In a datagram's first byte.
const LONG_HEADER: u8 = 0x80;

pub(crate) struct Intake {
    /// Half a megabyte, which an endpoint does without until a datagram is looked up.
    handoff: OnceLock<Handoff>,
    pub(crate) gro: Arc<Switch>,
    demands: AtomicUsize,
    options: Options,
    /// The application's, in place of a listener for each socket.
    pub(crate) source: Option<Arc<dyn StampSource>>,
    /// Weak, so that the port is free once the endpoint has gone.
    listener: Mutex<Weak<Listener>>,
}

impl Intake {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            handoff: OnceLock::new(),
            gro: Arc::new(Switch::new(config.gro)),
            demands: 0.into(),
            options: config.listener.clone(),
            source: config.source.clone(),
            listener: Mutex::default(),
        }
    }

    /// Returns the source of the socket's stamps. Unless it may `wait`, the daemon answers later.
    pub(crate) fn register(
        &self,
        socket: &Arc<Stamped>,
        wait: bool,
    ) -> Result<Arc<dyn StampSource>, Error> {
        self.gro.add(socket);
        if let Some(source) = &self.source {
            return Ok(source.clone());
        }
        let mut options = self.options.clone();
        if !wait {
            options.wait(false);
        }
        let listener = Arc::new(Listener::register_shared(socket.get_ref().clone(), &options)?);
        *self.listener.lock().unwrap_or_else(PoisonError::into_inner) = Arc::downgrade(&listener);
        Ok(listener)
    }

    pub(crate) fn listener(&self) -> Option<Arc<Listener>> {
        self.listener.lock().unwrap_or_else(PoisonError::into_inner).upgrade()
    }

    pub(crate) fn has_source(&self) -> bool {
        StampedSocket::IS_SUPPORTED || self.source.is_some()
    }

    /// Looks up the datagrams in the `buffers` of one read, and leaves their stamps for the keys.
    pub(crate) fn take_in<'a>(
        &self,
        source: Option<&dyn StampSource>,
        buffers: impl Iterator<Item = (&'a Received, &'a [u8])>,
    ) {
        // A demand stands before the packets are sent that the wanted ones answer.
        let is_demanded = self.demands.load(Relaxed) > 0;
        let (mut read, mut batch, mut len) = (self.gro.read(), None, 0);
        for (received, buffer) in buffers {
            let Some(first) = received.datagrams(buffer).next() else {
                continue;
            };
            read.note_buffer(first.merged);
            let payloads = received.datagrams(buffer).map(|datagram| datagram.payload);
            for payload in payloads.filter(|payload| is_demanded || payload[0] & LONG_HEADER != 0) {
                #[expect(clippy::unnecessary_lazy_evaluations, reason = "it copies a kilobyte")]
                let batch = batch.get_or_insert_with(|| [first; BATCH]);
                batch[len] = first;
                batch[len].payload = payload;
                len = (len + 1) % BATCH;
                if len == 0 {
                    self.look_up(source, batch, &mut read);
                }
            }
        }
        if let Some(batch) = batch.as_ref().filter(|_| len > 0) {
            self.look_up(source, &batch[..len], &mut read);
        }
        read.finish();
    }

    fn look_up(
        &self,
        source: Option<&dyn StampSource>,
        batch: &[Datagram<'_>],
        read: &mut Read<'_>,
    ) {
        let stamps = &mut [None; BATCH][..batch.len()];
        if let Some(source) = source {
            source.stamp_all(batch, stamps);
        }
        self.handoff.get_or_init(Handoff::default).put_all(batch, stamps);
        read.note_stamps(stamps);
    }
}

/// A connection's say in whether every datagram is looked up. It ends when this is dropped.
#[derive(Debug)]
pub(crate) struct Demand {
    intake: Arc<Intake>,
    stands: bool,
    bookmark: Bookmark,
}

impl Demand {
    /// A client's stands at first, since it may read 1-RTT packets before it knows its peer's terms.
    /// A server's packets may have been read before this.
    pub(crate) fn new(intake: &Arc<Intake>, is_client: bool) -> Self {
        let bookmark =
            intake.handoff.get().filter(|_| is_client).map(Handoff::end).unwrap_or_default();
        let mut demand = Self { intake: intake.clone(), stands: false, bookmark };
        demand.set(is_client);
        demand
    }

    pub(crate) fn set(&mut self, stands: bool) {
        match (std::mem::replace(&mut self.stands, stands), stands) {
            (false, true) => _ = self.intake.demands.fetch_add(1, Relaxed),
            (true, false) => _ = self.intake.demands.fetch_sub(1, Relaxed),
            _ => {}
        }
    }

    /// What the sockets have noted of the datagram that ended in `tail`.
    #[inline]
    pub(crate) fn find(&self, tail: &[u8]) -> Found {
        match self.stands.then(|| self.intake.handoff.get()?.find_from(&self.bookmark, tail)) {
            None => Found::Unasked,
            Some(None) => Found::Missing,
            Some(Some(stamp)) => Found::Noted(stamp),
        }
    }
}

impl Drop for Demand {
    fn drop(&mut self) {
        self.set(false);
    }
}

/// The answer to a [`Demand`].
#[derive(Clone, Copy)]
pub(crate) enum Found {
    /// It does not stand.
    Unasked,
    /// The datagram has not come through a socket of the binding's, or long ago.
    Missing,
    Noted(Option<Stamp>),
}

impl fmt::Debug for Intake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Intake").field("gro", &self.gro).finish_non_exhaustive()
    }
}
