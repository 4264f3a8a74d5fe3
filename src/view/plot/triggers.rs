//! A table of triggers: time against frequency, or else against SNR, coloured and sized by SNR.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::canvas::{Canvas, Panel};
use super::ruler::TimeScale;
use super::scale::{Extent, Scale, Spacing, significant};
use super::trace::{COLUMNS, ROWS};
use gwfs_base::error::Result;
use gwfs_model::{Column, GpsTime, Table};
use gwfs_rows::{has_times, read_reals, read_times, time_names};
use gwfs_runtime::Runtime;

/// The columns that may give a trigger's frequency, in the order of preference.
const FREQUENCIES: [&str; 3] = ["peak_frequency", "central_freq", "frequency"];
/// A frame's event has an amplitude, which pipelines fill with the SNR.
const STRENGTHS: [&str; 2] = ["snr", "amplitude"];
/// The radii of the dots, in pixels. The faintest is smaller still in a crowd.
const RADII: Range<f64> = 3.0..9.0;
const CROWD: usize = 2000;
/// The fraction of the colour bar from which a dot is so light that it needs a dark ring on white.
const RINGED: f64 = 0.6;

pub struct Triggers {
    runtime: Arc<Runtime>,
    table: Arc<Table>,
    strength: usize,
    frequency: Option<usize>,
}

struct Trigger {
    time: GpsTime,
    height: f64,
    strength: f64,
}

impl Triggers {
    /// The triggers of a table. None for a table with no time or no SNR.
    pub fn new(runtime: &Arc<Runtime>, table: &Arc<Table>) -> Option<Self> {
        let column = |names: &[&str]| {
            names
                .iter()
                .find_map(|name| Column::find_real(&table.columns, name))
        };
        let strength = column(&STRENGTHS)?;
        has_times(table).then(|| Self {
            runtime: runtime.clone(),
            table: table.clone(),
            strength,
            frequency: column(&FREQUENCIES),
        })
    }

    /// Gives `each` the triggers of every chunk. A row that lacks one of the three values has no place.
    fn visit(&self, each: impl FnMut(Vec<Trigger>) + Send) -> Result<()> {
        let each = Mutex::new(each);
        let table = &*self.table;
        self.runtime
            .map_computing(Table::WORK_BYTES, 0..table.chunk_ends.len(), |chunk| {
                let strengths = read_reals(table, chunk, self.strength)?;
                let heights = match self.frequency {
                    Some(column) => read_reals(table, chunk, column)?,
                    None => strengths.clone(),
                };
                let rows = read_times(table, chunk)?
                    .into_iter()
                    .zip(heights)
                    .zip(strengths);
                let triggers = rows.filter_map(|((time, height), strength)| {
                    Some(Trigger {
                        time: time?,
                        height,
                        strength,
                    })
                });
                each.lock()(
                    triggers
                        .filter(|trigger| {
                            trigger.height.is_finite() && trigger.strength.is_finite()
                        })
                        .collect(),
                );
                Ok(())
            })?;
        Ok(())
    }

    fn label(&self, column: usize) -> String {
        match self.table.columns[column].name.as_str() {
            name if name.eq_ignore_ascii_case("snr") => "SNR".into(),
            name if Some(column) == self.frequency => format!("{name} [Hz]"),
            name => name.into(),
        }
    }

    pub fn draw(&self, canvas: &mut Canvas) -> Result<()> {
        let mut span = GpsTime::MAX..GpsTime::MIN;
        let (mut heights, mut strengths) = (Extent::EMPTY, Extent::EMPTY);
        let mut count = 0;
        let mut loudest = (f64::MIN, GpsTime::MIN);
        self.visit(|triggers| {
            for trigger in triggers {
                span = span.start.min(trigger.time)..span.end.max(trigger.time);
                heights.add(trigger.height);
                strengths.add(trigger.strength);
                count += 1;
                if (trigger.strength, trigger.time) > loudest {
                    loudest = (trigger.strength, trigger.time);
                }
            }
        })?;
        let mut time = TimeScale::new(&if count == 0 {
            GpsTime(0)..GpsTime(0)
        } else {
            span
        });
        time.scale = time.scale.with_margin();
        let scale = |extent: Extent, column| {
            // A value of 0 has no place on a logarithmic scale, and no trigger may be lost.
            let preferred = if extent.least > 0.0 {
                Spacing::Logarithmic
            } else {
                Spacing::Linear
            };
            Scale::new(extent, extent.spacing(preferred, 10.0), self.label(column))
        };
        let y = scale(heights, self.frequency.unwrap_or(self.strength)).with_margin();
        let colours = scale(strengths, self.strength);
        // However many triggers there are, only the strongest on each pixel is drawn.
        let mut strongest = vec![f64::NEG_INFINITY; COLUMNS * ROWS];
        self.visit(|triggers| {
            for trigger in triggers {
                let pixel = |fraction: f64, count: usize| {
                    ((fraction * count as f64) as usize).min(count - 1)
                };
                let index = pixel(y.fraction(trigger.height), ROWS) * COLUMNS
                    + pixel(time.fraction(trigger.time), COLUMNS);
                strongest[index] = strongest[index].max(trigger.strength);
            }
        })?;
        let mut dots: Vec<(usize, f64)> = strongest
            .into_iter()
            .enumerate()
            .filter(|(_, strength)| strength.is_finite())
            .collect();
        dots.sort_by(|a, b| a.1.total_cmp(&b.1));
        canvas.axes(Panel::WHOLE, &time.scale, &y);
        let least_radius = RADII.start - f64::from(dots.len() > CROWD);
        for (index, strength) in dots {
            let fraction = colours.fraction(strength).clamp(0.0, 1.0);
            let radius = least_radius + (RADII.end - least_radius) * fraction * fraction;
            let place = (index % COLUMNS, index / COLUMNS);
            canvas.dot(place, radius.round() as u32, fraction, fraction >= RINGED);
        }
        canvas.colour_bar(&colours);
        let mut caption = format!("{count} of {} rows", self.table.rows());
        if count == 0 {
            canvas.note(Panel::WHOLE, "no triggers");
        } else {
            let names = Vec::from_iter(time_names(&self.table)).join(" or ");
            let (strength, time) = loudest;
            caption += &format!(
                ", at their {names}; the loudest has {} {}, at GPS {:.3}",
                self.label(self.strength),
                significant(strength),
                time.as_seconds()
            );
        }
        canvas.caption(&caption);
        Ok(())
    }
}
