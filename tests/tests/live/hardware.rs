//! Hardware time: the real kfunc on veth, and a simulated NIC for the rest.

use std::net::UdpSocket;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use quicstamp_client::{Monotonic, Source, Stamp};
use quicstamp_daemon::hardware::{Kfunc, Nic, Stamping};
use quicstamp_daemon::{Clock, Mode, Stop, doctor, status};
use quicstamp_tests::nic::{InProcess, LAG, SimulatedNic};
use quicstamp_tests::quic::{Pair, Setup};
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{Rig, block_on, bpf, eventually};

use crate::bad_input::refused;
use crate::operating::checked_metrics;

const WIDE: u32 = libc::HWTSTAMP_FILTER_ALL;
const PTP4L: Stamping = Stamping {
    flags: 0,
    tx_type: libc::HWTSTAMP_TX_ON,
    rx_filter: libc::HWTSTAMP_FILTER_PTP_V2_EVENT,
};

struct Bench {
    daemon: InProcess,
    nic: Arc<SimulatedNic>,
    receiver: Receiver,
    from: UdpSocket,
    rig: Rig,
}

impl Bench {
    fn new(rig: Rig, nic: Arc<SimulatedNic>) -> Self {
        let mut config = InProcess::config(&rig);
        config.metrics = Some(([127, 0, 0, 1], 9464).into());
        let daemon = InProcess::start(&rig, config, &nic).unwrap();
        Self { daemon, nic, receiver: Receiver::new(&rig, PORT), from: sender(&rig), rig }
    }

    fn simulated() -> Self {
        Self::new(Rig::without_daemon(), SimulatedNic::new(None))
    }

    /// Sends one packet, and returns its true time with its stamp.
    fn bounce(&self) -> (Monotonic, Stamp) {
        let truth = self.nic.arrive();
        self.from.send_to(&packet(1, 100), (self.rig.server.v4, PORT)).unwrap();
        (truth, self.receiver.take(1)[0].1.unwrap())
    }

    /// Sends until `count` packets have had hardware time, and returns the errors of those.
    fn hardware_errors(&self, count: usize) -> Vec<i64> {
        let mut errors = Vec::new();
        eventually("the stamps are the NIC's", || {
            let (truth, stamp) = self.bounce();
            errors.extend(
                (stamp.source == Source::Hardware)
                    .then(|| stamp.time.as_nanos() as i64 - truth.as_nanos() as i64),
            );
            errors.len() == count
        });
        errors
    }

    fn clock(&self) -> status::Clock {
        self.rig.status().interfaces.remove(0).clock
    }
}

#[test]
fn the_real_kfunc_on_veth_returns_zero_which_means_kernel_time() {
    let bench = Bench::new(Rig::without_daemon(), SimulatedNic::new(Some(Kfunc::find().unwrap())));
    let program = bpf::program_by_id(bench.rig.status().interfaces[0].program_id.unwrap());
    assert!(bpf::is_device_bound(&program));
    eventually("the clock is measured", || bench.clock().error_ns.is_some());
    for _ in 0..50 {
        assert_eq!(
            bench.receiver.bounce(&bench.from, (bench.rig.server.v4, PORT), &packet(1, 100)),
            Some(Source::Xdp)
        );
    }
    eventually("the reason is known", || {
        bench.clock().reason.unwrap().contains("no usable hardware stamps")
    });
    assert_eq!(
        (bench.clock().source, bench.rig.status().counters.hardware),
        (status::Source::Kernel, 0)
    );
}

#[test]
fn gaps_stay_within_a_microsecond_through_offset_drift_and_steps() {
    let bench = Bench::simulated();
    let mut errors = bench.hardware_errors(200);
    for step in [1_000_000_000, -1_000_000_000, 3_000_000, -3_000_000] {
        bench.nic.step(step);
        errors.extend(bench.hardware_errors(40));
    }
    let spread = errors.iter().max().unwrap() - errors.iter().min().unwrap();
    assert!(spread < 1000 && errors[0].abs() < 1000, "the errors spread over {spread} ns");

    eventually("the status agrees", || {
        bench.bounce().1.source == Source::Hardware
            && bench.clock().source == status::Source::Hardware
    });
    let clock = bench.clock();
    assert!(
        clock.steps >= 4
            && clock.error_ns < Some(1000)
            && (clock.drift_ppm.unwrap() - 100.0).abs() < 5.0,
        "{clock:?}"
    );
}

