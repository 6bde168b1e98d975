use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::*;
use crate::hash::mix;

const SECOND: u64 = 1_000_000_000;

fn blocks(count: u32) -> Box<[Block]> {
    // SAFETY: all zeros is an empty block.
    unsafe { Box::new_zeroed_slice(count as usize).assume_init() }
}

fn one_group(blocks: &[Block]) -> Rings<'_, [Block]> {
    let geometry = Geometry::new(WAYS, 256).unwrap();
    Rings { blocks, geometry, key: 99 }
}

fn fingerprint(number: u64) -> Fingerprint {
    Fingerprint::of(&(number + 1).to_be_bytes()).unwrap()
}

fn record(nanos: u64) -> Record {
    Record::new(nanos, Record::KERNEL)
}

#[test]
fn a_ring_keeps_exactly_its_last_stamps() {
    let blocks = blocks(16);
    let ring = Ring::spanning(&blocks, 5).unwrap();
    for number in 0..10_000 {
        assert_eq!(ring.push(fingerprint(number), record(number)), Push::Stored);
    }
    for number in 0..11_000 {
        let kept = (10_000 - 4096..10_000).contains(&number);
        assert_eq!(ring.find(fingerprint(number)), kept.then(|| record(number)));
    }
}

#[test]
fn positions_wrap() {
    let blocks = blocks(1);
    let ring = Ring::spanning(&blocks, 5).unwrap();
    assert!(ring.head.replace(0, u32::MAX - 50));
    for number in 0..100 {
        assert_eq!(ring.push(fingerprint(number), record(number)), Push::Stored);
    }
    assert!((0..100).all(|number| ring.find(fingerprint(number)) == Some(record(number))));
}

#[test]
fn replays_neither_replace_nor_displace_a_stamp() {
    let blocks = blocks(1);
    let ring = Ring::spanning(&blocks, 5).unwrap();
    for time in 0..2000 {
        let expected = if time < 200 { Push::Stored } else { Push::Duplicate };
        assert_eq!(ring.push(fingerprint(time % 200), record(time)), expected);
    }
    assert!((0..200).all(|number| ring.find(fingerprint(number)) == Some(record(number))));
}

#[test]
fn a_full_chain_refuses_rather_than_hides() {
    let blocks = blocks(1);
    let ring = Ring::spanning(&blocks, 5).unwrap();
    let mut colliding = (0..).map(fingerprint).filter(|f| mix(f.get() ^ 5).is_multiple_of(512));
    let stored: Vec<_> = colliding.by_ref().take(12).collect();
    assert!(stored.iter().all(|&f| ring.push(f, record(1)) == Push::Stored));
    assert_eq!(ring.push(colliding.next().unwrap(), record(2)), Push::Crowded);
    assert!(stored.iter().all(|&f| ring.find(f) == Some(record(1))));
}

#[test]
fn connections_share_only_while_no_ring_is_idle() {
    let blocks = blocks(WAYS);
    let rings = one_group(&blocks);
    let shares = |number, now| rings.claim(Connection(mix(number)), now).unwrap().shared;
    assert!((1..=4).all(|number| !shares(number, SECOND)));
    assert!(shares(5, SECOND));
    assert!((1..=3).all(|number| !shares(number, 3 * SECOND)));
    assert!(!shares(5, 4 * SECOND), "the fourth ring has gone idle");
    assert!(shares(4, 4 * SECOND));
}

#[test]
fn the_first_stamp_counts_across_a_change_of_ring() {
    let blocks = blocks(WAYS);
    let rings = one_group(&blocks);
    let at_home = |tag: u64, way: u64| Connection((tag << 8) | way);
    for way in 0..4 {
        rings.claim(at_home(way + 1, way), SECOND).unwrap();
    }
    let late = at_home(9, 0);
    rings.claim(late, SECOND).unwrap().ring.push(fingerprint(1), record(10));
    rings.claim(at_home(1, 0), 4 * SECOND).unwrap();

    let own = rings.claim(late, 4 * SECOND).unwrap();
    assert!(!own.shared);
    assert_eq!(own.ring.push(fingerprint(1), record(20)), Push::Stored);
    own.ring.push(fingerprint(2), record(30));
    assert_eq!(rings.find(late, fingerprint(1)), Some(record(10)));
    assert_eq!(rings.find(late, fingerprint(2)), Some(record(30)));
}

#[test]
fn a_lapped_reader_sees_no_torn_stamp() {
    const STAMPS: u64 = 1_000_000;
    let blocks = blocks(1);
    let next = AtomicU64::new(0);
    let work = || {
        let ring = Ring::spanning(&blocks, 5).unwrap();
        let mut hits = 0;
        while let number @ ..STAMPS = next.fetch_add(1, Relaxed) {
            ring.push(fingerprint(number), record(number));
            // These are the slots that the other threads are about to overwrite.
            for old in number.saturating_sub(256)..number.saturating_sub(250) {
                if let Some(found) = ring.find(fingerprint(old)) {
                    assert_eq!(found, record(old));
                    hits += 1;
                }
            }
        }
        hits
    };
    let hits: u64 = std::thread::scope(|scope| {
        let threads = [(); 3].map(|()| scope.spawn(work));
        threads.map(|thread| thread.join().unwrap()).iter().sum()
    });
    assert!(hits > STAMPS);
}
