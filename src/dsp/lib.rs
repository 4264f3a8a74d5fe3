//! Signal processing that steps, views and formats share: transforms, windows, convolution and Welch's method.
//!
//! It knows no path and no format. FFT plans are cached, and count against the memory budget.
//!
//! This crate is internal to gwfs: any release may change it.

mod convolution;
pub mod fft;
mod levels;
mod noise;
mod periodogram;
mod signal;
mod welch;
mod window;

pub use convolution::{FastConvolution, LONGEST_FFT, Polyphase, constant_runs};
pub use levels::{BandPowers, Lasting, SteadyStretch, steady_stretches, takeover_row};
pub use noise::{mean, median, median_bias, rounding_floor, shortest_constant};
pub use periodogram::Segmentation;
pub use signal::Signal;
pub use welch::{MeanPower, SegmentLayout, SegmentReader, mean_power, periodograms};
pub use window::{Window, planck_taper};
