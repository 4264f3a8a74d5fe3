//! From the voltages of one coarse channel to its spectra.
//!
//! A *transform* is one FFT of each polarisation. A spectrum is the sum of the products of some successive transforms.
//!
//! Sums are kept in float64, since one in float32 stops growing after some millions of terms. The order in which they
//! are added is fixed by the name of the file alone, so the bytes do not depend on how they are read.

use std::ops::Range;
use std::sync::Arc;

use rustfft::FftDirection;
use rustfft::num_complex::Complex32;

use super::Filterbank;
use super::name::{FilterbankName, Products, Resolution};
use gwfs_base::error::Result;
use gwfs_base::job::{self, Pass};
use gwfs_base::parallel::chunks;
use gwfs_base::simd::with_avx2;
use gwfs_dsp::fft;
use gwfs_model::{Baseband, Dtype, Series};

/// Samples of one polarisation that are transformed together. So many stay in a core's cache.
const BATCH_SAMPLES: u64 = 1 << 13;
/// The source is read in larger pieces than are transformed.
const BATCHES_PER_READ: u64 = 8;
/// Samples in one piece of work for a thread.
pub const TASK_SAMPLES: u64 = 1 << 20;
/// A long spectrum is summed in parts, side by side. Their number is not that of the cores, so no value depends on that.
const MOST_PARTS: u64 = 8;
const MOST_BINS_IN_PARTS: u64 = 1 << 22;

/// The memory that one thread's share of a cell takes.
fn part_bytes(name: FilterbankName, row_bytes: u64) -> u64 {
    let fft_len = name.resolution.fft_len;
    let plan_and_scratch = 2 * fft::complex_plan_bytes::<f32>(fft_len as usize);
    let signals = if name.products == Products::TotalPower {
        8
    } else {
        16
    };
    let sums = Dtype::F64.size() * name.products.count();
    plan_and_scratch + fft_len.max(BATCH_SAMPLES * BATCHES_PER_READ) * (row_bytes + signals + sums)
}

/// A long spectrum is summed in so many parts.
fn part_count(name: FilterbankName) -> u64 {
    let Resolution { fft_len, summed } = name.resolution;
    let most = (MOST_BINS_IN_PARTS / (fft_len * name.products.count())).clamp(1, MOST_PARTS);
    (summed.saturating_mul(fft_len) / TASK_SAMPLES).clamp(1, most)
}

/// The memory that making a cell takes, or a task's small ones. The cell is written only once the sums are done.
pub fn working_bytes(name: FilterbankName, row_bytes: u64) -> u64 {
    let Resolution { fft_len, summed } = name.resolution;
    let bins = name.products.count() * fft_len.max(TASK_SAMPLES / summed);
    let small_cells = if fft_len * summed < TASK_SAMPLES {
        12 * bins
    } else {
        0
    };
    let other_sums = (part_count(name) - 1) * Dtype::F64.size() * name.products.count() * fft_len;
    part_bytes(name, row_bytes) + other_sums + small_cells
}

pub struct Transformer {
    filterbank: Arc<Filterbank>,
    name: FilterbankName,
    has_circular_feeds: bool,
}

impl Transformer {
    pub fn new(filterbank: &Arc<Filterbank>, name: FilterbankName) -> Self {
        Self {
            filterbank: filterbank.clone(),
            name,
            has_circular_feeds: filterbank.has_circular_feeds(),
        }
    }

    /// The sums in one spectrum: each product has a run of bins.
    fn sums_per_spectrum(&self) -> usize {
        (self.name.resolution.fft_len * self.name.products.count()) as usize
    }

    /// Small cells are transformed in groups of so many, which start at multiples of that.
    pub fn cells_per_batch(&self) -> u64 {
        let Resolution { fft_len, summed } = self.name.resolution;
        (BATCH_SAMPLES / (fft_len * summed)).max(1)
    }

