//! What is known of one connection, and which one the stack is working on.

pub(crate) mod hook;
pub(crate) mod paths;
pub(crate) mod scope;
pub(crate) mod state;
pub(crate) mod turn;
