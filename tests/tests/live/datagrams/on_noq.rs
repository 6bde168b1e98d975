#[path = "cases.rs"]
mod cases;

use noq as stack;
use quicstamp_quic::noq::Binding;

fn black_holes(connection: &stack::Connection) -> u64 {
    connection.path_stats(noq::PathId::ZERO).unwrap().black_holes_detected
}
