//! The taps of each filter. All are ideal responses under a Kaiser window, with an odd length and no delay.
//!
//! A filter's length is known at once. Its taps are worked out when they are first needed.

use std::f64::consts::{PI, TAU};
use std::ops::Range;
use std::sync::Arc;

use gwfs_base::error::{Error, Result};
use gwfs_base::ids::digest;
use gwfs_base::limits;
use gwfs_model::{GpsTime, Json, SampleInterval, Span, object};

/// Kaiser's formulas are only estimates, and the errors of two edges add up. So this is above the 120 dB promised.
const STOP_DECIBELS: f64 = 130.0;
/// The response falls over at most this share of an edge's frequency, and of a band's width.
const SKIRT_SHARE: f64 = 0.25;
/// An edge passes less noise than an ideal one in the middle of its skirt: this many cycles a sample, over the half
/// length. It is (1 + the integral of (1 - w²) / x² from 0 to 1) / 2π², for the window w of [`STOP_DECIBELS`].
const NOISE_LOST_IN_SKIRT: f64 = 0.323_506_782;
/// A gain at 0 Hz that is this near to a whole number is meant to be one.
const WHOLE_GAIN_TOLERANCE: f64 = 1e-4;
/// What must stay flat to 1e-4 needs 80 dB, and more with several notches.
const NOTCH_DECIBELS: f64 = 100.0;
const NOTCH_TRANSITION_HERTZ: f64 = 1.0;
/// Where the response of resampling falls, in lower Nyquist frequencies. If it had fallen by 1, the top of the band
/// would hold next to no noise, and whoever divides by the PSD would blow it up.
const RESAMPLING_SKIRT: Range<f64> = 0.9..1.1;

type KernelMaker = Box<dyn Fn(&Span) -> Result<Vec<Kernel>> + Send + Sync>;

/// An input sample is followed by `up - 1` zeros, that is filtered, and one in every `down` is kept.
pub struct Filter {
    pub up: u64,
    pub down: u64,
    /// The taps on each side of the middle one.
    pub half_len: u64,
    /// The length of an epoch, if the taps change with time. They then do so on multiples of this many GPS seconds.
    pub epoch_seconds: Option<i64>,
    /// Makes the kernels of an epoch, in order of time. There is at least one.
    pub kernels: KernelMaker,
    /// The memory that making a kernel takes.
    pub design_bytes: u64,
    /// Filters with the same identity have the same kernels, and share them.
    pub identity: u64,
    /// The frequencies that it lets through, in hertz.
    pub pass_band: Range<f64>,
    /// Whether its output has no unit, and a flat spectrum.
    pub whitens: bool,
    /// What info.json says of it.
    pub facts: Json,
}

pub struct Kernel {
    /// The time from which this kernel makes the output, until the next kernel of its epoch takes over.
    pub from: GpsTime,
    pub taps: Arc<[f64]>,
    /// What a constant input is multiplied by. Unlike the sum of the taps, it has no rounding error.
    pub gain_at_0_hz: f64,
    /// The levels of the input, in order. Each is taken from the input first, for the outputs from its row up to that
    /// of the next.
    pub levels: Vec<Baseline>,
}

pub struct Baseline {
    pub from_row: u64,
    pub value: f64,
}

impl Filter {
    pub fn len(&self) -> u64 {
        2 * self.half_len + 1
    }

    /// How long it lasts on an input of this rate.
    pub fn seconds(&self, rate: f64) -> f64 {
        self.len() as f64 / (rate * self.up as f64)
    }

    /// The times that have the same taps as `time`.
    pub fn epoch_of(&self, time: GpsTime) -> Span {
        let Some(seconds) = self.epoch_seconds else {
            return GpsTime::MIN..GpsTime::MAX;
        };
        let start = time.seconds().div_euclid(seconds) * seconds;
        GpsTime::new(start, 0)..GpsTime::new(start + seconds, 0)
    }

    /// The sum of some parts, and of the input itself if `passes_all`.
    fn sum_of(parts: Vec<Response>, passes_all: bool) -> Self {
        let half_len = parts
            .iter()
            .map(|part| part.window.half_len)
            .fold(0, u64::max);
        let identity = digest(format!("{parts:?} {passes_all}"));
        let kernel = move |_: &Span| {
            let mut half = vec![0.0; half_len as usize + 1];
            half[0] = f64::from(passes_all);
            let mut gain_at_0_hz = half[0];
            for part in &parts {
                gain_at_0_hz += part.add_to(&mut half);
            }
            Ok(vec![Kernel::symmetric(&half, gain_at_0_hz)])
        };
        Self::fixed(half_len, identity, Box::new(kernel))
    }

    pub fn fixed(half_len: u64, identity: u64, kernels: KernelMaker) -> Self {
        Self {
            up: 1,
            down: 1,
            half_len,
            epoch_seconds: None,
            kernels,
            // The taps, and three copies of their half.
            design_bytes: 5 * size_of::<f64>() as u64 * (half_len + 1),
            identity,
            pass_band: 0.0..f64::INFINITY,
            whitens: false,
            facts: Json::new(),
        }
    }
}

