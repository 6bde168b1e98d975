//! Asks the kernel over netlink, and reads only the attributes that are wanted.
//!
//! The netlink crates drop a whole message for one string that is not UTF-8, and any device may
//! have one.

use std::io;
use std::ops::ControlFlow;

use rtnetlink::sys::{Socket, SocketAddr};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

const HEADER_LEN: usize = 16;
const NLM_F_ACK_TLVS: u16 = 0x200;
const NLMSGERR_ATTR_MSG: u16 = 1;

/// How often a dump is begun while what it lists keeps changing.
const ATTEMPTS: usize = 20;

/// The attributes behind a message's fixed part, or within another attribute.
#[derive(Clone, Copy, Default)]
pub(crate) struct Attributes<'a>(&'a [u8]);

impl<'a> Attributes<'a> {
    pub(crate) fn behind(message: &'a [u8], fixed_len: usize) -> Self {
        Self(message.get(fixed_len..).unwrap_or_default())
    }

    pub(crate) fn all(mut self, kind: u16) -> impl Iterator<Item = Self> {
        let attributes = std::iter::from_fn(move || {
            let &[l0, l1, k0, k1] = self.0.first_chunk()?;
            let len = usize::from(u16::from_ne_bytes([l0, l1]));
            let value = self.0.get(4..len)?;
            self = Self::behind(self.0, len.next_multiple_of(4));
            Some((u16::from_ne_bytes([k0, k1]) & libc::NLA_TYPE_MASK as u16, Self(value)))
        });
        attributes.filter_map(move |(found, value)| (found == kind).then_some(value))
    }

    /// An attribute that is absent reads as an empty one.
    pub(crate) fn get(self, kind: u16) -> Self {
        self.all(kind).next().unwrap_or_default()
    }

    pub(crate) fn bytes<const N: usize>(self) -> Option<[u8; N]> {
        self.0.try_into().ok()
    }

    pub(crate) fn first<const N: usize>(self) -> Option<[u8; N]> {
        self.0.first_chunk().copied()
    }

    pub(crate) fn u32(self) -> Option<u32> {
        self.bytes().map(u32::from_ne_bytes)
    }

    /// What is not UTF-8 becomes replacement characters.
    pub(crate) fn text(self) -> String {
        String::from_utf8_lossy(self.0.strip_suffix(&[0]).unwrap_or(self.0)).into()
    }
}

pub(crate) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let len = 4 + value.len();
    let mut bytes = [&(len as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat();
    bytes.resize(len.next_multiple_of(4), 0);
    bytes
}

/// The type, the flags and the body of each message in a datagram.
pub(crate) fn messages(mut datagram: &[u8]) -> impl Iterator<Item = (u16, u16, &[u8])> {
    std::iter::from_fn(move || {
        let &[l0, l1, l2, l3, t0, t1, f0, f1] = datagram.first_chunk()?;
        let len = u32::from_ne_bytes([l0, l1, l2, l3]) as usize;
        let body = datagram.get(HEADER_LEN..len)?;
        datagram = datagram.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([t0, t1]), u16::from_ne_bytes([f0, f1]), body))
    })
}

/// A socket for the notices of `groups`, which does not block.
pub(crate) fn listen(protocol: isize, groups: u32) -> io::Result<Socket> {
    let mut socket = Socket::new(protocol)?;
    socket.bind(&SocketAddr::new(0, groups))?;
    socket.set_non_blocking(true)?;
    Ok(socket)
}

