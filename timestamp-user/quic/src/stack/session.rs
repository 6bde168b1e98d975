//! The stack's crypto session over the shared TLS session.

use std::any::Any;
use std::sync::Arc;

use quicstamp_proto::{ErrorCode, Level};
use rustls::quic::{Space, Version};

use super::super::proto::TransportError;
use super::super::proto::transport_parameters::TransportParameters;
use super::super::stack::crypto::{
    self, ExportKeyingMaterialError, HeaderKey, KeyPair, Keys, PacketKey,
};
use super::super::stack::{Side, TransportErrorCode};
use super::super::{Cid, handshake_data, transport_error};
use super::opening::Opening;
use crate::protection::key::{Key, Stage};
use crate::protection::tls::{self, Failure};

pub(super) struct Session {
    pub(super) tls: tls::Session,
    /// Its number, and rustls's name for it.
    pub(super) version: (u32, Version),
    pub(super) opening: Arc<Opening>,
}

impl crypto::Session for Session {
    fn initial_keys(&self, id: Cid<'_>, side: Side) -> Keys {
        let side = if side.is_client() { rustls::Side::Client } else { rustls::Side::Server };
        wrap(self.opening.suite.keys(&id[..], side, self.version.1), |key| {
            self.tls.key(key, Stage::Initial)
        })
    }

    fn handshake_data(&self) -> Option<Box<dyn Any>> {
        let (tls, server_name) = self.tls.handshake_data()?;
        Some(handshake_data(tls, server_name, self.tls.config()))
    }

    fn peer_identity(&self) -> Option<Box<dyn Any>> {
        Some(Box::new(self.tls.peer_certificates()?))
    }

    fn early_crypto(&self) -> Option<(Box<dyn HeaderKey>, Box<dyn PacketKey>)> {
        let (header, packet) = self.tls.early_keys()?;
        Some((Box::new(header), Box::new(packet)))
    }

    fn early_data_accepted(&self) -> Option<bool> {
        self.tls.early_data_accepted()
    }

    fn is_handshaking(&self) -> bool {
        self.tls.is_handshaking()
    }

    fn read_handshake(&mut self, data: &[u8]) -> Result<bool, TransportError> {
        self.tls.read(data).map_err(|failure| match failure {
            Failure::Extension(error) => extension_error(error),
            Failure::Tls(Some(alert), cause) => {
                transport_error(TransportErrorCode::crypto(alert), cause.to_string(), Some(cause))
            }
            Failure::Tls(None, cause) => {
                let reason = format!("TLS error: {cause}");
                transport_error(TransportErrorCode::PROTOCOL_VIOLATION, reason, None)
            }
        })
    }

    fn transport_parameters(&self) -> Result<Option<TransportParameters>, TransportError> {
        let side = if self.tls.is_client() { Side::Client } else { Side::Server };
        let encoded = self.tls.peer_params().map_err(extension_error)?;
        Ok(encoded.map(|mut encoded| TransportParameters::read(side, &mut encoded)).transpose()?)
    }

    fn write_handshake(&mut self, out: &mut Vec<u8>) -> Option<Keys> {
        Some(match self.tls.write(out)? {
            (Space::ApplicationData, keys) => {
                wrap(keys, |key| self.tls.key(key, Stage::Data(Level::OneRtt)))
            }
            (_, keys) => wrap(keys, |key| self.tls.key(key, Stage::Handshake)),
        })
    }

    fn next_1rtt_keys(&mut self) -> Option<KeyPair<Box<dyn PacketKey>>> {
        let [local, remote] = self.tls.next_keys()?;
        Some(KeyPair { local: Box::new(local), remote: Box::new(remote) })
    }

    fn is_valid_retry(&self, id: Cid<'_>, header: &[u8], payload: &[u8]) -> bool {
        // The tag's key is public, so the comparison has no secret to leak.
        payload.split_last_chunk().is_some_and(|(token, tag)| {
            self.opening.retry_tag(self.version.0, id, &[header, token].concat()) == *tag
        })
    }

    fn export_keying_material(
        &self,
        output: &mut [u8],
        label: &[u8],
        context: &[u8],
    ) -> Result<(), ExportKeyingMaterialError> {
        self.tls.export(output, label, context).ok_or(ExportKeyingMaterialError)
    }
}

pub(super) fn wrap(
    rustls::quic::Keys { local, remote }: rustls::quic::Keys,
    key: impl Fn(Box<dyn rustls::quic::PacketKey>) -> Key,
) -> Keys {
    Keys {
        header: KeyPair { local: Box::new(local.header), remote: Box::new(remote.header) },
        packet: KeyPair {
            local: Box::new(key(local.packet)),
            remote: Box::new(key(remote.packet)),
        },
    }
}

fn extension_error(error: quicstamp_proto::Error) -> TransportError {
    let code = match error.code {
        ErrorCode::FrameEncoding => TransportErrorCode::FRAME_ENCODING_ERROR,
        ErrorCode::TransportParameter => TransportErrorCode::TRANSPORT_PARAMETER_ERROR,
        _ => TransportErrorCode::PROTOCOL_VIOLATION,
    };
    transport_error(code, error.reason.into(), None)
}
