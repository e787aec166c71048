//! Line plots as SVG text, for the model's figures and the HTML report.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::prelude::*;

use crate::units;

const SIZE: (u32, u32) = (860, 440);
const LEGEND_ROW: u32 = 22;
const FONT: &str = "sans-serif";

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLORS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

/// How values are spread along an axis.
#[derive(Clone, Copy)]
pub enum Scale {
    /// Evenly, from zero.
    Linear,
    /// By powers of ten.
    Log,
    /// Percentiles, given as their number of nines: 2 is 99%.
    Nines,
}

/// One labelled line.
pub struct Series {
    pub label: String,
    pub points: Vec<(f64, f64)>,
}

/// A plot with its legend below it.
pub struct Plot {
    pub title: String,
    pub x: (&'static str, Scale),
    pub y: (&'static str, Scale),
    pub series: Vec<Series>,
}

impl Plot {
    /// Draws the plot as a complete SVG document.
    pub fn to_svg(&self) -> Result<String> {
        let mut svg = String::new();
        let legend_height = self.series.len().div_ceil(2) as u32 * LEGEND_ROW + 8;
        let root =
            SVGBackend::with_string(&mut svg, (SIZE.0, SIZE.1 + legend_height)).into_drawing_area();
        root.fill(&WHITE)?;

        let points = || self.series.iter().flat_map(|series| &series.points);
        let x = Axis::around(self.x.1, points().map(|point| point.0));
        let y = Axis::around(self.y.1, points().map(|point| point.1));
        let mut chart = ChartBuilder::on(&root)
            .caption(&self.title, (FONT, 20))
            .margin(12)
            .margin_right(36)
            .margin_bottom(legend_height + 8)
            .x_label_area_size(44)
            .y_label_area_size(72)
            .build_cartesian_2d(x, y)?;
        chart
            .configure_mesh()
            .x_desc(self.x.0)
            .y_desc(self.y.0)
            .x_label_formatter(&|value| x.label(*value))
            .y_label_formatter(&|value| y.label(*value))
            .label_style((FONT, 16))
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.12))
            .draw()?;

        for (index, series) in self.series.iter().enumerate() {
            let color = COLORS[index % COLORS.len()];
            let line = color.stroke_width(2);
            let points = series.points.iter().copied();
            chart.draw_series([PathElement::new(series.points.clone(), line)])?;
            if series.points.len() <= 16 {
                chart.draw_series(points.map(|point| Circle::new(point, 3, color.filled())))?;
            }
            let left = 84 + (index % 2) as i32 * 380;
            let top = (SIZE.1 + (index / 2) as u32 * LEGEND_ROW) as i32;
            root.draw(&PathElement::new(
                [(left, top + 6), (left + 24, top + 6)],
                line,
            ))?;
            root.draw(&Text::new(
                series.label.as_str(),
                (left + 32, top),
                (FONT, 16),
            ))?;
        }
        root.present()?;
        drop(chart);
        drop(root);
        Ok(svg)
    }
}

/// An axis from `low` to `high`, both on a tick.
#[derive(Clone, Copy)]
struct Axis {
    scale: Scale,
    low: f64,
    high: f64,
    /// Between ticks: a difference on a linear axis, a factor on a logarithmic one.
    step: f64,
}

impl Axis {
    fn around(scale: Scale, values: impl Iterator<Item = f64>) -> Self {
        let (least, most) = values
            .filter(|value| *value > 0.0)
            .map(|value| (value, value))
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
            .unwrap_or((1.0, 1.0));
        let power_below = |value: f64| 10f64.powf(value.log10().floor());
        let (low, high, step) = match scale {
            Scale::Linear => {
                let unit = power_below(most / 8.0);
                let steps = [1.0, 2.0, 5.0].map(|factor| factor * unit);
                let step = steps.into_iter().find(|step| most / step <= 8.0);
                let step = step.unwrap_or(10.0 * unit);
                (0.0, (most / step).ceil() * step, step)
            }
            Scale::Nines => (0.0, most.ceil(), 1.0),
            Scale::Log => {
                let low = power_below(least);
                (low, 10f64.powf(most.log10().ceil()).max(10.0 * low), 10.0)
            }
        };
        Self {
            scale,
            low,
            high,
            step,
        }
    }

    fn label(&self, tick: f64) -> String {
        match self.scale {
            Scale::Linear | Scale::Log => units::abbreviated(tick),
            Scale::Nines => {
                let decimals = (tick as usize).saturating_sub(2);
                format!("{:.decimals$}%", 100.0 - 100.0 / 10f64.powf(tick))
            }
        }
    }

    /// How many steps `value` lies above the low end.
    fn steps_to(&self, value: f64) -> f64 {
        match self.scale {
            Scale::Linear | Scale::Nines => value / self.step,
            Scale::Log => (value.max(self.low) / self.low).log(self.step),
        }
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (from, to): (i32, i32)) -> i32 {
        let share = self.steps_to(*value) / self.steps_to(self.high);
        from + (share * f64::from(to - from)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        let tick = |index| match self.scale {
            Scale::Linear | Scale::Nines => f64::from(index) * self.step,
            Scale::Log => self.low * self.step.powi(index),
        };
        (0..=self.steps_to(self.high).round() as i32)
            .map(tick)
            .collect()
    }

    fn range(&self) -> Range<f64> {
        self.low..self.high
    }
}
