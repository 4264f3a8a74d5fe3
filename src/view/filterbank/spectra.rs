//! The body of a filterbank: `[spectrum][coarse channel][fine channel]`, computed for just what is read.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use rustfft::num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use crate::base::error::Result;
use crate::base::parallel::{self, steps};
use crate::base::simd::with_avx2;
use crate::memory::{Buffer, ObjectKey};
use crate::model::{Dtype, Samples, Series, Tuning, Voltages, for_strides, in_whole_units};
use crate::runtime::Runtime;
use crate::slice;

/// Samples of one polarisation that are transformed together: they stay in a core's cache.
const BATCH: u64 = 1 << 13;
/// Samples in one piece of work for a thread.
const TASK: u64 = 1 << 20;
/// A coarse channel's spectrum of this many bytes is read in several requests, and so is cached.
const CACHED_CELL: u64 = 64 << 10;

/// A *cell* is one spectrum of one coarse channel.
pub struct Spectra {
    pub runtime: Arc<Runtime>,
    pub voltages: Voltages,
    pub tuning: Tuning,
    pub fft_len: u64,
    pub summed: u64,
    pub cells: u64,
    pub plan: OnceLock<Arc<dyn Fft<f32>>>,
    pub id: u64,
}

impl Spectra {
    fn cell_bytes(&self) -> u64 {
        4 * self.fft_len
    }

    /// Dropped blocks are zeros, so that the time axis stays even.
    fn channel(&self, number: u64) -> Result<Arc<Series>> {
        let key = ObjectKey::Numbered(self.id, "padded channel", number);
        self.runtime.cache.object(&key, || slice::padded(&(self.voltages.channel)(number as usize)?))
    }

    /// Some spectra of one coarse channel, with zero frequency still first.
    fn compute(&self, channel: u64, spectra: Range<u64>) -> Result<Vec<f32>> {
        let (series, len) = (self.channel(channel)?, self.fft_len as usize);
        let plan = self.plan.get_or_init(|| FftPlanner::new().plan_fft_forward(len));
        let per_batch = (BATCH / self.fft_len).max(1);
        let _room = self.runtime.cache.reserve(32 * self.fft_len);
        let mut power = vec![0.0; len * (spectra.end - spectra.start) as usize];
        let mut signal = vec![Complex32::ZERO; per_batch as usize * len];
        let mut scratch = vec![Complex32::ZERO; plan.get_inplace_scratch_len()];
        let (row_bytes, mut bytes) = (series.point_bytes() as usize, Vec::new());
        // The source is read in larger pieces than are transformed.
        for read in steps(
            spectra.start * self.summed..spectra.end * self.summed,
            per_batch * 8.min(TASK / self.fft_len).max(1),
        ) {
            // A gap adds no power, and a few bytes of header can claim a vast one.
            let gap = series
                .filled_rows
                .get(series.filled_rows.partition_point(|gap| gap.end < read.end * self.fft_len));
            if gap.is_some_and(|gap| gap.start <= read.start * self.fft_len) {
                continue;
            }
            bytes.resize((read.end - read.start) as usize * len * row_bytes, 0);
            series.samples.read(read.start * self.fft_len * row_bytes as u64, &mut bytes)?;
            zero_gaps(&series, read.start * self.fft_len, &mut bytes);
            for (transforms, rows) in steps(read, per_batch).zip(bytes.chunks(signal.len() * row_bytes)) {
                let signal = &mut signal[..rows.len() / row_bytes];
                for polarisation in 0..self.tuning.polarisations {
                    with_avx2(
                        #[inline(always)]
                        || unpack(rows, series.dtype, &self.tuning, polarisation, signal),
                    );
                    plan.process_with_scratch(signal, &mut scratch);
                    let (mut rest, mut transform) = (&signal[..], transforms.start);
                    while transform < transforms.end {
                        let count = (self.summed - transform % self.summed).min(transforms.end - transform);
                        let (these, later) = rest.split_at(count as usize * len);
                        let sum =
                            &mut power[(transform / self.summed - spectra.start) as usize * len..][..len];
                        with_avx2(
                            #[inline(always)]
                            || add_power(these, sum),
                        );
                        (rest, transform) = (later, transform + count);
                    }
                }
            }
        }
        Ok(power)
    }

    /// Moves zero frequency to the middle, and scales as if the input had been.
    fn put(&self, power: &[f32], out: &mut [u8]) {
        let scale = self.tuning.full_scale.powi(-2);
        let (positive, negative) = power.split_at(power.len().div_ceil(2));
        let out = out.as_chunks_mut().0.iter_mut();
        out.zip(negative.iter().chain(positive))
            .for_each(|(out, power)| *out = (power * scale).to_le_bytes());
    }

