//! Lines and text in an SVG file, for the benchmarks' pictures.

use std::fs;
use std::ops::Range;
use std::path::Path;

/// A picture on a white background. Positions are in pixels from the top left.
pub struct Plot(String);

/// Which part of a text lies at its position.
#[derive(Clone, Copy)]
pub enum Anchor {
    /// Its left end.
    Start,
    /// Its centre.
    Middle,
    /// Its right end.
    End,
}

/// A linear scale.
pub struct Axis {
    /// The values at its two ends.
    pub values: Range<f64>,
    /// Where those ends are.
    pub pixels: Range<f64>,
}

impl Axis {
    /// The position of `value`, or of the nearer end if it is off the scale.
    pub fn at(&self, value: f64) -> f64 {
        let fraction = (value - self.values.start) / (self.values.end - self.values.start);
        self.pixels.start + fraction.clamp(0.0, 1.0) * (self.pixels.end - self.pixels.start)
    }
}

impl Plot {
    /// The colour of text.
    pub const TEXT_COLOUR: &str = "#24292f";
    /// The colour of notes and scales.
    pub const NOTE_COLOUR: &str = "#6e7781";
    /// The colour of grid lines.
    pub const GRID_COLOUR: &str = "#e1e4e8";

    /// An empty picture. `title` describes it to screen readers.
    pub fn new(width: u32, height: u32, title: &str) -> Self {
        Self(format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
             viewBox='0 0 {width} {height}' font-family='Helvetica, Arial, sans-serif'>\n\
             <title>{}</title>\n<rect width='100%' height='100%' rx='6' fill='white'/>\n",
            escape(title)
        ))
    }

    /// Joins the points with straight lines.
    pub fn line(&mut self, colour: &str, width: f64, points: impl IntoIterator<Item = (f64, f64)>) {
        let points: Vec<_> = points
            .into_iter()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        self.0 += &format!(
            "<polyline fill='none' stroke='{colour}' stroke-width='{width}' points='{}'/>\n",
            points.join(" ")
        );
    }

    /// Writes `text` with its baseline at `y`.
    pub fn text(&mut self, (x, y): (f64, f64), anchor: Anchor, size: u8, colour: &str, text: &str) {
        let anchor = match anchor {
            Anchor::Start => "start",
            Anchor::Middle => "middle",
            Anchor::End => "end",
        };
        self.0 += &format!(
            "<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}' font-size='{size}' \
             fill='{colour}'>{}</text>\n",
            escape(text)
        );
    }

    /// Writes the file, and its folder if need be.
    pub fn save(self, path: &Path) -> std::io::Result<()> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::write(path, self.0 + "</svg>\n")
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