    /// Fills `out` with one cell, or with whole batches of small ones.
    pub fn fill(&self, series: &Series, spectra: Range<u64>, out: &mut [u8]) -> Result<()> {
        let Resolution { fft_len, summed } = self.name.resolution;
        let transforms = spectra.start * summed..spectra.end * summed;
        let count = transforms.end - transforms.start;
        let parts = chunks(transforms, count.div_ceil(part_count(self.name)));
        let pass = Pass::over(count);
        let bytes = part_bytes(self.name, series.point_bytes());
        let sum = |own| self.sums(series, &spectra, own, &pass);
        let partial_sums = self
            .filterbank
            .recording
            .runtime()
            .map_computing(bytes, parts, sum)?;
        let mut sums = partial_sums
            .into_iter()
            .reduce(add_up)
            .expect("there is a transform");
        for (sums, out) in sums
            .chunks_exact_mut(self.sums_per_spectrum())
            .zip(out.chunks_exact_mut(4 * self.sums_per_spectrum()))
        {
            self.finish_products(sums);
            for (sums, out) in sums
                .chunks_exact(fft_len as usize)
                .zip(out.chunks_exact_mut(4 * fft_len as usize))
            {
                self.write_piece(sums, out);
            }
        }
        Ok(())
    }

    /// What these transforms add to each of `spectra`, with zero frequency still first.
    fn sums(
        &self,
        series: &Series,
        spectra: &Range<u64>,
        transforms: Range<u64>,
        pass: &Pass,
    ) -> Result<Vec<f64>> {
        let Resolution { fft_len, summed } = self.name.resolution;
        let baseband = &self.filterbank.baseband;
        let row_bytes = series.point_bytes();
        let memory = &self.filterbank.recording.runtime().memory;
        let plan = fft::complex_f32(memory, fft_len as usize, FftDirection::Forward)?;
        let per_batch = (BATCH_SAMPLES / fft_len).clamp(1, self.cells_per_batch() * summed);
        let per_read = per_batch * BATCHES_PER_READ.min(TASK_SAMPLES / fft_len).max(1);
        let batch_len = (per_batch * fft_len) as usize;
        let is_total = self.name.products == Products::TotalPower;
        let mut sums = vec![0.0; self.sums_per_spectrum() * (spectra.end - spectra.start) as usize];
        let mut x = vec![Complex32::ZERO; batch_len];
        let mut y = vec![Complex32::ZERO; if is_total { 0 } else { batch_len }];
        let mut scratch = vec![Complex32::ZERO; plan.get_inplace_scratch_len()];
        let mut bytes = Vec::new();
        for transforms in chunks(transforms, per_read) {
            job::check()?;
            pass.advance(transforms.end - transforms.start);
            let rows = transforms.start * fft_len..transforms.end * fft_len;
            // A gap adds no power, and a few bytes of header can announce a vast one.
            if is_all_gap(series, &rows) {
                continue;
            }
            bytes.resize(((rows.end - rows.start) * row_bytes) as usize, 0);
            series.samples().read(rows.start * row_bytes, &mut bytes)?;
            zero_gaps(series, &rows, &mut bytes);
            for (batch, batch_bytes) in
                chunks(transforms, per_batch).zip(bytes.chunks(batch_len * row_bytes as usize))
            {
                let len = batch_bytes.len() / row_bytes as usize;
                let first = batch.start - spectra.start * summed;
                let mut transform = |polarisation: usize, signal: &mut [Complex32]| {
                    with_avx2(
                        #[inline(always)]
                        || unpack(batch_bytes, series.dtype(), baseband, polarisation, signal),
                    );
                    plan.process_with_scratch(signal, &mut scratch);
                };
                if is_total {
                    for polarisation in 0..baseband.polarisations {
                        transform(polarisation, &mut x[..len]);
                        self.accumulate(len, first, &mut sums, |own, sums| {
                            with_avx2(
                                #[inline(always)]
                                || add_power(&x[own], sums),
                            )
                        });
                    }
                } else {
                    transform(0, &mut x[..len]);
                    transform(1, &mut y[..len]);
                    self.accumulate(len, first, &mut sums, |own, sums| {
                        add_cross_products(&x[own.clone()], &y[own], sums)
                    });
                }
            }
        }
        Ok(sums)
    }

