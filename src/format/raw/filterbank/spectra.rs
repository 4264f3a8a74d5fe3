//! The body of a filterbank: `[spectrum][product][coarse channel][fine channel]`, computed for just what is read.
//!
//! A *cell* is one spectrum of one coarse channel, with all its products. A *piece* is one product of a cell, and so
//! a run of bytes in the file.

use std::ops::Range;
use std::sync::Arc;

use super::Filterbank;
use super::name::{FilterbankName, Products};
use super::transform::{TASK_SAMPLES, Transformer, working_bytes};
use gwfs_base::error::Result;
use gwfs_base::ids::unique_id;
use gwfs_base::parallel::chunks;
use gwfs_memory::{BlockKey, BoundedCache, Buffer, CachedBlock, MemoryNeed, Weighed};
use gwfs_model::{Dtype, Samples, Series, for_strides};

/// A cell of so many samples is worth keeping. A reader may come back for more of it, and the kernel keeps nothing
/// of a costly file.
const CACHED_CELL_SAMPLES: u64 = 1 << 14;
const PADDED_CHANNELS_BYTES: u64 = 2 << 20;

pub struct Spectra {
    filterbank: Arc<Filterbank>,
    name: FilterbankName,
    transformer: Transformer,
    padded_channels: BoundedCache<u64, Option<Arc<Series>>>,
    working_bytes: u64,
    id: u64,
}

/// The part of a read that lies in one piece.
struct Share<'a> {
    spectrum: u64,
    /// Within the cell.
    offset: u64,
    out: &'a mut [u8],
}

impl Spectra {
    pub fn new(filterbank: &Arc<Filterbank>, name: FilterbankName) -> Self {
        Self {
            filterbank: filterbank.clone(),
            name,
            transformer: Transformer::new(filterbank, name),
            padded_channels: BoundedCache::new(PADDED_CHANNELS_BYTES),
            working_bytes: working_bytes(name, filterbank.recording.shape().row_bytes()),
            id: unique_id(),
        }
    }

    pub fn cell_count(&self) -> u64 {
        self.filterbank.spectrum_count(self.name.resolution) * self.filterbank.channels.count
    }

    pub fn piece_bytes(&self) -> u64 {
        Dtype::F32.size() * self.name.resolution.fft_len
    }

    fn cell_bytes(&self) -> u64 {
        self.piece_bytes() * self.name.products.count()
    }

    pub fn byte_len(&self) -> u64 {
        self.cell_count() * self.cell_bytes()
    }

    fn cell_samples(&self) -> u64 {
        self.name.resolution.fft_len * self.name.resolution.summed
    }

    /// A coarse channel, by its place in the file.
    fn channel(&self, place: u64) -> Result<Option<Arc<Series>>> {
        let channels = &self.filterbank.channels;
        let number = match self.filterbank.is_reversed_in(self.name) {
            true => channels.count - 1 - place,
            false => place,
        };
        self.padded_channels.get_or_load(&number, || {
            let series = (channels.padded)(number)?;
            Ok(Weighed {
                bytes: series
                    .as_ref()
                    .map_or(size_of::<Series>(), Series::footprint) as u64,
                value: series.map(Arc::new),
            })
        })
    }

    /// Some successive cells of one channel.
    fn compute(&self, channel: u64, spectra: Range<u64>) -> Result<Buffer> {
        let mut cells =
            Buffer::zeroed(((spectra.end - spectra.start) * self.cell_bytes()) as usize)?;
        if let Some(series) = self.channel(channel)? {
            self.transformer.fill(&series, spectra, &mut cells)?;
        }
        Ok(cells)
    }

    fn cells(&self, channel: u64, spectra: Range<u64>, is_cached: bool) -> Result<CachedBlock> {
        let memory = &self.filterbank.recording.runtime().memory;
        let need = MemoryNeed::Computing(self.working_bytes);
        if !is_cached {
            let _reservation = memory.reserve(need)?;
            return self.compute(channel, spectra).map(Arc::new);
        }
        let key = BlockKey {
            owner: self.id,
            part: channel,
            number: spectra.start,
        };
        memory.block(key, need, || self.compute(channel, spectra))
    }
}

impl Samples for Spectra {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let channels = self.filterbank.channels.count;
        let products = self.name.products.count();
        // The products of a cell lie far apart, so a read that is shorter than a spectrum would compute it four times.
        let is_spread = self.name.products != Products::TotalPower
            && (out.len() as u64) < 4 * channels * self.cell_bytes();
        let is_cached = self.cell_samples() >= CACHED_CELL_SAMPLES || is_spread;
        let first_piece = offset / self.piece_bytes();
        let mut by_channel: Vec<(u64, Vec<Share>)> = Vec::new();
        for_strides(self.piece_bytes(), offset, out, |piece, within, out| {
            let place = ((piece - first_piece) % channels) as usize;
            if place == by_channel.len() {
                by_channel.push((piece % channels, Vec::new()));
            }
            let offset = piece / channels % products * self.piece_bytes() + within;
            by_channel[place].1.push(Share {
                spectrum: piece / channels / products,
                offset,
                out,
            });
            Ok(())
        })?;
        let per_batch = self.transformer.cells_per_batch();
        let spectra_per_task = if is_cached {
            per_batch
        } else {
            TASK_SAMPLES / self.cell_samples() / per_batch * per_batch
        };
        let spectrum_count = self.filterbank.spectrum_count(self.name.resolution);
        let mut tasks = Vec::new();
        for (channel, shares) in &mut by_channel {
            let mut shares = &mut shares[..];
            let first = shares[0].spectrum / per_batch * per_batch;
            let end = (shares[shares.len() - 1].spectrum + 1).next_multiple_of(per_batch);
            for spectra in chunks(first..end.min(spectrum_count), spectra_per_task) {
                let (own, later) = shares
                    .split_at_mut(shares.partition_point(|share| share.spectrum < spectra.end));
                shares = later;
                tasks.push((*channel, spectra, own));
            }
        }
        let runtime = self.filterbank.recording.runtime();
        runtime.map_blocks(self.working_bytes, tasks, |(channel, spectra, shares)| {
            let cells = self.cells(channel, spectra.clone(), is_cached)?;
            for share in shares {
                let start = (share.spectrum - spectra.start) * self.cell_bytes() + share.offset;
                share
                    .out
                    .copy_from_slice(&cells[start as usize..][..share.out.len()]);
            }
            Ok(())
        })?;
        Ok(())
    }
}
