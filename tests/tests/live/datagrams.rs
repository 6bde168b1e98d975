//! Datagrams of the largest size fare as on the plain stack, on quinn and on noq.

mod on_noq;
mod on_quinn;
