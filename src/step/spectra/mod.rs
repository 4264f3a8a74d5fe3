//! `asd=`, `coherence=` and `transfer=`: Welch's method, with a Hann or Tukey window, half overlap and each segment's mean removed.
//!
//! The `layout` of the segments follows from the axes, and so do the length of a spectrum and its number of averages. Its
//! values are computed at the first read, and are kept for as long as its series is.

mod amplitude;
mod cross;
mod layout;
mod median;

use std::sync::Arc;

use parking_lot::Mutex;

use crate::input::{ordered_time, unfit};
use crate::{Context, Step};

use gwfs_base::error::Result;
use gwfs_base::job::Pass;
use gwfs_base::once::OnceResult;
use gwfs_base::parallel::{self, chunks};
use gwfs_dsp::{SegmentLayout, Window};
use gwfs_memory::{MemoryNeed, Spill, SpillWriter};
use gwfs_model::{
    ALL_TIME, ChannelGroup, GpsTime, Json, ReadKind, SampledTime, Samples, Series, Span, Supply,
    Values, object,
};
use gwfs_runtime::Runtime;
use layout::segments_per_task;

/// The segments of so many tasks for each core are summed before their sums are added up and let go.
const TASKS_PER_CORE: usize = 16;
/// The memory that the sums of such a round may take.
const ROUND_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Average {
    Median,
    Mean,
}

/// A spectrum of a pair of channels.
#[derive(Clone, Copy, PartialEq)]
pub enum Cross {
    Coherence,
    Transfer,
}

#[derive(Clone, Copy)]
pub enum Quantity {
    Asd(Average, Window),
    Cross(Cross),
}

/// `asd=`, `coherence=` or `transfer=`.
pub struct Spectrum {
    /// The length of a segment.
    pub attoseconds: i128,
    pub quantity: Quantity,
}

impl Step for Spectrum {
    fn input_span(&self, _: &Series, _: &Span) -> Result<Span> {
        Ok(ALL_TIME)
    }

    /// Every new sample changes every bin.
    fn final_until(&self, _: &Context, _: &Series, _: GpsTime) -> Result<GpsTime> {
        Ok(GpsTime::MIN)
    }

    fn apply(&self, context: &Context, input: ChannelGroup) -> Result<ChannelGroup> {
        match (self.quantity, &input.channels[..]) {
            (Quantity::Cross(quantity), [first, second]) => {
                let pair =
                    cross::cross(context.runtime, [first, second], self.attoseconds, quantity);
                let pair = pair.and_then(|spectrum| context.finish(spectrum));
                pair.map(ChannelGroup::from)
                    .map_err(|cause| context.failure(&input.name(), &cause))
            }
            (Quantity::Cross(_), _) => {
                let cause = format!(
                    "the step takes exactly two channels, as in A/with=B/{}",
                    context.name
                );
                Err(context.failure(&input.name(), &unfit(&cause)))
            }
            (Quantity::Asd(average, window), _) => context.each_channel(input, |channel| {
                ordered_time(channel)?;
                amplitude::asd(context.runtime, channel, self.attoseconds, average, window)
            }),
        }
    }

    fn keeps_time_axis(&self) -> bool {
        false
    }
}

/// What info.json says of a spectrum. The names are those of `scipy.signal.welch`.
fn method(layout: &SegmentLayout, average: &str) -> Json {
    let window = match layout.segmentation.window {
        Window::Tukey(alpha) => serde_json::json!(["tukey", alpha]),
        _ => "hann".into(),
    };
    object!(
        "averages": layout.count(),
        "window": window,
        "nperseg": layout.segmentation.len,
        "noverlap": layout.segmentation.len / 2,
        "detrend": "constant",
        "average": average,
    )
}

/// A run that is shorter than a segment counts for nothing, and info.json says so.
fn note_short_runs(values: &mut Values, time: &SampledTime, layout: &SegmentLayout) {
    let short = layout
        .too_short
        .iter()
        .map(|rows| time.span_of(rows.clone()));
    let earlier = values.derivation.omissions.short_runs.iter().cloned();
    values.derivation.omissions.short_runs = earlier.chain(short).collect();
}

