//! Line plots, as SVG.

use anyhow::{Result, ensure};
use chrono::{DateTime, Local, TimeDelta};
use plotters::prelude::*;
use sapor_core::units::Rate;

use super::number;

const SIZE: (u32, u32) = (820, 460);
/// The least width of the legend, and the most that a letter of it takes on average.
const LEGEND_WIDTH: u32 = 200;
const LETTER: u32 = 7;
/// The height of a line of the legend, and the length of its sample.
const LEGEND_LINE: u32 = 22;
const SAMPLE: i32 = 24;
/// A logarithmic axis shows at most this many decades below the highest point.
const MAX_DECADES: f64 = 12.0;
/// Okabe and Ito's colours, which stay apart for most kinds of colour blindness.
const COLOURS: [(u8, u8, u8); 8] = [
    (0, 0, 0),
    (0, 114, 178),
    (213, 94, 0),
    (0, 158, 115),
    (204, 121, 167),
    (230, 159, 0),
    (86, 180, 233),
    (140, 140, 140),
];

/// The length of a line's dashes, for each round of the colours. The first is unbroken.
const DASHES: [i32; 4] = [SAMPLE, 6, 2, 14];

/// One line, or one set of points with their intervals.
#[derive(Default)]
pub struct Series {
    pub label: String,
    /// In any order.
    pub points: Vec<(f64, f64)>,
    /// Half the height of each point's interval. With none, the points are joined by a line.
    pub intervals: Vec<f64>,
    /// Whether points that have intervals are joined too.
    pub joined: bool,
    pub colour: usize,
    pub dashed: bool,
}

/// What an axis shows.
#[derive(Clone, Copy, PartialEq)]
pub enum Values {
    Numbers,
    /// Bits a second.
    Rates,
    /// Hours since this moment, which are shown as clock time.
    Hours(DateTime<Local>),
}

/// Lines over two axes.
pub struct Plot {
    pub heading: String,
    /// For x and y: the label, and what the values are.
    pub axes: [(String, Values); 2],
    /// Whether y is logarithmic. x is, if its values span decades in even steps of ratio.
    pub logarithmic: bool,
    pub series: Vec<Series>,
}

fn span(values: impl Iterator<Item = f64>) -> (f64, f64) {
    values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| {
        (low.min(value), high.max(value))
    })
}

impl Plot {
    pub const MAX_SERIES: usize = COLOURS.len() * DASHES.len();

