//! Datagrams come in and leave. On the way in, each is looked up.

pub(crate) mod gro;
pub(crate) mod intake;
pub(crate) mod socket;
