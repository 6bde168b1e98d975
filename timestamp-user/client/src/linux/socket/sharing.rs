//! Finds the datagrams that the kernel has merged and split again by itself.
//!
//! With `rx-udp-gro-forwarding` or `rx-gro-list` it does that whatever the socket says. All of them
//! then carry the time at which GRO let go of them, which is true of none, not even the first.

use crate::Received;

#[derive(Debug, Default)]
pub(super) struct Sharing {
    /// The buffer that was read last, and its timestamp.
    previous: (Received, Option<i64>),
    /// The timestamp that was struck last.
    struck: Option<i64>,
    /// Counts down the reads since one had a shared time.
    suspicion: u16,
}

impl Sharing {
    /// Strikes each of the `times` that another buffer has too. `next` is that of the first unread one.
    ///
    /// A time stays if each buffer that has it `is_direct`, since nothing on their way merges datagrams.
    /// One is not enough: a router lowers the hop limit of only the first in a merged list.
    pub(super) fn strike(
        &mut self,
        received: &[Received],
        times: &mut [Option<i64>],
        is_full: bool,
        next: impl FnOnce() -> Option<i64>,
        mut is_direct: impl FnMut(&Received) -> bool,
    ) {
        let (Some(last), Some(&last_time)) = (received.last(), times.last()) else {
            return;
        };
        // The rest of a split buffer may not have fitted, or may be on its way from another CPU.
        let may_go_on =
            (is_full || self.suspicion > 0) && last.len <= last.stride && !is_local(last);
        let next = if may_go_on { next() } else { None };
        let (earlier, previous) = std::mem::replace(&mut self.previous, (*last, last_time));
        self.suspicion = self.suspicion.saturating_sub(1);
        let all = || previous.iter().chain(times.iter().flatten()).chain(&next);
        if all().is_sorted_by(|earlier, later| earlier < later) {
            return;
        }

        // Another flow's datagram may lie between two that belong together.
        let is_shared = |time| all().filter(|&&other| other == time).count() > 1;
        let mut shared = [false; super::sys::BATCH];
        let buffers = || received.iter().zip(&*times).chain([(&earlier, &previous)]);
        for (shared, (received, time)) in shared.iter_mut().zip(received.iter().zip(&*times)) {
            *shared = !is_local(received)
                && time.is_some_and(is_shared)
                && (*time == self.struck
                    || buffers().any(|(other, its)| its == time && !is_direct(other)));
        }
        for (time, _) in times.iter_mut().zip(shared).filter(|&(_, shared)| shared) {
            (self.struck, self.suspicion) = (time.take(), u16::MAX);
        }
    }
}

/// Loopback has no GRO. What one system call sends there does arrive at once.
fn is_local(received: &Received) -> bool {
    let peer = received.peer.ip().to_canonical();
    peer.is_loopback() || received.local_ip.is_some_and(|local| local.to_canonical() == peer)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kept(sharing: &mut Sharing, peer: &str, times: &[i64], next: Option<i64>) -> Vec<i64> {
        let received = Received { peer: peer.parse().unwrap(), ..Received::default() };
        let mut times: Vec<_> = times.iter().copied().map(Some).collect();
        sharing.strike(&vec![received; times.len()], &mut times, true, || next, |_| false);
        times.into_iter().flatten().collect()
    }

    #[test]
    fn no_datagram_keeps_a_shared_time_within_a_read_or_across_two() {
        let (sharing, peer) = (&mut Sharing::default(), "192.0.2.1:1");
        assert_eq!(kept(sharing, peer, &[1, 2, 3, 2, 5, 4, 6], Some(6)), [1, 3, 5, 4]);
        assert_eq!(kept(sharing, peer, &[6, 7], Some(8)), [7]);
        assert_eq!(kept(sharing, "[::ffff:127.0.0.1]:1", &[8, 8], None), [8, 8]);
    }

    #[test]
    fn one_routed_datagram_takes_the_time_from_all_that_share_it() {
        let peer = "192.0.2.1:1".parse().unwrap();
        for (first, kept) in [(63, 0), (64, 4)] {
            let list = [first, 64, 64, 64].map(|hops| Received {
                peer,
                hop_limit: Some(hops),
                ..Received::default()
            });
            for batch in [1, 2, 4] {
                let (mut sharing, mut times) = (Sharing::default(), [Some(7); 4]);
                for (received, times) in list.chunks(batch).zip(times.chunks_mut(batch)) {
                    let is_direct = |one: &Received| one.hop_limit == Some(64);
                    sharing.strike(received, times, true, || Some(7), is_direct);
                }
                assert_eq!(times.iter().flatten().count(), kept, "{first} {batch}");
            }
        }
    }
}
