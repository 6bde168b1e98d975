//! What the application can ask of a connection.

pub(crate) mod feed;
pub(crate) mod obstacle;
pub(crate) mod sources;
pub(crate) mod timestamps;
pub(crate) mod trace;
