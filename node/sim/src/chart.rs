//! Plots as SVG: one panel for each series, over a shared x axis.

use std::fmt;

const WIDTH: f64 = 760.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = WIDTH - 30.0;
const TITLE_HEIGHT: f64 = 60.0;
const PANEL_HEIGHT: f64 = 120.0;
const PANEL_PITCH: f64 = PANEL_HEIGHT + 55.0;
/// Longer series are averaged down to this many points.
const MOST_POINTS: usize = 360;
const TICKS: u8 = 4;

/// Displays as an SVG document.
pub(crate) struct Chart {
    title: String,
    x_label: &'static str,
    xs: Vec<f64>,
    series: Vec<(&'static str, Vec<f64>)>,
}

impl Chart {
    pub fn new(title: &str, x_label: &'static str, xs: impl Iterator<Item = f64>) -> Self {
        Self { title: title.replace('&', "&amp;").replace('<', "&lt;"), x_label, xs: thinned(xs), series: Vec::new() }
    }

    pub fn with(mut self, label: &'static str, ys: impl Iterator<Item = f64>) -> Self {
        self.series.push((label, thinned(ys)));
        self
    }

    fn panel(&self, f: &mut fmt::Formatter<'_>, top: f64, label: &str, ys: &[f64]) -> fmt::Result {
        let bottom = top + PANEL_HEIGHT;
        let (x_axis, y_axis) = (Axis::over(&self.xs, LEFT, RIGHT), Axis::over(ys, bottom, top));
        text(f, LEFT, top - 8.0, "start", label)?;
        for (y, value) in y_axis.ticks() {
            writeln!(f, r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#ddd"/>"##)?;
            text(f, LEFT - 6.0, y + 4.0, "end", &value)?;
        }
        for (x, value) in x_axis.ticks() {
            text(f, x, bottom + 16.0, "middle", &value)?;
        }
        write!(f, r##"<polyline fill="none" stroke="#1f6fb2" stroke-width="1.5" points=""##)?;
        for (&x, &y) in self.xs.iter().zip(ys) {
            write!(f, "{:.1},{:.1} ", x_axis.place(x), y_axis.place(y))?;
        }
        writeln!(f, r#""/>"#)
    }
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let height = TITLE_HEIGHT + PANEL_PITCH * self.series.len() as f64;
        write!(f, r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" "#)?;
        writeln!(f, r#"font-family="sans-serif" font-size="12">"#)?;
        writeln!(f, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        text(f, WIDTH / 2.0, 22.0, "middle", &self.title)?;
        for (row, (label, ys)) in self.series.iter().enumerate() {
            self.panel(f, TITLE_HEIGHT + PANEL_PITCH * row as f64, label, ys)?;
        }
        text(f, (LEFT + RIGHT) / 2.0, height - 16.0, "middle", self.x_label)?;
        writeln!(f, "</svg>")
    }
}

/// Maps a range of values, widened to round numbers, onto a range of pixels.
struct Axis {
    low: f64,
    step: f64,
    steps: u8,
    from: f64,
    to: f64,
}

impl Axis {
    fn over(values: &[f64], from: f64, to: f64) -> Self {
        let low = values.iter().copied().reduce(f64::min).unwrap_or(0.0);
        let high = values.iter().copied().fold(low, f64::max);
        let rough = if high - low > 1e-9 { (high - low) / f64::from(TICKS) } else { 1.0 };
        let power = 10f64.powf(rough.log10().floor());
        let step = [1.0, 2.0, 5.0].into_iter().find(|multiple| multiple * power >= rough).unwrap_or(10.0) * power;
        let low = (low / step).floor() * step;
        let steps = (((high - low) / step).ceil() as u8).max(1);
        Self { low, step, steps, from, to }
    }

    fn place(&self, value: f64) -> f64 {
        self.from + (self.to - self.from) * (value - self.low) / (self.step * f64::from(self.steps))
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let decimals = (-self.step.log10()).ceil().max(0.0) as usize;
        (0..=self.steps).map(move |tick| {
            let value = self.low + self.step * f64::from(tick);
            (self.place(value), format!("{value:.decimals$}"))
        })
    }
}

fn text(f: &mut fmt::Formatter<'_>, x: f64, y: f64, anchor: &str, words: &str) -> fmt::Result {
    writeln!(f, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

fn thinned(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let values: Vec<f64> = values.collect();
    let chunks = values.chunks(values.len().div_ceil(MOST_POINTS).max(1));
    chunks.map(|chunk| chunk.iter().sum::<f64>() / chunk.len() as f64).collect()
}