impl Kernel {
    /// `half` holds the taps from the middle outward.
    pub fn symmetric(half: &[f64], gain_at_0_hz: f64) -> Self {
        Self {
            from: GpsTime::MIN,
            taps: half[1..].iter().rev().chain(half).copied().collect(),
            gain_at_0_hz,
            levels: Vec::new(),
        }
    }
}

/// The sum of symmetric taps, of which `half` holds those from the middle outward.
pub fn sum_of_both_halves(half: &[f64]) -> f64 {
    2.0 * half.iter().sum::<f64>() - half[0]
}

#[derive(Clone, Copy, Debug)]
struct Kaiser {
    half_len: u64,
    beta: f64,
}

impl Kaiser {
    /// `transition` is in cycles a sample.
    fn new(decibels: f64, transition: f64) -> Result<Self> {
        let len = (decibels - 7.95) / (2.285 * TAU * transition);
        require_few_taps(len + 3.0)?;
        Ok(Self {
            half_len: (len / 2.0).ceil() as u64,
            beta: 0.1102 * (decibels - 8.7),
        })
    }

    /// The weights of the window, from the middle outward.
    fn weights(self) -> impl Iterator<Item = f64> {
        let peak = bessel_i0(self.beta);
        (0..=self.half_len).map(move |offset| {
            let position = offset as f64 / self.half_len as f64;
            bessel_i0(self.beta * (1.0 - position * position).sqrt()) / peak
        })
    }
}

pub fn require_few_taps(len: f64) -> Result<()> {
    if len <= limits::FILTER_TAPS as f64 {
        return Ok(());
    }
    let limit = limits::as_power(limits::FILTER_TAPS);
    Err(Error::no_data(format_args!(
        "the filter passes the limit of {limit} taps; resample to a round rate in between first"
    )))
}

fn bessel_i0(x: f64) -> f64 {
    let mut sum = 1.0;
    let mut term = 1.0;
    let mut k = 1.0;
    while term > sum * f64::EPSILON {
        term *= (x / (2.0 * k)).powi(2);
        sum += term;
        k += 1.0;
    }
    sum
}

/// A response of `gain` in some bands, and of nothing elsewhere.
#[derive(Debug)]
struct Response {
    /// The bands that pass, in cycles a sample.
    bands: Vec<Range<f64>>,
    gain: f64,
    window: Kaiser,
}

impl Response {
    /// A response that is flat up to `edges.start`, and is nothing from `edges.end` on. Both are in cycles a sample.
    fn lowpass(edges: Range<f64>, gain: f64) -> Result<Self> {
        let band = 0.0..edges.start.midpoint(edges.end);
        Ok(Self {
            bands: vec![band],
            gain,
            window: Kaiser::new(STOP_DECIBELS, edges.end - edges.start)?,
        })
    }

    /// Adds its taps to `half`, which holds those from the middle outward, and gives its gain at 0 Hz.
    fn add_to(&self, half: &mut [f64]) -> f64 {
        let weights: Vec<f64> = self.window.weights().collect();
        let mut own = Vec::with_capacity(weights.len());
        for (offset, weight) in weights.iter().enumerate() {
            let lowpass = |edge: f64| match offset {
                0 => 2.0 * edge,
                _ => (TAU * edge * offset as f64).sin() / (PI * offset as f64),
            };
            let bands = self.bands.iter();
            let ideal: f64 = bands
                .map(|band| lowpass(band.end) - lowpass(band.start))
                .sum();
            own.push(weight * ideal);
        }
        // A channel's offset can be 1e8 times its noise, so 120 dB is not enough at 0 Hz. A little of the window
        // itself mends that, and changes next to nothing at other frequencies.
        let sum = sum_of_both_halves(&own);
        let is_near_whole = (sum - sum.round()).abs() < WHOLE_GAIN_TOLERANCE;
        let wanted = if is_near_whole { sum.round() } else { sum };
        let share_of_window = (wanted - sum) / sum_of_both_halves(&weights);
        for ((tap, own), weight) in half.iter_mut().zip(own).zip(weights) {
            *tap += self.gain * (own + share_of_window * weight);
        }
        self.gain * wanted
    }

    /// Where an ideal edge would lie that lets as much noise through, in cycles a sample.
    fn noise_edge(&self) -> f64 {
        self.bands[0].end - self.gain * NOISE_LOST_IN_SKIRT / self.window.half_len as f64
    }
}

/// A frequency in cycles a sample.
fn below_nyquist(frequency: f64, rate: f64) -> Result<f64> {
    if frequency > 0.0 && frequency < rate / 2.0 {
        return Ok(frequency / rate);
    }
    let nyquist = rate / 2.0;
    Err(Error::no_data(format_args!(
        "{frequency} Hz is not between 0 and the Nyquist frequency, {nyquist} Hz"
    )))
}

