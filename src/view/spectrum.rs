//! asd.txt: the amplitude spectral density of a time series, or of Fourier bins.
//!
//! Its length follows from the series' axes. Its values are computed on first read, and cached as blocks.

use std::ops::Range;
use std::sync::Arc;

use super::text::{put_row, write_real};
use gwfs_base::error::Result;
use gwfs_base::ids::unique_id;
use gwfs_base::job;
use gwfs_dsp::{MeanPower, Segmentation, Signal, mean_power};
use gwfs_memory::{BlockKey, CachedBlock, MemoryNeed};
use gwfs_model::{Axis, Dtype, Grid, Json, Node, Series, SeriesKind, computed, object, read_f64s};
use gwfs_runtime::Runtime;

/// Rows below which a time series has no spectrum worth showing.
pub const SHORTEST: u64 = 16;
const LONGEST_SEGMENT: u64 = 1 << 16;
/// Fourier bins are averaged, and cached, this many at a time. A Welch spectrum always fits in one block.
const BINS_PER_BLOCK: u64 = 1 << 17;

/// A bin as it is stored and as float64, its sum, and the result.
const BYTES_PER_BIN: u64 = 40;

enum AsdMethod {
    Welch { signal: Signal, len: usize },
    Bins { grid: Grid, power_scale: f64 },
}

impl AsdMethod {
    fn for_series(series: &Series) -> Option<Self> {
        if let SeriesKind::FourierBins { power_scale } = *series.kind()
            && let Some(Axis::Grid(grid)) = series.axes().last()
        {
            return (series.points() > 0).then(|| Self::Bins {
                grid: grid.clone(),
                power_scale,
            });
        }
        let signal = Signal::from_series(series).filter(|signal| signal.longest() >= SHORTEST)?;
        // This gives some fifteen averages where the data allow, and a power of two.
        let len = 1
            << (signal.longest() / 8)
                .clamp(SHORTEST, LONGEST_SEGMENT)
                .ilog2();
        Some(Self::Welch { signal, len })
    }
}

/// How asd.txt is computed, for info.json. The names are those of `scipy.signal.welch`.
pub fn parameters(series: &Series) -> Option<Json> {
    Some(match AsdMethod::for_series(series)? {
        AsdMethod::Welch { signal, len } => object!(
            "method": "welch",
            "window": "hann",
            "nperseg": len,
            "noverlap": len / 2,
            "detrend": "constant",
            "average": "mean",
            "return_onesided": !signal.is_complex(),
        ),
        AsdMethod::Bins { power_scale, .. } => {
            object!("method": "sqrt(power_scale * mean(|x|^2))", "power_scale": power_scale)
        }
    })
}

/// The amplitudes, and after them the number of averages, all as float64.
fn as_bytes(mean: &MeanPower) -> Vec<u8> {
    let values = mean.means().map(f64::sqrt).chain([mean.count]);
    values.flat_map(f64::to_le_bytes).collect()
}

#[derive(Clone)]
pub struct Asd {
    runtime: Arc<Runtime>,
    pub series: Arc<Series>,
    method: Arc<AsdMethod>,
    id: u64,
}

impl Asd {
    /// The spectrum of a series. None if the series has no spectrum.
    pub fn new(runtime: &Arc<Runtime>, series: &Arc<Series>) -> Option<Self> {
        let method = Arc::new(AsdMethod::for_series(series)?);
        Some(Self {
            runtime: runtime.clone(),
            series: series.clone(),
            method,
            id: unique_id(),
        })
    }

    pub fn len(&self) -> u64 {
        match &*self.method {
            AsdMethod::Welch { signal, len } => signal.bins(*len) as u64,
            AsdMethod::Bins { grid, .. } => grid.len,
        }
    }

    pub fn frequency(&self, bin: u64) -> f64 {
        match &*self.method {
            AsdMethod::Welch { signal, len } => signal.frequency(*len, bin as usize),
            AsdMethod::Bins { grid, .. } => grid.value(bin),
        }
    }

    /// The length of each transform. None for Fourier bins, which come transformed.
    pub fn segment_seconds(&self) -> Option<f64> {
        match &*self.method {
            AsdMethod::Welch { signal, len } => Some(*len as f64 * signal.interval.seconds()),
            AsdMethod::Bins { .. } => None,
        }
    }

    /// How many spectra it is the mean of.
    pub fn averages(&self) -> Result<f64> {
        let count = *self
            .block(0)?
            .last_chunk()
            .expect("a block ends in its count");
        Ok(f64::from_le_bytes(count))
    }

    pub fn densities(&self, bins: Range<u64>) -> Result<Vec<f64>> {
        let mut values = Vec::new();
        for number in bins.start / BINS_PER_BLOCK..bins.end.div_ceil(BINS_PER_BLOCK) {
            let byte_of = |bin: u64| {
                size_of::<f64>()
                    * bin
                        .saturating_sub(number * BINS_PER_BLOCK)
                        .min(BINS_PER_BLOCK) as usize
            };
            Dtype::F64.append_f64s(
                &self.block(number)?[byte_of(bins.start)..byte_of(bins.end)],
                &mut values,
            );
        }
        Ok(values)
    }

    fn block(&self, number: u64) -> Result<CachedBlock> {
        let first_bin = number * BINS_PER_BLOCK;
        let bins = first_bin..self.len().min(first_bin + BINS_PER_BLOCK);
        let make = || Ok(as_bytes(&self.mean_power(bins)?).into());
        let need = MemoryNeed::Computing(self.working_bytes());
        self.runtime
            .memory
            .block(BlockKey::new(self.id, number), need, make)
    }

    pub fn working_bytes(&self) -> u64 {
        let for_transforms = match &*self.method {
            AsdMethod::Welch { signal, len } => signal.working_bytes(*len),
            AsdMethod::Bins { .. } => 0,
        };
        for_transforms + BYTES_PER_BIN * BINS_PER_BLOCK + self.series.working_bytes()
    }

    fn mean_power(&self, bins: Range<u64>) -> Result<MeanPower> {
        let series = &*self.series;
        match &*self.method {
            AsdMethod::Welch { signal, len } => mean_power(
                &self.runtime.memory,
                series,
                signal,
                Segmentation::hann(*len),
            ),
            AsdMethod::Bins { grid, power_scale } => {
                let mut mean = MeanPower::new((bins.end - bins.start) as usize);
                let only_row = 0..1;
                let stretches = if series.axes().len() > 1 {
                    series.stretches()
                } else {
                    vec![only_row]
                };
                for row_start in stretches.into_iter().flatten().map(|row| row * grid.len) {
                    job::check()?;
                    // Squares of strain underflow in float32.
                    let parts = read_f64s(
                        &**series.samples(),
                        series.dtype(),
                        row_start + bins.start..row_start + bins.end,
                    )?;
                    mean.add(
                        parts
                            .chunks_exact(2)
                            .map(|z| power_scale * (z[0] * z[0] + z[1] * z[1])),
                    );
                }
                Ok(mean)
            }
        }
    }

    pub fn text(&self) -> Node {
        let width = 2 * (Dtype::F64.text_width() + 1);
        let asd = self.clone();
        let rows = computed(width as u64, move |first, out| {
            let densities = asd.densities(first..first + (out.len() / width) as u64)?;
            let mut line = Vec::new();
            for ((row, density), bin) in out.chunks_exact_mut(width).zip(densities).zip(first..) {
                line.clear();
                write_real(asd.frequency(bin), &mut line);
                line.push(b' ');
                write_real(density, &mut line);
                put_row(row, &line);
            }
            Ok(())
        });
        Node::sized(self.len() * width as u64, rows)
    }
}
