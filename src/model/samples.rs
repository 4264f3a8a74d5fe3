//! Where the values of a series come from, and the loops that all such sources need.
//!
//! Past a format's decoder, samples are little-endian bytes in C order. A read may start and end at any byte.

use std::ops::Range;
use std::sync::Arc;

use super::Dtype;
use gwfs_base::error::{Error, Result};

/// The queue for read-ahead is bounded, so hints for thousands of tiny pieces would only displace each other.
pub const MOST_HINTED_PIECES: usize = 256;

/// The bytes that a conversion reads at a time. So it need not reserve memory, however much is asked for.
const BATCH_BYTES: u64 = 1 << 20;
/// What a conversion converts at a time. It may widen each byte to a float64, and no budget counts that copy.
const PIECE_BYTES: u64 = 16 << 10;

/// How much of each row a reader wants. It decides whether a checksum over whole rows is compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadKind {
    /// What [`Samples::read`] gives.
    WholeRows,
    /// What [`Samples::gather`] gives.
    PartsOfRows,
}

/// Callers stay in bounds.
pub trait Samples: Send + Sync {
    /// Fills `out` or fails.
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()>;

    /// Fills `out` with `width` bytes out of every `stride`, for a reader who wants only a part of each row.
    fn gather(&self, offset: u64, width: usize, stride: u64, out: &mut [u8]) -> Result<()> {
        for (row, part) in out.chunks_mut(width).enumerate() {
            self.read(offset + row as u64 * stride, part)?;
        }
        Ok(())
    }

    /// A hint that `range` will be read soon. It must not wait for the storage.
    fn prefetch(&self, _range: Range<u64>) {}

    /// Whether a checksum guards the bytes.
    fn verified(&self, _kind: ReadKind) -> bool {
        false
    }
}

impl Samples for Vec<u8> {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        out.copy_from_slice(&self[offset as usize..][..out.len()]);
        Ok(())
    }
}

/// A stretch that is known to exist and cannot be read.
impl Samples for Error {
    fn read(&self, _offset: u64, _out: &mut [u8]) -> Result<()> {
        Err(self.clone())
    }

    /// An error gives no byte, so it gives no unchecked one.
    fn verified(&self, _kind: ReadKind) -> bool {
        true
    }
}

struct Tail {
    whole: Arc<dyn Samples>,
    start: u64,
}

impl Samples for Tail {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.whole.read(self.start + offset, out)
    }

    fn prefetch(&self, range: Range<u64>) {
        self.whole
            .prefetch(self.start + range.start..self.start + range.end);
    }

    fn verified(&self, _kind: ReadKind) -> bool {
        self.whole.verified(ReadKind::WholeRows)
    }
}

/// `samples` from byte `start` on.
pub fn window(samples: &Arc<dyn Samples>, start: u64) -> Arc<dyn Samples> {
    Arc::new(Tail {
        whole: samples.clone(),
        start,
    })
}

struct Computed<F> {
    unit: usize,
    fill: F,
}

impl<F: Fn(u64, &mut [u8]) -> Result<()> + Send + Sync> Samples for Computed<F> {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        in_whole_units(self.unit, offset, out, &self.fill)
    }
}

/// Samples that are made in units of `unit` bytes. `fill` gets the number of the first, and space for whole ones.
pub fn computed(
    unit: u64,
    fill: impl Fn(u64, &mut [u8]) -> Result<()> + Send + Sync + 'static,
) -> Arc<dyn Samples> {
    Arc::new(Computed {
        unit: unit as usize,
        fill,
    })
}

struct Derived<F> {
    input: Arc<dyn Samples>,
    input_unit: u64,
    output_unit: u64,
    convert: F,
}

