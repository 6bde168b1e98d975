//! How close `probe` comes, through a `tbf` bottleneck to a receiver whose GRO merges.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use quicstamp_tests::{Rig, Testbed};
use serde_json::Value;

use crate::Row;

/// Longer than the gap at 50 Mbit/s, so that trains merge from there on.
const GRO_QUIET: Duration = Duration::from_micros(250);

pub(crate) fn run() {
    for megabits in [5, 20, 50, 100, 200] {
        let reports = both(megabits, 0.0);
        let measure = format!("Capacity of {megabits} Mbit/s");
        row(&measure, &reports, "capacity_bps", megabits, 1.0, ("within 5%", 0.05));
        if megabits == 100 {
            let share = reports[0]["bytes_sent"].as_f64().unwrap() / 125e6;
            Row {
                measure: "Bytes sent at 100 Mbit/s, beside a 10 s bulk test",
                result: format!(
                    "{:.1}%; {:.1}% without the daemon",
                    share * 100.0,
                    reports[1]["bytes_sent"].as_f64().unwrap() / 125e4
                ),
                target: "under 10%",
                met: share < 0.1,
            }
            .print();
        }
    }
    for (megabits, load) in
        [20, 100].into_iter().flat_map(|megabits| [0.25, 0.5, 0.75].map(|load| (megabits, load)))
    {
        let measure = format!("Available bandwidth of {megabits} Mbit/s, {}% in use", load * 100.0);
        row(
            &measure,
            &both(megabits, load),
            "available_bps",
            megabits,
            1.0 - load,
            ("within 15% of capacity", 0.15),
        );
    }
}

fn row(
    measure: &str,
    reports: &[Value; 2],
    field: &str,
    megabits: u32,
    share: f64,
    (target, limit): (&str, f64),
) {
    let error =
        |report: &Value| Some(report[field].as_f64()? / (f64::from(megabits) * 1e6) - share);
    let [with, without] = reports.each_ref().map(|report| {
        let found =
            error(report).map_or("unknown".into(), |error| format!("{:+.1}%", error * 100.0));
        format!("{found} ({:.0}% stamped)", report["stamped_share"].as_f64().unwrap() * 100.0)
    });
    let met = error(&reports[0]).is_some_and(|error| error.abs() <= limit);
    Row { measure, result: format!("{with}; without the daemon {without}"), target, met }.print();
}

/// With the daemon, and without.
fn both(megabits: u32, load: f64) -> [Value; 2] {
    [Rig::with_daemon, Rig::without_daemon].map(|rig| {
        let rig = rig();
        rig.merge_at_server(Some(GRO_QUIET)).unwrap();
        Rig::shape(&rig.client, Testbed::INTERFACE, megabits, 200_000);
        let (_serve, done) = (rig.serve(&[]), AtomicBool::new(false));
        thread::scope(|scope| {
            if load > 0.0 {
                scope.spawn(|| cross_traffic(&rig, f64::from(megabits) * 1e6 * load, &done));
            }
            let report = rig.probe(&["192.0.2.2:4433", "--insecure"]);
            done.store(true, Relaxed);
            report.unwrap()
        })
    })
}

/// Evenly spaced packets of 1,000 bytes on the link, to a socket that nobody reads.
fn cross_traffic(rig: &Rig, bits_per_second: f64, done: &AtomicBool) {
    let (from, to) =
        (Rig::bind(&rig.client, (rig.client.v4, 0)), Rig::bind(&rig.server, (rig.server.v4, 9)));
    let (gap, start) = (Duration::from_secs_f64(8000.0 / bits_per_second), Instant::now());
    for due in (0..).map(|count| start + gap * count) {
        if done.load(Relaxed) || start.elapsed() > Duration::from_secs(30) {
            break;
        }
        thread::sleep(due.saturating_duration_since(Instant::now()));
        from.send_to(&[0; 958], to.local_addr().unwrap()).unwrap();
    }
}
