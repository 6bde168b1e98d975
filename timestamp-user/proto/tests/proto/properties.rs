use std::collections::BTreeMap;

use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use quicstamp_proto::Reserve;

use super::*;

/// Packet numbers in any order, with times that are close, equal or far apart.
fn arrivals() -> impl Strategy<Value = Vec<(u64, u64)>> {
    let time = prop_oneof![1..200_u64, 1..1_000_000_u64, 1..1_u64 << 40];
    let numbers = btree_set(0..128_u64, 1..128).prop_map(Vec::from_iter);
    let numbers = prop_oneof![numbers.clone(), numbers.prop_shuffle()];
    (numbers, vec(time, 128), 0..1_u64 << 40, any::<bool>()).prop_map(
        |(numbers, mut times, first, in_time_order)| {
            if in_time_order {
                times.sort_unstable();
            }
            numbers.into_iter().map(|number| first + number).zip(times).collect()
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn decoding_is_within_one_tick_of_the_input(
        arrivals in arrivals(),
        limit in 1..300_u16,
        exponent in 0..=20_u64,
        cap in 24..=256_usize,
    ) {
        let peer = asking(limit, exponent);
        let mut end = End::new(revision_02().reserve(Reserve::up_to(cap).unwrap()), &peer);
        end.pings(arrivals.iter().copied());
        let reserve = end.reserve();
        prop_assert!(reserve <= cap);

        let mut truth = BTreeMap::from_iter(arrivals);
        let plain = [plain_ack(truth.keys().copied()), hex("08 00 c0ffee")].concat();
        let sent = end.send(&plain, 0);
        let decoded = reported(&sent, exponent);

        let most = truth.len().min(limit.into());
        prop_assert!((1..=most).contains(&decoded.len()));
        prop_assert!(reserve == cap || decoded.len() == most, "too small a reserve");
        for &(number, time) in &decoded {
            let arrived = truth.remove(&number).expect("a packet that arrived, once");
            prop_assert!((time..time + (1 << exponent)).contains(&arrived));
        }
        let oldest = decoded.last().unwrap().1;
        prop_assert!(truth.values().all(|&left| left < oldest + (1 << exponent)), "newest first");

        let stripped = End::new(&peer, &peer).receive(0, &sent, 1).unwrap();
        prop_assert_eq!(without_padding(&stripped), plain);
    }

    #[test]
    fn what_passes_holds_no_extension_frame(
        ty in 0x07..=0x0a_u8,
        fields in vec(prop_oneof![4 => 0..4_u8, 1 => any::<u8>()], 0..40),
    ) {
        let mut end = End::facing(&revision_02());
        end.extension.collect(true);
        end.send(&PING, 1);
        if let Ok(stripped) = end.receive(0, &[&[0x83, 0x17, 0x83, ty], &fields[..]].concat(), 2) {
            prop_assert_eq!(Extension::check_handshake_packet(&stripped), Ok(()));
        }
    }
}
