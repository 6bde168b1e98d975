//! How the daemon finds a NIC's clock, and what it does to the NIC.

use std::thread;
use std::time::Duration;

use quicstamp_client::Source;
use quicstamp_daemon::Mode;
use quicstamp_daemon::hardware::Stamping;
use quicstamp_tests::nic::{Nic, Quirk, Settings};
use quicstamp_tests::udp::{PORT, Receiver};
use quicstamp_tests::{Rig, bpf, eventually};
use rustix::process::Signal;

use super::Lab;

const PTP4L: Stamping = Stamping {
    flags: 0,
    tx_type: libc::HWTSTAMP_TX_ON,
    rx_filter: libc::HWTSTAMP_FILTER_PTP_V2_EVENT,
};
const WIDENED: Stamping = Stamping { rx_filter: libc::HWTSTAMP_FILTER_ALL, ..PTP4L };

pub(crate) fn run() {
    ptp4l_keeps_its_settings();
    the_setting_survives_restarts_until_a_stop_or_a_detach();
    auto_takes_the_tracepoint_for_a_clock_that_xdp_cannot_have();
    a_clock_that_comes_with_the_link(&[], Mode::Native);
    a_clock_that_comes_with_the_link(&[Quirk::NoXdpFunction], Mode::Trace);
    one_leg_of_a_bond_waits_for_the_other();
    println!("all holds on the driver");
}

fn ptp4l_keeps_its_settings() {
    let mut lab = Lab::new(Settings::default());
    lab.nic.set_stamping(&lab.rig, PTP4L);
    lab.start(&["--metrics", "127.0.0.1:9464"]);
    assert_eq!(lab.nic.stamping(&lab.rig), WIDENED);
    the_commands_show_the_clock(&mut lab);

    let restarted = Stamping { rx_filter: libc::HWTSTAMP_FILTER_PTP_V2_L2_EVENT, ..PTP4L };
    lab.nic.set_stamping(&lab.rig, restarted);
    eventually("the filter is wide again", || lab.nic.stamping(&lab.rig) == WIDENED);
    lab.rig.stop_daemon(Signal::TERM);
    assert_eq!(lab.nic.stamping(&lab.rig), restarted);

    // One that comes later with a full filter relies on that.
    lab.nic.set_stamping(&lab.rig, Stamping::default());
    lab.start(&[]);
    lab.nic.set_stamping(&lab.rig, WIDENED);
    lab.rig.stop_daemon(Signal::TERM);
    assert_eq!(lab.nic.stamping(&lab.rig), WIDENED);
}

fn the_commands_show_the_clock(lab: &mut Lab) {
    let receiver = Receiver::new(&lab.rig, PORT);
    let mut doctor = lab.rig.quicstamp(&["doctor", "nic0"]);
    let doctor = lab.rig.server.namespace.spawn(doctor.stdout(std::process::Stdio::piped()));
    let mut doctor = doctor.unwrap();
    eventually("the doctor is done", || {
        lab.bounce(&receiver);
        doctor.0.try_wait().unwrap().is_some()
    });
    let report = std::io::read_to_string(doctor.0.stdout.take().unwrap()).unwrap();
    for words in ["at +50.0 ppm", "stamps all packets", "with hardware time", "from the wire"] {
        assert!(report.contains(words) && !report.contains(" 0 of them"), "{report}");
    }
    let status = Rig::run(&lab.rig.server, &mut lab.rig.quicstamp(&["status"])).unwrap();
    assert!(status.contains("hardware, within "), "{status}");
    let metrics = Rig::sh(&lab.rig.server, "busybox wget -q -O - http://127.0.0.1:9464/metrics");
    assert!(metrics.contains("\nquicstamp_clock_error_seconds{interface=\"nic0\"} 0.0000"));
}

