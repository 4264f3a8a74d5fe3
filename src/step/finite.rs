//! `finite`: the same samples, with each stretch of NaN or infinity as a gap.

use super::context::InputKind;
use super::input::signal;
use super::runs::runs_where;
use super::{Context, Step};
use gwfs_base::error::{Error, Result};
use gwfs_model::{ChannelGroup, GpsTime, Series, Span, object};
use gwfs_runtime::Runtime;

pub struct Finite;

impl Step for Finite {
    fn input_span(&self, _: &Series, output: &Span) -> Result<Span> {
        Ok(output.clone())
    }

    fn final_until(&self, _: &Context, _: &Series, input_final: GpsTime) -> Result<GpsTime> {
        Ok(input_final)
    }

    fn apply(&self, context: &Context, input: ChannelGroup) -> Result<ChannelGroup> {
        context.each_channel(input, |channel| {
            let time = signal(channel)?;
            // The step reads all that it is given, and a window of whole files may be much longer than a slice.
            match context.input_kind {
                InputKind::Window => {
                    let wanted =
                        gwfs_slice::rows(channel, time.rows_lasting_into(context.input_span));
                    only_finite(context.runtime, &wanted)
                }
                _ => only_finite(context.runtime, channel),
            }
        })
    }

    fn templates(&self, context: &Context, input: ChannelGroup) -> Result<ChannelGroup> {
        for channel in &input.channels {
            signal(channel).map_err(|cause| context.failure(channel.name(), &cause))?;
        }
        Ok(input)
    }
}

fn only_finite(runtime: &Runtime, input: &Series) -> Result<Series> {
    // An integer is always finite, so only its padding goes, and no sample has to be read.
    let rows = match input.dtype().is_integer() {
        true => input.stretches(),
        false => runs_where(runtime, input, |parts| {
            parts.iter().all(|part| part.is_finite())
        })?,
    };
    if rows.is_empty() {
        return Err(Error::no_samples("the series has no finite sample"));
    }
    let mut series = gwfs_slice::without_other_rows(input, &rows);
    series.add_step(&object!());
    Ok(series)
}
