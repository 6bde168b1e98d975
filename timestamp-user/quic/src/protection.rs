//! TLS, and the packet keys through which plaintext passes.

pub(crate) mod key;
pub(crate) mod tls;
pub(crate) mod trailer;
