//! Drawing: a titled picture with one panel, or several above each other.

use std::sync::Once;

use plotters::backend::{BitMapBackend, DrawingBackend};
use plotters::style::text_anchor::{HPos, Pos, VPos};
use plotters::style::{
    Color, FontStyle, FontTransform, IntoFont, RGBColor, TextStyle, register_font,
};

use super::scale::{Scale, Tick};
use super::trace::{COLUMNS, Curve, Image, ROWS};
use gwfs_base::text::printable;

pub const WIDTH: u32 = 1000;
pub const HEIGHT: u32 = 500;
const LEFT: i32 = 100;
const TOP: i32 = 44;
/// What the labels of the lowest panel take.
const BELOW: i32 = HEIGHT as i32 - TOP - ROWS as i32;
/// A panel of a stack takes at least so many rows, of which the first few have its heading.
const STACKED_ROWS: i32 = 110;
const HEADING_ROWS: i32 = 28;

const INK: RGBColor = RGBColor(40, 40, 40);
const GRID: RGBColor = RGBColor(226, 226, 226);
/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
];

#[derive(Clone, Copy)]
pub struct Panel {
    top: i32,
    height: i32,
}

impl Panel {
    pub const WHOLE: Self = Self {
        top: TOP,
        height: ROWS as i32,
    };
    pub const UPPER: Self = Self {
        top: TOP,
        height: 236,
    };
    pub const LOWER: Self = Self {
        top: TOP + 252,
        height: ROWS as i32 - 252,
    };

    /// Some panels of one height, from the top down, and the height of their picture.
    pub fn stack(count: usize) -> (Vec<Self>, u32) {
        let pitch = (ROWS as i32 / count as i32).max(STACKED_ROWS);
        let panel = |number| Self {
            top: TOP + number * pitch + HEADING_ROWS,
            height: pitch - HEADING_ROWS,
        };
        let panels = (0..count as i32).map(panel).collect();
        (panels, (TOP + count as i32 * pitch + BELOW) as u32)
    }

    /// How many letters fit along its side.
    fn upright_letters(self) -> usize {
        self.height as usize / 7
    }

    fn bottom(self) -> i32 {
        self.top + self.height - 1
    }

    fn y(self, fraction: f64) -> i32 {
        let fraction = if fraction.is_nan() {
            0.0
        } else {
            fraction.clamp(0.0, 1.0)
        };
        self.bottom() - (fraction * f64::from(self.height - 1)).round() as i32
    }
}

/// Drawing into memory cannot fail, so the backend's results are dropped.
pub struct Canvas<'a>(BitMapBackend<'a>);

impl<'a> Canvas<'a> {
    pub fn new(pixels: &'a mut [u8], title: &str) -> Self {
        static FONT: Once = Once::new();
        FONT.call_once(|| {
            assert!(register_font("sans-serif", FontStyle::Normal, dejavu::sans::regular()).is_ok())
        });
        pixels.fill(255);
        let height = pixels.len() as u32 / (3 * WIDTH);
        let mut canvas = Self(BitMapBackend::with_buffer(pixels, (WIDTH, height)));
        canvas.text(
            title,
            20,
            (LEFT + COLUMNS as i32 / 2, TOP / 2 - 5),
            HPos::Center,
            INK,
        );
        canvas
    }

