//! Weights that fade the ends of a stretch of samples.

use std::f64::consts::TAU;

#[derive(Clone, Copy)]
pub enum Window {
    Flat,
    Hann,
    /// The Tukey window, of which this share lies in the two halves of a Hann window. The rest is flat.
    Tukey(f64),
    /// The Blackman-Harris window. Its side lobes are 92 dB down, which a short segment of strain data needs.
    BlackmanHarris,
}

impl Window {
    /// The periodic form, as scipy uses for spectra.
    pub fn values(self, len: usize) -> Vec<f64> {
        let terms: &[f64] = match self {
            Self::Tukey(alpha) => return (0..len).map(|n| tukey(alpha, n, len)).collect(),
            Self::Flat => &[1.0],
            Self::Hann => &[0.5, -0.5],
            Self::BlackmanHarris => &[0.35875, -0.48829, 0.14128, -0.01168],
        };
        let value = |n: usize| {
            terms
                .iter()
                .zip(0..)
                .map(|(a, k)| a * (TAU * f64::from(k) * n as f64 / len as f64).cos())
                .sum()
        };
        (0..len).map(value).collect()
    }
}

fn tukey(alpha: f64, n: usize, len: usize) -> f64 {
    let from_end = n.min(len - n) as f64 / len as f64;
    match from_end < alpha / 2.0 {
        true => 0.5 - 0.5 * (TAU * from_end / alpha).cos(),
        false => 1.0,
    }
}

/// The Planck taper, which rises smoothly from 0 to 1 as `position` does.
pub fn planck_taper(position: f64) -> f64 {
    match position {
        ..=0.0 => 0.0,
        1.0.. => 1.0,
        _ => 1.0 / (1.0 + (1.0 / position - 1.0 / (1.0 - position)).exp()),
    }
}
