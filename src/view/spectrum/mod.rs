//! asd.txt: the amplitude spectral density of a time series, or of Fourier bins.

mod periodogram;

use std::sync::Arc;

pub use periodogram::{Signal, Window};

use super::text::put_row;
use crate::base::error::Result;
use crate::base::parallel::steps;
use crate::memory::{Block, Buffer};
use crate::model::{Axis, Dtype, Grid, Json, Node, Series, SeriesKind, computed, object, read_f64s};
use crate::runtime::{Runtime, unique_id};

/// Rows below which a time series has no spectrum worth showing.
pub const SHORTEST: u64 = 16;
const LONGEST_SEGMENT: u64 = 1 << 16;
/// Fourier bins are averaged, and cached, this many at a time.
const BINS_PER_BLOCK: u64 = 1 << 17;

enum Method {
    Welch { signal: Signal, len: usize },
    Bins { grid: Grid, power_scale: f64 },
}

impl Method {
    fn of(series: &Series) -> Option<Self> {
        if let (SeriesKind::FourierBins { power_scale }, Some(Axis::Grid(grid))) =
            (&series.kind, series.axes.last())
        {
            return (series.points() > 0)
                .then(|| Self::Bins { grid: grid.clone(), power_scale: *power_scale });
        }
        let signal = Signal::of(series).filter(|signal| signal.longest() >= SHORTEST)?;
        // Some fifteen averages where the data allow, and a power of two.
        let len = 1 << (signal.longest() / 8).clamp(SHORTEST, LONGEST_SEGMENT).ilog2();
        Some(Self::Welch { signal, len })
    }
}

/// How asd.txt is computed, for info.json. The names are those of `scipy.signal.welch`.
pub fn parameters(series: &Series) -> Option<Json> {
    Some(match Method::of(series)? {
        Method::Welch { signal, len } => object!(
            "method": "welch",
            "window": "hann",
            "nperseg": len,
            "noverlap": len / 2,
            "detrend": "constant",
            "average": "mean",
            "return_onesided": !signal.complex,
        ),
        Method::Bins { power_scale, .. } => {
            object!("method": "sqrt(power_scale * mean(|x|^2))", "power_scale": power_scale)
        }
    })
}

#[derive(Clone)]
pub struct Asd {
    runtime: Arc<Runtime>,
    pub series: Arc<Series>,
    method: Arc<Method>,
    id: u64,
}

impl Asd {
    pub fn of(runtime: &Arc<Runtime>, series: &Arc<Series>) -> Option<Self> {
        Some(Self {
            runtime: runtime.clone(),
            series: series.clone(),
            method: Arc::new(Method::of(series)?),
            id: unique_id(),
        })
    }

    pub fn len(&self) -> u64 {
        match &*self.method {
            Method::Welch { signal, len } => signal.bins(*len) as u64,
            Method::Bins { grid, .. } => grid.len,
        }
    }

    pub fn frequency(&self, bin: u64) -> f64 {
        match &*self.method {
            Method::Welch { signal, len } => signal.frequency(*len, bin as usize),
            Method::Bins { grid, .. } => grid.value(bin),
        }
    }

    pub fn densities(&self, bins: std::ops::Range<u64>) -> Result<Vec<f64>> {
        let mut values = Vec::new();
        for number in bins.start / BINS_PER_BLOCK..bins.end.div_ceil(BINS_PER_BLOCK) {
            let byte =
                |bin: u64| 8 * bin.saturating_sub(number * BINS_PER_BLOCK).min(BINS_PER_BLOCK) as usize;
            Dtype::F64.to_f64(&self.block(number)?[byte(bins.start)..byte(bins.end)], &mut values);
        }
        Ok(values)
    }

    fn block(&self, number: u64) -> Result<Block> {
        self.runtime.cache.block((self.id, 0, number), || {
            let (first, series) = (number * BINS_PER_BLOCK, &*self.series);
            let mut means = vec![(0.0, 0.0); BINS_PER_BLOCK.min(self.len() - first) as usize];
            let count = means.len() as u64;
            let mut add = |powers: &mut dyn Iterator<Item = f64>| {
                means
                    .iter_mut()
                    .zip(powers)
                    .for_each(|((sum, count), power)| (*sum, *count) = (*sum + power, *count + 1.0));
            };
            match &*self.method {
                Method::Welch { signal, len } => {
                    signal.periodograms(series, Window::Hann, *len, len / 2, |_, power| {
                        add(&mut power.iter().copied())
                    })?
                }
                Method::Bins { grid, power_scale } => {
                    let rows =
                        if series.axes.len() > 1 { series.stretches() } else { steps(0..1, 1).collect() };
                    for start in rows.into_iter().flatten().map(|row| row * grid.len + first) {
                        // Squares of strain underflow in float32.
                        let parts = read_f64s(&*series.samples, series.dtype, start..start + count)?;
                        add(&mut parts.chunks_exact(2).map(|z| power_scale * (z[0] * z[0] + z[1] * z[1])));
                    }
                }
            }
            Ok(Buffer::from(
                means
                    .iter()
                    .flat_map(|(sum, count)| f64::to_le_bytes((sum / count).sqrt()))
                    .collect::<Vec<u8>>(),
            ))
        })
    }

    pub fn text(&self) -> Node {
        let (asd, width) = (self.clone(), 2 * (Dtype::F64.text_width() + 1));
        let rows = computed(width as u64, false, move |first, out| {
            let (bins, mut line) = (first..first + (out.len() / width) as u64, Vec::new());
            for ((row, density), bin) in
                out.chunks_exact_mut(width).zip(asd.densities(bins.clone())?).zip(bins)
            {
                line.clear();
                Dtype::F64.write_text(
                    [asd.frequency(bin), density].map(f64::to_le_bytes).as_flattened(),
                    b' ',
                    &mut line,
                );
                put_row(row, &line);
            }
            Ok(())
        });
        Node::sized(self.len() * width as u64, rows)
    }
}
