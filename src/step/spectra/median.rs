//! The exact median power of each bin, in memory that does not grow with the data.
//!
//! A median needs all the powers of its bin at once, and the transforms give them segment by segment. So each task writes
//! a *sheet* to scratch space: the powers of its segments, bin after bin. A band of bins is then one piece of each sheet.

use std::ops::Range;

use super::Pool;
use super::layout::segments_per_task;
use gwfs_base::error::{Error, Result};
use gwfs_base::limits;
use gwfs_base::parallel::chunks;
use gwfs_dsp::{SegmentLayout, SegmentReader, median, median_bias};
use gwfs_memory::ScratchSpace;
use gwfs_runtime::Runtime;

const VALUE_BYTES: u64 = size_of::<f64>() as u64;
/// A band is so wide that its piece of a sheet is worth a read...
const PIECE_BYTES: u64 = 32 << 10;
/// ...unless all its pieces would take more than this.
const BAND_BYTES: u64 = 8 << 20;

pub struct MedianPlan {
    bins: u64,
    segments: u64,
    segments_per_sheet: u64,
    bins_per_band: u64,
}

impl MedianPlan {
    pub fn new(layout: &SegmentLayout, bins: usize) -> Result<Self> {
        let (bins, segments) = (bins as u64, layout.count());
        if segments.saturating_mul(bins * VALUE_BYTES) > limits::SPILL_BYTES {
            return Err(Error::no_data(format_args!(
                "the median passes the limit of {} in TMPDIR; take the mean, a shorter slice or a lower rate",
                limits::in_bytes(limits::SPILL_BYTES)
            )));
        }
        let worth_a_read = PIECE_BYTES / (segments_per_task(layout) * VALUE_BYTES);
        let affordable = BAND_BYTES / (segments * VALUE_BYTES);
        Ok(Self {
            bins,
            segments,
            segments_per_sheet: segments_per_task(layout),
            bins_per_band: worth_a_read.min(affordable).clamp(1, bins),
        })
    }

    fn sheet_bytes(&self) -> u64 {
        self.segments_per_sheet * self.bins * VALUE_BYTES
    }

    /// A band, one piece of it as it is stored, and its medians.
    fn band_bytes(&self) -> u64 {
        (self.segments + self.segments_per_sheet + 1) * self.bins_per_band * VALUE_BYTES
    }

    /// The memory that it takes besides a reader.
    pub fn working_bytes(&self) -> u64 {
        let results = 2 * self.bins * VALUE_BYTES;
        ScratchSpace::MOST_IN_MEMORY + self.sheet_bytes().max(self.band_bytes()) + results
    }

    fn sheets(&self) -> impl Iterator<Item = Range<u64>> + Send {
        chunks(0..self.segments, self.segments_per_sheet)
    }

    /// The byte at which the powers of a bin begin, in the sheet of these segments.
    fn offset(&self, segments: &Range<u64>, bin: u64) -> u64 {
        (segments.start * self.bins + bin * (segments.end - segments.start)) * VALUE_BYTES
    }

    /// The median power of each bin, scaled up to the mean that noise with that median has.
    pub fn powers<'a>(
        &self,
        runtime: &Runtime,
        layout: &SegmentLayout,
        reader_bytes: u64,
        new_reader: impl Fn() -> Result<SegmentReader<'a>> + Sync,
    ) -> Result<Vec<f64>> {
        let scratch = ScratchSpace::new(&runtime.memory, self.segments * self.bins * VALUE_BYTES)?;
        let writers = Pool::new(|| Ok((new_reader()?, Vec::new())));
        runtime.map_computing(
            reader_bytes + self.sheet_bytes(),
            self.sheets(),
            |segments| {
                writers.with_one(|(reader, sheet)| {
                    let count = (segments.end - segments.start) as usize;
                    sheet.resize(count * self.bins as usize, [0; 8]);
                    for (column, segment) in segments.clone().enumerate() {
                        let powers = reader.power_density(layout.first_row(segment))?;
                        for (bin, power) in sheet.chunks_exact_mut(count).zip(powers) {
                            bin[column] = power.to_le_bytes();
                        }
                    }
                    scratch.write_at(self.offset(&segments, 0), sheet.as_flattened())
                })
            },
        )?;
        drop(writers);

        let bias = median_bias(self.segments as usize);
        let buffers = Pool::new(|| Ok(Vec::new()));
        let bands = chunks(0..self.bins, self.bins_per_band);
        let medians = runtime.map_computing(self.band_bytes(), bands, |bins| {
            buffers.with_one(|band| {
                self.read_band(&scratch, &bins, band)?;
                let by_bin = band.chunks_exact_mut(self.segments as usize);
                Ok(Vec::from_iter(by_bin.map(|powers| median(powers) / bias)))
            })
        })?;
        Ok(medians.concat())
    }

    /// Leaves all the powers of each bin in `band`, bin after bin.
    fn read_band(
        &self,
        scratch: &ScratchSpace,
        bins: &Range<u64>,
        band: &mut Vec<f64>,
    ) -> Result<()> {
        let width = (bins.end - bins.start) as usize;
        band.resize(width * self.segments as usize, 0.0);
        let mut piece = Vec::new();
        for segments in self.sheets() {
            let count = (segments.end - segments.start) as usize;
            piece.resize(width * count, [0; 8]);
            scratch.read_at(self.offset(&segments, bins.start), piece.as_flattened_mut())?;
            for (all, stored) in band
                .chunks_exact_mut(self.segments as usize)
                .zip(piece.chunks_exact(count))
            {
                for (power, bytes) in all[segments.start as usize..].iter_mut().zip(stored) {
                    *power = f64::from_le_bytes(*bytes);
                }
            }
        }
        Ok(())
    }
}
