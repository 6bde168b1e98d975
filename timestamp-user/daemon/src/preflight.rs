//! What the daemon checks about the host before it looks at an interface. The doctor does the same.

use crate::listeners::live;
use crate::program::{Loader, SharedMaps};
use crate::trust::Trust;
use crate::{Config, Error, sys};

pub(crate) struct Preflight {
    pub(crate) trust: Trust,
    pub(crate) loader: Loader,
    pub(crate) maps: SharedMaps,
}

impl Preflight {
    /// It leaves nothing behind but what it returns.
    pub(crate) fn run(config: &Config) -> Result<Self, Error> {
        let trust = Trust::new(config)?;
        sys::check_capabilities()?;
        let (loader, maps) = Loader::new()?;
        live::udp_sockets()?;
        Ok(Self { trust, loader, maps })
    }
}