fn the_setting_survives_restarts_until_a_stop_or_a_detach() {
    let mut lab = Lab::new(Settings::default());
    lab.nic.set_stamping(&lab.rig, PTP4L);
    for (args, signal, left) in [
        (["--mode", "native"], Signal::USR2, WIDENED),
        (["--mode", "trace"], Signal::KILL, WIDENED),
        (["--mode", "native"], Signal::TERM, PTP4L),
        (["--mode", "trace"], Signal::USR2, WIDENED),
        (["--clock", "kernel"], Signal::USR2, PTP4L),
        (["--mode", "native"], Signal::USR2, WIDENED),
    ] {
        lab.start(&args);
        lab.rig.stop_daemon(signal);
        assert_eq!(lab.nic.stamping(&lab.rig), left, "{args:?}");
    }

    let mut refused = lab.daemon(&["--mode", "generic", "--clock", "hardware"]);
    assert!(Rig::run(&lab.rig.server, &mut refused).unwrap_err().contains("generic mode"));
    assert!(lab.rig.attached_program("nic0").is_some(), "a failed start leaves the host as it was");
    lab.start(&["--mode", "generic"]);
    assert!(!bpf::is_device_bound(&lab.rig.program()));
    assert_eq!(lab.nic.stamping(&lab.rig), PTP4L);
    lab.rig.stop_daemon(Signal::USR2);

    lab.start(&["--mode", "trace"]);
    lab.rig.stop_daemon(Signal::KILL);
    let mut detach = lab.rig.quicstamp(&["detach", "--pin-dir"]);
    Rig::run(&lab.rig.server, detach.arg(lab.rig.pin_dir())).unwrap();
    assert_eq!((lab.nic.stamping(&lab.rig), lab.rig.pin_dir().exists()), (PTP4L, false));
}

fn auto_takes_the_tracepoint_for_a_clock_that_xdp_cannot_have() {
    let mut lab = Lab::new(Settings { quirks: &[Quirk::NoXdpFunction], ..Settings::default() });
    let mut native = lab.daemon(&["--mode", "native", "--clock", "hardware"]);
    let error = Rig::run(&lab.rig.server, &mut native).unwrap_err();
    assert!(error.contains("does not pass hardware stamps to XDP; use `--mode trace`"), "{error}");

    lab.start(&[]);
    let receiver = Receiver::new(&lab.rig, PORT);
    assert!(lab.bounce(&receiver).is_exact());
    assert_eq!((lab.interface().mode, lab.rig.attached_program("nic0")), (Mode::Trace, None));
}

fn a_clock_that_comes_with_the_link(quirks: &[Quirk], mode: Mode) {
    let quirks = &[quirks, &[Quirk::ClockWhileUp]].concat();
    let mut lab = Lab::down(Settings { quirks, ..Settings::default() });
    let error = Rig::run(&lab.rig.server, &mut lab.daemon(&["--clock", "hardware"])).unwrap_err();
    assert!(error.contains("nic0 is down"), "{error}");

    lab.start(&["--no-pin"]);
    assert!(lab.interface().clock.reason.unwrap().contains("no hardware clock"));
    let receiver = Receiver::new(&lab.rig, PORT);
    for _ in 0..2 {
        lab.set_link("up");
        eventually("a stamp is the NIC's", || {
            let outcome = lab.bounce(&receiver);
            assert_ne!(outcome.source, Source::Socket, "the program was away");
            outcome.is_exact()
        });
        eventually("the status agrees", || lab.interface().mode == mode);
        assert_eq!(lab.rig.attached_program("nic0").is_some(), mode == Mode::Native);
        lab.set_link("down");
    }
    lab.rig.stop_daemon(Signal::TERM);
    assert_eq!(lab.nic.stamping(&lab.rig), Stamping::default());
    assert_eq!(lab.rig.attached_program("nic0"), None);
}

fn one_leg_of_a_bond_waits_for_the_other() {
    let mut rig = Rig::without_daemon();
    Rig::sh(&rig.server, "ip link add both up type bond mode balance-rr miimon 100 updelay 500");
    let settings = Settings { reset: Duration::from_secs(2), ..Settings::default() };
    let legs = [0, 1].map(|number| Nic::plug(&rig, number, settings));
    for leg in &legs {
        Rig::sh(&rig.server, &format!("ip link set {} master both", leg.name));
    }
    let legs_up = |rig: &Rig| {
        Rig::sh(&rig.server, "ip -details link show master both").matches("mii_status UP").count()
    };
    for mode in ["native", "trace"] {
        eventually("both legs are up", || legs_up(&rig) == 2);
        let mut daemon = rig.quicstamp(&["daemon", "--no-pin", "-i", "both", "--mode", mode]);
        rig.daemon = Some(rig.server.namespace.spawn(&mut daemon).unwrap());
        let watch = |rig: &Rig, filter: u32| {
            let mut counts = Vec::new();
            eventually("both legs have been down, and are up again", || {
                thread::sleep(Duration::from_millis(200));
                let is_done = legs.iter().all(|leg| leg.stamping(rig).rx_filter == filter);
                thread::sleep(Duration::from_millis(200));
                counts.push(legs_up(rig));
                is_done && counts.ends_with(&[2])
            });
            assert_eq!(counts.iter().min(), Some(&1), "{mode}: {counts:?}");
        };
        watch(&rig, libc::HWTSTAMP_FILTER_ALL);
        rig.signal_daemon(Signal::TERM);
        watch(&rig, libc::HWTSTAMP_FILTER_NONE);
    }
}
