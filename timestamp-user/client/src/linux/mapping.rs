//! A listener's rings, mapped for reading.

use std::os::fd::BorrowedFd;
use std::{io, ptr};

use quicstamp_common::LAYOUT_VERSION;
use quicstamp_common::quic::{Connection, Fingerprint};
use quicstamp_common::ring::{Block, Cursor, Header, Rings};
use rustix::mm::{self, MapFlags, ProtFlags};

use crate::{Datagram, Error, Monotonic, Stamp};

#[derive(Debug)]
pub(crate) struct Mapping {
    blocks: *mut [Block],
    /// One for each ring.
    cursors: Box<[Cursor]>,
    time_offset: i64,
}

// SAFETY: the memory is only read, and all of it that changes is read atomically.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub(crate) fn new(
        rings: BorrowedFd<'_>,
        layout: u32,
        bytes: u64,
        time_offset: i64,
    ) -> Result<Self, Error> {
        if layout != LAYOUT_VERSION {
            return Err(Error::Version {
                what: "ring layout",
                ours: LAYOUT_VERSION,
                theirs: layout,
            });
        }

        // Where the address space is too small for the rings, mapping them fails.
        let count = usize::try_from(bytes).unwrap_or(usize::MAX) / size_of::<Block>();
        let len = count * size_of::<Block>();
        // SAFETY: a new mapping at an address of the kernel's choice aliases nothing. The kernel
        // refuses a length of zero, and one past the end of the BPF map.
        let start =
            unsafe { mm::mmap(ptr::null_mut(), len, ProtFlags::READ, MapFlags::SHARED, rings, 0) }
                .map_err(Error::system("map the rings"))?;
        let blocks = ptr::slice_from_raw_parts_mut(start.cast(), count);
        let mut mapping = Self { blocks, cursors: Box::default(), time_offset };
        if !mapping.header().describes(bytes) {
            return Err(Error::system("use the rings")(io::Error::other("their header is wrong")));
        }
        mapping.cursors =
            (0..mapping.header().geometry.rings()).map(|_| Cursor::default()).collect();
        Ok(mapping)
    }

    fn blocks(&self) -> &[Block] {
        // SAFETY: the mapping lives as long as `self`, and any bits are a valid block.
        unsafe { &*self.blocks }
    }

    fn header(&self) -> &Header {
        self.blocks()[0].header()
    }

    #[inline(always)]
    pub(crate) fn find(&self, datagram: &Datagram<'_>) -> Option<Stamp> {
        let (header, payload) = (self.header(), datagram.payload);
        let connection = match header.id_len {
            0 => Connection::from_peer(header.key, &datagram.peer.into()),
            id_len => Connection::from_id(header.key, id_len, payload, 0, payload.len())?,
        };
        let record = Rings::new(self.blocks(), header).find(
            connection,
            Fingerprint::of(payload)?,
            &self.cursors,
        )?;
        let nanos = record.nanos().checked_add_signed(self.time_offset)?;
        Some(Stamp { time: Monotonic::from_nanos(nanos), ..Stamp::from_record(record) })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let len = size_of_val(self.blocks());
        // SAFETY: this is the range that `new` mapped, and no borrow of it is left.
        let _ = unsafe { mm::munmap(self.blocks.cast(), len) };
    }
}