impl<F: Fn(&[u8], &mut [u8])> Derived<F> {
    fn convert_in_pieces(&self, input: &[u8], out: &mut [u8]) {
        let units = (PIECE_BYTES / self.input_unit).max(1);
        let inputs = input.chunks((units * self.input_unit) as usize);
        let outputs = out.chunks_mut((units * self.output_unit) as usize);
        for (input, out) in inputs.zip(outputs) {
            (self.convert)(input, out);
        }
    }
}

impl<F: Fn(&[u8], &mut [u8]) + Send + Sync> Samples for Derived<F> {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        in_whole_units(self.output_unit as usize, offset, out, |first, out| {
            let units_per_batch = (BATCH_BYTES / self.input_unit).max(1);
            let batches = out.chunks_mut((units_per_batch * self.output_unit) as usize);
            let mut input = Vec::new();
            for (out, first) in batches.zip((first..).step_by(units_per_batch as usize)) {
                let count = out.len() as u64 / self.output_unit;
                input.resize((count * self.input_unit) as usize, 0);
                self.input.read(first * self.input_unit, &mut input)?;
                self.convert_in_pieces(&input, out);
            }
            Ok(())
        })
    }

    fn prefetch(&self, range: Range<u64>) {
        let start = range.start / self.output_unit * self.input_unit;
        let end = range.end.div_ceil(self.output_unit) * self.input_unit;
        self.input.prefetch(start..end);
    }

    fn verified(&self, _kind: ReadKind) -> bool {
        self.input.verified(ReadKind::WholeRows)
    }
}

/// Samples of which each `output_unit` bytes are converted from `input_unit` bytes of `input`.
///
/// They are as verified as their input, and pass read-ahead on to it.
pub fn derived(
    input: &Arc<dyn Samples>,
    input_unit: u64,
    output_unit: u64,
    convert: impl Fn(&[u8], &mut [u8]) + Send + Sync + 'static,
) -> Arc<dyn Samples> {
    Arc::new(Derived {
        input: input.clone(),
        input_unit,
        output_unit,
        convert,
    })
}

/// Every part of the samples numbered `range`.
pub fn read_f64s(samples: &dyn Samples, dtype: Dtype, range: Range<u64>) -> Result<Vec<f64>> {
    let mut bytes = vec![0; ((range.end - range.start) * dtype.size()) as usize];
    samples.read(range.start * dtype.size(), &mut bytes)?;
    Ok(dtype.to_f64s(&bytes))
}

/// Passes `out` to `fill` in parts whose samples, as float64, are one batch. It gets the number of the first of each.
pub fn in_batches<T>(
    first: u64,
    out: &mut [T],
    mut fill: impl FnMut(u64, &mut [T]) -> Result<()>,
) -> Result<()> {
    let len = BATCH_BYTES as usize / (2 * size_of::<f64>());
    for (out, first) in out.chunks_mut(len).zip((first..).step_by(len)) {
        fill(first, out)?;
    }
    Ok(())
}

/// Serves any range of bytes from a `fill` that takes the number of a first unit and space for whole units.
pub fn in_whole_units(
    unit: usize,
    mut offset: u64,
    mut out: &mut [u8],
    mut fill: impl FnMut(u64, &mut [u8]) -> Result<()>,
) -> Result<()> {
    while !out.is_empty() {
        let index = offset / unit as u64;
        let skip = (offset % unit as u64) as usize;
        let filled = if skip == 0 && out.len() >= unit {
            let len = out.len() / unit * unit;
            fill(index, &mut out[..len])?;
            len
        } else {
            let len = out.len().min(unit - skip);
            let mut whole = vec![0; unit];
            fill(index, &mut whole)?;
            out[..len].copy_from_slice(&whole[skip..][..len]);
            len
        };
        offset += filled as u64;
        out = &mut out[filled..];
    }
    Ok(())
}