#[test]
fn stamps_that_stop_and_return() {
    let bench = Bench::simulated();
    bench.hardware_errors(10);
    bench.nic.set_stamps(false);
    assert!((0..20).all(|_| bench.bounce().1.source == Source::Xdp));
    eventually("the status agrees", || {
        bench.bounce().1.source == Source::Xdp && bench.clock().source == status::Source::Kernel
    });
    bench.nic.set_stamps(true);
    assert!(bench.hardware_errors(10).iter().all(|error| error.abs() < 1000));
}

#[tokio::test]
async fn no_step_or_change_of_source_reaches_the_peer_as_delay() {
    let (rig, nic) = (Rig::without_daemon(), SimulatedNic::new(None));
    let _daemon = InProcess::start(&rig, InProcess::config(&rig), &nic).unwrap();
    let client = Setup::client(&rig).transport(|transport| transport.mtu_discovery_config(None));
    let pair = Pair::with(&rig, client, Setup::server(&rig)).await;
    let send = async |count| {
        for _ in 0..count {
            pair.up.send_datagram(vec![0; 100].into()).unwrap();
            pair.down.read_datagram().await.unwrap();
            tokio::time::sleep(Duration::from_millis(3)).await;
        }
    };
    let truths = Arc::new(Mutex::new(Vec::new()));
    let (wire, noted) = (nic.clone(), truths.clone());
    pair.client.tap.tamper(move |_, _| {
        noted.lock().unwrap().push(Instant::from(wire.arrive()));
        false
    });
    while pair.server.witness.listener.lookups().hardware < 100 {
        send(1).await;
    }

    let mut audit = pair.audit_upload();
    for (stamps, step) in
        [(false, 0), (true, 0), (true, 5_000_000), (true, -5_000_000), (false, 1 << 40), (true, 0)]
    {
        nic.set_stamps(stamps);
        nic.step(step);
        send(60).await;
    }
    // Each packet's apparent delay, up to one constant. The true delay is the same for all.
    tokio::time::sleep(Duration::from_millis(100)).await;
    // The audit's own check does not apply: a simulated packet arrives before it is encrypted.
    let report = audit.report();
    let (truths, origin) = (truths.lock().unwrap(), Instant::now());
    let delays = |source| {
        let samples =
            report.stamped.iter().filter(|(_, seen, _)| seen.stamp.unwrap().source == source);
        let truth = |sent| truths[truths.partition_point(|&truth| truth <= sent) - 1];
        let mut delays: Vec<_> =
            samples.map(|(.., sample)| origin - truth(sample.sent) + sample.received).collect();
        delays.sort();
        delays
    };
    let (hardware, kernel) = (delays(Source::Hardware), delays(Source::Xdp));
    assert!(hardware.len() > 60 && kernel.len() > 120);
    // One microsecond for the mapping, and one for the wire's rounding.
    assert!(hardware[hardware.len() - 1] - hardware[0] < Duration::from_micros(2));
    // Kernel time has the machine's jitter, but none of the NIC's lag.
    assert!(kernel[0].abs_diff(hardware[0]) < LAG / 4);
}

#[test]
fn status_and_metrics_show_the_source_and_the_error() {
    let bench = Bench::simulated();
    eventually("status says so", || {
        bench.bounce();
        Rig::run(&bench.rig.client, &mut bench.rig.quicstamp(&["status"]))
            .unwrap()
            .contains("hardware, within ")
    });
    assert!(
        checked_metrics(&bench.rig)
            .contains("\nquicstamp_clock_error_seconds{interface=\"veth0\"} 0.0000")
    );
}

#[test]
fn a_clock_that_went_away_is_opened_again() {
    let bench = Bench::simulated();
    bench.hardware_errors(10);
    bench.nic.lose_clock();
    eventually("the kernel's time stands in", || bench.bounce().1.source == Source::Xdp);
    bench.hardware_errors(10);
}

#[test]
fn a_dead_daemons_mapping_expires() {
    let mut bench = Bench::new(Rig::with_bpffs(), SimulatedNic::new(None));
    bench.hardware_errors(10);
    bench.daemon.stop(Stop::HandOver);
    thread::sleep(Duration::from_millis(300));
    assert_eq!(bench.bounce().1.source, Source::Xdp);
}

