use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::*;
use crate::hash::mix;
use crate::quic::Fingerprint;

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
    let (ring, cursor) = (Ring::spanning(&blocks, 5).unwrap(), &Cursor::default());
    for number in 0..10_000 {
        assert_eq!(ring.push(fingerprint(number), record(number)), Push::Stored);
    }
    for number in 0..11_000 {
        let kept = (10_000 - 4096..10_000).contains(&number);
        assert_eq!(ring.find(fingerprint(number), cursor), kept.then(|| record(number)));
    }
}

#[test]
fn positions_wrap() {
    let blocks = blocks(1);
    let (ring, cursor) = (Ring::spanning(&blocks, 5).unwrap(), &Cursor::default());
    assert!(ring.head.replace(0, u32::MAX - 50));
    for number in 0..100 {
        assert_eq!(ring.push(fingerprint(number), record(number)), Push::Stored);
    }
    assert!((0..100).all(|number| ring.find(fingerprint(number), cursor) == Some(record(number))));
}

#[test]
fn replays_neither_replace_nor_displace_a_stamp() {
    let blocks = blocks(1);
    let (ring, cursor) = (Ring::spanning(&blocks, 5).unwrap(), &Cursor::default());
    for time in 0..2000 {
        let expected = if time < 200 { Push::Stored } else { Push::Duplicate };
        assert_eq!(ring.push(fingerprint(time % 200), record(time)), expected);
    }
    assert!((0..200).all(|number| ring.find(fingerprint(number), cursor) == Some(record(number))));
}

#[test]
fn a_cursor_needs_no_chain_and_the_chains_need_no_cursor() {
    let blocks = blocks(1);
    let (ring, cursor) = (Ring::spanning(&blocks, 5).unwrap(), &Cursor::default());
    (0..200).for_each(|number| _ = ring.push(fingerprint(number), record(number)));
    let found = |number| ring.find(fingerprint(number), cursor) == Some(record(number));
    assert!((0..200).rev().all(found));
    blocks[0].buckets.iter().for_each(|bucket| bucket.store(0));
    assert!((1..100).all(found) && !found(150));
}

#[test]
fn of_appended_copies_the_first_counts_or_none() {
    let blocks = blocks(1);
    let ring = Ring::spanning(&blocks, 5).unwrap();
    assert!(ring.head.replace(0, u32::MAX - 5));
    let indexed = &ring.end();
    let find = |number, cursor: &_| {
        ring.find_first(fingerprint(number), cursor, indexed, || ring.index(indexed))
    };
    for copy in 1..30 {
        ring.append(fingerprint(7), record(copy));
        let cursor = &ring.end();
        ring.append(fingerprint(100 + copy), record(0));
        assert_eq!(find(100 + copy, cursor), Some(record(0)));
        assert_eq!(find(7, cursor), (copy < 12).then(|| record(1)));
    }
}

#[test]
fn a_cursor_steps_over_a_few_datagrams_to_the_first_copy() {
    let blocks = blocks(1);
    let (ring, cursor) = (Ring::spanning(&blocks, 5).unwrap(), &Cursor::default());
    for (time, number) in (0..).zip([1, 2, 7, 3, 7]) {
        ring.append(fingerprint(number), record(time));
    }
    let found = ring
        .find_first(fingerprint(7), cursor, &Cursor::default(), || panic!("no index is needed"));
    assert_eq!(found, Some(record(2)));
}

