//! Pictures of voltages from the sky: the power of one channel, and the spectra of one channel or of a whole band.
//!
//! A real scan is far too long to read for a picture. So each is drawn from excerpts, and says so.
//! Nothing is divided by a median or has its mean removed, since either would hide a steady tone.

use std::ops::Range;

use fastrand::Rng;

use super::canvas::{Canvas, Panel};
use super::ruler::{Marks, Ruler, frequency_scale};
use super::scale::{Extent, Scale, Spacing};
use super::trace::{COLUMNS, Curve, Image, ROWS, pixels};
use gwfs_base::error::Result;
use gwfs_dsp::{Segmentation, Signal, Window, mean_power, median};
use gwfs_model::{BandSet, Baseband, Series};
use gwfs_runtime::Runtime;

/// The samples that one picture reads, of all its channels together.
const MOST_SAMPLES: u64 = 1 << 24;
/// Each excerpt of each channel is a read of its own.
const MOST_READS: u64 = 1 << 14;
/// Power is averaged over at least so many samples, and spectra over so many segments, if there are enough.
const SAMPLES_PER_POINT: u64 = 256;
const SEGMENTS_PER_SLOT: u64 = 16;
const FEWEST_SLOTS: u64 = 32;
const TASK_BYTES: u64 = Series::STREAM_BYTES;
/// The spectra of all slots, and the work on one.
pub const BAND_BYTES: u64 = 8 << 20;

/// A stretch of time that is drawn as one, from an excerpt of its rows.
struct Slot {
    read: Range<u64>,
    /// The place of the slot, as fractions of the time axis.
    place: Range<f64>,
}

struct Slots {
    slots: Vec<Slot>,
    time: Scale,
    /// The share of the samples that the slots read.
    share: f64,
}

impl Slots {
    /// About `count` slots that read `most_rows` together, and each at least `least_rows`.
    fn new(series: &Series, count: u64, most_rows: u64, least_rows: u64) -> Result<Self> {
        let ruler = Ruler::new(&series.axes()[0], Marks::Cells)?;
        let mut stretches = series.stretches();
        let total: u64 = stretches.iter().map(|rows| rows.end - rows.start).sum();
        stretches.retain(|rows| rows.end - rows.start >= least_rows);
        let slot_rows = (total / count).max(least_rows);
        let read_rows = (most_rows / count).max(least_rows);
        let mut slots = Vec::new();
        // With more gaps than slots, only some of the stretches between them are drawn.
        for rows in stretches
            .iter()
            .step_by(stretches.len().div_ceil(2 * count as usize).max(1))
        {
            let place = ruler.placer(rows.start);
            let own_count = ((rows.end - rows.start) / slot_rows).max(1);
            let edge = |number: u64| {
                rows.start
                    + (u128::from(rows.end - rows.start) * u128::from(number)
                        / u128::from(own_count)) as u64
            };
            for number in 0..own_count {
                let (start, end) = (edge(number), edge(number + 1));
                let len = read_rows.min(end - start);
                // Evenly spaced excerpts would beat with a train of pulses, and draw a period that is not there.
                let delay = Rng::with_seed(start).u64(..=end - start - len);
                slots.push(Slot {
                    read: start + delay..start + delay + len,
                    place: place(start)..place(end),
                });
            }
        }
        let read: u64 = slots
            .iter()
            .map(|slot| slot.read.end - slot.read.start)
            .sum();
        Ok(Self {
            slots,
            time: ruler.scale.clone(),
            share: read as f64 / total as f64,
        })
    }

    fn caption(&self, canvas: &mut Canvas) {
        if self.share < 0.99 {
            let percent = 100.0 * self.share;
            let digits = (1.0 - percent.max(1e-9).log10().floor()).max(0.0) as usize;
            canvas.caption(&format!(
                "drawn from {} excerpts at random times, {percent:.digits$}% of the samples, so brief pulses may be missing",
                self.slots.len()
            ));
        }
    }
}

