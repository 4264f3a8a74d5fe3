//! The steps that are filters with fixed taps: `highpass=`, `lowpass=`, `bandpass=`, `notch=` and `resample=`.

use super::design::{self, Filter, PassBand};
use super::input::{real_signal, signal};
use super::margin::with_margin;
use super::{Context, Step, filtered};
use gwfs_base::error::Result;
use gwfs_model::{ChannelGroup, GpsTime, Series, Span};

pub enum FilterStep {
    Pass(PassBand),
    /// The frequencies of the notches, in hertz.
    Notch(Vec<f64>),
    /// The new rate, in hertz.
    Resample(f64),
}

impl FilterStep {
    /// The filter for this input, and the seconds between two of the input's samples.
    fn design(&self, input: &Series) -> Result<(Filter, f64)> {
        let interval = match self {
            Self::Resample(_) => signal(input)?.interval,
            _ => real_signal(input)?.interval,
        };
        let filter = match self {
            Self::Pass(band) => design::pass(interval.rate(), *band)?,
            Self::Notch(frequencies) => design::notch(interval.rate(), frequencies)?,
            Self::Resample(rate) => design::resample(interval, *rate)?,
        };
        Ok((filter, interval.seconds()))
    }
}

impl Step for FilterStep {
    /// The margin is the filter's whole length and not half, so that no run seems too short only because a window cuts it.
    fn input_span(&self, input: &Series, output: &Span) -> Result<Span> {
        let (filter, interval) = self.design(input)?;
        Ok(with_margin(
            output,
            filter.seconds(1.0 / interval) + interval,
        ))
    }

    /// An output exists, and is final, once the input reaches half the filter beyond it.
    fn final_until(&self, _: &Context, input: &Series, input_final: GpsTime) -> Result<GpsTime> {
        let (filter, interval) = self.design(input)?;
        let tap_interval = interval / filter.up as f64;
        let last_output = interval + filter.half_len as f64 * tap_interval;
        // Half a tap more keeps that output on the right side of the limit, however the times are rounded.
        Ok(input_final.plus(0.5 * tap_interval - last_output))
    }

    fn apply(&self, context: &Context, input: ChannelGroup) -> Result<ChannelGroup> {
        context.each_channel(input, |channel| {
            let (filter, _) = self.design(channel)?;
            filtered::apply(context.runtime, channel, filter)
        })
    }
}
