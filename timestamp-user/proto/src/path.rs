//! The state of each packet number space. Without multipath there is one, with the id 0.

use crate::arrivals::Arrivals;
use crate::departures::Departures;
use crate::style::Ranges;
use crate::window::Window;
use crate::{Stats, varint};

/// Further paths work, but have no stamps.
const MAX_PATHS: usize = 64;

/// How many abandoned paths are kept, for the packets and ACKs that are still on their way.
const MAX_ABANDONED: usize = 4;

/// The bytes of a plain ACK with one range, at most.
const FIRST_ACK_LEN: usize = 32;

/// The most by which an extended frame type is longer than the plain one.
const TYPE_GROWTH: usize = 3;

/// When the stack will write an ACK.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum AckDue {
    #[default]
    No,
    Later,
    Now,
}

#[derive(Debug, Default)]
pub(crate) struct Path {
    id: u32,
    window: Window,
    pub(crate) arrivals: Arrivals,
    pub(crate) departures: Departures,
    /// The bytes that the next ACK would grow by.
    pub(crate) wanted: usize,
    /// The most that the next plain ACK can take.
    pub(crate) ack_len: usize,
    pub(crate) ack_due: AckDue,
    /// Whether an ACK had to leave its stamps behind, and none has taken any since.
    pub(crate) is_stranded: bool,
    pub(crate) stats: Stats,
    abandoned: bool,
}

impl Path {
    #[inline]
    pub(crate) fn is_next(&self, packet_number: u64) -> bool {
        packet_number == self.window.next()
    }

    /// Asks for the room that the waiting stamps need, as far as the peer's limit allows them.
    #[inline]
    pub(crate) fn want_room(&mut self, rules: Ranges) {
        self.wanted = TYPE_GROWTH + self.arrivals.section_len(rules);
    }

    /// Notes a packet, and tells whether it is surely the first of its number.
    #[inline]
    pub(crate) fn admit(&mut self, packet_number: u64) -> bool {
        let distance = packet_number.abs_diff(self.window.next());
        let first_copy = self.window.insert(packet_number);
        if first_copy && distance > 0 {
            self.ack_len = self.ack_len.saturating_add(varint::len(distance) + 2);
        }
        first_copy
    }
}

#[derive(Debug, Default)]
pub(crate) struct Paths {
    paths: Vec<Path>,
    /// An absent id below this may have been forgotten, and with it which packets it has seen.
    first_unused: u64,
    /// The counts of the forgotten paths.
    forgotten: Stats,
}

impl Paths {
    #[inline]
    pub(crate) fn get(&mut self, id: u32) -> Option<&mut Path> {
        self.paths.iter_mut().find(|path| path.id == id)
    }

    /// For the path of a packet that the stack has sent or decrypted. An id in a frame opens none.
    #[inline]
    pub(crate) fn open(&mut self, id: u32) -> Option<&mut Path> {
        match self.paths.iter().position(|path| path.id == id) {
            Some(index) => self.paths.get_mut(index),
            None => self.add(id),
        }
    }

    #[cold]
    fn add(&mut self, id: u32) -> Option<&mut Path> {
        (u64::from(id) >= self.first_unused && self.paths.len() < MAX_PATHS).then(|| {
            self.paths.reserve_exact(1);
            self.paths.push(Path { id, ack_len: FIRST_ACK_LEN, ..Path::default() });
        })?;
        self.paths.last_mut()
    }

    pub(crate) fn abandon(&mut self, id: u32) {
        if let Some(path) = self.get(id) {
            path.abandoned = true;
        }
        if self.paths.iter().filter(|path| path.abandoned).count() > MAX_ABANDONED
            && let Some(oldest) = self.paths.iter().position(|path| path.abandoned)
        {
            let path = self.paths.remove(oldest);
            self.first_unused = self.first_unused.max(u64::from(path.id) + 1);
            self.forgotten = self.forgotten.plus(path.stats);
        }
    }

    /// No ACK need follow on an abandoned path, so it has its room for one packet only.
    #[inline]
    pub(crate) fn release_abandoned(&mut self) {
        self.paths.iter_mut().filter(|path| path.abandoned).for_each(|path| path.wanted = 0);
    }

    pub(crate) fn is_ack_due(&self) -> bool {
        self.paths.iter().any(|path| path.wanted > 0 && path.ack_due == AckDue::Now)
    }

    /// Stamps with no ACK to come are stranded.
    pub(crate) fn note_stranded(&mut self) {
        for path in self.paths.iter_mut().filter(|path| !path.abandoned) {
            path.is_stranded |= path.ack_due == AckDue::No && !path.arrivals.is_empty();
        }
    }

    pub(crate) fn stranded(&mut self) -> impl Iterator<Item = &mut Path> {
        self.paths.iter_mut().filter(|path| path.is_stranded && !path.arrivals.is_empty())
    }

    pub(crate) fn forget_departures(&mut self) {
        self.paths.iter_mut().for_each(|path| path.departures = Departures::default());
    }

    #[inline]
    pub(crate) fn sum(&self, bytes: impl Fn(&Path) -> usize) -> usize {
        self.paths.iter().map(bytes).fold(0, usize::saturating_add)
    }

    pub(crate) fn stats(&self) -> Stats {
        self.paths.iter().map(|path| path.stats).fold(self.forgotten, Stats::plus)
    }

    pub(crate) fn stats_of(&self, id: u32) -> Option<Stats> {
        self.paths.iter().find(|path| path.id == id).map(|path| path.stats)
    }
}
