#[expect(clippy::duplicate_mod, reason = "compiled once for each stack")]
#[path = "cases.rs"]
mod cases;

use quicstamp_quic::quinn::Binding;
use quinn as stack;

fn black_holes(connection: &stack::Connection) -> u64 {
    connection.stats().path.black_holes_detected
}