/// A unit as one factor of a product.
fn as_factor(unit: &str) -> String {
    match unit.trim() {
        "" => "1".into(),
        plain if plain.chars().all(char::is_alphanumeric) => plain.into(),
        compound => format!("({compound})"),
    }
}

/// Gives every float64 of a spectrum.
type Computation = Box<dyn Fn() -> Result<Vec<f64>> + Send + Sync>;

struct SpectrumValues {
    runtime: Arc<Runtime>,
    inputs: Vec<Arc<dyn Samples>>,
    need: u64,
    compute: Computation,
    /// The values, once they are computed. They are not in the cache of blocks, where the input of the next spectrum
    /// would push them out.
    values: OnceResult<Spill>,
}

fn computed_once(
    runtime: &Arc<Runtime>,
    inputs: &[&Series],
    need: u64,
    compute: Computation,
) -> Supply {
    let values = SpectrumValues {
        runtime: runtime.clone(),
        inputs: inputs.iter().map(|input| input.samples().clone()).collect(),
        need,
        compute,
        values: OnceResult::default(),
    };
    Supply {
        samples: Arc::new(values),
        footprint: 0,
        working_bytes: need,
    }
}

impl Samples for SpectrumValues {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let memory = &self.runtime.memory;
        let values = self.values.get_or_make(|| {
            let _reservation = memory.reserve(MemoryNeed::Computing(self.need))?;
            let mut bytes = SpillWriter::new(memory);
            for value in (self.compute)()? {
                bytes.write(&value.to_le_bytes())?;
            }
            bytes.finish()
        })?;
        values.read_at(offset, out)
    }

    fn verified(&self, _kind: ReadKind) -> bool {
        self.inputs
            .iter()
            .all(|input| input.verified(ReadKind::WholeRows))
    }
}

/// Buffers and windows, which the tasks of a loop hand on to each other, since making them takes longer than a segment.
struct Pool<T, F> {
    idle: Mutex<Vec<T>>,
    make: F,
}

impl<T, F: Fn() -> Result<T>> Pool<T, F> {
    fn new(make: F) -> Self {
        let idle = Mutex::default();
        Self { idle, make }
    }

    fn with_one<R>(&self, work: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        let idle = self.idle.lock().pop();
        let mut own = idle.map_or_else(&self.make, Ok)?;
        let result = work(&mut own);
        self.idle.lock().push(own);
        result
    }
}

/// The memory that [`sum_over_segments`] takes for so many sums, besides that of its tasks.
fn summing_bytes(len: usize) -> u64 {
    ROUND_BYTES + 3 * (len * size_of::<f64>()) as u64
}

/// `len` sums, to which `add` adds the terms of one segment. They are added in one order on any machine.
fn sum_over_segments<T: Send>(
    runtime: &Runtime,
    layout: &SegmentLayout,
    (len, task_bytes): (usize, u64),
    make_buffers: impl Fn() -> Result<T> + Sync,
    add: impl Fn(&mut T, u64, &mut [f64]) -> Result<()> + Sync,
) -> Result<Vec<f64>> {
    let most_tasks = ROUND_BYTES / (len * size_of::<f64>()) as u64;
    let tasks_per_round = most_tasks.clamp(2, (TASKS_PER_CORE * parallel::cores()) as u64);
    let pass = Pass::over(layout.count());
    let mut total = vec![0.0; len];
    for round in chunks(
        0..layout.count(),
        tasks_per_round * segments_per_task(layout),
    ) {
        // The buffers go with the round, as the reservations of its threads do.
        let pool = Pool::new(&make_buffers);
        let tasks = chunks(round.clone(), segments_per_task(layout));
        let all_sums = runtime.map_computing(task_bytes, tasks, |segments| {
            let mut sums = vec![0.0; len];
            pool.with_one(|own| {
                segments
                    .into_iter()
                    .try_for_each(|segment| add(own, segment, &mut sums))
            })?;
            Ok(sums)
        })?;
        for sums in all_sums {
            for (total, sum) in total.iter_mut().zip(sums) {
                *total += sum;
            }
        }
        pass.advance(round.end - round.start);
    }
    Ok(total)
}
