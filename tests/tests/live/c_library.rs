//! libquicstamp, as the package installs it.

use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use quicstamp_client::{Datagram, Listener, Monotonic, StampSource};
use quicstamp_tests::udp::{PORT, packet, sender};
use quicstamp_tests::{Rig, tool};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

const BURSTS: usize = 40;
const BURST: usize = 25;

/// Unpacks the package, and runs the shell's `line` in its `usr`. That must write `$OUT`.
fn build(rig: &Rig, line: &str) -> Command {
    let (root, program) = (rig.path("root"), rig.path("program"));
    let run = |command: &mut Command| Rig::run(&rig.client, command).unwrap();
    run(Command::new("dpkg-deb").arg("--extract").args([&tool("PACKAGE"), &root]));
    let tests = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/live/c_library");
    run(Command::new("sh").args(["-c", line]).current_dir(root.join("usr")).envs([
        ("OUT", &program),
        ("TESTS", &tests),
        ("PKG_CONFIG_PATH", &root.join("usr/lib/pkgconfig")),
    ]));
    let mut command = Command::new(program);
    command.env("LD_LIBRARY_PATH", root.join("usr/lib")).env("QUICSTAMP_SOCKET", rig.socket());
    command
}

struct Arrival {
    payload: Vec<u8>,
    /// From before it was sent to after it was printed.
    span: std::ops::Range<u64>,
    time: u64,
    source: String,
    is_merged: bool,
}

/// Sends bursts to the example. Also returns a second listener on its socket.
fn run_example(rig: &Rig, name: &str) -> (Vec<Arrival>, Listener) {
    rig.merge_at_server(Some(Duration::from_micros(500))).unwrap();
    let mut example = build(
        rig,
        &format!(
            "cc -std=c11 -Wall -Wextra -Werror -fsanitize=address share/doc/quicstamp/examples/{name}.c \
             $(pkg-config --cflags --libs quicstamp) -o $OUT && readelf -d $OUT | grep -F libquicstamp.so.1"
        ),
    );
    example.args([PORT.to_string(), (BURSTS * BURST).to_string()]).stdout(Stdio::piped());
    let mut example = rig.server.namespace.spawn(&mut example).unwrap();
    let mut lines = BufReader::new(example.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "listening");
    let process = pidfd_open(Pid::from_child(&example.0), PidfdFlags::empty()).unwrap();
    let socket = UdpSocket::from(pidfd_getfd(process, 3, PidfdGetfdFlags::empty()).unwrap());
    let witness = Listener::register(&socket, &rig.options()).unwrap();

    let (from, mut arrivals) = (sender(rig), Vec::new());
    for _ in 0..BURSTS {
        let sent = [(); BURST].map(|()| {
            let (payload, start) = (packet(1, 1200), Monotonic::now().as_nanos());
            from.send_to(&payload, (rig.server.v4, PORT)).unwrap();
            (payload, start)
        });
        for ((payload, start), line) in sent.into_iter().zip(&mut lines) {
            let [time, source, place] = Vec::from_iter(line.split(", "))[..] else {
                panic!("{line}")
            };
            arrivals.push(Arrival {
                payload,
                span: start..Monotonic::now().as_nanos(),
                time: time.trim_end_matches(" ns").parse().unwrap(),
                source: source.into(),
                is_merged: place.contains(" of ") && place != "1 of 1",
            });
        }
    }
    assert!(example.0.wait().unwrap().success());
    assert_eq!(arrivals.len(), BURSTS * BURST);
    (arrivals, witness)
}

const EXAMPLES: [&str; 2] = ["receive", "arrivals"];

#[test]
fn the_examples_have_each_packets_own_stamp_behind_gro() {
    for name in EXAMPLES {
        let rig = Rig::with_daemon();
        let (arrivals, witness) = run_example(&rig, name);
        // The kernel counts a merged buffer as one datagram.
        let reads = Rig::sh(&rig.server, "nstat --ignore --noupdate --zeros UdpInDatagrams");
        let reads: usize = reads.split_whitespace().nth(2).unwrap().parse().unwrap();
        assert!(reads < arrivals.len(), "{name}: nothing was merged");
        for Arrival { payload, span, time, source, .. } in arrivals {
            let stamp = witness.stamp(&Datagram::new(&payload, (rig.client.v4, 0).into())).unwrap();
            assert_eq!((&*source, time), ("xdp", stamp.time.as_nanos()));
            assert!(span.contains(&time));
        }
    }
}

#[test]
fn without_a_daemon_they_turn_gro_off_and_have_socket_times() {
    for name in EXAMPLES {
        let (arrivals, _) = run_example(&Rig::without_daemon(), name);
        // The kernel's timestamps begin a moment after a socket has asked for them.
        let stamped = Vec::from_iter(arrivals.iter().filter(|arrival| arrival.source != "none"));
        assert!(stamped.len() > arrivals.len() / 2 && !arrivals.iter().any(|one| one.is_merged));
        assert!(stamped.iter().all(|one| one.source == "socket" && one.span.contains(&one.time)));
    }
}

#[test]
fn it_is_a_guest_in_its_process_linked_either_way() {
    for library in ["$(pkg-config --libs quicstamp)", "lib/libquicstamp.a"] {
        let rig = Rig::without_daemon();
        let line = format!("cc -Wall -Wextra -Werror $TESTS/guest.c -I include {library} -o $OUT");
        let guest = build(&rig, &line);
        let mut bounded = Command::new("timeout");
        bounded.args(["--signal=KILL", "100"]).arg(guest.get_program());
        bounded.envs(guest.get_envs().map(|(name, value)| (name, value.unwrap())));
        assert_eq!(Rig::run(&rig.server, &mut bounded).unwrap(), "all holds\n");
    }
}

#[test]
fn its_header_suits_every_standard_and_its_archive_offers_only_its_own_names() {
    let rig = Rig::without_daemon();
    build(
        &rig,
        "set -e
         for s in c89 c99 c11 c17 c2x c++98 c++11 c++14 c++17 c++20 c++23; do
             echo '#include <quicstamp.h>' |
                 cc -x ${s%%[0-9]*} -std=$s -Wall -Wextra -pedantic -Werror -fsyntax-only -I include -
         done
         nm --defined-only --extern-only --just-symbols lib/libquicstamp.a | sort > $OUT
         nm --defined-only --dynamic --just-symbols lib/libquicstamp.so | sort | cmp - $OUT",
    );
    let names = std::fs::read_to_string(rig.path("program")).unwrap();
    assert!(
        names.contains("quicstamp_receive")
            && names.lines().all(|one| one.starts_with("quicstamp_"))
    );
}

#[test]
fn from_cpp_and_linked_statically_it_keeps_the_headers_promises() {
    let rig = Rig::with_daemon();
    let mut checks = build(
        &rig,
        "c++ -Wall -Wextra -Werror $TESTS/promises.cc $(pkg-config --cflags quicstamp) -L lib \
         -Wl,-Bstatic -lquicstamp -Wl,-Bdynamic $(pkg-config --static --libs quicstamp | sed 's/-lquicstamp//') -o $OUT",
    );
    checks.env_remove("LD_LIBRARY_PATH").stdout(Stdio::piped());
    let mut checks = rig.server.namespace.spawn(&mut checks).unwrap();
    let mut lines = BufReader::new(checks.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let from = sender(&rig);
    while lines.next().is_some_and(|line| line == "send") {
        from.send_to(&packet(1, 1200), (rig.server.v4, PORT)).unwrap();
    }
    assert!(checks.0.wait().unwrap().success());
}