    /// Gives `add` the part of a batch of `len` bins that belongs to each spectrum, and the sums of that spectrum.
    /// `first` is the number of the batch's first transform, counted from that of the first spectrum.
    fn accumulate(
        &self,
        len: usize,
        mut first: u64,
        sums: &mut [f64],
        add: impl Fn(Range<usize>, &mut [f64]),
    ) {
        let Resolution { fft_len, summed } = self.name.resolution;
        let mut done = 0;
        while done < len {
            let count = (summed - first % summed).min((len - done) as u64 / fft_len);
            let own = done..done + (count * fft_len) as usize;
            done = own.end;
            add(
                own,
                &mut sums[(first / summed) as usize * self.sums_per_spectrum()..]
                    [..self.sums_per_spectrum()],
            );
            first += count;
        }
    }

    fn finish_products(&self, sums: &mut [f64]) {
        if self.name.products == Products::TotalPower {
            return;
        }
        let bins = sums.len() / 4;
        // A band that is upside down is the conjugate of the signal on the sky.
        let handedness = self.filterbank.first_band.width.signum();
        for bin in 0..bins {
            let [xx, yy, re, im] = [0, 1, 2, 3].map(|product| sums[product * bins + bin]);
            let im = handedness * im;
            let products = match self.name.products {
                Products::Stokes if self.has_circular_feeds => {
                    [xx + yy, 2.0 * re, 2.0 * im, xx - yy]
                }
                Products::Stokes => [xx + yy, xx - yy, 2.0 * re, 2.0 * im],
                _ => [xx, yy, re, im],
            };
            for (product, value) in products.into_iter().enumerate() {
                sums[product * bins + bin] = value;
            }
        }
    }

    /// Moves zero frequency to the middle, and scales as if the input had been.
    fn write_piece(&self, power: &[f64], out: &mut [u8]) {
        let scale = f64::from(self.filterbank.full_scale()).powi(-2);
        let (positive, negative) = power.split_at(power.len().div_ceil(2));
        let (below_centre, from_centre) = out.as_chunks_mut().0.split_at_mut(negative.len());
        for (out, half) in [(below_centre, negative), (from_centre, positive)] {
            for (out, power) in out.iter_mut().zip(half) {
                *out = ((power * scale) as f32).to_le_bytes();
            }
        }
        if self.filterbank.is_reversed_in(self.name) {
            out.as_chunks_mut::<4>().0.reverse();
        }
    }
}

fn add_up(mut sums: Vec<f64>, more: Vec<f64>) -> Vec<f64> {
    for (sum, more) in sums.iter_mut().zip(more) {
        *sum += more;
    }
    sums
}

/// `sums` has a run of bins for each of XX*, YY*, Re XY* and Im XY*.
fn add_cross_products(x: &[Complex32], y: &[Complex32], sums: &mut [f64]) {
    let bins = sums.len() / 4;
    let (powers, crosses) = sums.split_at_mut(2 * bins);
    add_power(x, &mut powers[..bins]);
    add_power(y, &mut powers[bins..]);
    let (reals, imaginaries) = crosses.split_at_mut(bins);
    for (x, y) in x.chunks_exact(bins).zip(y.chunks_exact(bins)) {
        for ((real, imaginary), (x, y)) in reals
            .iter_mut()
            .zip(imaginaries.iter_mut())
            .zip(x.iter().zip(y))
        {
            let cross = x * y.conj();
            *real += f64::from(cross.re);
            *imaginary += f64::from(cross.im);
        }
    }
}

fn is_all_gap(series: &Series, rows: &Range<u64>) -> bool {
    let gaps = series.filled_rows();
    gaps.get(gaps.partition_point(|gap| gap.end < rows.end))
        .is_some_and(|gap| gap.start <= rows.start)
}

/// A gap in floats is padded with NaN, and must count as zeros here too.
fn zero_gaps(series: &Series, rows: &Range<u64>, bytes: &mut [u8]) {
    let byte_of =
        |row: u64| ((row.clamp(rows.start, rows.end) - rows.start) * series.point_bytes()) as usize;
    for gap in series.padding_in(rows) {
        bytes[byte_of(gap.start)..byte_of(gap.end)].fill(0);
    }
}

#[inline(always)]
fn add_power(transforms: &[Complex32], sums: &mut [f64]) {
    for transform in transforms.chunks_exact(sums.len()) {
        for (sum, bin) in sums.iter_mut().zip(transform) {
            *sum += f64::from(bin.re * bin.re + bin.im * bin.im);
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