#[test]
fn ptp4l_keeps_its_settings() {
    let nic = SimulatedNic::new(None);
    nic.set_stamping(PTP4L).unwrap();
    let mut bench = Bench::new(Rig::without_daemon(), nic.clone());
    assert_eq!(nic.stamping().unwrap(), Stamping { rx_filter: WIDE, ..PTP4L });

    let restarted = Stamping { rx_filter: libc::HWTSTAMP_FILTER_PTP_V2_L2_EVENT, ..PTP4L };
    nic.set_stamping(restarted).unwrap();
    eventually("the filter is wide again", || {
        nic.stamping().unwrap() == Stamping { rx_filter: WIDE, ..PTP4L }
    });
    bench.daemon.stop(Stop::Detach);
    assert_eq!(nic.stamping().unwrap(), restarted);
}

#[test]
fn a_ptp4l_that_came_later_with_a_full_filter_keeps_it() {
    let mut bench = Bench::simulated();
    let full = Stamping { rx_filter: WIDE, ..PTP4L };
    bench.nic.set_stamping(full).unwrap();
    bench.daemon.stop(Stop::Detach);
    assert_eq!(bench.nic.stamping().unwrap(), full);
}

#[test]
fn the_original_setting_survives_restarts_until_a_stop_or_a_detach() {
    let (rig, nic) = (Rig::with_bpffs(), SimulatedNic::new(None));
    nic.set_stamping(PTP4L).unwrap();
    let run = |clock, how| {
        let mut config = InProcess::config(&rig);
        config.clock = clock;
        InProcess::start(&rig, config, &nic).unwrap().stop(how);
        nic.stamping().unwrap().rx_filter
    };
    assert_eq!([(); 2].map(|()| run(Clock::Hardware, Stop::HandOver)), [WIDE; 2]);
    assert_eq!(run(Clock::Auto, Stop::Detach), PTP4L.rx_filter);
    assert_eq!(run(Clock::Auto, Stop::HandOver), WIDE);
    assert_eq!(run(Clock::Kernel, Stop::HandOver), PTP4L.rx_filter);

    assert_eq!(run(Clock::Auto, Stop::HandOver), WIDE);
    let detach = || Ok(block_on(quicstamp_daemon::detach(&InProcess::config(&rig), nic.probe()))?);
    assert_eq!(rig.server.namespace.enter(detach).unwrap(), ["veth0"]);
    assert_eq!((nic.stamping().unwrap(), rig.pin_dir().exists()), (PTP4L, false));
}

#[test]
fn generic_mode_never_gets_a_device_bound_program() {
    let (rig, nic) = (Rig::with_bpffs(), SimulatedNic::new(None));
    InProcess::start(&rig, InProcess::config(&rig), &nic).unwrap().stop(Stop::HandOver);
    let mut config = InProcess::config(&rig);
    (config.mode, config.clock) = (Mode::Generic, Clock::Hardware);
    assert!(InProcess::start(&rig, config.clone(), &nic).err().unwrap().contains("generic mode"));
    assert!(rig.attached_program("veth0").is_some(), "a failed start leaves the host as it was");

    config.clock = Clock::Auto;
    let _daemon = InProcess::start(&rig, config, &nic).unwrap();
    assert!(!bpf::is_device_bound(&bpf::program_by_id(
        rig.status().interfaces[0].program_id.unwrap()
    )));
    assert_eq!(nic.stamping().unwrap(), Stamping::default());
}

#[test]
fn hardware_time_that_cannot_be_had_is_refused_with_the_reason() {
    let rig = Rig::without_daemon();
    let mut daemon =
        rig.quicstamp(&["daemon", "--interface", "veth0", "--clock", "hardware", "--no-pin"]);
    refused(
        &rig,
        &mut daemon,
        &["veth0 cannot give hardware time", "no hardware clock", "--clock auto"],
    );
}

#[test]
fn the_doctor_checks_a_nic_live() {
    let bench = Bench::simulated();
    bench.hardware_errors(10);
    let (rig, nic) = (&bench.rig, &bench.nic);
    let examine = || {
        rig.server
            .namespace
            .enter(|| Ok(block_on(doctor::examine(&InProcess::config(rig), nic.probe()))?))
    };
    let report = thread::scope(|scope| {
        let doctor = scope.spawn(examine);
        eventually("the doctor is done", || {
            bench.bounce().0.as_nanos() > 0 && doctor.is_finished()
        });
        doctor.join().unwrap().unwrap()
    });
    let detail =
        |check| &report.findings.iter().find(|finding| finding.check == check).unwrap().detail;
    assert!(
        ["+100.", "+99."].iter().any(|drift| detail("hardware clock").contains(drift)),
        "{report:?}"
    );
    assert_eq!(detail("receive filter"), "stamps all packets");
    assert!(
        !detail("live stamps").contains(" 0 of them") && report.gains[0].contains("from the wire"),
        "{report:?}"
    );
}
