//! The body of a filterbank: `[spectrum][coarse channel][fine channel]`, computed for just what is read.
//!
//! A *transform* is one FFT of one coarse channel. A *cell* is the sum of some successive transforms: one
//! spectrum of one coarse channel.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use rustfft::num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use super::{Filterbank, Resolution};
use crate::base::error::Result;
use crate::base::ids::unique_id;
use crate::base::parallel::{self, steps};
use crate::base::simd::with_avx2;
use crate::memory::{BlockKey, BoundedCache, Buffer, Memory, Weighed};
use crate::model::{Baseband, Dtype, Samples, Series, for_strides, in_whole_units};

/// Samples of one polarisation that are transformed together. So many stay in a core's cache.
const BATCH_SAMPLES: u64 = 1 << 13;
/// The source is read in larger pieces than are transformed.
const BATCHES_PER_READ: u64 = 8;
/// Samples in one piece of work for a thread.
const TASK_SAMPLES: u64 = 1 << 20;
/// A cell of this many bytes is read in several requests, and so is cached.
const CACHED_CELL_BYTES: u64 = 64 << 10;
/// The working memory for each sample of a transform.
const WORKING_BYTES: u64 = 32;
const PADDED_CHANNELS_BYTES: u64 = 2 << 20;

pub struct Spectra {
    filterbank: Arc<Filterbank>,
    fft_len: u64,
    summed: u64,
    cells: u64,
    plan: OnceLock<Arc<dyn Fft<f32>>>,
    padded_channels: BoundedCache<u64, Arc<Series>>,
    id: u64,
}

/// Some spectra of one coarse channel.
struct Task {
    channel: u64,
    spectra: Range<u64>,
}

impl Spectra {
    pub fn new(filterbank: &Arc<Filterbank>, resolution: Resolution) -> Self {
        Self {
            filterbank: filterbank.clone(),
            fft_len: resolution.fft_len,
            summed: resolution.summed,
            cells: filterbank.spectrum_count(resolution) * filterbank.channels.count(),
            plan: OnceLock::new(),
            padded_channels: BoundedCache::new(PADDED_CHANNELS_BYTES),
            id: unique_id(),
        }
    }

    pub fn byte_len(&self) -> u64 {
        self.cells * self.cell_bytes()
    }

    fn cell_bytes(&self) -> u64 {
        Dtype::F32.size() * self.fft_len
    }

    fn memory(&self) -> &Memory {
        &self.filterbank.recording.runtime().memory
    }

    fn channel(&self, number: u64) -> Result<Arc<Series>> {
        self.padded_channels.get_or_load(&number, || {
            let series = self
                .filterbank
                .channels
                .padded(&self.filterbank.recording, number)?;
            Ok(Weighed {
                bytes: series.footprint() as u64,
                value: Arc::new(series),
            })
        })
    }

    /// The power in each bin of each spectrum of the task, with zero frequency still first.
    fn compute(&self, task: &Task) -> Result<Vec<f32>> {
        let series = self.channel(task.channel)?;
        let baseband = &self.filterbank.baseband;
        let fft_len = self.fft_len as usize;
        let row_bytes = series.point_bytes() as usize;
        let plan = self
            .plan
            .get_or_init(|| FftPlanner::new().plan_fft_forward(fft_len));
        let per_batch = (BATCH_SAMPLES / self.fft_len).max(1);
        let per_read = per_batch * BATCHES_PER_READ.min(TASK_SAMPLES / self.fft_len).max(1);
        let first_transform = task.spectra.start * self.summed;

        let _room = self.memory().reserve(WORKING_BYTES * self.fft_len);
        let mut power = vec![0.0; fft_len * (task.spectra.end - task.spectra.start) as usize];
        let mut signal = vec![Complex32::ZERO; per_batch as usize * fft_len];
        let mut scratch = vec![Complex32::ZERO; plan.get_inplace_scratch_len()];
        let mut bytes = Vec::new();
        for transforms in steps(first_transform..task.spectra.end * self.summed, per_read) {
            let rows = transforms.start * self.fft_len..transforms.end * self.fft_len;
            // A gap adds no power, and a few bytes of header can claim a vast one.
            if is_all_gap(&series, &rows) {
                continue;
            }
            bytes.resize((rows.end - rows.start) as usize * row_bytes, 0);
            series
                .samples
                .read(rows.start * row_bytes as u64, &mut bytes)?;
            zero_gaps(&series, &rows, &mut bytes);
            for (batch, batch_bytes) in
                steps(transforms, per_batch).zip(bytes.chunks(signal.len() * row_bytes))
            {
                let signal = &mut signal[..batch_bytes.len() / row_bytes];
                for polarisation in 0..baseband.polarisations {
                    with_avx2(
                        #[inline(always)]
                        || unpack(batch_bytes, series.dtype, baseband, polarisation, signal),
                    );
                    plan.process_with_scratch(signal, &mut scratch);
                    self.accumulate(signal, batch.start - first_transform, &mut power);
                }
            }
        }
        Ok(power)
    }

    /// Adds each transform to its spectrum. `first` is the number of the first transform within the task.
    fn accumulate(&self, mut transforms: &[Complex32], mut first: u64, power: &mut [f32]) {
        let fft_len = self.fft_len as usize;
        while !transforms.is_empty() {
            let count =
                (self.summed - first % self.summed).min((transforms.len() / fft_len) as u64);
            let (of_one_spectrum, later) = transforms.split_at(count as usize * fft_len);
            let sums = &mut power[(first / self.summed) as usize * fft_len..][..fft_len];
            with_avx2(
                #[inline(always)]
                || add_power(of_one_spectrum, sums),
            );
            transforms = later;
            first += count;
        }
    }

