//! Sizes, rates and times, as people write them. A bare number has the unit of its flag.

use std::ops::RangeInclusive;
use std::time::Duration;

use quicstamp_quic::Rate;

const TIMES: &str = "us, ms, s, min or h";
const SIZES: &str = "k, M, G or T for powers of 1,000, or KiB, MiB, GiB or TiB";
const RATES: &str = "kbit, Mbit or Gbit";

/// Reads a time within `range`.
pub(crate) fn time(
    bare: &'static str,
    range: RangeInclusive<Duration>,
) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    let seconds = |unit: &str| match &*unit.to_lowercase() {
        "us" | "µs" => Some(1e-6),
        "ms" => Some(1e-3),
        "s" | "sec" => Some(1.0),
        "m" | "min" => Some(60.0),
        "h" => Some(3600.0),
        _ => None,
    };
    move |text| {
        let time = Duration::try_from_secs_f64(read(text, (bare, TIMES), seconds)?).ok();
        within(text, time, &range, |time| format!("{time:?}"))
    }
}

/// Reads a number of bytes within `range`.
pub(crate) fn size(
    bare: &'static str,
    range: RangeInclusive<u64>,
) -> impl Fn(&str) -> Result<u64, String> + Clone {
    // A small b would be bits.
    let bytes = |unit: &str| prefix(unit.strip_suffix('B').unwrap_or(unit));
    move |text| {
        let size = Some(read(text, (bare, SIZES), bytes)?.round() as u64);
        within(text, size, &range, |size| format!("{size} bytes"))
    }
}

/// Reads a rate within `range`, which is in bits a second.
pub(crate) fn rate(
    bare: &'static str,
    range: RangeInclusive<u64>,
) -> impl Fn(&str) -> Result<Rate, String> + Clone {
    let bits = |unit: &str| {
        let unit = unit.strip_suffix("/s").or(unit.strip_suffix("ps")).unwrap_or(unit);
        let of_bits = ["bits", "bit", "b"].iter().find_map(|end| unit.strip_suffix(end));
        match unit.strip_suffix('B') {
            Some(of_bytes) => Some(8.0 * prefix(of_bytes)?),
            None => prefix(of_bits.unwrap_or(unit)),
        }
    };
    move |text| {
        let bits = Some(read(text, (bare, RATES), bits)?.round() as u64);
        within(text, bits, &range, |&bits| Rate::from_bps(bits).to_string()).map(Rate::from_bps)
    }
}

fn prefix(text: &str) -> Option<f64> {
    let text = text.to_lowercase();
    let binary = text.strip_suffix('i').filter(|letter| !letter.is_empty());
    let power = ["", "k", "m", "g", "t"].iter().position(|&one| one == binary.unwrap_or(&text))?;
    Some(if binary.is_some() { 1024_f64 } else { 1000_f64 }.powi(power as i32))
}

fn read(
    text: &str,
    (bare, known): (&str, &str),
    factor: impl Fn(&str) -> Option<f64>,
) -> Result<f64, String> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let number = number.trim().parse::<f64>().ok().filter(|number| *number >= 0.0);
    let factor = factor(if unit.is_empty() { bare } else { unit });
    let value = number.zip(factor).map(|(number, factor)| number * factor);
    value.ok_or_else(|| format!("give a number, which may end in {known}"))
}

fn within<T: PartialOrd>(
    text: &str,
    value: Option<T>,
    range: &RangeInclusive<T>,
    show: impl Fn(&T) -> String,
) -> Result<T, String> {
    let error = || format!("{text} is not in {} to {}", show(range.start()), show(range.end()));
    value.filter(|value| range.contains(value)).ok_or_else(error)
}

#[test]
fn units_are_read_and_bare_numbers_keep_their_meaning() {
    let time = time("ms", Duration::ZERO..=Duration::from_secs(3600));
    let times = ["20", "2s", "1.5 min", "500us"].map(|text| time(text).unwrap().as_micros());
    assert_eq!(times, [20_000, 2_000_000, 90_000_000, 500]);
    let size = size("MiB", 1..=1 << 40);
    let sizes = ["2", "5M", "5MB", "64KiB", "1.5k", "7B"].map(|text| size(text).unwrap());
    assert_eq!(sizes, [2 << 20, 5_000_000, 5_000_000, 65_536, 1500, 7]);
    let rate = rate("Mbit", 1..=1 << 40);
    for text in ["50", "50M", "50Mbit", "50 mbit/s", "50Mbps", "0.05Gbit", "6.25MB/s"] {
        assert_eq!(rate(text).unwrap().bps(), 50_000_000, "{text}");
    }
    for text in ["", "s", "-1", "1,5", "nan", "1e3", "2 weeks", "99999999999999999999999"] {
        assert!(time(text).is_err() && size(text).is_err() && rate(text).is_err(), "{text}");
    }
    assert!(size("5Mbit").is_err() && size("5Mb").is_err());
}
