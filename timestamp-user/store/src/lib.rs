//! What outlives a connection: a server's [`Keys`] and its [`Book`], and a client's [`Cache`].
//!
//! Applications take these from `quicstamp_quic::resume`. The rest may change in any release.

#![forbid(unsafe_code)]

mod book;
mod cache;
mod file;
mod keys;

pub use book::{Book, Lease};
pub use cache::Cache;
pub use file::FileError;
pub use keys::{Keys, Signer};
