//! The client library on plain UDP sockets.

use std::io::{BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::process::{Command, Stdio};

use nix::sys::socket::{setsockopt, sockopt};
use quicstamp_client::control::{Connection, Registration, Request};
use quicstamp_client::{Error, Source};
use quicstamp_tests::cost::{self, Cost};
use quicstamp_tests::udp::{PORT, Receiver, packet, sender};
use quicstamp_tests::{NOBODY, Rig, as_user, bpf, built, eventually};
use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap, mprotect};
use socket2::{Domain, Socket, Type};

const XDP: Option<Source> = Some(Source::Xdp);

fn bind_with(
    rig: &Rig,
    address: SocketAddr,
    prepare: impl FnOnce(&Socket) -> std::io::Result<()>,
) -> UdpSocket {
    let socket = rig
        .server
        .namespace
        .enter(|| Ok(Socket::new(Domain::for_address(address), Type::DGRAM, None)?))
        .unwrap();
    prepare(&socket).unwrap();
    socket.bind(&address.into()).unwrap();
    socket.into()
}

#[test]
fn every_kind_of_binding_is_stamped() {
    let rig = Rig::with_daemon();
    let (v4, v6): (IpAddr, IpAddr) = (rig.server.v4.into(), rig.server.v6.into());
    let bindings = [
        (v4, vec![v4]),
        (v6, vec![v6]),
        (Ipv4Addr::UNSPECIFIED.into(), vec![v4]),
        (rig.server.v4.to_ipv6_mapped().into(), vec![v4]),
        (Ipv6Addr::UNSPECIFIED.into(), vec![v4, v6]),
    ];
    for (port, (bound, reachable)) in (PORT..).zip(bindings) {
        let receiver = Receiver::on(Rig::bind(&rig.server, (bound, port)), &rig.options());
        for ip in reachable {
            assert_eq!(
                receiver.bounce(&sender(&rig), (ip, port), &packet(1, 1200)),
                XDP,
                "{bound} at {ip}"
            );
        }
    }
}

#[test]
fn an_address_added_later_is_stamped() {
    let rig = Rig::with_daemon();
    let receiver = Receiver::new(&rig, PORT);
    Rig::sh(&rig.server, "ip address add 192.0.2.9/24 dev veth0");
    eventually("it has a route", || {
        receiver.bounce(&sender(&rig), ([192, 0, 2, 9], PORT), &packet(1, 99)) == XDP
    });
}

#[test]
fn two_listeners_cannot_see_each_others_stamps() {
    let rig = Rig::with_daemon();
    let only_v6 =
        bind_with(&rig, (Ipv6Addr::UNSPECIFIED, PORT).into(), |socket| socket.set_only_v6(true));
    let listeners: [(Receiver, SocketAddr); 3] = [
        (Receiver::on(only_v6, &rig.options()), (rig.server.v6, PORT).into()),
        (
            Receiver::on(Rig::bind(&rig.server, (Ipv4Addr::UNSPECIFIED, PORT)), &rig.options()),
            (rig.server.v4, PORT).into(),
        ),
        (Receiver::new(&rig, PORT + 1), (rig.server.v4, PORT + 1).into()),
    ];
    for (receiver, address) in &listeners {
        let payload = packet(1, 100);
        assert_eq!(receiver.bounce(&sender(&rig), *address, &payload), XDP);
        assert_eq!(listeners.iter().filter(|(any, _)| any.look_up(&payload).is_some()).count(), 1);
    }
}

#[test]
fn sockets_that_share_a_port_share_rings() {
    let rig = Rig::with_daemon();
    let join =
        || bind_with(&rig, (rig.server.v4, PORT).into(), |socket| socket.set_reuse_port(true));
    let (first, second) =
        (Receiver::on(join(), &rig.options()), Receiver::on(join(), &rig.options()));
    assert_eq!(
        rig.status().listeners.iter().map(|listener| listener.sockets).collect::<Vec<_>>(),
        [2]
    );

    let odd = Receiver::on(join(), rig.options().connection_id_len(4));
    assert!(
        odd.listener.daemon_error().unwrap().to_string().contains("another connection ID length")
    );
    drop((first, odd));
    eventually("the first has left", || rig.status().listeners[0].sockets == 1);
    assert_eq!(second.bounce(&sender(&rig), (rig.server.v4, PORT), &packet(1, 100)), XDP);
}

