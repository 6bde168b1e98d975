//! The drafts define no qlog events, so these are in a namespace of their own.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::Result;
use qlog::events::{EventImportance, JsonEvent};
use qlog::streamer::{EventTimePrecision, QlogStreamer};
use qlog::{TraceSeq, VantagePoint, VantagePointType};
use serde_json::json;

use super::Recording;
use crate::decode::Report;

const SCHEMA: &str = "urn:quicstamp:qlog:events:1";

pub(super) fn write(
    out: impl Write + Send + Sync + 'static,
    title: &str,
    recordings: &[Recording],
) -> Result<()> {
    let start = recordings.first().map_or_else(Instant::now, |first| first.start);
    let vantage =
        VantagePoint { name: Some("quicstamp".into()), ty: VantagePointType::Client, flow: None };
    let trace = TraceSeq::new(None, None, None, Some(vantage), vec![SCHEMA.into()]);
    let (importance, precision) = (EventImportance::Core, EventTimePrecision::NanoSeconds);
    let mut log = QlogStreamer::new(
        Some(title.into()),
        None,
        start,
        trace,
        importance,
        precision,
        Box::new(out),
    );
    log.start_log()?;

    let millis = |time: Duration| time.as_nanos() as f64 / 1e6;
    for recording in recordings {
        let mut events = Vec::new();
        for packet in recording.packets.iter().filter(|packet| !packet.frames.is_empty()) {
            // A frame that cannot be read has ended the connection, and the run with it.
            let (format, exponent) = packet.format().unzip();
            let report = Report::new(&packet.frames, format.unwrap_or_default(), exponent)?;
            let mut data = serde_json::to_value(report)?;
            data["packet_number"] = packet.packet_number.into();
            events.push((
                (recording.start - start).saturating_add(packet.time),
                if packet.sent { "frames_sent" } else { "frames_received" },
                data,
            ));
        }
        for (sample, queueing) in recording.delays() {
            let data = json!({
                "packet_number": sample.packet_number,
                "size": sample.size,
                "sent": millis(sample.sent - start),
                "received": millis(sample.received),
                "rtt": millis(sample.rtt()),
                "queueing_delay": millis(queueing),
            });
            events.push((sample.acked - start, "sample", data));
        }
        events.sort_by_key(|event| event.0);
        for (time, name, mut data) in events {
            data["connection"] = recording.label.into();
            let name = format!("quicstamp:{name}");
            log.add_event(JsonEvent { time: millis(time), importance, name, data })?;
        }
    }
    Ok(log.finish_log()?)
}