pub fn draw_power(
    canvas: &mut Canvas,
    runtime: &Runtime,
    series: &Series,
    baseband: Baseband,
) -> Result<()> {
    let count = (series.points() / SAMPLES_PER_POINT)
        .max(FEWEST_SLOTS)
        .min(COLUMNS as u64);
    let excerpts = Slots::new(series, count, MOST_SAMPLES, 1)?;
    let parts = if baseband.complex { 2 } else { 1 };
    let powers = runtime.map_computing(
        TASK_BYTES + series.working_bytes(),
        &excerpts.slots,
        |slot| {
            let mut sums = vec![0.0; baseband.polarisations];
            series.stream(slot.read.clone(), |_, values| {
                for (index, value) in values.iter().enumerate() {
                    sums[index / parts % baseband.polarisations] +=
                        f64::from(baseband.level(*value as f32)).powi(2);
                }
            })?;
            Ok(sums
                .into_iter()
                .map(|sum| sum / (slot.read.end - slot.read.start) as f64)
                .collect::<Vec<_>>())
        },
    )?;
    let mut traces: Vec<Curve> = (0..baseband.polarisations)
        .map(|number| Curve::new(format!("pol{number}")))
        .collect();
    let mut last_end = 0.0;
    for (slot, powers) in excerpts.slots.iter().zip(powers) {
        for (trace, power) in traces.iter_mut().zip(powers) {
            if slot.place.start > last_end + 1e-9 {
                trace.gap();
            }
            trace.add(slot.place.start.midpoint(slot.place.end), power);
        }
        last_end = slot.place.end;
    }
    let extent = Extent::covering(
        traces
            .iter()
            .flat_map(|trace| [0.0, 1.1 * trace.extent.most]),
    );
    let y = Scale::new(extent, Spacing::Linear, "Mean power");
    canvas.axes(Panel::WHOLE, &excerpts.time, &y);
    canvas.traces(Panel::WHOLE, &y, &traces);
    excerpts.caption(canvas);
    Ok(())
}

/// The mean spectrum of each slot of some channels.
struct SlotSpectra {
    excerpts: Slots,
    frequency: Scale,
    channels: Vec<ChannelSpectra>,
}

struct ChannelSpectra {
    /// The fractions of the frequency axis that each bin covers.
    bins: Vec<Range<f64>>,
    /// The powers, by slot and then by bin. It is NaN where there was nothing to transform.
    powers: Vec<Vec<f32>>,
}

impl SlotSpectra {
    /// Measures spectra with about `total_bins` over the whole band, in up to `most_slots`.
    fn measure(
        runtime: &Runtime,
        bands: &BandSet,
        total_bins: u64,
        most_slots: u64,
    ) -> Result<Self> {
        let first = (bands.channel)(0)?;
        let first_signal = signal_of(&first);
        let rows = first_signal.longest();
        let finest = 1 << (rows / FEWEST_SLOTS / 4).max(8).min(rows).max(2).ilog2();
        let len = total_bins
            .div_ceil(bands.count)
            .next_power_of_two()
            .max(2)
            .min(finest) as usize;
        let wanted = (rows / len as u64 / SEGMENTS_PER_SLOT)
            .max(FEWEST_SLOTS)
            .min(most_slots);
        let count = wanted.min(MOST_READS / bands.count).max(1);
        let excerpts = Slots::new(&first, count, MOST_SAMPLES / bands.count, len as u64)?;
        let bins_of = |signal: &Signal| {
            let half_bin = (signal.frequency(len, 1) - signal.frequency(len, 0)) / 2.0;
            let centres = (0..signal.bins(len)).map(|bin| signal.frequency(len, bin));
            centres
                .map(|centre| centre - half_bin..centre + half_bin)
                .collect::<Vec<_>>()
        };
        let outer_bins = [
            bins_of(&first_signal),
            bins_of(&signal_of(&(bands.channel)(bands.count - 1)?)),
        ]
        .concat();
        let (frequency, hertz_per_unit) = frequency_scale(
            Extent::covering(outer_bins.into_iter().flat_map(|bin| [bin.start, bin.end])),
            Spacing::Linear,
        );
        let bytes = first_signal.working_bytes(len) + first.working_bytes();
        let channels = runtime.map_computing(bytes, 0..bands.count, |number| {
            let series = (bands.channel)(number)?;
            let signal = signal_of(&series);
            let place = |hertz: f64| frequency.fraction(hertz / hertz_per_unit);
            let bins = bins_of(&signal)
                .into_iter()
                .map(|bin| place(bin.start)..place(bin.end))
                .collect();
            let powers = runtime.map_computing(bytes, &excerpts.slots, |slot| {
                mean_spectrum(runtime, &series, &signal, slot, len)
            })?;
            Ok(ChannelSpectra { bins, powers })
        })?;
        Ok(Self {
            excerpts,
            frequency,
            channels,
        })
    }

