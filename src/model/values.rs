//! What the numbers of a series mean. A slice has the same, and a step states new ones.

use std::ops::Range;
use std::sync::Arc;

use super::{Dtype, GpsTime, Json, Omissions, Samples};
use gwfs_base::error::Result;

#[derive(Clone)]
pub struct Values {
    pub dtype: Dtype,
    pub unit: String,
    /// The trailing dimensions, which hold the values at one point.
    pub components: Components,
    pub kind: SeriesKind,
    pub derivation: Derivation,
}

impl Values {
    /// One plain number at each point.
    pub fn new(dtype: Dtype, unit: impl Into<String>) -> Self {
        Self {
            dtype,
            unit: unit.into(),
            components: Components::default(),
            kind: SeriesKind::Plain,
            derivation: Derivation::default(),
        }
    }

    /// The values after a step that gives the same signal, as a filter does. `step` is what info.json says of it.
    pub fn filtered(&self, dtype: Dtype, step: Json) -> Self {
        let mut values = self.summed_up(dtype, step);
        values.kind = self.kind.clone();
        values.derivation.is_white = self.derivation.is_white;
        values.derivation.pass_band = self.derivation.pass_band.clone();
        values
    }

    /// The values after a step that tells something about the signal, as a trend does.
    pub fn summed_up(&self, dtype: Dtype, step: Json) -> Self {
        let mut values = Self::new(dtype, &self.unit);
        values.derivation.steps = [&self.derivation.steps[..], &[Arc::new(step)]].concat();
        values.derivation.omissions = self.derivation.omissions.clone();
        values.derivation.trimmed_seconds = self.derivation.trimmed_seconds;
        values
    }
}

/// What steps have made of a series.
#[derive(Clone)]
pub struct Derivation {
    /// The steps as info.json gives them, in the order in which they were taken.
    pub steps: Vec<Arc<Json>>,
    /// The taps of the last step, if that is a filter.
    pub taps: Option<Taps>,
    /// Whether the values are 0 and 1, and tell where something holds of others.
    pub is_flag: bool,
    pub is_white: bool,
    /// The frequencies that filters have left, in hertz.
    pub pass_band: Range<f64>,
    /// The seconds that filters have taken from each end of each run.
    pub trimmed_seconds: f64,
    pub omissions: Omissions,
}

impl Default for Derivation {
    fn default() -> Self {
        Self {
            steps: Vec::new(),
            taps: None,
            is_flag: false,
            is_white: false,
            pass_band: 0.0..f64::INFINITY,
            trimmed_seconds: 0.0,
            omissions: Omissions::default(),
        }
    }
}

#[derive(Clone)]
pub struct Taps {
    pub len: u64,
    /// Gives the taps that make the output at a time. Only whitening by epochs has more than one set.
    pub at: Arc<dyn Fn(GpsTime) -> Result<Arc<[f64]>> + Send + Sync>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Components {
    pub shape: Vec<u64>,
    /// A label for each value, or none if there is a single value.
    pub labels: Vec<String>,
}

impl Components {
    pub fn count(&self) -> u64 {
        self.shape.iter().product()
    }
}

/// What the numbers are, as far as the quick looks need to know.
#[derive(Clone, Default)]
pub enum SeriesKind {
    #[default]
    Plain,
    /// The one-sided power density is `power_scale` times the squared magnitude.
    FourierBins {
        power_scale: f64,
    },
    Baseband(Baseband),
    Coherence,
    AmplitudeDensity,
    /// The values of a point start with the mean, the least and the greatest of a bin.
    Trend,
    /// Bin contents, with an underflow and an overflow bin at the ends of each dimension.
    Histogram {
        /// The label and the float64 edges of each dimension, from x on.
        edges: Vec<(String, Arc<dyn Samples>)>,
    },
}

/// Voltages that were mixed down from a band on the sky. The values of a point are its polarisations.
#[derive(Clone, Copy)]
pub struct Baseband {
    pub band: Option<SkyBand>,
    pub polarisations: usize,
    pub complex: bool,
    /// What a stored 3 stands for, where that is not 3.
    pub outer_level: Option<f32>,
}

impl Baseband {
    /// Adapts the band to the same signal at `ratio` times the rate. A real band keeps its edge at 0 Hz, and a complex
    /// one its centre.
    pub fn scale_rate(&mut self, ratio: f64) {
        if let Some(band) = &mut self.band {
            if !self.complex {
                band.centre += band.width * (ratio - 1.0) / 2.0;
            }
            band.width *= ratio;
        }
    }

    /// The voltage that a stored value stands for.
    #[inline(always)]
    pub fn level(&self, stored: f32) -> f32 {
        match self.outer_level {
            Some(outer) if stored.abs() == 3.0 => outer.copysign(stored),
            _ => stored,
        }
    }
}

/// The band of a radio channel on the sky, in hertz.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SkyBand {
    pub centre: f64,
    /// The width of the band. If it is negative, sky frequency falls as baseband frequency rises.
    pub width: f64,
}
