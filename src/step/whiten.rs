//! Whitening, by the method of gwpy's `whiten(4, 2)`.
//!
//! The ASD is the median of 4 s segments that overlap by half. Its inverse, cut to 2 s under a Hann window, is the
//! filter. So the length of the filter is known at once, and its taps only once samples have been read.
//!
//! A short series has one ASD. A long series or a joined channel has one for each *epoch*, from the data in and around
//! that. Epochs are fixed in GPS time, so no sample depends on where the series begins or ends, unless that is near.
//! Where the level of the noise changes for good, as at a lock loss, each side has an ASD of its own.

use std::f64::consts::TAU;
use std::sync::Arc;

use rustfft::num_complex::Complex64;

use super::context::InputKind;
use super::design::{Filter, Kernel, require_few_taps, sum_of_both_halves};
use super::input::{real_signal, time_of};
use super::margin::rounded_out;
use super::noise::{Noise, NoiseMeter};
use super::{Context, Step, filtered};
use gwfs_base::error::{Error, Result};
use gwfs_base::ids::unique_id;
use gwfs_dsp::{fft, planck_taper};
use gwfs_model::{ChannelGroup, GpsTime, Series, Span, object, widened};
use gwfs_runtime::Runtime;

/// Half a filter lasts one second, and a segment four times that. Fewer samples than this tell no spectrum.
const LEAST_HALF_LEN: u64 = 4;
const LONGEST_SHORT_SECONDS: f64 = 600.0;
const EPOCH_SECONDS: i64 = 128;
/// An epoch's ASD also takes in so many seconds before and after it.
const EPOCH_MARGIN: f64 = 64.0;
/// The ASD is interpolated to a grid that is finer by up to this much, if the data last so long.
const MOST_REFINEMENT: u64 = 16;
const LONGEST_GRID: u64 = 1 << 22;
/// The bins of that grid over which the filter rises from nothing, at either end.
const TAPERED_BINS: usize = 5;

/// Where the ASD of a sample comes from.
#[derive(Clone, Copy, PartialEq)]
enum AsdSource {
    WholeSeries,
    Epoch,
}

pub struct Whiten;

impl Step for Whiten {
    fn input_span(&self, _: &Series, output: &Span) -> Result<Span> {
        Ok(widened(&rounded_out(output, EPOCH_SECONDS), EPOCH_MARGIN))
    }

    /// An epoch is final once all the data of its ASD have arrived.
    fn final_until(&self, _: &Context, _: &Series, input_final: GpsTime) -> Result<GpsTime> {
        let latest = input_final.plus(-EPOCH_MARGIN);
        Ok(rounded_out(&(latest..latest), EPOCH_SECONDS).start)
    }

    fn apply(&self, context: &Context, input: ChannelGroup) -> Result<ChannelGroup> {
        context.each_channel(input, |channel| {
            let seconds = channel
                .span()
                .map_or(0.0, |span| span.end.since(span.start));
            // The length of a joined channel must not decide the method, since a file far away can change it.
            let source = match context.input_kind {
                InputKind::Loaded if seconds <= LONGEST_SHORT_SECONDS => AsdSource::WholeSeries,
                _ => AsdSource::Epoch,
            };
            whitened(context.runtime, channel, source)
        })
    }
}

struct Whitener {
    runtime: Arc<Runtime>,
    input: Arc<Series>,
    half_len: u64,
    source: AsdSource,
}

fn whitened(runtime: &Arc<Runtime>, input: &Arc<Series>, source: AsdSource) -> Result<Series> {
    let time = real_signal(input)?;
    let rate = time.interval.rate();
    require_few_taps(4.0 * rate)?;
    let half_len = rate.round() as u64;
    if half_len < LEAST_HALF_LEN {
        return Err(Error::no_data(format_args!(
            "whitening needs a rate of at least {LEAST_HALF_LEN} Hz"
        )));
    }
    let whitener = Whitener {
        runtime: runtime.clone(),
        input: input.clone(),
        half_len,
        source,
    };
    let (epoch_seconds, facts) = match source {
        AsdSource::WholeSeries => {
            let segments = whitener.meter().segments(&input.stretches()).len();
            if segments == 0 {
                return Err(Error::no_data(
                    "the ASD needs 4 s, which is longer than any run of the data; whiten first, and then slice",
                ));
            }
            (None, object!("asd_segments": segments))
        }
        AsdSource::Epoch => {
            let seconds = EPOCH_SECONDS + 2 * EPOCH_MARGIN as i64;
            // This is the most that any epoch has. One near a gap or an end has fewer.
            let segments = whitener
                .meter()
                .layout(&input.stretches())
                .count()
                .min(seconds as u64 / 2 - 1);
            let facts = object!("asd_segments": segments, "asd_epoch": EPOCH_SECONDS);
            (Some(EPOCH_SECONDS), facts)
        }
    };
    let filter = Filter {
        epoch_seconds,
        facts,
        whitens: true,
        design_bytes: whitener.design_bytes(),
        ..Filter::fixed(
            half_len,
            unique_id(),
            Box::new(move |epoch| whitener.kernels(epoch)),
        )
    };
    filtered::apply(runtime, input, filter)
}