    fn style(size: u32, colour: RGBColor, align: HPos) -> TextStyle<'static> {
        ("sans-serif", size)
            .into_font()
            .color(&colour)
            .pos(Pos::new(align, VPos::Center))
    }

    fn text(&mut self, text: &str, size: u32, at: (i32, i32), align: HPos, colour: RGBColor) {
        self.0
            .draw_text(
                &shortened(text, 1900 / size as usize),
                &Self::style(size, colour, align),
                at,
            )
            .ok();
    }

    fn upright_text(&mut self, text: &str, x: i32, panel: Panel) {
        let style = Self::style(16, INK, HPos::Center).transform(FontTransform::Rotate270);
        self.0
            .draw_text(
                &shortened(text, panel.upright_letters()),
                &style,
                (x, panel.top + panel.height / 2),
            )
            .ok();
    }

    fn line(&mut self, from: (i32, i32), to: (i32, i32), colour: impl Color) {
        self.0.draw_line(from, to, &colour.to_backend_color()).ok();
    }

    /// The lowest panel's x labels serve those above it too.
    pub fn axes(&mut self, panel: Panel, x: &Scale, y: &Scale) {
        let right = LEFT + COLUMNS as i32 - 1;
        let bottom = panel.bottom();
        let is_lowest = bottom + 1 + BELOW == self.0.get_size().1 as i32;
        for tick in x.ticks(9.0) {
            let at = LEFT + (tick.fraction * (COLUMNS - 1) as f64).round() as i32;
            self.line((at, panel.top), (at, bottom), grid_colour(&tick));
            self.line((at, bottom + 1), (at, bottom + tick_length(&tick)), INK);
            if is_lowest && let Some(label) = &tick.label {
                self.text(label, 15, (at, bottom + 17), HPos::Center, INK);
            }
        }
        for tick in y.ticks(f64::from(panel.height) / 48.0 + 1.5) {
            let at = panel.y(tick.fraction);
            self.line((LEFT, at), (right, at), grid_colour(&tick));
            self.line((LEFT - tick_length(&tick), at), (LEFT - 1, at), INK);
            if let Some(label) = &tick.label {
                self.text(label, 15, (LEFT - 9, at), HPos::Right, INK);
            }
        }
        self.0
            .draw_rect(
                (LEFT - 1, panel.top - 1),
                (right + 1, bottom + 1),
                &INK,
                false,
            )
            .ok();
        if is_lowest {
            self.text(
                &x.label,
                16,
                (LEFT + COLUMNS as i32 / 2, bottom + 42),
                HPos::Center,
                INK,
            );
        }
        // A time axis has its UTC in brackets, which may not fit on the same line.
        match y.label.split_once(" (") {
            Some((first, rest)) if y.label.chars().count() > panel.upright_letters() => {
                self.upright_text(first, 12, panel);
                self.upright_text(&format!("({rest}"), 30, panel);
            }
            _ => self.upright_text(&y.label, 14, panel),
        }
    }

    /// What a panel of a stack shows. Its own edge is too short for a name.
    pub fn heading(&mut self, panel: Panel, text: &str) {
        self.text(
            text,
            15,
            (LEFT, panel.top - HEADING_ROWS / 3),
            HPos::Left,
            INK,
        );
    }

    pub fn note(&mut self, panel: Panel, text: &str) {
        self.text(
            text,
            18,
            (LEFT + COLUMNS as i32 / 2, panel.top + panel.height / 2),
            HPos::Center,
            INK,
        );
    }

    pub fn traces(&mut self, panel: Panel, y: &Scale, traces: &[Curve]) {
        for (number, (trace, colour)) in traces.iter().zip(COLOURS.into_iter().cycle()).enumerate()
        {
            let ink = colour.mix(if traces.len() > 1 { 0.65 } else { 1.0 });
            let point =
                |column: usize, value: f64| (LEFT + column as i32, panel.y(y.fraction(value)));
            let continued: Vec<usize> = trace
                .buckets()
                .filter_map(|(_, bucket)| Some(bucket.joined?.0))
                .collect();
            for (column, bucket) in trace.buckets() {
                let low = point(column, bucket.least);
                let high = point(column, bucket.most);
                self.line(low, high, ink);
                if let Some((from, value)) = bucket.joined {
                    self.line(point(from, value), point(column, bucket.first), ink);
                }
                // A sample between two gaps has no line to show it.
                let is_alone =
                    bucket.joined.is_none() && low == high && !continued.contains(&column);
                if trace.is_sparse() || is_alone {
                    self.0.draw_circle(low, 2, &colour, true).ok();
                    self.0.draw_circle(high, 2, &colour, true).ok();
                }
            }
            if traces.len() > 1 {
                let at = (
                    LEFT + COLUMNS as i32 + 10,
                    panel.top + 10 + 20 * number as i32,
                );
                self.text(&trace.label, 15, at, HPos::Left, colour);
            }
        }
        if traces.iter().all(|trace| trace.buckets().next().is_none()) {
            self.note(panel, "no finite samples");
        }
    }

    /// A remark in small letters, above the right end of the panel.
    pub fn caption(&mut self, text: &str) {
        self.text(text, 12, (LEFT + COLUMNS as i32, TOP - 8), HPos::Right, INK);
    }

    /// `strength` is a fraction of the colour bar.
    pub fn dot(&mut self, (column, row): (usize, usize), radius: u32, strength: f64, ringed: bool) {
        let at = (LEFT + column as i32, Panel::WHOLE.bottom() - row as i32);
        if ringed {
            self.0.draw_circle(at, radius + 2, &INK, true).ok();
        }
        self.0
            .draw_circle(at, radius, &viridis(strength), true)
            .ok();
    }

    /// A mark on the lower edge, at a fraction of its length.
    pub fn mark(&mut self, fraction: f64) {
        let x = LEFT + (fraction * COLUMNS as f64).round() as i32;
        let bottom = Panel::WHOLE.bottom();
        self.0
            .fill_polygon(
                [(x, bottom - 7), (x - 4, bottom), (x + 4, bottom)],
                &COLOURS[1],
            )
            .ok();
    }

    /// An image with its colour bar. A pixel on which nothing fell is left blank.
    pub fn map(&mut self, colours: &Scale, image: &Image) {
        let panel = Panel::WHOLE;
        for row in 0..ROWS {
            let y = panel.bottom() - row as i32;
            for column in 0..COLUMNS {
                let value = image.mean(column, row);
                let colour = if value.is_nan() {
                    RGBColor(255, 255, 255)
                } else {
                    viridis(colours.fraction(value))
                };
                self.0
                    .draw_pixel((LEFT + column as i32, y), colour.to_backend_color())
                    .ok();
            }
        }
        self.colour_bar(colours);
        if image.values().all(f64::is_nan) {
            self.note(panel, image.if_blank);
        }
    }

    pub fn colour_bar(&mut self, colours: &Scale) {
        let panel = Panel::WHOLE;
        let bar = LEFT + COLUMNS as i32 + 10;
        for row in 0..ROWS {
            let y = panel.bottom() - row as i32;
            self.line(
                (bar, y),
                (bar + 12, y),
                viridis(row as f64 / (ROWS - 1) as f64),
            );
        }
        for tick in colours.ticks(6.0) {
            if let Some(label) = &tick.label {
                self.text(
                    label,
                    13,
                    (bar + 16, panel.y(tick.fraction)),
                    HPos::Left,
                    INK,
                );
            }
        }
        self.upright_text(&colours.label, WIDTH as i32 - 12, panel);
    }
}

fn viridis(fraction: f64) -> RGBColor {
    let colour = colorous::VIRIDIS.eval_continuous(if fraction.is_nan() {
        0.0
    } else {
        fraction.clamp(0.0, 1.0)
    });
    RGBColor(colour.r, colour.g, colour.b)
}

fn grid_colour(tick: &Tick) -> impl Color + use<> {
    GRID.mix(if tick.label.is_some() { 1.0 } else { 0.4 })
}

fn tick_length(tick: &Tick) -> i32 {
    if tick.label.is_some() { 6 } else { 3 }
}

pub fn shortened(text: &str, most: usize) -> String {
    let text = printable(text);
    if text.chars().count() <= most {
        text
    } else {
        text.chars().take(most - 1).chain(['…']).collect()
    }
}
