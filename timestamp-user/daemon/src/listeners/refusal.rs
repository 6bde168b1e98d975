use crate::Error;

/// Why a client gets no rings. The client sees the message.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(transparent)]
    Invalid(#[from] quicstamp_client::Error),
    #[error("the socket has no port; bind it before registering")]
    Unbound,
    #[error("the socket is in another network namespace than the daemon; run a daemon in that one")]
    OtherNamespace,
    #[error(
        "the socket is bound to a device that the program is not on; leave it unbound, or bind it to a physical interface of the daemon's"
    )]
    OtherDevice,
    #[error("another socket has registered this address {0}; sockets that share a port must agree")]
    Conflict(&'static str),
    #[error(
        "the limit `{name}` = {value} is reached; use less, or raise it in the daemon's [limits]"
    )]
    Limit { name: &'static str, value: u64 },
    #[error(
        "this host has NAT ({rule}), so rings could show user {uid} packets that go elsewhere; add the user to `trusted-users` in the daemon's settings, or a group to `trusted-groups`"
    )]
    Nat { rule: String, uid: u32 },
    #[error(transparent)]
    Failed(#[from] Error),
}

impl Refusal {
    /// Refuses if `wanted` is above the limit `value`.
    pub(crate) fn limit(name: &'static str, wanted: u64, value: u64) -> Result<(), Self> {
        if wanted > value { Err(Self::Limit { name, value }) } else { Ok(()) }
    }
}
