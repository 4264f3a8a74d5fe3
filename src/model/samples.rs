//! Where the values of a series come from, and the loops that all such sources need.

use std::ops::Range;
use std::sync::Arc;

use super::Dtype;
use crate::base::error::Result;
use crate::memory::Charge;

/// The values of a series as little-endian bytes in C order. Callers stay in bounds; any alignment will do.
pub trait Samples: Send + Sync {
    /// Fills `out` or fails.
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()>;

    /// For a reader who wants only a part of each row: fills `out` with `width` bytes out of every `stride`.
    /// A checksum that covers whole rows need not be compared.
    fn gather(&self, offset: u64, width: usize, stride: u64, out: &mut [u8]) -> Result<()> {
        out.chunks_mut(width).zip(0..).try_for_each(|(part, row)| self.read(offset + row * stride, part))
    }

    /// A hint that `range` will be read soon.
    fn prefetch(&self, _range: Range<u64>) {}

    /// Whether a checksum guards what `read` gives or, if `gathered`, what `gather` gives.
    fn verified(&self, _gathered: bool) -> bool {
        false
    }
}

impl Samples for Vec<u8> {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        out.copy_from_slice(&self[offset as usize..][..out.len()]);
        Ok(())
    }
}

struct Window(Arc<dyn Samples>, u64);

impl Samples for Window {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.0.read(self.1 + offset, out)
    }

    fn prefetch(&self, range: Range<u64>) {
        self.0.prefetch(self.1 + range.start..self.1 + range.end);
    }

    fn verified(&self, _gathered: bool) -> bool {
        self.0.verified(false)
    }
}

/// `samples` from byte `start` on.
pub fn window(samples: &Arc<dyn Samples>, start: u64) -> Arc<dyn Samples> {
    Arc::new(Window(samples.clone(), start))
}

struct Computed<F> {
    unit: usize,
    verified: bool,
    fill: F,
}

impl<F: Fn(u64, &mut [u8]) -> Result<()> + Send + Sync> Samples for Computed<F> {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        in_whole_units(self.unit, offset, out, &self.fill)
    }

    fn verified(&self, _gathered: bool) -> bool {
        self.verified
    }
}

/// Samples made by `fill(first unit, whole units of that many bytes)`.
pub fn computed(
    unit: u64,
    verified: bool,
    fill: impl Fn(u64, &mut [u8]) -> Result<()> + Send + Sync + 'static,
) -> Arc<dyn Samples> {
    Arc::new(Computed { unit: unit as usize, verified, fill })
}

/// Every part of the samples numbered `range`.
pub fn read_f64s(samples: &dyn Samples, dtype: Dtype, range: Range<u64>) -> Result<Vec<f64>> {
    let mut bytes = vec![0; ((range.end - range.start) * dtype.size()) as usize];
    samples.read(range.start * dtype.size(), &mut bytes)?;
    let mut values = Vec::new();
    dtype.to_f64(&bytes, &mut values);
    Ok(values)
}

/// Serves any byte range from `fill(first unit, whole units)`.
pub fn in_whole_units(
    unit: usize,
    offset: u64,
    out: &mut [u8],
    mut fill: impl FnMut(u64, &mut [u8]) -> Result<()>,
) -> Result<()> {
    let (mut index, mut skip, mut out) = (offset / unit as u64, (offset % unit as u64) as usize, out);
    while !out.is_empty() {
        let whole = if skip == 0 { out.len() / unit } else { 0 };
        let (part, rest) =
            out.split_at_mut(if whole > 0 { whole * unit } else { out.len().min(unit - skip) });
        if whole > 0 {
            fill(index, part)?;
        } else {
            let mut one = vec![0; unit];
            fill(index, &mut one)?;
            part.copy_from_slice(&one[skip..][..part.len()]);
        }
        (index, skip, out) = (index + whole.max(1) as u64, 0, rest);
    }
    Ok(())
}

/// Splits a read over pieces of `stride` bytes: `each(piece, offset in it, its share of out)`.
pub fn for_strides(
    stride: u64,
    offset: u64,
    out: &mut [u8],
    mut each: impl FnMut(u64, u64, &mut [u8]) -> Result<()>,
) -> Result<()> {
    let (mut offset, mut out) = (offset, out);
    while !out.is_empty() {
        let within = offset % stride;
        let (part, rest) = out.split_at_mut((stride - within).min(out.len() as u64) as usize);
        each(offset / stride, within, part)?;
        (offset, out) = (offset + part.len() as u64, rest);
    }
    Ok(())
}

/// As [`for_strides`], for pieces that end at the byte offsets `ends`.
pub fn for_spans(
    ends: &[u64],
    offset: u64,
    out: &mut [u8],
    mut each: impl FnMut(usize, u64, &mut [u8]) -> Result<()>,
) -> Result<()> {
    let (mut offset, mut out) = (offset, out);
    while !out.is_empty() {
        let index = ends.partition_point(|&end| end <= offset);
        let start = if index == 0 { 0 } else { ends[index - 1] };
        let (part, rest) = out.split_at_mut((ends[index] - offset).min(out.len() as u64) as usize);
        each(index, offset - start, part)?;
        (offset, out) = (offset + part.len() as u64, rest);
    }
    Ok(())
}

/// Pieces laid end to end.
#[derive(Default)]
pub struct ConcatenatedSamples {
    pieces: Vec<Arc<dyn Samples>>,
    ends: Vec<u64>,
    _charge: Option<Charge>,
}

impl ConcatenatedSamples {
    /// For a chain long enough to count against the budget.
    pub fn charged(charge: Charge) -> Self {
        Self { _charge: Some(charge), ..Self::default() }
    }

    pub fn push(&mut self, piece: Arc<dyn Samples>, bytes: u64) {
        self.ends.push(self.len().saturating_add(bytes));
        self.pieces.push(piece);
    }

    pub fn len(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }
}

impl Samples for ConcatenatedSamples {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        for_spans(&self.ends, offset, out, |index, offset, out| self.pieces[index].read(offset, out))
    }

    fn prefetch(&self, range: Range<u64>) {
        let first = self.ends.partition_point(|&end| end <= range.start);
        let mut start = if first == 0 { 0 } else { self.ends[first - 1] };
        for (piece, &end) in self.pieces[first..].iter().zip(&self.ends[first..]) {
            if start >= range.end {
                break;
            }
            piece.prefetch(range.start.saturating_sub(start)..range.end.min(end) - start);
            start = end;
        }
    }

    fn verified(&self, _gathered: bool) -> bool {
        self.pieces.iter().all(|piece| piece.verified(false))
    }
}

/// A header and then `len` bytes of `body`, with their joint length.
pub fn after_header(header: Vec<u8>, len: u64, body: Arc<dyn Samples>) -> (u64, Arc<dyn Samples>) {
    let (mut chain, header_len) = (ConcatenatedSamples::default(), header.len() as u64);
    chain.push(Arc::new(header), header_len);
    chain.push(body, len);
    (chain.len(), Arc::new(chain))
}

/// A stretch that is known to exist and cannot be read.
impl Samples for crate::base::error::Error {
    fn read(&self, _offset: u64, _out: &mut [u8]) -> Result<()> {
        Err(self.clone())
    }

    fn verified(&self, _gathered: bool) -> bool {
        true
    }
}
