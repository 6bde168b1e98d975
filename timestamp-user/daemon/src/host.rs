//! The devices and the addresses of the daemon's network namespace.

mod addresses;
mod changes;
mod devices;

pub(crate) use self::addresses::{Addresses, Prefix};
pub(crate) use self::changes::Changes;
pub(crate) use self::devices::{Device, Devices, Health};
