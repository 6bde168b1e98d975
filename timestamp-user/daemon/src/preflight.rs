//! What the daemon checks about the host before it looks at an interface. The doctor does the same.

use crate::listeners::live;
use crate::program::{Loader, SharedMaps};
use crate::{Error, sys};

pub(crate) struct Preflight {
    pub(crate) loader: Loader,
    pub(crate) maps: SharedMaps,
}

impl Preflight {
    /// It leaves nothing behind but what it returns.
    pub(crate) fn run() -> Result<Self, Error> {
        sys::check_capabilities()?;
        let (loader, maps) = Loader::new()?;
        live::udp_sockets()?;
        Ok(Self { loader, maps })
    }
}
