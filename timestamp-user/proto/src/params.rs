//! Transport parameters (RFC 9000, section 18).

use bytes::BufMut;

use crate::codepoint::param;
use crate::varint::{self, Reader};
use crate::{Error, Exponent};

pub(crate) fn put_integer(out: &mut impl BufMut, id: u64, value: u64) {
    varint::put(out, id);
    varint::put(out, varint::len(value) as u64);
    varint::put(out, value);
}

pub(crate) fn put_flag(out: &mut impl BufMut, id: u64) {
    varint::put(out, id);
    varint::put(out, 0);
}

/// All transport parameters of one end, as it encoded them.
#[derive(Clone, Copy)]
pub(crate) struct Params<'a>(pub(crate) &'a [u8]);

impl<'a> Params<'a> {
    pub(crate) fn get(self, wanted: u64) -> Result<Option<&'a [u8]>, Error> {
        let cut_short = |_| Error::parameter("the transport parameters are cut short");
        let mut reader = Reader(self.0);
        let mut found = None;
        while !reader.0.is_empty() {
            let id = reader.varint().map_err(cut_short)?;
            let value = reader.prefixed().map_err(cut_short)?;
            if id == wanted && found.replace(value).is_some() {
                return Err(Error::parameter("a transport parameter appears twice"));
            }
        }
        Ok(found)
    }

    pub(crate) fn ack_delay_exponent(self) -> Result<Exponent, Error> {
        self.integer(param::ACK_DELAY_EXPONENT)?
            .map_or(Ok(Exponent::DEFAULT_ACK_DELAY), Exponent::new)
            .map_err(|_| Error::parameter("ack_delay_exponent is above 20"))
    }

    pub(crate) fn offers_multipath(self) -> bool {
        matches!(self.get(param::INITIAL_MAX_PATH_ID), Ok(Some(_)))
    }

    pub(crate) fn integer(self, id: u64) -> Result<Option<u64>, Error> {
        let Some(mut reader) = self.get(id)?.map(Reader) else {
            return Ok(None);
        };
        match reader.varint() {
            Ok(value) if reader.0.is_empty() => Ok(Some(value)),
            _ => Err(Error::parameter("a transport parameter is not one integer")),
        }
    }
}
