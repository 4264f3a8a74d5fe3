//! The noise that a Q-scan is whitened by, and the filter that does so.
//!
//! If the level of the noise changes for good near the picture, only the picture's own side of that counts. If it changes
//! inside the picture, the quieter side counts, so that a lock loss is bright.

use std::ops::Range;

use rustfft::num_complex::Complex64;

use gwfs_base::error::Result;
use gwfs_dsp::{
    BandPowers, Lasting, Segmentation, Signal, SteadyStretch, Window, fft, mean, median,
    periodograms, rounding_floor, steady_stretches, takeover_row,
};
use gwfs_memory::Memory;
use gwfs_model::Series;

/// Louder noise is no event if it lasts so many seconds, as far as that lies within these numbers of segments.
const LASTING_SECONDS: f64 = 8.0;
const LASTING_SEGMENTS: Range<usize> = 16..64;
/// Quieter noise need only last for so many segments, which overlap by three quarters.
const QUIET_SEGMENTS: usize = 5;
/// A segment holds an event if its level is so much above that of its stretch: 16 times the power.
const EVENT_LEVEL: f64 = 4.0;

pub struct ScanNoise {
    /// The rows that have this noise.
    pub rows: Range<usize>,
    pub mean: f64,
    /// The median amplitude of each bin. It is 0 where there is only rounding error.
    amplitudes: Vec<f64>,
}

/// The segments of a series that lie outside its constant stretches.
#[derive(Default)]
struct LiveSegments {
    first_rows: Vec<u64>,
    means: Vec<f64>,
    /// One segment after another, each with all its bins. White noise of unit variance has 1 in each.
    powers: Vec<f64>,
}

impl ScanNoise {
    /// Measures the noise for the picture of the rows `shown`, with segments of `len` rows. `values` are those of
    /// `series`. None if no segment `is_live`.
    pub fn measure(
        memory: &Memory,
        (series, values): (&Series, &[f64]),
        shown: &Range<usize>,
        len: usize,
        is_live: impl Fn(&Range<usize>) -> bool,
    ) -> Result<Option<Self>> {
        let signal = Signal::from_series(series).expect("only a signal is scanned");
        let (rate, bins) = (signal.interval.rate(), signal.bins(len));
        let segmentation = Segmentation {
            window: Window::BlackmanHarris,
            len,
            hop: len / 4,
            removes_mean: true,
        };
        let mut live = LiveSegments::default();
        live.powers
            .reserve_exact(values.len() / segmentation.hop * bins);
        let mut bands = BandPowers::new(bins);
        periodograms(memory, series, &signal, segmentation, |start, densities| {
            let rows = start as usize..start as usize + len;
            if is_live(&rows) {
                live.first_rows.push(start);
                live.means.push(mean(&values[rows]));
                live.powers
                    .extend(densities.iter().map(|density| density * rate / 2.0));
                bands.push(|bin| densities[bin]);
            }
        })?;
        if live.first_rows.is_empty() {
            return Ok(None);
        }

        let lasting_segments = (LASTING_SECONDS * rate) as usize / segmentation.hop;
        let lasting = Lasting {
            louder: lasting_segments.clamp(LASTING_SEGMENTS.start, LASTING_SEGMENTS.end),
            quieter: QUIET_SEGMENTS,
        };
        let levels = bands.levels();
        let stretches = steady_stretches(&levels, lasting);
        let SteadyStretch { segments, level } =
            stretch_for(&stretches, &live.first_rows, len, shown);
        let end = match segments.end == levels.len() {
            true => values.len(),
            false => live.first_rows[segments.end - 1] as usize + len,
        };
        let rows = live.first_rows[segments.start] as usize..end;
        let quietest = levels[segments.clone()]
            .iter()
            .copied()
            .fold(f64::MAX, f64::min);
        let is_noise = |segment: &usize| levels[*segment] <= level.max(quietest) + EVENT_LEVEL;
        let segments = Vec::from_iter(segments.clone().filter(is_noise));

        let median_of = |value: &dyn Fn(usize) -> f64| {
            median(&mut Vec::from_iter(segments.iter().map(|own| value(*own))))
        };
        let powers_of = |segment: usize| &live.powers[segment * bins..][..bins];
        let floor =
            median_of(&|own| rounding_floor(series.dtype(), live.means[own], mean(powers_of(own))));
        let amplitudes = (0..bins).map(|bin| median_of(&|own| powers_of(own)[bin]).sqrt());
        let above_floor = |amplitude: f64| if amplitude > floor { amplitude } else { 0.0 };
        Ok(Some(Self {
            rows,
            mean: median_of(&|own| live.means[own]),
            amplitudes: amplitudes.map(above_floor).collect(),
        }))
    }

    /// The taps of the whitening filter: the inverse of the amplitudes, cut to one segment under a Hann window. So an
    /// event reaches no further than half a segment.
    pub fn taps(&self, memory: &Memory) -> Result<Vec<f64>> {
        let len = 2 * (self.amplitudes.len() - 1);
        let gain = |amplitude: &f64| {
            Complex64::from(if amplitude.is_normal() {
                amplitude.recip()
            } else {
                0.0
            })
        };
        let mut gains = Vec::from_iter(self.amplitudes.iter().map(gain));
        let mut impulse = vec![0.0; len];
        fft::real_inverse(memory, len)?
            .process(&mut gains, &mut impulse)
            .expect("the lengths fit the plan, and the gains are real");
        impulse.rotate_right(len / 2);
        let weighted = impulse.iter().zip(Window::Hann.values(len));
        // The first tap is 0. Without it the others are symmetric.
        Ok(weighted
            .skip(1)
            .map(|(tap, weight)| tap * weight / len as f64)
            .collect())
    }
}

/// The quietest of the stretches that the picture has any part of. `first_rows` are those of all segments.
fn stretch_for<'a>(
    stretches: &'a [SteadyStretch],
    first_rows: &[u64],
    len: usize,
    shown: &Range<usize>,
) -> &'a SteadyStretch {
    let has_taken_over = |own: &SteadyStretch| {
        takeover_row(first_rows, len as u64, own.segments.start) <= shown.start as u64
    };
    let at_start = stretches[1..].partition_point(has_taken_over);
    let has_begun = |own: &&SteadyStretch| first_rows[own.segments.start] < shown.end as u64;
    let later = stretches[at_start + 1..].iter().take_while(has_begun);
    let quieter = |one: &'a SteadyStretch, other: &'a SteadyStretch| {
        if other.level < one.level { other } else { one }
    };
    later.fold(&stretches[at_start], quieter)
}
