//! Serves the daemon's status to Prometheus.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::Error;
use crate::state::State;
use crate::status::{Source, Status};

/// Further connections are closed at once.
const MAX_CONNECTIONS: usize = 32;
const DEADLINE: Duration = Duration::from_secs(5);
const MAX_REQUEST_LEN: usize = 8192;

pub(crate) fn bind(address: SocketAddr) -> Result<TcpListener, Error> {
    let listener = std::net::TcpListener::bind(address).and_then(|listener| {
        listener.set_nonblocking(true)?;
        TcpListener::from_std(listener)
    });
    listener.map_err(|cause| Error::Metrics { address, cause })
}

pub(crate) async fn serve(listener: Option<&TcpListener>, state: &State) -> ! {
    let Some(listener) = listener else { match std::future::pending::<Infallible>().await {} };
    let mut connections = JoinSet::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        if connections.len() < MAX_CONNECTIONS {
            let state = state.clone();
            let service = service_fn(move |request| respond(request, state.clone()));
            let mut http = http1::Builder::new();
            http.keep_alive(false).max_buf_size(MAX_REQUEST_LEN);
            connections
                .spawn(timeout(DEADLINE, http.serve_connection(TokioIo::new(stream), service)));
        }
    }
}

async fn respond(
    request: Request<Incoming>,
    state: State,
) -> prometheus::Result<Response<Full<Bytes>>> {
    let (status, body) = match request.uri().path() {
        "/metrics" => (StatusCode::OK, render(&state.status().await)?),
        _ => (StatusCode::NOT_FOUND, "The metrics are at /metrics.\n".into()),
    };
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(TEXT_FORMAT));
    Ok(response)
}

fn render(status: &Status) -> prometheus::Result<String> {
    let registry = Registry::new_custom(Some("quicstamp".into()), None)?;
    let counter = |name: &str, help: &str, labels: &[&str]| {
        let family = CounterVec::new(Opts::new(name, help), labels)?;
        registry.register(Box::new(family.clone())).map(|()| family)
    };
    let gauge = |name: &str, help: &str, labels: &[&str]| {
        let family = GaugeVec::new(Opts::new(name, help), labels)?;
        registry.register(Box::new(family.clone())).map(|()| family)
    };

    let sockets = status.listeners.iter().map(|listener| listener.sockets).sum::<usize>();
    gauge("listeners", "Registered sockets.", &[])?
        .with_label_values::<&str>(&[])
        .set(sockets as f64);
    gauge("withheld_listeners", "Sockets that get no rings because of NAT.", &[])?
        .with_label_values::<&str>(&[])
        .set(status.withheld.len() as f64);
    gauge("ring_bytes", "Kernel memory of all rings.", &[])?
        .with_label_values::<&str>(&[])
        .set(status.ring_bytes as f64);

    let stamped = counter("stamped_packets_total", "Packets stamped.", &["interface", "source"])?;
    let unstamped = counter(
        "unstamped_packets_total",
        "Packets left without a stamp.",
        &["interface", "reason"],
    )?;
    let shared = counter(
        "shared_ring_packets_total",
        "Packets stamped into another connection's ring.",
        &["interface"],
    )?;
    let steps = counter("clock_steps_total", "Steps of the NIC's clock.", &["interface"])?;
    let attached =
        gauge("attached", "Whether the program is attached, and not blind.", &["interface"])?;
    let blind = gauge("blind", "Whether it is attached, but gets no packets.", &["interface"])?;
    let mode = gauge("mode", "Where the program runs.", &["interface", "mode"])?;
    let hardware =
        gauge("hardware_time", "Whether the latest packets got the NIC's time.", &["interface"])?;
    let error = gauge(
        "clock_error_seconds",
        "How far the mapping of the NIC's clock may be off.",
        &["interface"],
    )?;
    for interface in &status.interfaces {
        let (name, counts, clock) = (interface.name.as_str(), interface.counters, &interface.clock);
        for (family, label, count) in [
            (&stamped, "hardware", counts.hardware),
            (&stamped, "kernel", counts.stamped - counts.hardware),
            (&unstamped, "crowded", counts.crowded),
            (&unstamped, "duplicate", counts.duplicate),
            (&unstamped, "unparseable", counts.unparseable),
        ] {
            family.with_label_values(&[name, label]).inc_by(count as f64);
        }
        shared.with_label_values(&[name]).inc_by(counts.shared_ring as f64);
        steps.with_label_values(&[name]).inc_by(clock.steps as f64);
        let is_blind = interface.blind.is_some();
        attached
            .with_label_values(&[name])
            .set((interface.program_id.is_some() && !is_blind).into());
        blind.with_label_values(&[name]).set(is_blind.into());
        mode.with_label_values(&[name, &interface.mode.to_string()]).set(1.0);
        hardware.with_label_values(&[name]).set((clock.source == Source::Hardware).into());
        if let Some(nanos) = clock.error_ns {
            error.with_label_values(&[name]).set(nanos as f64 / 1e9);
        }
    }
    TextEncoder::new().encode_to_string(&registry.gather())
}
