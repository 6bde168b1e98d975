//! Plots as SVG.

use anyhow::Result;
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;

/// Told apart with any kind of colour vision (Okabe and Ito).
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];

/// Enough for the page's width.
const POINTS: usize = 500;

type Series = (&'static str, Vec<(f64, f64)>);

pub(crate) struct Plot {
    title: &'static str,
    axes: [&'static str; 2],
    series: Vec<Series>,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// The x axis is logarithmic.
    Distribution,
    Points,
    Lines,
}

impl Plot {
    /// The share of each series' values up to each value, which is in microseconds.
    pub(crate) fn distribution(
        title: &'static str,
        axis: &'static str,
        series: impl IntoIterator<Item = (&'static str, Vec<f64>)>,
    ) -> Self {
        let curve = |(name, mut values): (_, Vec<f64>)| {
            values.sort_unstable_by(f64::total_cmp);
            let point = |step: usize| {
                let value = values.get(values.len().checked_sub(1)? * step / POINTS)?;
                Some((value.max(0.1), step as f64 * 100.0 / POINTS as f64))
            };
            (name, (0..=POINTS).filter_map(point).collect())
        };
        let series = series.into_iter().map(curve).collect();
        Self { title, axes: [axis, "share of packets (%)"], series, kind: Kind::Distribution }
    }

    /// Of a series that is too long, the lowest and the highest point of each stretch are kept.
    pub(super) fn over_time(
        title: &'static str,
        axis: &'static str,
        series: impl IntoIterator<Item = Series>,
    ) -> Self {
        let thinned = |(name, points): Series| {
            let by_value = |a: &&(f64, f64), b: &&(f64, f64)| a.1.total_cmp(&b.1);
            let extremes = |stretch: &[_]| {
                [stretch.iter().min_by(by_value).copied(), stretch.iter().max_by(by_value).copied()]
            };
            let mut kept: Vec<_> = points
                .chunks(points.len() / (3 * POINTS) + 1)
                .flat_map(extremes)
                .flatten()
                .collect();
            kept.dedup();
            (name, kept)
        };
        let series = series.into_iter().map(thinned).collect();
        Self { title, axes: ["time (s)", axis], series, kind: Kind::Points }
    }

    /// Like [`over_time`](Self::over_time), with the points joined.
    pub(crate) fn lines(
        title: &'static str,
        axis: &'static str,
        series: impl IntoIterator<Item = Series>,
    ) -> Self {
        let mut plot = Self { kind: Kind::Lines, ..Self::over_time(title, axis, series) };
        plot.series.iter_mut().for_each(|series| series.1.sort_by(|a, b| a.0.total_cmp(&b.0)));
        plot
    }

    pub(crate) fn svg(&self) -> Result<String> {
        let points = || self.series.iter().flat_map(|series| &series.1);
        let right = points().map(|point| point.0).fold(1e-3, f64::max);
        let top = points().map(|point| point.1).fold(1e-3, f64::max) * 1.02;
        if self.kind == Kind::Distribution {
            let left = points().map(|point| point.0).fold(right, f64::min);
            let [left, right] =
                [left.log10().floor(), right.log10().floor() + 1.0].map(|power| 10_f64.powf(power));
            self.draw((left..right).log_scale(), top)
        } else {
            self.draw(0.0..right, top)
        }
    }

    fn draw<X>(&self, x: X, top: f64) -> Result<String>
    where
        X: AsRangedCoord<Value = f64>,
        X::CoordDescType: ValueFormatter<f64>,
    {
        let (mut svg, font) = (String::new(), ("sans-serif", 16));
        {
            // The legend has its own room below, with two names in a row.
            let rows = if self.series.len() > 1 { self.series.len().div_ceil(2) as u32 } else { 0 };
            let whole =
                SVGBackend::with_string(&mut svg, (880, 400 + 24 * rows)).into_drawing_area();
            whole.fill(&WHITE)?;
            let (area, legend) = whole.split_vertically(400);
            let mut chart = ChartBuilder::on(&area);
            chart
                .caption(self.title, ("sans-serif", 22))
                .margin(12)
                .margin_right(36)
                .x_label_area_size(46)
                .y_label_area_size(64);
            let mut chart = chart.build_cartesian_2d(x, 0.0..top)?;
            let number = |value: &f64| ((value * 1e4).round() / 1e4).to_string();
            let mut mesh = chart.configure_mesh();
            mesh.x_desc(self.axes[0]).y_desc(self.axes[1]).label_style(font).max_light_lines(0);
            mesh.x_label_formatter(&number).y_label_formatter(&number).draw()?;

            // The first series is drawn last, and so on top.
            for ((_, points), colour) in self.series.iter().zip(COLOURS).rev() {
                if self.kind != Kind::Points {
                    chart.draw_series(LineSeries::new(
                        points.iter().copied(),
                        colour.stroke_width(2),
                    ))?
                } else {
                    chart.draw_series(
                        points.iter().map(|&point| Circle::new(point, 2, colour.mix(0.5).filled())),
                    )?
                };
            }
            for (index, ((name, _), colour)) in
                (0..2 * rows as i32).zip(self.series.iter().zip(COLOURS))
            {
                let (x, y) = (76 + index % 2 * 384, index / 2 * 24);
                legend.draw(&PathElement::new(
                    [(x, y + 7), (x + 20, y + 7)],
                    colour.stroke_width(3),
                ))?;
                legend.draw(&Text::new(*name, (x + 28, y), font))?;
            }
            whole.present()?;
        }
        Ok(svg)
    }
}