#[test]
fn tiny_datagrams_are_stamped() {
    let rig = Rig::with_daemon();
    let receiver = Receiver::on(
        Rig::bind(&rig.server, (rig.server.v4, PORT)),
        rig.options().connection_id_len(0),
    );
    for len in 8..=20 {
        assert_eq!(
            receiver.bounce(&sender(&rig), (rig.server.v4, PORT), &packet(1, 30)[30 - len..]),
            XDP
        );
    }
    assert_ne!(receiver.bounce(&sender(&rig), (rig.server.v4, PORT), b"7 bytes"), XDP);
    assert_eq!(rig.status().counters.unparseable, 1);
}

#[test]
fn a_frame_padded_on_the_wire_is_stamped() {
    let rig = Rig::with_daemon();
    let receiver = Receiver::new(&rig, PORT);
    let payload = packet(1, 17);
    // veth does not pad, so the whole frame is written here: broadcast, IPv4 with its checksum, UDP.
    let headers = "ffffffffffff 020000000001 0800  4500002d00004000 4011b6bc c0000201 c0000202  c350 1151 0019 0000";
    let frame = [quicstamp_tests::hex(headers), payload.clone(), vec![0x55; 9]].concat();
    let send = || {
        let index = nix::net::if_::if_nametoindex("veth0")?;
        let interfaces = nix::ifaddrs::getifaddrs()?
            .filter_map(|interface| interface.address?.as_link_addr().copied());
        let link = interfaces.into_iter().find(|link| link.ifindex() == index as usize).unwrap();
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        Ok(nix::sys::socket::sendto(
            std::os::fd::AsRawFd::as_raw_fd(&socket),
            &frame,
            &link,
            nix::sys::socket::MsgFlags::empty(),
        )?)
    };
    rig.client.namespace.enter(send).unwrap();
    let (received, stamp) = receiver.take(1).remove(0);
    assert_eq!((received, stamp.map(|stamp| stamp.source)), (payload, XDP));
}

#[test]
fn connections_past_the_rings_share_and_stay_right() {
    let rig = Rig::with_daemon();
    let receiver =
        Receiver::on(Rig::bind(&rig.server, (rig.server.v4, PORT)), rig.options().rings(4));
    let from = sender(&rig);
    let bounce =
        |id| assert_eq!(receiver.bounce(&from, (rig.server.v4, PORT), &packet(id, 100)), XDP);
    (0..4).for_each(bounce);
    assert_eq!(rig.status().counters.shared_ring, 0);
    (0..500).for_each(bounce);
    let counters = rig.status().counters;
    assert!(counters.stamped == 504 && counters.shared_ring > 400, "{counters:?}");
}

#[test]
fn of_two_copies_the_first_counts() {
    let rig = Rig::with_daemon();
    let (receiver, from, payload) = (Receiver::new(&rig, PORT), sender(&rig), packet(1, 100));
    receiver.bounce(&from, (rig.server.v4, PORT), &payload);
    let first = receiver.look_up(&payload).unwrap();
    from.send_to(&payload, (rig.server.v4, PORT)).unwrap();
    assert_eq!(receiver.take(1)[0].1, Some(first));
    assert_eq!(rig.status().counters.duplicate, 1);
}

#[test]
fn a_lapped_ring_forgets_and_does_not_guess() {
    let rig = Rig::with_daemon();
    let receiver =
        Receiver::on(Rig::bind(&rig.server, (rig.server.v4, PORT)), rig.options().depth(256));
    let (from, payloads) = (sender(&rig), [(); 300].map(|()| packet(1, 100)));
    payloads.iter().for_each(|payload| {
        assert_eq!(receiver.bounce(&from, (rig.server.v4, PORT), payload), XDP)
    });
    let kept: Vec<_> = payloads.iter().map(|payload| receiver.look_up(payload).is_some()).collect();
    assert_eq!(kept, [vec![false; 44], vec![true; 256]].concat());
}

