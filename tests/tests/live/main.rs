//! The real program in the real kernel, and real QUIC connections through it.

mod access;
mod adopting;
mod bad_input;
mod commands;
mod datagrams;
mod faults;
mod formats;
mod gro;
mod hardware;
mod headers;
mod interop;
mod kernels;
mod listeners;
mod malformed;
mod multipath;
mod operating;
mod path_data;
mod probe;
mod quic;
mod quinn_traps;
mod resume;
mod serve;
mod staying_up;
