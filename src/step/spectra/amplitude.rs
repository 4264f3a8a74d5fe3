//! `asd=`: the amplitude spectral density of one series.

use std::sync::Arc;

use super::Average;
use super::layout::{lay_out, segment_len};
use super::median::MedianPlan;

use super::{as_factor, computed_once, method, note_short_runs, sum_over_segments, summing_bytes};
use crate::input::{ONE_VALUE, segment_reader, time_of, unfit};
use gwfs_base::error::Result;
use gwfs_dsp::{SegmentLayout, SegmentReader, Segmentation, Signal, Window};
use gwfs_model::{Axis, Description, Dtype, Grid, PER_ROOT_HERTZ, Scope, Series, SeriesKind};
use gwfs_runtime::Runtime;

struct AsdPlan {
    runtime: Arc<Runtime>,
    input: Arc<Series>,
    signal: Signal,
    layout: SegmentLayout,
    /// The plan for the median. None for the mean.
    median: Option<MedianPlan>,
}

pub fn asd(
    runtime: &Arc<Runtime>,
    input: &Arc<Series>,
    attoseconds: i128,
    average: Average,
    window: Window,
) -> Result<Series> {
    let signal = Signal::from_series(input).ok_or_else(|| unfit(ONE_VALUE))?;
    let segmentation = Segmentation {
        window,
        ..Segmentation::hann(segment_len(input, attoseconds)?)
    };
    let layout = lay_out(segmentation, signal.stretches())?;
    let bins = signal.bins(layout.segmentation.len);
    let (median, word) = match average {
        Average::Median => (Some(MedianPlan::new(&layout, bins)?), "median"),
        Average::Mean => (None, "mean"),
    };
    let mut facts = method(&layout, word);
    facts.insert("return_onesided".into(), (!signal.is_complex()).into());
    let mut values = input.values().summed_up(Dtype::F64, facts);
    values.kind = SeriesKind::AmplitudeDensity;
    values.unit = as_factor(input.unit()) + PER_ROOT_HERTZ;
    note_short_runs(&mut values, time_of(input), &layout);
    let grid = frequencies(&signal, layout.segmentation.len);
    let plan = AsdPlan {
        runtime: runtime.clone(),
        input: input.clone(),
        signal,
        layout,
        median,
    };
    let need = plan.reader_bytes()
        + plan
            .median
            .as_ref()
            .map_or(summing_bytes(bins), MedianPlan::working_bytes);
    let supply = computed_once(runtime, &[input], need, Box::new(move || plan.amplitudes()));
    let description = Description::new(input.name(), input.facts().lasting(Scope::Signal));
    let description = description.at(input.span().map(|span| span.start));
    Ok(Series::new(
        description,
        values,
        vec![Axis::Grid(grid)],
        supply,
    ))
}

fn frequencies(signal: &Signal, len: usize) -> Grid {
    let (bins, first) = (signal.bins(len), signal.frequency(len, 0));
    let step = match signal.is_on_sky() {
        true => (signal.frequency(len, bins - 1) - first) / (bins - 1) as f64,
        false => signal.interval.rate() / len as f64,
    };
    Grid::hertz(first, step, bins as u64)
}

impl AsdPlan {
    fn reader_bytes(&self) -> u64 {
        SegmentReader::working_bytes(&self.input, &self.signal, self.layout.segmentation.len)
    }

    fn amplitudes(&self) -> Result<Vec<f64>> {
        let (runtime, layout) = (&*self.runtime, &self.layout);
        let new_reader = || segment_reader(runtime, &self.input, &self.signal, layout.segmentation);
        let mut powers = match &self.median {
            Some(median) => median.powers(runtime, layout, self.reader_bytes(), new_reader)?,
            None => {
                let sizes = (
                    self.signal.bins(layout.segmentation.len),
                    self.reader_bytes(),
                );
                let weight = 1.0 / layout.count() as f64;
                sum_over_segments(
                    runtime,
                    layout,
                    sizes,
                    new_reader,
                    |reader, segment, sums| {
                        let powers = reader.power_density(layout.first_row(segment))?;
                        for (sum, power) in sums.iter_mut().zip(powers) {
                            *sum += weight * power;
                        }
                        Ok(())
                    },
                )?
            }
        };
        for power in &mut powers {
            *power = power.sqrt();
        }
        Ok(powers)
    }
}