impl Whitener {
    fn meter(&self) -> NoiseMeter<'_> {
        NoiseMeter {
            runtime: &self.runtime,
            series: &self.input,
            len: 4 * self.half_len,
        }
    }

    /// The factor by which the grid is made finer, for an ASD from so many rows.
    fn refinement(&self, rows: u64) -> u64 {
        let len = self.meter().len;
        (rows / len)
            .min(LONGEST_GRID / len)
            .clamp(1, MOST_REFINEMENT)
    }

    fn design_bytes(&self) -> u64 {
        let seconds = match self.source {
            AsdSource::WholeSeries => LONGEST_SHORT_SECONDS,
            AsdSource::Epoch => EPOCH_SECONDS as f64 + 2.0 * EPOCH_MARGIN,
        };
        let rows = self
            .input
            .points()
            .min(seconds as u64 * (self.half_len + 1));
        let grid_len = self.refinement(rows) * self.meter().len;
        let for_taps = 2 * fft::real_plan_bytes(grid_len as usize) + 16 * grid_len;
        for_taps.max(self.meter().working_bytes(rows))
    }

    fn kernels(&self, epoch: &Span) -> Result<Vec<Kernel>> {
        let time = time_of(&self.input);
        let rows = time.rows_in(&widened(epoch, EPOCH_MARGIN));
        let noises = match self.source {
            AsdSource::WholeSeries => Vec::from_iter(self.meter().noise(&rows)?),
            AsdSource::Epoch => self.meter().steady_noises(&rows, &time.rows_in(epoch))?,
        };
        if noises.is_empty() {
            let cause = "every 4 s of it hold a NaN or a constant stretch";
            return Ok(vec![self.without_noise(cause)?]);
        }
        let refinement = self.refinement(rows.end - rows.start);
        let mut kernels = Vec::new();
        for noise in noises {
            let from = match kernels.is_empty() {
                true => GpsTime::MIN,
                false => time.interval.time(time.instant_of(noise.from_row)),
            };
            kernels.push(Kernel {
                from,
                ..self.kernel(noise, refinement)?
            });
        }
        Ok(kernels)
    }

    fn kernel(&self, noise: Noise, refinement: u64) -> Result<Kernel> {
        if noise.amplitudes.iter().all(|amplitude| *amplitude == 0.0) {
            return self.without_noise("it varies by no more than its rounding error");
        }
        let grid_len = (refinement * self.meter().len) as usize;
        let mut gains = inverse_on_finer_grid(&noise.amplitudes, refinement as usize);
        let mut impulse = vec![0.0; grid_len];
        fft::real_inverse(&self.runtime.memory, grid_len)?
            .process(&mut gains, &mut impulse)
            .expect("the lengths fit the plan, and the gains are real");
        let tap = |offset: u64| {
            let window = 0.5 + 0.5 * (TAU * offset as f64 / (2 * self.half_len) as f64).cos();
            window * impulse[offset as usize] / grid_len as f64
        };
        let half: Vec<f64> = (0..=self.half_len).map(tap).collect();
        Ok(Kernel {
            levels: noise.levels,
            ..Kernel::symmetric(&half, sum_of_both_halves(&half))
        })
    }

    /// The outcome for data with no noise. By epochs that is NaN, so that an hour of a stuck sensor does not fail a
    /// year.
    fn without_noise(&self, cause: &str) -> Result<Kernel> {
        if self.source == AsdSource::Epoch {
            let half = vec![f64::NAN; self.half_len as usize + 1];
            return Ok(Kernel::symmetric(&half, f64::NAN));
        }
        Err(Error::no_data(format_args!(
            "{}/whiten: it has no noise to divide by: {cause}",
            self.input.name()
        )))
    }
}

fn inverse_on_finer_grid(amplitudes: &[f64], refinement: usize) -> Vec<Complex64> {
    let last = (amplitudes.len() - 1) * refinement;
    let gain = |bin: usize| {
        let amplitude = amplitude_between_bins(amplitudes, bin as f64 / refinement as f64);
        let taper = planck_taper(bin.min(last - bin) as f64 / TAPERED_BINS as f64);
        Complex64::from(amplitude.map_or(0.0, |amplitude| taper / amplitude))
    };
    (0..=last).map(gain).collect()
}

/// The interpolated amplitude. None beside a bin that has no noise, where there is no signal either.
fn amplitude_between_bins(amplitudes: &[f64], position: f64) -> Option<f64> {
    let below = amplitudes[position as usize];
    let above = amplitudes[position.ceil() as usize];
    (below > 0.0 && above > 0.0).then(|| below + (above - below) * position.fract())
}
