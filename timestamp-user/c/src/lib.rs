//! libquicstamp, for QUIC stacks in C and C++. The comments of its items become `quicstamp.h`.

#![expect(clippy::missing_safety_doc, reason = "the header states once what pointers must be")]

mod address;
mod advice;
mod boundary;
mod listener;
mod lookup;
mod process;
mod ranges;
mod receive;
mod socket;

pub use self::boundary::*;
pub use self::listener::*;
pub use self::lookup::*;
pub use self::ranges::*;
pub use self::receive::*;
pub use self::socket::*;