/// The band that a filter passes, in hertz. At least one edge is given.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PassBand {
    pub low: Option<f64>,
    pub high: Option<f64>,
    /// The width over which the response falls at each edge, if the name gives it.
    pub skirt: Option<f64>,
}

impl PassBand {
    fn skirt_at(self, edge: f64) -> Result<f64> {
        let width = match (self.low, self.high) {
            (Some(low), Some(high)) => high - low,
            _ => f64::INFINITY,
        };
        if width <= 0.0 {
            return Err(Error::no_data(
                "the band is backwards or empty: HIGH must be above LOW",
            ));
        }
        match self.skirt {
            None => Ok(SKIRT_SHARE * edge.min(width)),
            Some(skirt) if skirt > 0.0 && skirt <= edge => Ok(skirt),
            Some(_) => Err(Error::no_data("SKIRT must be above 0, and at most LOW")),
        }
    }
}

/// Each edge has a window of its own, so that a high one does not ring as long as a low one has to.
pub fn pass(rate: f64, pass: PassBand) -> Result<Filter> {
    let mut parts = Vec::new();
    let mut stop_edges = [None; 2];
    let mut noise_band = 0.0..0.5;
    if let Some(high) = pass.high {
        let stop = (high + pass.skirt_at(high)?).min(rate / 2.0);
        let part = Response::lowpass(below_nyquist(high, rate)?..stop / rate, 1.0)?;
        stop_edges[1] = Some(stop);
        noise_band.end = part.noise_edge();
        parts.push(part);
    }
    if let Some(low) = pass.low {
        let stop = low - pass.skirt_at(low)?;
        let part = Response::lowpass(stop / rate..below_nyquist(low, rate)?, -1.0)?;
        stop_edges[0] = Some(stop);
        noise_band.start = part.noise_edge();
        parts.push(part);
    }
    let noise_bandwidth = (noise_band.end - noise_band.start) * rate;
    Ok(Filter {
        facts: object!("stop_edges": stop_edges, "noise_bandwidth": noise_bandwidth),
        pass_band: pass.low.unwrap_or(0.0)..pass.high.unwrap_or(f64::INFINITY),
        ..Filter::sum_of(parts, pass.high.is_none())
    })
}

pub fn notch(rate: f64, frequencies: &[f64]) -> Result<Filter> {
    let transition = (NOTCH_TRANSITION_HERTZ / rate).min(0.25);
    let mut centres = frequencies
        .iter()
        .map(|frequency| below_nyquist(*frequency, rate))
        .collect::<Result<Vec<_>>>()?;
    centres.sort_by(f64::total_cmp);
    // Notches that overlap become one, or their overlap would be taken away twice.
    let mut bands: Vec<Range<f64>> = Vec::new();
    for centre in centres {
        let band = (centre - transition / 2.0).max(0.0)..(centre + transition / 2.0).min(0.5);
        match bands.last_mut() {
            Some(last) if band.start <= last.end => last.end = band.end,
            _ => bands.push(band),
        }
    }
    let window = Kaiser::new(NOTCH_DECIBELS, transition)?;
    Ok(Filter::sum_of(
        vec![Response {
            bands,
            gain: -1.0,
            window,
        }],
        true,
    ))
}

pub fn resample(interval: SampleInterval, rate: f64) -> Result<Filter> {
    let Some(wanted) = SampleInterval::from_seconds(1.0 / rate) else {
        return Err(Error::no_data("a rate lies between 1e-9 and 1e12 Hz"));
    };
    let (up, down) = interval.ratio_to(wanted);
    if up == down {
        return Ok(Filter::sum_of(Vec::new(), true));
    }
    let nyquist = 0.5 / up.max(down) as f64;
    let skirt = RESAMPLING_SKIRT.start * nyquist..RESAMPLING_SKIRT.end * nyquist;
    let part = Response::lowpass(skirt, 1.0)?;
    let half_len = part.window.half_len;
    let kernel = move |_: &Span| {
        let mut half = vec![0.0; half_len as usize + 1];
        part.add_to(&mut half);
        scale_each_phase_to_1(&mut half, up as usize);
        Ok(vec![Kernel::symmetric(&half, 1.0)])
    };
    Ok(Filter {
        up: up as u64,
        down: down as u64,
        ..Filter::fixed(half_len, digest(("resample", up, down)), Box::new(kernel))
    })
}

/// An output meets only every `up`th tap. If the sums of those differed at all, an offset would come out as a tone.
fn scale_each_phase_to_1(half: &mut [f64], up: usize) {
    let mut sums = vec![0.0; up];
    for (offset, tap) in half.iter().enumerate() {
        sums[offset % up] += tap;
    }
    let middle = half[0];
    for (offset, tap) in half.iter_mut().enumerate() {
        // The taps before the middle are those of the opposite phase after it.
        let phase = offset % up;
        let counted_twice = if phase == 0 { middle } else { 0.0 };
        *tap /= sums[phase] + sums[(up - phase) % up] - counted_twice;
    }
}
