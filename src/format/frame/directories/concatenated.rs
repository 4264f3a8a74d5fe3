//! The samples of a channel's pieces, end to end.
//!
//! One read of a slow channel can touch hundreds of frames or files. They are fetched side by side.

use std::ops::Range;
use std::sync::Arc;

use crate::frame::read::piece::{Adc, Piece};
use gwfs_base::error::Result;
use gwfs_model::{ConcatenatedSamples, Dtype, ReadKind, Samples, derived, window};
use gwfs_runtime::Runtime;

/// The numbers that a series shows.
#[derive(Clone, Copy)]
pub enum Quantity {
    Stored,
    /// `slope * stored + bias`, as float64.
    Calibrated,
}

impl Quantity {
    /// All the rows of the piece's vector.
    pub fn samples_in(self, piece: &Piece) -> Arc<dyn Samples> {
        let stored = piece.samples();
        match (self, piece.vector.dtype(), piece.adc) {
            (Self::Stored, ..) => stored,
            (Self::Calibrated, Some(dtype), Some(adc)) if adc.is_set() => {
                calibrate(&stored, dtype, adc)
            }
            (Self::Calibrated, ..) => Arc::new(
                piece
                    .vector
                    .damaged("its channel has no slope to calibrate it by"),
            ),
        }
    }
}

fn calibrate(stored: &Arc<dyn Samples>, dtype: Dtype, adc: Adc) -> Arc<dyn Samples> {
    derived(
        stored,
        dtype.size(),
        Dtype::F64.size(),
        move |input, out| {
            for (out, value) in out.as_chunks_mut().0.iter_mut().zip(dtype.to_f64s(input)) {
                *out = (adc.slope * value + adc.bias).to_le_bytes();
            }
        },
    )
}

/// The samples of at least one piece, end to end. `dtype` is that of the quantity.
pub fn concatenate(pieces: &[Piece], quantity: Quantity, dtype: Dtype) -> Arc<dyn Samples> {
    let mut all = ConcatenatedSamples::default();
    for piece in pieces {
        let row_bytes = piece.values_per_row() * dtype.size();
        let samples = window(&quantity.samples_in(piece), piece.rows.start * row_bytes);
        all.push(samples, piece.row_count() * row_bytes);
    }
    let runtime = pieces[0].vector.container.source.runtime.clone();
    Arc::new(ChannelSamples { runtime, all })
}

struct ChannelSamples {
    runtime: Arc<Runtime>,
    all: ConcatenatedSamples,
}

impl Samples for ChannelSamples {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let parts = self.all.parts(offset, out)?;
        self.runtime
            .read_parts(parts, |part| part.fill(ReadKind::WholeRows))
    }

    fn prefetch(&self, range: Range<u64>) {
        self.all.prefetch(range);
    }

    fn verified(&self, kind: ReadKind) -> bool {
        self.all.verified(kind)
    }
}