/// The same to wait on.
pub(crate) fn subscribe(protocol: isize, groups: u32) -> io::Result<AsyncFd<Socket>> {
    let socket = listen(protocol, groups)?;
    // SAFETY: the socket owns its descriptor, and is never replaced.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}

/// Returns the reply, which is empty if the kernel only agrees. Where it gives a reason for an
/// error, that is the error's inner one.
pub(crate) fn ask(protocol: isize, kind: u16, body: &[u8]) -> io::Result<Vec<u8>> {
    let reply =
        exchange(protocol, kind, libc::NLM_F_ACK, body, |reply| ControlFlow::Break(reply.to_vec()));
    Ok(reply?.0.unwrap_or_default())
}

/// Lists what `parse` makes of each object.
pub(crate) fn dump<T>(
    protocol: isize,
    kind: u16,
    body: &[u8],
    parse: impl Fn(&[u8]) -> Option<T>,
) -> io::Result<Vec<T>> {
    for _ in 0..ATTEMPTS {
        let mut found = Vec::new();
        let (_, was_disturbed) = exchange(protocol, kind, libc::NLM_F_DUMP, body, |message| {
            found.extend(parse(message));
            ControlFlow::<()>::Continue(())
        })?;
        if !was_disturbed {
            return Ok(found);
        }
    }
    Err(io::ErrorKind::Interrupted.into())
}

/// The first object that `parse` makes something of, and whether the list has changed meanwhile.
pub(crate) fn find<T>(
    protocol: isize,
    kind: u16,
    body: &[u8],
    parse: impl Fn(&[u8]) -> Option<T>,
) -> io::Result<(Option<T>, bool)> {
    let each =
        |message: &[u8]| parse(message).map_or(ControlFlow::Continue(()), ControlFlow::Break);
    exchange(protocol, kind, libc::NLM_F_DUMP, body, each)
}

fn exchange<T>(
    protocol: isize,
    kind: u16,
    flags: libc::c_int,
    body: &[u8],
    mut each: impl FnMut(&[u8]) -> ControlFlow<T>,
) -> io::Result<(Option<T>, bool)> {
    let socket = Socket::new(protocol)?;
    socket.set_ext_ack(true)?;
    socket.set_cap_ack(true)?;
    // With this the kernel filters a dump by the request's fields.
    socket.set_netlink_get_strict_chk(true)?;
    let (len, flags) = ((HEADER_LEN + body.len()) as u32, (libc::NLM_F_REQUEST | flags) as u16);
    let header = [&len.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]];
    socket.send(&[&header.concat(), body].concat(), 0)?;
    let mut was_disturbed = false;
    loop {
        for (kind, flags, body) in messages(&receive(&socket)?) {
            was_disturbed |= flags & libc::NLM_F_DUMP_INTR as u16 != 0;
            match kind.into() {
                libc::NLMSG_DONE => return outcome(body, 0).map(|()| (None, was_disturbed)),
                libc::NLMSG_ERROR => return outcome(body, flags).map(|()| (None, was_disturbed)),
                _ => {}
            }
            if let ControlFlow::Break(found) = each(body) {
                return Ok((Some(found), was_disturbed));
            }
        }
    }
}

/// The kernel fills as much as a reader has offered before, up to 32 KiB. For each datagram of some
/// dumps it walks the list from its start, so large ones matter.
fn receive(socket: &Socket) -> io::Result<Vec<u8>> {
    let mut datagram = Vec::with_capacity(32 << 10);
    let len = socket.recv(&mut datagram, libc::MSG_PEEK | libc::MSG_TRUNC)?;
    datagram.clear();
    datagram.reserve(len);
    socket.recv(&mut datagram, 0)?;
    Ok(datagram)
}

fn outcome(body: &[u8], flags: u16) -> io::Result<()> {
    let error = match body.first_chunk().copied().map_or(0, i32::from_ne_bytes) {
        0.. => return Ok(()),
        code => io::Error::from_raw_os_error(code.wrapping_neg()),
    };
    let reason = Attributes::behind(body, 4 + HEADER_LEN).get(NLMSGERR_ATTR_MSG).text();
    let has_reason = flags & NLM_F_ACK_TLVS != 0 && !reason.is_empty();
    Err(if has_reason { io::Error::new(error.kind(), reason) } else { error })
}
