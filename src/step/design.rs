//! The taps of each filter. All are ideal responses under a Kaiser window, with an odd length and no delay.
//!
//! A filter's length is known at once. Its taps are worked out when they are first needed.

use std::f64::consts::{PI, TAU};
use std::ops::Range;

use crate::base::error::{Error, Result};
use crate::base::limits;
use crate::model::SampleInterval;

/// Kaiser's formulas are only estimates, and the errors of two edges add up. So this is above the 120 dB promised.
const STOP_DECIBELS: f64 = 130.0;
/// The share of an edge's frequency over which the response falls.
const TRANSITION: f64 = 0.25;
/// What must stay flat to 1e-4 needs 80 dB, and more with several notches.
const NOTCH_DECIBELS: f64 = 100.0;
const NOTCH_TRANSITION_HERTZ: f64 = 1.0;
/// The share of the lower Nyquist frequency that resampling leaves flat.
const RESAMPLED_FLAT: f64 = 0.8;

/// An input sample is followed by `up - 1` zeros, that is filtered, and one in every `down` is kept.
pub struct Filter {
    pub up: u64,
    pub down: u64,
    /// The taps on each side of the middle one.
    pub half_len: u64,
    pub kernel: Box<dyn Fn() -> Result<Kernel> + Send + Sync>,
}

pub struct Kernel {
    pub taps: Vec<f64>,
    /// It is taken from each sample first.
    pub mean: f64,
}

impl Filter {
    pub fn len(&self) -> u64 {
        2 * self.half_len + 1
    }

    /// The sum of some parts, and of the input itself if `passes_all`.
    fn sum_of(parts: Vec<Part>, passes_all: bool) -> Self {
        let half_len = parts
            .iter()
            .map(|part| part.window.half_len)
            .fold(0, u64::max);
        let kernel = move || {
            let mut half = vec![0.0; half_len as usize + 1];
            half[0] = f64::from(passes_all);
            for part in &parts {
                part.add_to(&mut half);
            }
            let taps = half[1..].iter().rev().chain(&half).copied().collect();
            Ok(Kernel { taps, mean: 0.0 })
        };
        Self {
            up: 1,
            down: 1,
            half_len,
            kernel: Box::new(kernel),
        }
    }
}

#[derive(Clone, Copy)]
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

    /// From the middle outward.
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
        "its filter passes the limit of {limit} taps; resample to a rate in between first"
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
struct Part {
    /// In cycles a sample.
    bands: Vec<Range<f64>>,
    gain: f64,
    window: Kaiser,
}

impl Part {
    /// It is flat up to `edges.start`, and is nothing from `edges.end` on. Both are in cycles a sample.
    fn lowpass(edges: Range<f64>, gain: f64) -> Result<Self> {
        let band = 0.0..edges.start.midpoint(edges.end);
        Ok(Self {
            bands: vec![band],
            gain,
            window: Kaiser::new(STOP_DECIBELS, edges.end - edges.start)?,
        })
    }

    /// `half` holds the taps from the middle outward.
    fn add_to(&self, half: &mut [f64]) {
        for (offset, (tap, weight)) in half.iter_mut().zip(self.window.weights()).enumerate() {
            let lowpass = |edge: f64| match offset {
                0 => 2.0 * edge,
                _ => (TAU * edge * offset as f64).sin() / (PI * offset as f64),
            };
            let ideal: f64 = self
                .bands
                .iter()
                .map(|band| lowpass(band.end) - lowpass(band.start))
                .sum();
            *tap += self.gain * weight * ideal;
        }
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

/// Each edge has a window of its own, so that a high one does not ring as long as a low one has to.
pub fn pass(rate: f64, low: Option<f64>, high: Option<f64>) -> Result<Filter> {
    if low.zip(high).is_some_and(|(low, high)| low >= high) {
        return Err(Error::no_data(
            "the band is backwards or empty: HIGH must be above LOW",
        ));
    }
    let mut parts = Vec::new();
    if let Some(high) = high {
        let high = below_nyquist(high, rate)?;
        parts.push(Part::lowpass(
            high..(high * (1.0 + TRANSITION)).min(0.5),
            1.0,
        )?);
    }
    if let Some(low) = low {
        let low = below_nyquist(low, rate)?;
        parts.push(Part::lowpass(low * (1.0 - TRANSITION)..low, -1.0)?);
    }
    Ok(Filter::sum_of(parts, high.is_none()))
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
        vec![Part {
            bands,
            gain: -1.0,
            window,
        }],
        true,
    ))
}

pub fn resample(step: SampleInterval, rate: f64) -> Result<Filter> {
    let Some(wanted) = SampleInterval::from_seconds(1.0 / rate) else {
        return Err(Error::no_data("a rate lies between 1e-9 and 1e12 Hz"));
    };
    let (up, down) = step.ratio_to(wanted);
    if up == down {
        return Ok(Filter::sum_of(Vec::new(), true));
    }
    let nyquist = 0.5 / up.max(down) as f64;
    // The zeros between the samples lower the level by `up`.
    let part = Part::lowpass(RESAMPLED_FLAT * nyquist..nyquist, up as f64)?;
    Ok(Filter {
        up: up as u64,
        down: down as u64,
        ..Filter::sum_of(vec![part], false)
    })
}
