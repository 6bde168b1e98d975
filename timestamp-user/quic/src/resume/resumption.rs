use quicstamp_estimate::Phase;

/// How Careful Resume has gone on one connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resumption {
    /// The phase now.
    pub phase: Phase,
    /// The congestion window that was jumped to, if one was.
    pub jump: Option<u64>,
    /// Whether the jump has met congestion.
    pub retreated: bool,
}
