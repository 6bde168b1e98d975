//! Finds the server, and says plainly why it cannot be measured.

mod route;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Error, Result, anyhow, bail, ensure};
use futures_util::future::select_ok;
use quicstamp_client::{Datagram, Options, Source, Stamp};
use quicstamp_daemon::address;
use quicstamp_quic::{Gro, Timestamps};
use quinn::{Connection, ConnectionError, Endpoint, TransportErrorCode};

use self::route::Route;
use crate::client::{self, PATIENCE, Purpose};
use crate::trust::Trust;
use crate::{Formats, Global, output, serve, service};

/// The head start of each address over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);

/// So many round trips without a stamp show that none will come.
const TRIES: u32 = 8;

const MAX_ADDRESSES: usize = 8;

#[derive(clap::Args)]
pub(crate) struct Target {
    /// The server, as `HOST`, `HOST:PORT` or `[IPV6]:PORT`; the port is 4433 by default
    #[arg(value_name = "ADDR")]
    pub(crate) server: String,
    /// The name that the certificate must have, if not the host's
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
    #[command(flatten)]
    trust: Trust,
    #[command(flatten)]
    formats: Formats,
}

impl Target {
    pub(crate) async fn dial(
        &self,
        purpose: Purpose,
        global: &Global,
    ) -> Result<(Endpoint, Connection)> {
        let (shown, server) = (output::plain(&self.server), service::with_port(&self.server));
        let (host, port) = address::split(&server).map_err(Error::msg)?;
        ensure!(port != 0, "no server listens on port 0; give the port that `serve` prints");
        let addresses = address::resolve(&server).map_err(Error::msg)?;
        // A zone belongs to the address, and not to the certificate.
        let name = self.server_name.as_deref().unwrap_or(host.split('%').next().unwrap_or(host));
        let (tls, config) = (&self.trust.tls()?, &self.formats.config()?);

        let attempt = async |(turn, address): (u32, SocketAddr)| {
            tokio::time::sleep(STAGGER * turn).await;
            let any = if address.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            let local = SocketAddr::new(any, 0);
            let mut route = Route::find(local, address)?;
            let mut config = config.clone();
            match purpose.is_reverse {
                true => config.listener(Options::default().daemon(global.socket()).rings(4)),
                false => config.gro(Gro::Off).source(Arc::new(socket_time)),
            };
            let (binding, endpoint, connecting) = client::connect(
                &mut config,
                tls.clone(),
                serve::bind(local)?,
                (address, name),
                purpose,
            )?;
            let answer = tokio::select! {
                answer = connecting => answer,
                () = tokio::time::sleep(PATIENCE) => Err(ConnectionError::TimedOut),
                error = route.failure() => return Err(error),
            };
            match answer {
                Err(ConnectionError::TimedOut) => {
                    bail!("{shown} did not answer in {PATIENCE:?}; {}", route.advice())
                }
                // An answer of any kind ends the race.
                answer => Ok((binding, endpoint, answer)),
            }
        };
        let attempts: Vec<_> =
            (0..).zip(addresses).take(MAX_ADDRESSES).map(|next| Box::pin(attempt(next))).collect();
        let ((binding, endpoint, answer), _) = select_ok(attempts).await?;

        let connection = answer.map_err(|error| {
            explain(&error, &self.trust, name).context(format!("cannot connect to {shown}"))
        })?;
        let formats = Vec::from_iter(self.formats.ack_format.iter().map(|format| format.name()));
        ensure!(
            may_give_stamps(&connection).await,
            "{shown} speaks QUIC, but does not offer receive timestamps as {}; run `quicstamp serve` there, with the same --ack-format",
            formats.join(" or ")
        );
        if purpose.is_reverse {
            let (host, connection) = (service::Host { binding, port: None }, connection.clone());
            let refuse = |_, stream| std::future::ready(stream);
            tokio::spawn(async move { service::serve(&connection, &host, refuse).await });
        }
        Ok((endpoint, connection))
    }
}

/// A server that asks for stamps knows the format. One that only gives them need not say so.
async fn may_give_stamps(connection: &Connection) -> bool {
    if connection.ack_format().is_some() {
        return connection.peer_ack_format().is_some();
    }
    for _ in 0..TRIES {
        // Two are acknowledged at once.
        (0..2).for_each(|_| drop(connection.send_datagram(vec![0; 1000].into())));
        tokio::time::sleep(connection.rtt() + Duration::from_millis(30)).await;
        if connection.timestamp_stats().is_some_and(|stats| stats.timestamps_received > 0) {
            return true;
        }
    }
    false
}

/// Good enough for the arrival of ACKs, so a client needs no daemon on its own host.
fn socket_time(datagram: &Datagram<'_>) -> Option<Stamp> {
    Some(Stamp::new(datagram.buffer_time.filter(|_| !datagram.merged)?, Source::Socket))
}

fn explain(error: &ConnectionError, trust: &Trust, name: &str) -> Error {
    let no_application_protocol = TransportErrorCode::crypto(120);
    let text = output::plain(&error.to_string());
    match error {
        ConnectionError::TransportError(error) => {
            anyhow!(trust.explain(&error.reason, name).map_or(text, |why| output::plain(&why)))
        }
        ConnectionError::ConnectionClosed(close) if close.error_code == no_application_protocol => {
            anyhow!("it speaks QUIC, but is no `quicstamp serve`")
        }
        ConnectionError::ConnectionClosed(close)
            if close.error_code == TransportErrorCode::CONNECTION_REFUSED =>
        {
            anyhow!("it has too many connections; try again later")
        }
        _ => anyhow!(text),
    }
}
