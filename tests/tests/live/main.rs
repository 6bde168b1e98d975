//! The real program in the real kernel, and real QUIC connections through it.

mod bad_input;
mod commands;
mod headers;
mod interop;
mod listeners;
mod malformed;
mod quic;
mod quinn_traps;
