//! Where a binding's stamps come from, and how they get from its sockets to its keys.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use quicstamp_client::{Datagram, Handoff, Listener, Options, StampSource, StampedSocket};

use crate::gro::Switch;
use crate::{Config, Error};

pub(crate) struct Intake {
    pub(crate) handoff: Handoff,
    pub(crate) gro: Arc<Switch>,
    options: Options,
    /// The application's, in place of a listener for each socket.
    pub(crate) source: Option<Arc<dyn StampSource>>,
    /// Weak, so that the port is free once the endpoint has gone.
    listener: Mutex<Weak<Listener>>,
}

impl Intake {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            handoff: Handoff::default(),
            gro: Arc::new(Switch::new(config.gro)),
            options: config.listener.clone(),
            source: config.source.clone(),
            listener: Mutex::default(),
        }
    }

    /// Returns the source of the socket's stamps. Unless it may `wait`, the daemon answers later.
    pub(crate) fn register(
        &self,
        socket: &Arc<StampedSocket>,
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
        let listener = Arc::new(Listener::register(&**socket, &options)?);
        *self.listener.lock().unwrap_or_else(PoisonError::into_inner) = Arc::downgrade(&listener);
        Ok(listener)
    }

    pub(crate) fn listener(&self) -> Option<Arc<Listener>> {
        self.listener.lock().unwrap_or_else(PoisonError::into_inner).upgrade()
    }

    pub(crate) fn has_source(&self) -> bool {
        StampedSocket::IS_SUPPORTED || self.source.is_some()
    }

    /// Looks up the datagrams of one read, and leaves their stamps for the keys.
    pub(crate) fn take_in<'a>(
        &self,
        source: Option<&dyn StampSource>,
        mut datagrams: impl Iterator<Item = Datagram<'a>>,
    ) {
        const BATCH: usize = 16;
        let mut read = self.gro.read();
        while let Some(first) = datagrams.next() {
            let (mut batch, mut stamps, mut len) = ([first; BATCH], [None; BATCH], 1);
            for (place, datagram) in batch[1..].iter_mut().zip(&mut datagrams) {
                (*place, len) = (datagram, len + 1);
            }
            if let Some(source) = source {
                source.stamp_all(&batch[..len], &mut stamps);
            }
            self.handoff.put_all(&batch[..len], &stamps);
            batch[..len]
                .iter()
                .zip(stamps)
                .for_each(|(datagram, stamp)| read.note(datagram, stamp));
        }
        read.finish();
    }
}

impl fmt::Debug for Intake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Intake").field("gro", &self.gro).finish_non_exhaustive()
    }
}
