use std::fmt;

/// A peer broke the protocol. The connection must close with [`Error::code`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason} ({code})")]
#[non_exhaustive]
pub struct Error {
    /// The QUIC transport error.
    pub code: ErrorCode,
    /// What was wrong, fit for the reason phrase.
    pub reason: &'static str,
}

impl Error {
    pub(crate) const fn encoding(reason: &'static str) -> Self {
        Self { code: ErrorCode::FrameEncoding, reason }
    }

    pub(crate) const fn parameter(reason: &'static str) -> Self {
        Self { code: ErrorCode::TransportParameter, reason }
    }

    pub(crate) const fn violation(reason: &'static str) -> Self {
        Self { code: ErrorCode::ProtocolViolation, reason }
    }
}

/// The transport errors of RFC 9000 that the extensions raise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorCode {
    /// `FRAME_ENCODING_ERROR`
    FrameEncoding = 0x07,
    /// `TRANSPORT_PARAMETER_ERROR`
    TransportParameter = 0x08,
    /// `PROTOCOL_VIOLATION`
    ProtocolViolation = 0x0a,
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::FrameEncoding => "FRAME_ENCODING_ERROR",
            Self::TransportParameter => "TRANSPORT_PARAMETER_ERROR",
            Self::ProtocolViolation => "PROTOCOL_VIOLATION",
        })
    }
}
