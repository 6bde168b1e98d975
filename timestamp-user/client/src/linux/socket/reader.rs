//! What it takes to read a socket with times that can be believed, whoever owns it.

use std::io::{self, IoSliceMut};
use std::os::fd::BorrowedFd;

use super::gro::{Gro, Turn};
use super::head::Peeker;
use super::sys;
use super::times::Times;
use crate::Received;

#[derive(Debug)]
pub(super) struct Reader {
    gro: Gro,
    pub(super) peeker: Peeker,
    pub(super) times: Times,
}

impl Reader {
    /// The reader must be dropped before `socket` is closed.
    pub(super) fn new(socket: BorrowedFd<'_>) -> Self {
        Self { gro: Gro::new(socket), peeker: Peeker::default(), times: Times::default() }
    }

    pub(super) fn set_gro(&self, socket: BorrowedFd<'_>, on: bool) {
        self.gro.set((socket, &|| self.peeker.head(socket)), on);
    }

    /// Returns nothing if the socket is empty, and is not to be read yet. See [`Gro::begin`].
    pub(super) fn begin(
        &self,
        socket: BorrowedFd<'_>,
        may_block: impl FnOnce() -> bool,
    ) -> io::Result<Option<Turn>> {
        let turn = self.gro.begin((socket, &|| self.peeker.head(socket)), may_block);
        self.peeker.take_error().map(|()| turn)
    }

    pub(super) fn end(&self, socket: BorrowedFd<'_>, turn: Turn) {
        self.gro.end((socket, &|| self.peeker.head(socket)), turn);
    }

    pub(super) fn leave(&self, socket: BorrowedFd<'_>) {
        self.gro.leave((socket, &|| self.peeker.head(socket)));
        self.times.leave(socket);
    }

    /// Reads once. `flags` are 0, or `MSG_DONTWAIT`.
    pub(super) fn recv_many(
        &self,
        (socket, flags): (BorrowedFd<'_>, libc::c_int),
        buffers: &mut [IoSliceMut<'_>],
        received: &mut [Received],
    ) -> io::Result<usize> {
        let turn = loop {
            match self.begin(socket, || false)? {
                Some(turn) => break turn,
                // This waits just as the read would have.
                None => _ = sys::peek(socket, flags)?,
            }
        };
        let (room, mut times) =
            (buffers.len().min(received.len()).min(turn.most), [None; sys::BATCH]);
        let count = sys::recv_many((socket, flags), &mut buffers[..room], received, &mut times);
        self.end(socket, turn);
        let (count, last) = count.map(|count| (count, times[..count].last().copied().flatten()))?;
        let next = || self.peeker.next_time(socket, last);
        self.times.convert(
            Some(socket),
            &mut received[..count],
            &mut times[..count],
            count == room,
            next,
        );
        Ok(count)
    }
}
