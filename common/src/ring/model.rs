//! The ring under the interleavings and reorderings that loom explores. It has two slots here.

use loom::sync::Arc;
use loom::thread::{self, JoinHandle};

use super::*;
use crate::hash::mix;
use crate::quic::Fingerprint;

const KEY: u64 = 5;

#[derive(Clone)]
struct Shared(Arc<[Block; 1]>);

impl Shared {
    fn new() -> Self {
        Self(Arc::new([Block::empty()]))
    }

    fn ring(&self) -> Ring<'_, [Block]> {
        Ring::spanning(&self.0[..], KEY).unwrap()
    }

    /// Pushes each datagram with its time, on a thread of its own.
    fn write<const N: usize>(&self, stamps: [(usize, u64); N]) -> JoinHandle<[Push; N]> {
        let shared = self.clone();
        thread::spawn(move || stamps.map(|(datagram, time)| shared.push(datagram, time)))
    }

    fn push(&self, datagram: usize, time: u64) -> Push {
        self.ring().push(fingerprint(datagram), Record::new(time, Record::KERNEL))
    }

    fn find(&self, datagram: usize) -> Option<u64> {
        self.find_from(datagram, &Cursor::default())
    }

    fn find_in_chain(&self, datagram: usize) -> Option<u64> {
        let astray = Cursor::default();
        astray.position.store(100);
        self.find_from(datagram, &astray)
    }

    fn find_from(&self, datagram: usize, cursor: &Cursor) -> Option<u64> {
        self.ring().find(fingerprint(datagram), cursor).map(Record::nanos)
    }
}

/// All are in one chain.
fn fingerprint(datagram: usize) -> Fingerprint {
    let all = (1_u64..).filter(|value| mix(value ^ KEY).is_multiple_of(4));
    all.filter_map(|value| Fingerprint::of(&value.to_le_bytes())).nth(datagram).unwrap()
}

fn model(run: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(run);
}

#[test]
fn a_reader_that_is_lapped_gets_its_stamp_or_none() {
    model(|| {
        let shared = Shared::new();
        shared.push(0, 10);
        shared.push(1, 11);
        let reading = shared.clone();
        let reader = thread::spawn(move || reading.find(0));
        shared.push(2, 12);
        assert!(reader.join().unwrap().is_none_or(|time| time == 10));
    });
}

#[test]
fn writers_that_lap_each_other_leave_no_wrong_stamp() {
    model(|| {
        let shared = Shared::new();
        let writers = (shared.write([(0, 10)]), shared.write([(1, 11), (2, 12)]));
        let _ = (writers.0.join().unwrap(), writers.1.join().unwrap());
        assert!(
            (0..3).all(|datagram| shared
                .find(datagram)
                .is_none_or(|time| time == 10 + datagram as u64))
        );
    });
}

#[test]
fn of_two_copies_on_two_cpus_one_is_in_the_chain() {
    model(|| {
        let shared = Shared::new();
        let writers = [shared.write([(0, 10)]), shared.write([(0, 20)])];
        let early = shared.find_in_chain(0);
        let kept = match writers.map(|writer| writer.join().unwrap()) {
            [[Push::Stored], [Push::Duplicate]] => 10,
            [[Push::Duplicate], [Push::Stored]] => 20,
            other => panic!("{other:?}"),
        };
        assert!(shared.find_in_chain(0) == Some(kept) && early.is_none_or(|time| time == kept));
        assert!(matches!(shared.find(0), Some(10 | 20)));
    });
}

#[test]
fn a_chain_that_is_growing_hides_no_stamp() {
    model(|| {
        let shared = Shared::new();
        shared.push(0, 10);
        let writer = shared.write([(1, 11)]);
        assert_eq!(shared.find_in_chain(0), Some(10));
        assert_eq!(writer.join().unwrap(), [Push::Stored]);
    });
}

#[test]
fn nor_does_one_that_is_appended_to() {
    model(|| {
        let shared = Shared::new();
        let append = |shared: &Shared, datagram, time| {
            let indexed = shared.ring().end();
            shared.ring().append(fingerprint(datagram), Record::new(time, Record::KERNEL));
            shared.ring().index(&indexed);
        };
        append(&shared, 0, 10);
        let writing = shared.clone();
        let writer = thread::spawn(move || append(&writing, 1, 11));
        assert_eq!(shared.find_in_chain(0), Some(10));
        writer.join().unwrap();
    });
}