    /// Moves zero frequency to the middle, and scales as if the input had been.
    fn write_cell(&self, power: &[f32], out: &mut [u8]) {
        let scale = self.filterbank.full_scale().powi(-2);
        let (positive, negative) = power.split_at(power.len().div_ceil(2));
        let (below_centre, from_centre) = out.as_chunks_mut().0.split_at_mut(negative.len());
        for (out, half) in [(below_centre, negative), (from_centre, positive)] {
            for (out, power) in out.iter_mut().zip(half) {
                *out = (power * scale).to_le_bytes();
            }
        }
    }

    fn fill_cells(&self, first: u64, out: &mut [u8]) -> Result<()> {
        let channels = self.filterbank.channels.count();
        let cell_bytes = self.cell_bytes() as usize;
        let end = first + (out.len() / cell_bytes) as u64;
        let spectra_per_task = (TASK_SAMPLES / self.fft_len / self.summed).max(1);
        let mut tasks = Vec::new();
        for cell in first..end.min(first + channels) {
            let spectra = cell / channels..cell / channels + (end - cell).div_ceil(channels);
            tasks.extend(steps(spectra, spectra_per_task).map(|spectra| Task {
                channel: cell % channels,
                spectra,
            }));
        }
        let results = parallel::map(&tasks, |task| self.compute(task))?;
        for (task, power) in tasks.into_iter().zip(results) {
            for (spectrum, power) in task.spectra.zip(power.chunks_exact(self.fft_len as usize)) {
                let cell = spectrum * channels + task.channel;
                self.write_cell(
                    power,
                    &mut out[(cell - first) as usize * cell_bytes..][..cell_bytes],
                );
            }
        }
        Ok(())
    }
}

impl Samples for Spectra {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let cell_bytes = self.cell_bytes();
        if cell_bytes < CACHED_CELL_BYTES {
            return in_whole_units(cell_bytes as usize, offset, out, |first, out| {
                self.fill_cells(first, out)
            });
        }
        // A block has a cell for each core, as far as memory allows.
        let cells_per_block = (parallel::cores() as u64)
            .min(self.memory().max_block_bytes() / cell_bytes)
            .max(1);
        for_strides(
            cells_per_block * cell_bytes,
            offset,
            out,
            |number, offset, out| {
                let block = self.memory().block(BlockKey::new(self.id, number), || {
                    let first = number * cells_per_block;
                    let mut buffer = Buffer::zeroed(
                        (cells_per_block.min(self.cells - first) * cell_bytes) as usize,
                    )?;
                    self.fill_cells(first, &mut buffer)?;
                    Ok(buffer)
                })?;
                out.copy_from_slice(&block[offset as usize..][..out.len()]);
                Ok(())
            },
        )
    }
}

fn is_all_gap(series: &Series, rows: &Range<u64>) -> bool {
    let gaps = &series.filled_rows;
    gaps.get(gaps.partition_point(|gap| gap.end < rows.end))
        .is_some_and(|gap| gap.start <= rows.start)
}

/// A gap in floats is padded with NaN, and must count as zeros here too.
fn zero_gaps(series: &Series, rows: &Range<u64>, bytes: &mut [u8]) {
    let byte_of =
        |row: u64| ((row.clamp(rows.start, rows.end) - rows.start) * series.point_bytes()) as usize;
    let later_gaps = &series.filled_rows[series
        .filled_rows
        .partition_point(|gap| gap.end <= rows.start)..];
    for gap in later_gaps.iter().take_while(|gap| gap.start < rows.end) {
        bytes[byte_of(gap.start)..byte_of(gap.end)].fill(0);
    }
}

#[inline(always)]
fn add_power(transforms: &[Complex32], sums: &mut [f32]) {
    for transform in transforms.chunks_exact(sums.len()) {
        for (sum, bin) in sums.iter_mut().zip(transform) {
            *sum += bin.re * bin.re + bin.im * bin.im;
        }
    }
}

/// One polarisation of some rows. The loops for bytes load a whole row at once, so that the compiler vectorises them.
#[inline(always)]
fn unpack(
    rows: &[u8],
    dtype: Dtype,
    baseband: &Baseband,
    polarisation: usize,
    out: &mut [Complex32],
) {
    let from_bytes =
        |pair: u16| Complex32::new(f32::from(pair as i8), f32::from((pair >> 8) as i8));
    match (dtype, baseband.polarisations) {
        (Dtype::I8, 1) => {
            for (out, row) in out.iter_mut().zip(rows.as_chunks().0) {
                *out = from_bytes(u16::from_le_bytes(*row));
            }
        }
        (Dtype::I8, _) => {
            for (out, row) in out.iter_mut().zip(rows.as_chunks().0) {
                *out = from_bytes((u32::from_le_bytes(*row) >> (16 * polarisation)) as u16);
            }
        }
        (Dtype::F32, count) => {
            let pairs = rows
                .as_chunks::<4>()
                .0
                .chunks_exact(2)
                .skip(polarisation)
                .step_by(count);
            for (out, pair) in out.iter_mut().zip(pairs) {
                *out = Complex32::new(f32::from_le_bytes(pair[0]), f32::from_le_bytes(pair[1]));
            }
        }
        (_, count) => {
            let pairs = rows
                .as_chunks::<2>()
                .0
                .chunks_exact(2)
                .skip(polarisation)
                .step_by(count);
            for (out, pair) in out.iter_mut().zip(pairs) {
                *out = Complex32::new(
                    i16::from_le_bytes(pair[0]).into(),
                    i16::from_le_bytes(pair[1]).into(),
                );
            }
        }
    }
    if baseband.outer_level.is_some() {
        for value in out {
            *value = Complex32::new(baseband.level(value.re), baseband.level(value.im));
        }
    }
}
