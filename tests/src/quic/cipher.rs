//! Sees and changes a client's plaintext as it goes on the wire, behind the packet hook and on any
//! stack. It is a cipher suite for rustls, around the real one.

use std::sync::{Arc, Mutex};

use rustls::crypto::CryptoProvider;
use rustls::crypto::cipher::{AeadKey, Iv};
use rustls::quic::{Algorithm, HeaderProtectionKey, PacketKey, Tag};
use rustls::{CipherSuite, Error, SupportedCipherSuite, Tls13CipherSuite};

#[derive(Default)]
struct State {
    /// Each with whether it is a 1-RTT packet's.
    sent: Vec<(bool, Vec<u8>)>,
    injection: Option<Vec<u8>>,
}

#[derive(Clone, Copy)]
pub struct Cipher(&'static Mutex<State>);

impl Default for Cipher {
    fn default() -> Self {
        Self(Box::leak(Box::default()))
    }
}

impl Cipher {
    /// The payloads of the 1-RTT packets so far, or of all others.
    pub fn sent(self, one_rtt: bool) -> Vec<Vec<u8>> {
        let sent = &self.0.lock().unwrap().sent;
        sent.iter().filter(|sent| sent.0 == one_rtt).map(|sent| sent.1.clone()).collect()
    }

    /// Makes `frames` the end of the next 1-RTT packet that has room, behind PADDING.
    pub fn inject(self, frames: Vec<u8>) {
        self.0.lock().unwrap().injection = Some(frames);
    }

    pub(super) fn provider(self) -> Arc<CryptoProvider> {
        let mut provider = Arc::unwrap_or_clone(super::provider());
        let mut suites = provider.cipher_suites.iter().filter_map(SupportedCipherSuite::tls13);
        let real = suites
            .find(|suite| suite.common.suite == CipherSuite::TLS13_AES_128_GCM_SHA256)
            .unwrap();
        let suite = Tls13CipherSuite {
            common: rustls::crypto::CipherSuiteCommon { ..real.common },
            quic: Some(Box::leak(Box::new(Around(real.quic.unwrap(), self)))),
            ..*real
        };
        provider.cipher_suites = vec![SupportedCipherSuite::Tls13(Box::leak(Box::new(suite)))];
        Arc::new(provider)
    }
}

struct Around<T>(T, Cipher);

impl Algorithm for Around<&'static dyn Algorithm> {
    fn packet_key(&self, key: AeadKey, iv: Iv) -> Box<dyn PacketKey> {
        Box::new(Around(self.0.packet_key(key, iv), self.1))
    }

    fn header_protection_key(&self, key: AeadKey) -> Box<dyn HeaderProtectionKey> {
        self.0.header_protection_key(key)
    }

    fn aead_key_len(&self) -> usize {
        self.0.aead_key_len()
    }
}

impl PacketKey for Around<Box<dyn PacketKey>> {
    fn encrypt_in_place(
        &self,
        number: u64,
        header: &[u8],
        payload: &mut [u8],
    ) -> Result<Tag, Error> {
        self.encrypt_in_place_for_path(0, number, header, payload)
    }

    fn encrypt_in_place_for_path(
        &self,
        path: u32,
        number: u64,
        header: &[u8],
        payload: &mut [u8],
    ) -> Result<Tag, Error> {
        let (one_rtt, mut state) = (header[0] & 0x80 == 0, self.1.0.lock().unwrap());
        if let Some(frames) =
            state.injection.take_if(|frames| one_rtt && frames.len() <= payload.len())
        {
            let (padding, end) = payload.split_at_mut(payload.len() - frames.len());
            padding.fill(0);
            end.copy_from_slice(&frames);
        }
        state.sent.push((one_rtt, payload.to_vec()));
        self.0.encrypt_in_place_for_path(path, number, header, payload)
    }

    fn decrypt_in_place<'a>(
        &self,
        number: u64,
        header: &[u8],
        payload: &'a mut [u8],
    ) -> Result<&'a [u8], Error> {
        self.0.decrypt_in_place(number, header, payload)
    }

    fn decrypt_in_place_for_path<'a>(
        &self,
        path: u32,
        number: u64,
        header: &[u8],
        payload: &'a mut [u8],
    ) -> Result<&'a [u8], Error> {
        self.0.decrypt_in_place_for_path(path, number, header, payload)
    }

    fn tag_len(&self) -> usize {
        self.0.tag_len()
    }

    fn confidentiality_limit(&self) -> u64 {
        self.0.confidentiality_limit()
    }

    fn integrity_limit(&self) -> u64 {
        self.0.integrity_limit()
    }
}
