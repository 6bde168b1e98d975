use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use quicstamp_common::quic::MAX_ID_LEN;
use quicstamp_common::ring::Geometry;

use super::control::{self, Registration};
use super::keeper::Keeper;
use super::mapping::Mapping;
use super::member::Member;
use crate::{Datagram, Error, Lookups, Options, Source, Stamp, StampSource};

impl Options {
    fn registration(&self) -> Result<Registration, Error> {
        let Self { rings, depth, connection_id_len: id_len, .. } = *self;
        Geometry::new(rings, depth).ok_or(Error::Geometry { rings, depth })?;
        let connection_id_len = u8::try_from(id_len).ok().filter(|&len| len <= MAX_ID_LEN);
        let connection_id_len = connection_id_len.ok_or(Error::ConnectionIdLen(id_len))?;
        Ok(Registration { connection_id_len, rings, depth })
    }
}

/// The stamps of one UDP socket. Ask for them through [`StampSource::stamp`].
///
/// A lookup reads memory and nothing else, from any number of threads. One thread serves all the
/// listeners of a process, and registers them again whenever a daemon starts. For that each holds a
/// duplicate of its socket, so the port stays bound until the listener is dropped too.
#[derive(Debug)]
pub struct Listener {
    keeper: Arc<Keeper>,
    member: Arc<Member>,
    /// Indexed by [`Source`]. The application is no source here, so its place counts the rest.
    lookups: [AtomicU64; 4],
}

impl Listener {
    /// Registers a bound UDP socket.
    ///
    /// This waits for the daemon's answer: some milliseconds, or two seconds if it has hung. It
    /// does not fail for want of a daemon; see [`daemon_error`](Self::daemon_error).
    pub fn register(socket: impl AsFd, options: &Options) -> Result<Self, Error> {
        let socket = socket.as_fd().try_clone_to_owned();
        Self::register_shared(Arc::new(socket.map_err(Error::system("keep the socket"))?), options)
    }

    /// The same, with no duplicate. For the bindings alone, and free to change.
    #[doc(hidden)]
    pub fn register_shared(
        socket: Arc<impl AsFd + Send + Sync + 'static>,
        options: &Options,
    ) -> Result<Self, Error> {
        let registration = options.registration()?;
        if !control::is_udp(socket.as_fd()) {
            return Err(Error::NotUdp);
        }
        let from_environment =
            std::env::var_os(control::SOCKET_VARIABLE).filter(|path| !path.is_empty());
        let path = options.daemon.clone().or(from_environment.map(PathBuf::from));
        let path = path.unwrap_or_else(|| control::DEFAULT_SOCKET.into());

        let (keeper, member) = (Keeper::of(path), Arc::new(Member::new(socket, registration)));
        keeper.add(&member, options.wait);
        Ok(Self { keeper, member, lookups: Default::default() })
    }

    /// Why the socket is not registered with a daemon at present, or `None` while it is.
    pub fn daemon_error(&self) -> Option<Arc<Error>> {
        self.member.error()
    }

    /// The hits and misses so far.
    pub fn lookups(&self) -> Lookups {
        let count = |source: Source| self.lookups[source as usize].load(Relaxed);
        Lookups {
            hardware: count(Source::Hardware),
            xdp: count(Source::Xdp),
            socket: count(Source::Socket),
            unstamped: count(Source::Application),
        }
    }
}

impl StampSource for Listener {
    fn stamp(&self, datagram: &Datagram<'_>) -> Option<Stamp> {
        let stamp = find(self.member.rings.load().as_deref(), datagram);
        self.lookups[place(stamp)].fetch_add(1, Relaxed);
        stamp
    }

    /// With no atomic write between the lookups, their cache misses overlap.
    #[inline]
    fn stamp_all(&self, datagrams: &[Datagram<'_>], stamps: &mut [Option<Stamp>]) {
        let (rings, mut counts) = (self.member.rings.load(), [0; 4]);
        for (datagram, stamp) in datagrams.iter().zip(stamps) {
            *stamp = find(rings.as_deref(), datagram);
            counts[place(*stamp)] += 1;
        }
        for (total, count) in self.lookups.iter().zip(counts).filter(|&(_, count)| count > 0) {
            total.fetch_add(count, Relaxed);
        }
    }
}

#[inline(always)]
fn find(rings: Option<&Mapping>, datagram: &Datagram<'_>) -> Option<Stamp> {
    rings.and_then(|rings| rings.find(datagram)).or_else(|| {
        let time = datagram.buffer_time.filter(|_| !datagram.merged)?;
        Some(Stamp::new(time, Source::Socket))
    })
}

/// In [`Listener::lookups`].
#[inline(always)]
fn place(stamp: Option<Stamp>) -> usize {
    stamp.map_or(Source::Application, |stamp| stamp.source) as usize
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.keeper.remove(&self.member);
    }
}
