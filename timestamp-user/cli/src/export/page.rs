//! One HTML page that needs no other file, and runs no script.

use anyhow::Result;

use super::{Plot, Recording};

const STYLE: &str = "body { font: 16px sans-serif; max-width: 880px; margin: 2em auto; padding: 0 1em; color: #111; background: #fff } \
    h1 { overflow-wrap: anywhere } pre { white-space: pre-wrap; background: #f4f4f4; padding: 1em } \
    svg { max-width: 100%; height: auto; margin-top: 1.5em }";

pub(super) fn page(
    title: &str,
    summary: &str,
    recordings: &[Recording],
    headline: Option<Plot>,
) -> Result<String> {
    let delays = recordings.iter().flat_map(|recording| {
        let (mut calm, mut own) = (Vec::new(), Vec::new());
        for (sample, queueing) in recording.delays() {
            let sent = sample.sent - recording.start;
            let is_steady = recording.steady.as_ref().is_none_or(|steady| steady.contains(&sent));
            let series = if is_steady { &mut calm } else { &mut own };
            series.push((sent.as_secs_f64(), queueing.as_secs_f64() * 1e3));
        }
        match recording.steady {
            None => vec![(recording.label, calm)],
            Some(_) => vec![
                ("the trickle, which the figures are of", calm),
                ("the probe's own trains and chirps", own),
            ],
        }
    });
    let gaps = recordings.iter().map(|recording| {
        let neighbours = recording
            .samples
            .array_windows()
            .filter(|[a, b]| a.packet_number + 1 == b.packet_number);
        (
            recording.label,
            neighbours.map(|[a, b]| a.received.abs_diff(b.received).as_secs_f64() * 1e6).collect(),
        )
    });
    let plots = headline.into_iter().chain([
        Plot::over_time("Forward queueing delay of each packet", "delay (ms)", delays),
        Plot::distribution("Gaps between arrivals", "gap (µs)", gaps),
    ]);
    of_plots(title, summary, plots)
}

pub(super) fn of_plots(
    title: &str,
    summary: &str,
    plots: impl IntoIterator<Item = Plot>,
) -> Result<String> {
    let plots: String = plots.into_iter().map(|plot| plot.svg()).collect::<Result<_>>()?;
    let (title, summary) = (escape(title), escape(summary.trim()));
    let words = Vec::from_iter(std::env::args_os().skip(1).map(|word| word.display().to_string()));
    let (version, command) = (env!("CARGO_PKG_VERSION"), escape(&words.join(" ")));
    Ok(format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<style>{STYLE}</style>\n<h1>{title}</h1>\n<pre>{summary}</pre>\n\
         <p>Made by quicstamp {version}: <code>quicstamp {command}</code></p>\n{plots}</html>\n"
    ))
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[test]
fn text_stays_text() {
    let page = page("<script>&", "</pre>", &[], None).unwrap();
    assert!(
        page.contains("<h1>&lt;script&gt;&amp;</h1>") && page.contains("<pre>&lt;/pre&gt;</pre>")
    );
}