/// Splits a read over pieces of `stride` bytes. `each` gets a piece's number, the offset in it, and its share of `out`.
pub fn for_strides<'a>(
    stride: u64,
    mut offset: u64,
    mut out: &'a mut [u8],
    mut each: impl FnMut(u64, u64, &'a mut [u8]) -> Result<()>,
) -> Result<()> {
    while !out.is_empty() {
        let within = offset % stride;
        let len = (stride - within).min(out.len() as u64);
        let (share, rest) = out.split_at_mut(len as usize);
        each(offset / stride, within, share)?;
        offset += len;
        out = rest;
    }
    Ok(())
}

/// As [`for_strides`], for pieces that end at the byte offsets `ends`.
pub fn for_spans<'a>(
    ends: &[u64],
    mut offset: u64,
    mut out: &'a mut [u8],
    mut each: impl FnMut(usize, u64, &'a mut [u8]) -> Result<()>,
) -> Result<()> {
    while !out.is_empty() {
        let index = ends.partition_point(|&end| end <= offset);
        let len = (ends[index] - offset).min(out.len() as u64);
        let (share, rest) = out.split_at_mut(len as usize);
        each(index, offset - start_of(ends, index), share)?;
        offset += len;
        out = rest;
    }
    Ok(())
}

fn start_of(ends: &[u64], index: usize) -> u64 {
    if index == 0 { 0 } else { ends[index - 1] }
}

/// The part of a read that one source fills.
pub struct ReadPart<'a> {
    pub samples: &'a dyn Samples,
    pub offset: u64,
    pub out: &'a mut [u8],
}

impl ReadPart<'_> {
    pub fn fill(self, kind: ReadKind) -> Result<()> {
        match kind {
            ReadKind::WholeRows => self.samples.read(self.offset, self.out),
            ReadKind::PartsOfRows => self
                .samples
                .gather(self.offset, self.out.len(), 0, self.out),
        }
    }
}

/// Pieces laid end to end.
#[derive(Clone, Default)]
pub struct ConcatenatedSamples {
    pieces: Vec<Arc<dyn Samples>>,
    ends: Vec<u64>,
    own_bytes: usize,
}

impl ConcatenatedSamples {
    /// What a piece takes, roughly, with whatever says where its bytes are.
    const PIECE_BYTES: usize = 256;

    pub fn push(&mut self, piece: Arc<dyn Samples>, len: u64) {
        self.ends.push(self.len().saturating_add(len));
        self.pieces.push(piece);
    }

    pub fn push_bytes(&mut self, bytes: Vec<u8>) {
        let len = bytes.len() as u64;
        self.own_bytes += bytes.capacity();
        self.push(Arc::new(bytes), len);
    }

    pub fn len(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// Splits a read over the pieces, for a caller who fills the parts side by side.
    pub fn parts<'a>(&'a self, offset: u64, out: &'a mut [u8]) -> Result<Vec<ReadPart<'a>>> {
        let mut parts = Vec::new();
        for_spans(&self.ends, offset, out, |index, offset, out| {
            parts.push(ReadPart {
                samples: &*self.pieces[index],
                offset,
                out,
            });
            Ok(())
        })?;
        Ok(parts)
    }

    pub fn footprint(&self) -> usize {
        self.own_bytes + self.pieces.len() * Self::PIECE_BYTES
    }
}

impl Samples for ConcatenatedSamples {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        for_spans(&self.ends, offset, out, |index, offset, out| {
            self.pieces[index].read(offset, out)
        })
    }

    fn prefetch(&self, range: Range<u64>) {
        let first = self.ends.partition_point(|&end| end <= range.start);
        for index in (first..self.pieces.len()).take(MOST_HINTED_PIECES) {
            let start = start_of(&self.ends, index);
            if start >= range.end {
                break;
            }
            let end = range.end.min(self.ends[index]);
            self.pieces[index].prefetch(range.start.saturating_sub(start)..end - start);
        }
    }

    fn verified(&self, _kind: ReadKind) -> bool {
        self.pieces
            .iter()
            .all(|piece| piece.verified(ReadKind::WholeRows))
    }
}