#[test]
fn without_a_daemon_only_a_lone_datagram_gets_its_socket_timestamp() {
    let rig = Rig::without_daemon();
    let receiver = Receiver::new(&rig, PORT);
    assert!(matches!(*receiver.listener.daemon_error().unwrap(), Error::NoDaemon(_)));
    let from = sender(&rig);
    // The kernel takes a moment to turn its timestamps on.
    eventually("it is stamped", || {
        receiver.bounce(&from, (rig.server.v4, PORT), &packet(1, 100)) == Some(Source::Socket)
    });

    let before = receiver.listener.lookups();
    setsockopt(&from, sockopt::UdpGsoSegment, &100).unwrap();
    from.send_to(&[(); 5].map(|()| packet(1, 100)).concat(), (rig.server.v4, PORT)).unwrap();
    assert!(receiver.take(5).iter().all(|(_, stamp)| stamp.is_none()));
    assert_eq!((before.socket, receiver.listener.lookups().unstamped - before.unstamped), (1, 5));
}

#[test]
fn an_unprivileged_user_can_read_the_rings_and_not_write_them() {
    let rig = Rig::with_daemon();
    let (socket, from) = (Rig::bind(&rig.server, (rig.server.v4, PORT)), sender(&rig));
    as_user(NOBODY, || {
        let receiver = Receiver::on(socket, &rig.options());
        assert_eq!(receiver.bounce(&from, (rig.server.v4, PORT), &packet(1, 100)), XDP);
        assert_eq!(rig.status().listeners[0].uid, NOBODY);

        let request =
            Request::Register(Registration { connection_id_len: 8, rings: 4, depth: 256 });
        let (_, rings) = Connection::open(&rig.socket())
            .unwrap()
            .ask::<()>(request, Some(receiver.socket.as_fd()))
            .unwrap();
        let rings = rings.unwrap();
        assert!(bpf::overwrite(rings.as_fd()).is_err());
        // SAFETY: the mappings are new, and are never accessed.
        unsafe {
            let map = |protection| {
                mmap(std::ptr::null_mut(), 4096, protection, MapFlags::SHARED, &rings, 0)
            };
            assert!(map(ProtFlags::READ | ProtFlags::WRITE).is_err());
            assert!(mprotect(map(ProtFlags::READ).unwrap(), 4096, MprotectFlags::WRITE).is_err());
        }
    });
}

#[test]
fn a_lookup_makes_no_system_call_and_no_allocation() {
    let rig = Rig::with_daemon();
    let (receiver, hit, miss) = (Receiver::new(&rig, PORT), packet(1, 100), packet(1, 100));
    receiver.bounce(&sender(&rig), (rig.server.v4, PORT), &hit);
    let cost = cost::measure(|| {
        [&hit, &miss].into_iter().for_each(|payload| _ = receiver.look_up(payload))
    });
    assert_eq!(cost, Cost { system_calls: 0, allocations: 0 });
    let lookups = receiver.listener.lookups();
    assert_eq!((lookups.xdp, lookups.unstamped), (3, 2));
}

#[test]
fn the_example_is_right_in_a_time_namespace() {
    let rig = Rig::with_daemon();
    let mut command = Command::new("unshare");
    command
        .args(["--time", "--monotonic=100000", "--fork", "--kill-child"])
        .arg(built("examples/arrivals"))
        .arg("[::]:4433");
    command.env("QUICSTAMP_SOCKET", rig.socket()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut example = rig.server.namespace.spawn(&mut command).unwrap();
    let first_line =
        |pipe: &mut dyn std::io::Read| BufReader::new(pipe).lines().next().unwrap().unwrap();
    assert_eq!(first_line(example.0.stderr.as_mut().unwrap()), "listening on [::]:4433");

    sender(&rig).send_to(&packet(1, 100), (rig.server.v4, PORT)).unwrap();
    let line = first_line(example.0.stdout.as_mut().unwrap());
    // A stamp on the wrong clock would be 100,000 s old, or in the future and so "0ns" old.
    assert!(
        ["µs", "ms"].iter().any(|unit| line.ends_with(&format!("{unit} before the read (xdp)"))),
        "{line}"
    );
}
