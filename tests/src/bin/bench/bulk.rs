//! The share of stamps that reach the peer at full speed.

use std::time::Duration;

use quicstamp_client::Source;
use quicstamp_tests::Rig;
use quicstamp_tests::quic::{self, Pair, Setup};
use quicstamp_tests::udp::PORT;
use quinn::TransportConfig;
use tokio::runtime::Builder;

use crate::Row;

const BYTES: usize = 500_000_000;

pub(crate) fn run() {
    share_stamped().print();
}

fn share_stamped() -> Row<'static> {
    let rig = Rig::with_daemon();
    rig.merge_at_server(Some(Duration::from_micros(50))).unwrap();
    // Each end has one thread, and quinn's default settings.
    let [sending, receiving] = [(); 2]
        .map(|()| Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());
    let default = |setup| Setup { transport: TransportConfig::default(), ..setup };
    let client = sending.block_on(async { default(Setup::client(&rig)).build(&rig.client) });
    let server = receiving.block_on(async { default(Setup::server(&rig)).build(&rig.server) });

    let dialling = sending.block_on(async { Some(client.dial((rig.server.v4, PORT))) }).unwrap();
    let down = receiving.block_on(server.accept()).unwrap();
    let pair = Pair { up: sending.block_on(dialling).unwrap(), down, client, server };
    let mut audit = pair.audit_upload();
    let (up, down) = (pair.up.clone(), pair.down.clone());
    let received = receiving.spawn(async move { quic::receive_stream(&down, BYTES).await });
    sending.block_on(sending.spawn(async move { quic::send_stream(&up, BYTES).await })).unwrap();
    receiving.block_on(received).unwrap();
    std::thread::sleep(Duration::from_millis(100));

    let report = audit.report();
    let (stamped, lost) = (
        report.from_source(Source::Xdp),
        report.sent - report.stamped.len() - report.unstamped.len(),
    );
    let share = stamped as f64 / report.sent as f64;
    Row {
        measure: "Ack-eliciting packets whose XDP stamp reaches the peer in a bulk transfer",
        result: format!(
            "{:.3}% ({stamped} of {}); {} wrong, {lost} lost",
            share * 100.0,
            report.sent,
            report.wrong
        ),
        target: "99.9%, none wrong",
        met: share >= 0.999 && report.wrong == 0,
    }
}