    fn fill_cells(&self, first: u64, out: &mut [u8]) -> Result<()> {
        let (channels, cell_bytes) = (self.voltages.count as u64, self.cell_bytes() as usize);
        let end = first + (out.len() / cell_bytes) as u64;
        let per_task = (TASK / self.fft_len / self.summed).max(1);
        let tasks: Vec<(u64, Range<u64>)> = (first..end.min(first + channels))
            .flat_map(|cell| {
                let spectra = cell / channels..cell / channels + (end - cell).div_ceil(channels);
                steps(spectra, per_task).map(move |spectra| (cell % channels, spectra))
            })
            .collect();
        let results = parallel::map(&tasks, |(channel, spectra)| self.compute(*channel, spectra.clone()))?;
        for ((channel, spectra), power) in tasks.into_iter().zip(results) {
            for (spectrum, power) in spectra.zip(power.chunks_exact(self.fft_len as usize)) {
                self.put(
                    power,
                    &mut out[(spectrum * channels + channel - first) as usize * cell_bytes..][..cell_bytes],
                );
            }
        }
        Ok(())
    }
}

impl Samples for Spectra {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        if self.cell_bytes() < CACHED_CELL {
            return in_whole_units(self.cell_bytes() as usize, offset, out, |first, out| {
                self.fill_cells(first, out)
            });
        }
        // A block has a cell for each core, as far as memory allows.
        let cells =
            (parallel::cores() as u64).min(self.runtime.cache.max_block_bytes() / self.cell_bytes()).max(1);
        for_strides(cells * self.cell_bytes(), offset, out, |number, offset, out| {
            let block = self.runtime.cache.block((self.id, 0, number), || {
                let mut buffer =
                    Buffer::zeroed((cells.min(self.cells - number * cells) * self.cell_bytes()) as usize)?;
                self.fill_cells(number * cells, &mut buffer).map(|()| buffer)
            })?;
            out.copy_from_slice(&block[offset as usize..][..out.len()]);
            Ok(())
        })
    }
}

/// A gap in floats is padded with NaN, and must count as zeros here too. `bytes` are the rows from `first` on.
fn zero_gaps(series: &Series, first: u64, bytes: &mut [u8]) {
    let row_bytes = series.point_bytes();
    let end = first + bytes.len() as u64 / row_bytes;
    let byte_of = |row: u64| ((row.clamp(first, end) - first) * row_bytes) as usize;
    let later_gaps = &series.filled_rows[series.filled_rows.partition_point(|gap| gap.end <= first)..];
    for gap in later_gaps.iter().take_while(|gap| gap.start < end) {
        bytes[byte_of(gap.start)..byte_of(gap.end)].fill(0);
    }
}

#[inline(always)]
fn add_power(transforms: &[Complex32], power: &mut [f32]) {
    for transform in transforms.chunks_exact(power.len()) {
        power.iter_mut().zip(transform).for_each(|(power, bin)| *power += bin.re * bin.re + bin.im * bin.im);
    }
}

#[inline(always)]
fn unpack(rows: &[u8], dtype: Dtype, tuning: &Tuning, polarisation: usize, out: &mut [Complex32]) {
    let of_bytes = |pair: u16| Complex32::new(f32::from(pair as i8), f32::from((pair >> 8) as i8));
    match (dtype, tuning.polarisations) {
        (Dtype::I8, 1) => out
            .iter_mut()
            .zip(rows.as_chunks().0)
            .for_each(|(out, row)| *out = of_bytes(u16::from_le_bytes(*row))),
        (Dtype::I8, _) => {
            let pair = |row: &[u8; 4]| (u32::from_le_bytes(*row) >> (16 * polarisation)) as u16;
            out.iter_mut().zip(rows.as_chunks().0).for_each(|(out, row)| *out = of_bytes(pair(row)));
        }
        (Dtype::F32, count) => {
            let pairs = rows.as_chunks::<4>().0.chunks_exact(2).skip(polarisation).step_by(count);
            for (out, pair) in out.iter_mut().zip(pairs) {
                *out = Complex32::new(f32::from_le_bytes(pair[0]), f32::from_le_bytes(pair[1]));
            }
        }
        (_, count) => {
            for (out, [a, b, c, d]) in
                out.iter_mut().zip(rows.as_chunks().0.iter().skip(polarisation).step_by(count))
            {
                *out =
                    Complex32::new(i16::from_le_bytes([*a, *b]).into(), i16::from_le_bytes([*c, *d]).into());
            }
        }
    }
    if let Some(outer) = tuning.outer_level {
        let level = |value: f32| if value.abs() == 3.0 { outer.copysign(value) } else { value };
        out.iter_mut().for_each(|value| *value = Complex32::new(level(value.re), level(value.im)));
    }
}