#[test]
fn away_from_home_the_first_copy_counts_whether_the_home_was_shared_or_not() {
    for has_shared in [false, true] {
        let blocks = blocks(WAYS);
        let (rings, cursors) = (one_group(&blocks), <[Cursor; WAYS as usize]>::default());
        // All have the same home. The first holds it throughout.
        let connection = |number: u64| Connection(number * u64::from(WAYS));
        let write = |who, number, time| {
            let claim = rings.claim(connection(who), time).unwrap();
            claim.ring.push(fingerprint(number), record(time));
            claim.shared
        };
        let find = |number| rings.find(connection(9), fingerprint(number), &cursors);
        (1..=if has_shared { 4 } else { 1 }).for_each(|who| _ = write(who, 100 + who, SECOND));
        assert_eq!(write(9, 0, 2 * SECOND), has_shared);
        write(1, 100, 4 * SECOND);
        for number in [1, 2, 0, 3] {
            assert!(!write(9, number, 5 * SECOND + number));
        }

        assert_eq!(find(0), Some(record(2 * SECOND)));
        assert!([1, 2].iter().all(|&number| find(number) == Some(record(5 * SECOND + number))));
        assert_eq!(find(0), Some(record(2 * SECOND)), "the replay");
        assert_eq!(find(3), Some(record(5 * SECOND + 3)));
    }
}

#[test]
fn a_full_chain_refuses_rather_than_hides() {
    let blocks = blocks(1);
    let (ring, cursor) = (Ring::spanning(&blocks, 5).unwrap(), &Cursor::default());
    let mut colliding = (0..).map(fingerprint).filter(|f| mix(f.get() ^ 5).is_multiple_of(512));
    let stored: Vec<_> = colliding.by_ref().take(12).collect();
    assert!(stored.iter().all(|&f| ring.push(f, record(1)) == Push::Stored));
    assert_eq!(ring.push(colliding.next().unwrap(), record(2)), Push::Crowded);
    assert!(stored.iter().all(|&f| ring.find(f, cursor) == Some(record(1))));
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
    let (late, cursors) = (at_home(9, 0), <[Cursor; 4]>::default());
    rings.claim(late, SECOND).unwrap().ring.push(fingerprint(1), record(10));
    rings.claim(at_home(1, 0), 4 * SECOND).unwrap();

    let own = rings.claim(late, 4 * SECOND).unwrap();
    assert!(!own.shared);
    assert_eq!(own.ring.push(fingerprint(1), record(20)), Push::Stored);
    own.ring.push(fingerprint(2), record(30));
    assert_eq!(rings.find(late, fingerprint(1), &cursors), Some(record(10)));
    assert_eq!(rings.find(late, fingerprint(2), &cursors), Some(record(30)));
}

#[test]
fn a_lapped_reader_sees_no_torn_stamp() {
    const STAMPS: u64 = 1_000_000;
    let blocks = blocks(1);
    let next = AtomicU64::new(0);
    let work = || {
        let (ring, cursor) = (Ring::spanning(&blocks, 5).unwrap(), &Cursor::default());
        let mut hits = 0;
        while let number @ ..STAMPS = next.fetch_add(1, Relaxed) {
            ring.push(fingerprint(number), record(number));
            // These are the slots that the other threads are about to overwrite.
            for old in number.saturating_sub(256)..number.saturating_sub(250) {
                if let Some(found) = ring.find(fingerprint(old), cursor) {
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

/// The digest is what the first release's code leaves, so its clients read what this code writes.
#[test]
fn the_bytes_are_those_of_layout_1() {
    let blocks = blocks(16);
    let rings = Rings { blocks: &*blocks, geometry: Geometry::new(8, 512).unwrap(), key: 99 };
    for number in 0..5000 {
        let datagram = [0x40, (number % 11) as u8].repeat(10);
        let connection = Connection::from_id(99, 8, &datagram[..], 0, datagram.len()).unwrap();
        let claim = rings.claim(connection, number * 1_000_000).unwrap();
        claim.ring.push(fingerprint(number % 4900), record(number));
    }
    // SAFETY: a block is integers with no padding, and nothing writes to these any more.
    let words: &[u64] = unsafe { blocks.align_to().1 };
    let digest = words.iter().fold(0, |digest, word| mix(digest ^ word));
    assert_eq!((crate::LAYOUT_VERSION, digest), (1, 15_488_164_617_371_618_593));
}
