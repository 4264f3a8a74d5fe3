//! A series as a RAW file of its own: channel first, 8 or 16 bits, no overlap, no padding.
//!
//! A packet is one time sample, so that PKTIDX gives the right time by every reader's formula.

use std::sync::Arc;

use super::cards::Cards;
use super::recording::Recording;
use super::walk::RawBlock;
use crate::base::error::Result;
use crate::model::{
    Axis, Dtype, NANOS, NativeFormat, Node, SampleInterval, SampledTime, Samples, Series, SeriesKind,
    computed, for_strides, read_f64s,
};

/// Readers load a block whole.
const BLOCK_BYTES: u64 = 128 << 20;

pub struct NativeRaw {
    pub recording: Arc<Recording>,
    /// For the series of a block; any other is of one channel.
    pub block: Option<usize>,
}

impl NativeFormat for NativeRaw {
    fn native(&self, series: &Series) -> Option<(String, Node)> {
        let block = self.block.map_or(&self.recording.template, |number| &self.recording.blocks[number]);
        let (rows, channels) =
            (series.axes.last()?, if self.block.is_some() { series.axes[0].len() } else { 1 });
        let time = if let Axis::Sampled(time) = rows {
            time.clone()
        } else {
            SampledTime::new(SampleInterval::SECOND, [(0, rows.len())])
        };
        let first = time.runs.first()?.start;
        let packets =
            time.runs.iter().map(|run| u64::try_from(time.step.whole_steps(first, run.start)?).ok());
        let packets: Vec<u64> = packets.collect::<Option<_>>()?;

        let (npol, samples) = match series.components.shape.first() {
            Some(npol) => (*npol, series.samples.clone()),
            None => (1, as_integers(series, block.shape.dtype())),
        };
        let row_bytes = block.shape.row_bytes() / block.shape.npol * npol;
        let lengths = packets.iter().copied().chain(time.runs.iter().map(|run| run.rows));
        let ntime = block_length(
            lengths.fold(0, gcd),
            block.shape.hop(),
            (BLOCK_BYTES / row_bytes / channels).max(1),
        );

        let mut cards = if self.block.is_some() { block.cards().ok()? } else { self.recording.cards.clone() };
        describe_layout(&mut cards, block, channels, npol);
        describe_band(&mut cards, series);
        let end = packets.last()? + time.runs.last()?.rows;
        for (key, value) in [
            ("BLOCSIZE", ntime * channels * row_bytes),
            ("PKTSIZE", channels * row_bytes),
            ("PIPERBLK", ntime),
            ("PKTSTART", 0),
            ("PKTSTOP", end),
            ("PKTIDX", 0),
        ] {
            cards.set(key, value);
        }
        if block.time_cards.origin.is_some() && block.shape.tbin.is_some() {
            let (day, nanos) = time.step.time(first).mjd();
            cards.set("STT_IMJD", day);
            cards.set("STT_SMJD", nanos / NANOS);
            cards.set("STT_OFFS", format_args!("0.{:09}", nanos % NANOS));
            cards.set("SCANLEN", real(end as f64 * time.step.seconds()));
        }
        let label = self.block.map_or_else(|| format!("c{}", series.name), |number| format!("b{number:06}"));
        let name = block.source.file_name();
        let stem = super::split_name(name).map_or(name, |(stem, _)| stem);
        let native = NativeBlocks {
            header_len: cards.encode().len() as u64,
            cards,
            time,
            packets,
            samples,
            ntime,
            row_bytes,
            channels,
        };
        let len = (native.time.len() / ntime).checked_mul(native.block_len())?;
        Some((
            format!("{}_{label}.0000.raw", &stem[..stem.floor_char_boundary(200)]),
            Node::sized(len, Arc::new(native)),
        ))
    }

    fn joined(self: Arc<Self>) -> Arc<dyn NativeFormat> {
        self
    }
}

