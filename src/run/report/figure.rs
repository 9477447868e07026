//! A figure as plain data, and its drawing as SVG.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::{Axis, Scale};

/// plotters rounds to whole pixels, so figures are drawn this much larger and then scaled down.
const ZOOM: i32 = 8;
const WIDTH: i32 = 480;
/// Without the legend, which adds rows below.
const HEIGHT: i32 = 340;
const TEXT: i32 = 15;
const LEGEND_ROW: i32 = 22;

const INK: RGBColor = RGBColor(34, 34, 34);
const GRID: RGBColor = RGBColor(229, 229, 229);
/// Okabe and Ito's colours, which readers with colour blindness can tell apart, and three more.
const PALETTE: [RGBColor; 9] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(94, 60, 153),
    RGBColor(140, 81, 10),
    RGBColor(128, 128, 128),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Plot<'a> = DrawingArea<SVGBackend<'a>, Cartesian2d<Axis, Axis>>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

/// A value with a band or error bar of `spread` on each side.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Point {
    pub x: f64,
    pub y: f64,
    pub spread: f64,
}

impl From<(f64, f64)> for Point {
    fn from((x, y): (f64, f64)) -> Self {
        Self { x, y, spread: 0.0 }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Style {
    /// A line in a shaded band.
    Line,
    /// A fine line, one of many.
    Thin,
    /// A dashed black line, for what the others are held against.
    Reference,
    /// Dots with error bars, joined by a line.
    Joined,
    /// Dots with error bars.
    Dots,
}

#[derive(Debug, Clone)]
pub struct Curve {
    /// Its entry in the legend, unless empty. Curves with one label share an entry.
    pub label: String,
    /// Its place in the palette.
    pub colour: usize,
    pub style: Style,
    pub points: Vec<Point>,
}

impl Curve {
    pub fn new<P: Into<Point>>(
        label: &str,
        colour: usize,
        style: Style,
        points: impl IntoIterator<Item = P>,
    ) -> Self {
        Self {
            label: label.to_owned(),
            colour,
            style,
            points: points.into_iter().map(Into::into).collect(),
        }
    }

    fn paint(&self) -> RGBColor {
        match self.style {
            Style::Reference => INK,
            _ => PALETTE[self.colour % PALETTE.len()],
        }
    }

    fn pen(&self) -> ShapeStyle {
        let (opacity, width) = match self.style {
            Style::Thin => (0.8, 1.3),
            Style::Reference => (1.0, 1.3),
            _ => (1.0, 2.2),
        };
        let width = (width * f64::from(ZOOM)) as u32;
        self.paint().mix(opacity).stroke_width(width)
    }
}

#[derive(Debug, Clone, Default)]
pub struct Figure {
    /// The name of its file, without the extension.
    pub name: String,
    title: String,
    x: (String, Scale),
    y: (String, Scale),
    curves: Vec<Curve>,
}

impl Figure {
    pub fn new(name: &str, title: &str) -> Self {
        Self {
            name: name.to_owned(),
            title: title.to_owned(),
            ..Self::default()
        }
    }

    pub fn x(mut self, label: &str, scale: Scale) -> Self {
        self.x = (label.to_owned(), scale);
        self
    }

    pub fn y(mut self, label: &str, scale: Scale) -> Self {
        self.y = (label.to_owned(), scale);
        self
    }

    /// Adds what the axes, which must be set first, can show of these curves.
    pub fn curves(mut self, curves: impl IntoIterator<Item = Curve>) -> Self {
        for mut curve in curves {
            let shown = |point: &Point| self.x.1.can_show(point.x) && self.y.1.can_show(point.y);
            curve.points.retain(shown);
            if !curve.points.is_empty() {
                self.curves.push(curve);
            }
        }
        self
    }

    pub fn is_empty(&self) -> bool {
        self.curves.is_empty()
    }

    pub fn to_svg(&self) -> String {
        let legend = self.legend();
        let height = HEIGHT + LEGEND_ROW * legend.len() as i32 + 6;
        let canvas = ((WIDTH * ZOOM) as u32, (height * ZOOM) as u32);
        let mut svg = String::new();
        let drawn = self.draw(SVGBackend::with_string(&mut svg, canvas), &legend);
        drawn.expect("memory is always writable");
        let size = |width, height| format!(r#"width="{width}" height="{height}""#);
        let shown = size(WIDTH, height) + r#" stroke-linejoin="round""#;
        svg.replacen(&size(WIDTH * ZOOM, height * ZOOM), &shown, 1)
    }

    fn draw(&self, backend: SVGBackend, legend: &[Vec<&Curve>]) -> Drawn {
        let page = backend.into_drawing_area();
        page.fill(&WHITE)?;

        let points = || self.curves.iter().flat_map(|curve| &curve.points);
        let x = Axis::fit(&self.x.1, points().map(|point| point.x), 0.02);
        // On a log scale a band that nearly reaches zero would squash everything else.
        let logarithmic = matches!(self.y.1, Scale::Log);
        let heights = points().flat_map(|point| {
            let floor = if logarithmic { point.y / 3.0 } else { f64::MIN };
            [(point.y - point.spread).max(floor), point.y + point.spread]
        });
        let y = Axis::fit(&self.y.1, heights, 0.05);
        let tick_width = 9 * y.label_length() as i32;

        let (top, _) = page.split_vertically(HEIGHT * ZOOM);
        let mut chart = ChartBuilder::on(&top)
            .margin_top(38 * ZOOM)
            .margin_right(22 * ZOOM)
            .margin_left(8 * ZOOM)
            .margin_bottom(4 * ZOOM)
            .x_label_area_size(48 * ZOOM)
            .y_label_area_size((tick_width + 34) * ZOOM)
            .build_cartesian_2d(x, y)?;
        chart
            .configure_mesh()
            .bold_line_style(GRID.stroke_width(ZOOM as u32))
            .axis_style(INK.stroke_width(ZOOM as u32))
            .set_all_tick_mark_size(4 * ZOOM)
            .label_style(font(TEXT - 1))
            .axis_desc_style(font(TEXT))
            .x_desc(shortened(&self.x.0, 50))
            .y_desc(shortened(&self.y.0, 34))
            .draw()?;
        let (across, _) = chart.plotting_area().get_pixel_range();
        let middle = ((across.start + across.end) / 2, 18 * ZOOM);
        let centred = font(TEXT + 2).pos(Pos::new(HPos::Center, VPos::Center));
        page.draw_text(&shortened(&self.title, 46), &centred, middle)?;

        for curve in &self.curves {
            draw_spread(chart.plotting_area(), curve)?;
        }
        for curve in &self.curves {
            let plot = chart.plotting_area();
            let pixel = |point: &Point| plot.map_coordinate(&(point.x, point.y));
            draw_line(&page, curve, curve.points.iter().map(pixel).collect())?;
        }
        draw_legend(&page, legend)?;
        page.present()
    }

    /// The labelled curves, in rows that fit the width.
    fn legend(&self) -> Vec<Vec<&Curve>> {
        let mut rows: Vec<Vec<&Curve>> = Vec::new();
        for curve in self.curves.iter().filter(|curve| !curve.label.is_empty()) {
            if rows.iter().flatten().any(|seen| seen.label == curve.label) {
                continue;
            }
            match rows.last_mut() {
                Some(row) if row_width(row) + entry_width(curve) <= WIDTH - 10 => row.push(curve),
                _ => rows.push(vec![curve]),
            }
        }
        rows
    }
}

fn draw_spread(plot: &Plot, curve: &Curve) -> Drawn {
    let points = curve.points.iter();
    if points.clone().all(|point| point.spread == 0.0) {
        return Ok(());
    }
    if curve.style == Style::Line && curve.points.len() > 1 {
        let upper = points.clone().map(|p| (p.x, p.y + p.spread));
        let lower = points.rev().map(|p| (p.x, p.y - p.spread));
        let outline: Vec<_> = upper.chain(lower).collect();
        return plot.draw(&Polygon::new(outline, curve.paint().mix(0.16)));
    }
    let pen = curve.paint().stroke_width(3 * ZOOM as u32 / 2);
    for &Point { x, y, spread } in points {
        let bar = ErrorBar::new_vertical(x, y - spread, y, y + spread, pen, 7 * ZOOM as u32);
        plot.draw(&bar)?;
    }
    Ok(())
}

fn draw_line(page: &Area, curve: &Curve, pixels: Vec<(i32, i32)>) -> Drawn {
    if matches!(curve.style, Style::Joined | Style::Dots) || pixels.len() == 1 {
        for &pixel in &pixels {
            page.draw(&Circle::new(pixel, 4 * ZOOM, curve.paint().filled()))?;
        }
    }
    match curve.style {
        Style::Dots => Ok(()),
        Style::Reference => {
            let dashes = plotters::element::DashedPathElement::new;
            page.draw(&dashes(pixels, 5 * ZOOM, 4 * ZOOM, curve.pen()))
        }
        _ => page.draw(&PathElement::new(pixels, curve.pen())),
    }
}

fn draw_legend(page: &Area, legend: &[Vec<&Curve>]) -> Drawn {
    let text = font(TEXT - 1).pos(Pos::new(HPos::Left, VPos::Center));
    for (index, row) in legend.iter().enumerate() {
        let y = HEIGHT + LEGEND_ROW * index as i32 + LEGEND_ROW / 2;
        let mut x = (WIDTH - row_width(row)) / 2 + 8;
        for curve in row {
            let sample = match curve.style {
                Style::Joined | Style::Dots => vec![zoom(x + 16, y)],
                _ => vec![zoom(x, y), zoom(x + 23, y)],
            };
            draw_line(page, curve, sample)?;
            page.draw_text(&legend_text(curve), &text, zoom(x + 29, y))?;
            x += entry_width(curve);
        }
    }
    Ok(())
}

fn legend_text(curve: &Curve) -> String {
    shortened(&curve.label, 58)
}

/// An estimate, since the viewer picks the font.
fn entry_width(curve: &Curve) -> i32 {
    46 + 7 * legend_text(curve).chars().count() as i32
}

fn row_width(row: &[&Curve]) -> i32 {
    row.iter().map(|curve| entry_width(curve)).sum()
}

/// At most `longest` characters of `text`, with none that XML forbids.
fn shortened(text: &str, longest: usize) -> String {
    let mut kept: Vec<char> = text.chars().filter(|c| !c.is_control()).collect();
    if kept.len() > longest {
        kept.truncate(longest - 1);
        kept.push('…');
    }
    kept.into_iter().collect()
}

fn zoom(x: i32, y: i32) -> (i32, i32) {
    (x * ZOOM, y * ZOOM)
}

fn font(pixels: i32) -> TextStyle<'static> {
    // The SVG backend divides font sizes by 1.24.
    let size = 1.24 * f64::from(pixels * ZOOM);
    ("Helvetica, Arial, sans-serif", size)
        .into_font()
        .color(&INK)
}
