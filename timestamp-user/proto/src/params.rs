//! Transport parameters (RFC 9000, section 18).

use bytes::BufMut;

use crate::Error;
use crate::varint::{self, Reader};

pub(crate) fn put_integer(out: &mut impl BufMut, id: u64, value: u64) {
    varint::put(out, id);
    varint::put(out, varint::len(value) as u64);
    varint::put(out, value);
}

/// All of a peer's transport parameters, as it encoded them.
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
