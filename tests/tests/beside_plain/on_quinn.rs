#[expect(clippy::duplicate_mod, reason = "compiled once for each stack")]
#[path = "cases.rs"]
mod cases;

use quicstamp_quic::quinn::Binding;
use quinn as stack;

type Socket = std::sync::Arc<dyn quinn::AsyncUdpSocket>;

#[tokio::test]
async fn a_read_that_fails_is_tried_again() {
    for kind in cases::KINDS {
        assert!(!cases::ends_when_a_read_fails(kind).await, "{kind:?}");
    }
}
