//! Each behaviour of the stacks' own TLS and socket code, on the plain stack and on the binding.
//! Settings, devices and socket buffers are at their defaults.

mod links;
mod on_noq;
mod on_quinn;