fn real(value: f64) -> String {
    format!("{value:?}").to_uppercase()
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// All blocks have one length, which must divide `rows`: the source's if it does, else a large one.
fn block_length(rows: u64, source: u64, most: u64) -> u64 {
    let fewest = rows.div_ceil(most);
    let large = || {
        (fewest..fewest + 4096).find(|count| rows.is_multiple_of(*count)).map_or(rows, |count| rows / count)
    };
    if rows.is_multiple_of(source) { source } else { large() }
}

fn describe_layout(cards: &mut Cards, block: &RawBlock, channels: u64, npol: u64) {
    let shape = block.shape;
    ["SYNCTIME", "SCHAN", "NCHAN", "NPKT", "NDROP"].into_iter().for_each(|key| cards.remove(key));
    if shape.time_first || shape.parkes_vdif {
        cards.set("PKTFMT", "'1SFA    '");
    }
    // NPOL=2 is disputed, and other readers get 2 and 4 bits wrong.
    cards.set("NPOL", if npol == 2 && shape.complex { 4 } else { npol });
    cards.set("NBITS", 8 * shape.dtype().size());
    cards.set("NANTS", if channels == shape.channels { shape.nants } else { 1 });
    for (key, value) in [("OBSNCHAN", channels), ("OVERLAP", 0), ("DIRECTIO", 0)] {
        cards.set(key, value);
    }
}

fn describe_band(cards: &mut Cards, series: &Series) {
    let (centre, width, count) = match (&series.kind, &series.axes[0]) {
        (SeriesKind::Voltages(tuning), _) => {
            tuning.band.map_or((0.0, 0.0, 0), |(centre, width)| (centre, width, 1))
        }
        (_, Axis::Grid(grid)) => (grid.value(0).midpoint(grid.value(grid.len - 1)), grid.step, grid.len),
        _ => return,
    };
    for (key, hertz) in [("OBSFREQ", centre), ("OBSBW", width * count as f64), ("CHAN_BW", width)]
        .into_iter()
        .filter(|_| count > 0)
    {
        cards.set(key, real(hertz / 1e6));
    }
}

/// A polarisation's floats as the integers that they came from.
fn as_integers(series: &Series, stored: Dtype) -> Arc<dyn Samples> {
    if !stored.is_integer() {
        return series.samples.clone();
    }
    let (samples, size) = (series.samples.clone(), stored.size() as usize);
    computed(size as u64, false, move |first, out| {
        let values = read_f64s(&*samples, Dtype::F32, first..first + (out.len() / size) as u64)?;
        out.chunks_exact_mut(size)
            .zip(values)
            .for_each(|(out, value)| out.copy_from_slice(&(value as i16).to_le_bytes()[..size]));
        Ok(())
    })
}

struct NativeBlocks {
    cards: Cards,
    header_len: u64,
    time: SampledTime,
    /// The PKTIDX at which each run starts.
    packets: Vec<u64>,
    samples: Arc<dyn Samples>,
    ntime: u64,
    row_bytes: u64,
    channels: u64,
}

impl NativeBlocks {
    fn block_len(&self) -> u64 {
        self.header_len + self.channels * self.ntime * self.row_bytes
    }

    fn header(&self, row: u64) -> Vec<u8> {
        let (run, mut cards) = (self.time.runs.len() - self.time.runs_from(row).len(), self.cards.clone());
        cards.set("PKTIDX", self.packets[run] + row - self.time.runs[run].first_row);
        cards.encode()
    }
}

impl Samples for NativeBlocks {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        for_strides(self.block_len(), offset, out, |block, offset, out| {
            let (head, data) =
                out.split_at_mut((self.header_len.saturating_sub(offset) as usize).min(out.len()));
            if !head.is_empty() {
                head.copy_from_slice(&self.header(block * self.ntime)[offset as usize..][..head.len()]);
            }
            for_strides(
                self.ntime * self.row_bytes,
                offset.saturating_sub(self.header_len),
                data,
                |channel, offset, out| {
                    self.samples
                        .read((channel * self.time.len() + block * self.ntime) * self.row_bytes + offset, out)
                },
            )
        })
    }
}
