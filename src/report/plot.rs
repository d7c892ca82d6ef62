//! Line plots, as SVG.

use anyhow::{Result, ensure};
use plotters::prelude::*;

use super::number;
use crate::units::Rate;

const SIZE: (u32, u32) = (820, 460);
const LEGEND_WIDTH: u32 = 200;
/// A logarithmic axis shows at most this many decades below the highest point.
const MAX_DECADES: f64 = 12.0;
/// Okabe and Ito's colours, which stay apart for most kinds of colour blindness. Lines past these are dashed.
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

/// Lines over two axes.
pub struct Plot {
    pub heading: String,
    /// For x and y: the label, and whether the values are rates.
    pub axes: [(String, bool); 2],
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
    pub const MAX_SERIES: usize = 16;
    pub fn svg(&self) -> Result<String> {
        let count = self.series.len();
        ensure!(
            count <= Self::MAX_SERIES,
            "the plot would have {count} lines, and the limit is {}",
            Self::MAX_SERIES
        );
        let mut xs: Vec<f64> =
            self.series.iter().flat_map(|series| &series.points).map(|&(x, _)| x).collect();
        xs.sort_by(f64::total_cmp);
        let is_crowded_low = matches!(xs[..], [first, .., last]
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
        ensure!(left < right, "there are not two points to draw a line through");
        let decade = high.ceil();
        let (bottom, top) = match self.logarithmic {
            true => (low.floor().clamp(decade - MAX_DECADES, decade - 1.0), decade),
            false => (0.0, if high > 0.0 { high * 1.04 } else { 1.0 }),
        };
        let label = |axis: usize, value: f64| match (logarithmic[axis], self.axes[axis].1) {
            (true, _) if (value - value.round()).abs() > 1e-9 => String::new(),
            (true, false) if value < -3.5 => format!("1e{value:.0}"),
            (logarithmic, is_rate) => {
                let value = if logarithmic { 10_f64.powf(value) } else { value };
                if is_rate { Rate::from_bits_per_second(value).to_string() } else { number(value) }
            }
        };

        let mut svg = String::new();
        {
            let page = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            page.fill(&WHITE)?;
            let (area, legend) = page
                .titled(&self.heading, ("sans-serif", 19))?
                .split_horizontally(SIZE.0 - LEGEND_WIDTH);
            let mut chart = ChartBuilder::on(&area);
            chart
                .margin(14)
                .margin_right(34)
                .x_label_area_size(42)
                .y_label_area_size(if self.axes[1].1 { 100 } else { 70 });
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
                let is_dashed = series.dashed || series.colour >= COLOURS.len();
                let points = points.iter().copied().filter(|&(_, y)| y >= bottom);
                let y = 24 + 22 * at as i32;
                legend.draw(&Text::new(series.label.as_str(), (32, y - 6), ("sans-serif", 15)))?;
                if !series.intervals.is_empty() {
                    let bar = style.stroke_width(1).filled();
                    let bars = series.points.iter().zip(&series.intervals);
                    let bars = bars.filter(|((_, y), _)| scale(1, *y) >= bottom);
                    chart.draw_series(bars.map(|(&(x, y), half)| {
                        let at = |y: f64| scale(1, y.max(0.0)).clamp(bottom, top);
                        ErrorBar::new_vertical(
                            scale(0, x),
                            at(y - half),
                            at(y),
                            at(y + half),
                            bar,
                            7,
                        )
                    }))?;
                    legend.draw(&Circle::new((12, y), 4, style.filled()))?;
                    if !series.joined {
                        continue;
                    }
                }
                let strokes: &[(i32, i32)] = if is_dashed {
                    chart.draw_series(DashedLineSeries::new(points, 6, 4, style))?;
                    &[(0, 6), (9, 15), (18, 24)]
                } else {
                    chart.draw_series(LineSeries::new(points, style))?;
                    &[(0, 24)]
                };
                for &(from, to) in strokes {
                    legend.draw(&PathElement::new([(from, y), (to, y)], style))?;
                }
            }
            page.present()?;
        }
        Ok(svg)
    }
}
