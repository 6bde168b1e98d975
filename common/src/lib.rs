//! What the kernel programs and user space must agree on, written once and compiled for both.
//!
//! This crate is internal to quicstamp. What is stable is the memory layout that
//! [`LAYOUT_VERSION`] names, not the Rust interface.
//!
//! Everything here has to pass the kernel's verifier, so loops have constant bounds and nothing
//! can panic.

#![cfg_attr(not(test), no_std)]
#![cfg_attr(target_arch = "bpf", feature(core_intrinsics))]
#![cfg_attr(
    target_arch = "bpf",
    expect(internal_features, reason = "the BPF target has no stable atomic operations")
)]

pub mod clock;
mod hash;
pub mod maps;
pub mod packet;
pub mod quic;
pub mod ring;
pub mod trace;
mod word;

/// The version of the layout of a listener's rings, including the hash that places stamps in them.
pub const LAYOUT_VERSION: u32 = 1;
