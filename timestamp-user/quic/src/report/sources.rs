use quicstamp_client::Source;

/// The packets that a connection has received, by the [`Source`] of their stamps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sources {
    /// Stamped by the NIC.
    pub hardware: u64,
    /// Stamped by the XDP program, with kernel time.
    pub xdp: u64,
    /// With a socket timestamp.
    pub socket: u64,
    /// Stamped by a source of the application's.
    pub application: u64,
    /// Without a stamp.
    pub none: u64,
}

impl Sources {
    #[inline]
    pub(crate) fn count(&mut self, source: Option<Source>) {
        *match source {
            Some(Source::Hardware) => &mut self.hardware,
            Some(Source::Xdp) => &mut self.xdp,
            Some(Source::Socket) => &mut self.socket,
            Some(_) => &mut self.application,
            None => &mut self.none,
        } += 1;
    }
}