    /// Time runs to the right or, in a waterfall, upward.
    fn draw(&self, canvas: &mut Canvas, is_waterfall: bool) {
        let mut image = Image::new();
        for channel in &self.channels {
            for (slot, powers) in self.excerpts.slots.iter().zip(&channel.powers) {
                for (bin, power) in channel.bins.iter().zip(powers) {
                    let (across, up) = if is_waterfall {
                        (bin, &slot.place)
                    } else {
                        (&slot.place, bin)
                    };
                    image.add(
                        pixels(across.clone(), COLUMNS),
                        pixels(up.clone(), ROWS),
                        f64::from(*power),
                    );
                }
            }
        }
        image.convert(decibels);
        let (x, y) = if is_waterfall {
            (&self.frequency, &self.excerpts.time)
        } else {
            (&self.excerpts.time, &self.frequency)
        };
        canvas.axes(Panel::WHOLE, x, y);
        canvas.map(&colour_scale(&image), &image);
        self.excerpts.caption(canvas);
    }
}

fn signal_of(series: &Series) -> Signal {
    Signal::from_series(series).expect("a channel of a band has a time axis")
}

/// The mean spectrum of a slot, in units of the mean power of a sample.
fn mean_spectrum(
    runtime: &Runtime,
    series: &Series,
    signal: &Signal,
    slot: &Slot,
    len: usize,
) -> Result<Vec<f32>> {
    let window = if len < 8 { Window::Flat } else { Window::Hann };
    let segmentation = Segmentation {
        window,
        len,
        hop: len / 2,
        removes_mean: false,
    };
    let mean = mean_power(
        &runtime.memory,
        series,
        &signal.within(&slot.read),
        segmentation,
    )?;
    let per_sample = |density: f64| (density * signal.interval.rate()) as f32;
    Ok(mean.means().map(per_sample).collect())
}

/// No power at all is the darkest colour, and not a gap.
fn decibels(power: f64) -> f64 {
    if power == 0.0 {
        f64::MIN
    } else {
        10.0 * power.log10()
    }
}

/// The noise lies at the dark end, so that whatever rises above it shows.
fn colour_scale(image: &Image) -> Scale {
    let mut levels: Vec<f64> = image.values().filter(|level| *level > f64::MIN).collect();
    if levels.is_empty() {
        return Scale::linear(0.0, 1.0, "Power [dB]");
    }
    let middle = median(&mut levels);
    let twentieth = levels.len() / 20;
    let darkest = levels
        .select_nth_unstable_by(twentieth, f64::total_cmp)
        .1
        .max(middle - 10.0);
    let brightest = Extent::covering(levels)
        .most
        .clamp(middle + 3.0, middle + 30.0);
    Scale::linear(darkest, brightest, "Power [dB]")
}

pub fn draw_spectrogram(canvas: &mut Canvas, runtime: &Runtime, series: &Series) -> Result<()> {
    let series = series.clone();
    let alone = BandSet {
        title: String::new(),
        count: 1,
        channel: Box::new(move |_| Ok(series.clone())),
    };
    SlotSpectra::measure(runtime, &alone, 256, COLUMNS as u64 / 2)?.draw(canvas, false);
    Ok(())
}

pub fn draw_waterfall(canvas: &mut Canvas, runtime: &Runtime, bands: &BandSet) -> Result<()> {
    SlotSpectra::measure(runtime, bands, 512, ROWS as u64 / 4)?.draw(canvas, true);
    Ok(())
}

pub fn draw_bandpass(canvas: &mut Canvas, runtime: &Runtime, bands: &BandSet) -> Result<()> {
    let spectra = SlotSpectra::measure(runtime, bands, 4096, FEWEST_SLOTS)?;
    let mut trace = Curve::new("");
    let mut channels: Vec<&ChannelSpectra> = spectra.channels.iter().collect();
    channels.sort_by(|a, b| a.bins[0].start.total_cmp(&b.bins[0].start));
    let mut last_end = 0.0;
    for channel in channels {
        for (number, bin) in channel.bins.iter().enumerate() {
            let powers: Vec<f64> = channel
                .powers
                .iter()
                .map(|slot| f64::from(slot[number]))
                .filter(|power| power.is_finite())
                .collect();
            if bin.start > last_end + (bin.end - bin.start) / 2.0 {
                trace.gap();
            }
            trace.add(
                bin.start.midpoint(bin.end),
                10.0 * (powers.iter().sum::<f64>() / powers.len() as f64).log10(),
            );
            last_end = bin.end;
        }
    }
    let y = Scale::new(trace.extent, Spacing::Linear, "Power [dB]").with_margin();
    canvas.axes(Panel::WHOLE, &spectra.frequency, &y);
    canvas.traces(Panel::WHOLE, &y, &[trace]);
    spectra.excerpts.caption(canvas);
    Ok(())
}