    pub fn svg(&self) -> Result<String> {
        let (count, most) = (self.series.len(), Self::MAX_SERIES);
        ensure!(count <= most, "the plot would have {count} lines, and the limit is {most}");
        let mut xs: Vec<f64> =
            self.series.iter().flat_map(|series| &series.points).map(|&(x, _)| x).collect();
        xs.sort_by(f64::total_cmp);
        let is_crowded_low = !matches!(self.axes[0].1, Values::Hours(_))
            && matches!(xs[..], [first, .., last]
            if first > 0.0 && last >= 50.0 * first && xs[xs.len() / 2] < 0.2 * last);
        let logarithmic = [is_crowded_low, self.logarithmic];
        let scale = |axis: usize, value: f64| if logarithmic[axis] { value.log10() } else { value };
        let lines = self.series.iter().map(|series| {
            let scaled = series.points.iter().map(|&(x, y)| (scale(0, x), scale(1, y)));
            let mut points: Vec<(f64, f64)> = scaled.filter(|(_, y)| y.is_finite()).collect();
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            points.dedup();
            points
        });
        let lines: Vec<Vec<(f64, f64)>> = lines.collect();
        let (left, right) = span(lines.iter().flatten().map(|p| p.0));
        let (low, high) = span(lines.iter().flatten().map(|p| p.1));
        // Points with intervals need no line, and may all stand at one x.
        let has_points = self.series.iter().any(|series| !series.intervals.is_empty());
        let (left, right) = if has_points && left == right {
            (0.0, f64::max(2.0 * right, 1.0))
        } else {
            (left, right)
        };
        ensure!(left < right, "there are not two points to draw a line through");
        let decade = high.ceil();
        let (bottom, top) = match self.logarithmic {
            true => (low.floor().clamp(decade - MAX_DECADES, decade - 1.0), decade),
            false => (0.0, if high > 0.0 { high * 1.04 } else { 1.0 }),
        };
        let label = |axis: usize, value: f64| match (logarithmic[axis], self.axes[axis].1) {
            (true, _) if (value - value.round()).abs() > 1e-9 => String::new(),
            (true, Values::Numbers) if value < -3.5 => format!("1e{value:.0}"),
            (_, Values::Hours(since)) => {
                let form = match right - left {
                    ..0.5 => "%T",
                    ..24.0 => "%R",
                    _ => "%a %R",
                };
                let time = since + TimeDelta::seconds((value * 3600.0).round() as i64);
                time.format(form).to_string()
            }
            (logarithmic, values) => {
                let value = if logarithmic { 10_f64.powf(value) } else { value };
                if values == Values::Rates {
                    Rate::from_bits_per_second(value).to_string()
                } else {
                    number(value)
                }
            }
        };

        let mut svg = String::new();
        {
            let height = SIZE.1.max(LEGEND_LINE * (count as u32 + 4));
            let letters =
                self.series.iter().map(|series| series.label.chars().count() as u32).max();
            let width = SIZE.0 + (40 + LETTER * letters.unwrap_or(0)).saturating_sub(LEGEND_WIDTH);
            let page = SVGBackend::with_string(&mut svg, (width, height)).into_drawing_area();
            page.fill(&WHITE)?;
            let (area, legend) = page
                .titled(&self.heading, ("sans-serif", 19))?
                .split_horizontally(SIZE.0 - LEGEND_WIDTH);
            let mut chart = ChartBuilder::on(&area);
            chart
                .margin(14)
                .margin_right(34)
                .x_label_area_size(42)
                .y_label_area_size(if self.axes[1].1 == Values::Rates { 100 } else { 70 });
            let mut chart = chart.build_cartesian_2d(left..right, bottom..top)?;
            let ticks =
                |axis: usize, length: f64| if logarithmic[axis] { length as usize + 1 } else { 8 };
            chart
                .configure_mesh()
                .max_light_lines(0)
                .bold_line_style(BLACK.mix(0.1))
                .x_labels(ticks(0, right - left))
                .y_labels(ticks(1, top - bottom))
                .x_label_formatter(&|&x| label(0, x))
                .y_label_formatter(&|&y| label(1, y))
                .label_style(("sans-serif", 15))
                .x_desc(&self.axes[0].0)
                .y_desc(&self.axes[1].0)
                .draw()?;
            for (at, (points, series)) in lines.iter().zip(&self.series).enumerate() {
                let (red, green, blue) = COLOURS[series.colour % COLOURS.len()];
                let style = RGBColor(red, green, blue).stroke_width(2);
                let points = points.iter().copied().filter(|&(_, y)| y >= bottom);
                let y = 24 + LEGEND_LINE as i32 * at as i32;
                legend.draw(&Text::new(series.label.as_str(), (32, y - 6), ("sans-serif", 15)))?;
                if !series.intervals.is_empty() {
                    let bar = style.stroke_width(1).filled();
                    let bars = series.points.iter().zip(&series.intervals);
                    let bars = bars.filter(|((_, y), _)| scale(1, *y) >= bottom);
                    chart.draw_series(bars.map(|(&(x, y), half)| {
                        let [low, y, high] = [y - half, y, y + half]
                            .map(|y| scale(1, y.max(0.0)).clamp(bottom, top));
                        ErrorBar::new_vertical(scale(0, x), low, y, high, bar, 7)
                    }))?;
                    legend.draw(&Circle::new((12, y), 4, style.filled()))?;
                    if !series.joined {
                        continue;
                    }
                }
                let dash = DASHES
                    [(series.colour / COLOURS.len()).max(series.dashed.into()) % DASHES.len()];
                match dash {
                    SAMPLE => chart.draw_series(LineSeries::new(points, style))?,
                    _ => chart.draw_series(DashedLineSeries::new(points, dash, 4, style))?,
                };
                for from in (0..SAMPLE).step_by(dash as usize + 3) {
                    let to = (from + dash).min(SAMPLE);
                    legend.draw(&PathElement::new([(from, y), (to, y)], style))?;
                }
            }
            page.present()?;
        }
        // XML has no way to write these.
        let is_forbidden =
            |own: char| matches!(own, '\u{fffe}' | '\u{ffff}') || (own < ' ' && own != '\n');
        Ok(svg.replace(is_forbidden, "\u{fffd}"))
    }
}
