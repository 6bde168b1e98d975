//! Prints when each datagram for a plain UDP socket arrived, and who says so.
//!
//! ```text
//! cargo run --example arrivals -- '[::]:4433'
//! ```
//!
//! Send it datagrams of 17 bytes or more that differ in their last 8.

use std::error::Error;
use std::io::{Write, stderr, stdout};
use std::net::UdpSocket;

use quicstamp_client::{Listener, Monotonic, Options, StampSource, StampedSocket};

fn main() -> Result<(), Box<dyn Error>> {
    let address = std::env::args().nth(1).ok_or("usage: arrivals ADDRESS:PORT")?;
    let socket = StampedSocket::new(UdpSocket::bind(address)?)?;
    let listener = Listener::register(&socket, &Options::default())?;
    if let Some(error) = listener.daemon_error() {
        writeln!(stderr(), "using socket timestamps for now: {error}")?;
    }
    writeln!(stderr(), "listening on {}", socket.get_ref().local_addr()?)?;

    let mut buffer = vec![0; StampedSocket::BUFFER_LEN];
    loop {
        let received = socket.recv(&mut buffer)?;
        let now = Monotonic::now();
        for datagram in received.datagrams(&buffer) {
            write!(stdout(), "{} bytes from {}: ", datagram.payload.len(), datagram.peer)?;
            match listener.stamp(&datagram) {
                Some(stamp) => {
                    let wait = now.saturating_duration_since(stamp.time);
                    writeln!(stdout(), "arrived {wait:?} before the read ({})", stamp.source)?;
                }
                None if datagram.merged => {
                    writeln!(stdout(), "no stamp, since GRO merged it; turning GRO off")?;
                    socket.set_gro(false);
                }
                None => writeln!(stdout(), "no stamp")?,
            }
        }
    }
}
