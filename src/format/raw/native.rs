//! A series as a RAW file of its own: channel first, 8 bits or more, no overlap, no padding.
//!
//! A packet is one time sample, so that PKTIDX gives the right time by every reader's formula.

use std::sync::Arc;

use super::cards::Cards;
use super::recording::Recording;
use super::walk::RawBlock;
use super::{RawName, filterbank};
use crate::base::error::Result;
use crate::model::{
    Axis, Dtype, NANOS, NativeFormat, Node, SampleInterval, SampledTime, Samples, Series,
    SeriesKind, SkyBand, derived, for_strides, greatest_common_divisor,
};

/// Readers load a block whole.
const BLOCK_BYTES: u64 = 128 << 20;
/// How many counts of blocks are tried for one that divides the rows.
const COUNTS_TRIED: u64 = 4096;
const MOST_STEM_BYTES: usize = 200;

pub struct NativeRaw {
    pub recording: Arc<Recording>,
    /// For the series of a block. Any other is of one channel.
    pub block: Option<usize>,
}

impl NativeFormat for NativeRaw {
    fn native_file(&self, series: &Series) -> Result<Option<(String, Node)>> {
        let block = self.block.map_or(&self.recording.template, |number| {
            &self.recording.blocks[number]
        });
        let channels = if self.block.is_some() {
            series.axes[0].len()
        } else {
            1
        };
        let Some(layout) = Layout::new(series, block, channels) else {
            return Ok(None);
        };
        let mut cards = if self.block.is_some() {
            block.cards()?
        } else {
            self.recording.cards.clone()
        };
        describe_shape(&mut cards, block, &layout);
        describe_band(&mut cards, series);
        describe_time(&mut cards, block, &layout);

        let is_one_polarisation = series.components.shape.is_empty();
        let samples = if is_one_polarisation {
            as_stored(series, block.shape.dtype())
        } else {
            series.samples.clone()
        };
        let file = NativeBlocks {
            header_len: cards.encode().len() as u64,
            cards,
            layout,
            samples,
        };
        let Some(len) = (file.layout.time.len() / file.layout.ntime).checked_mul(file.block_len())
        else {
            return Ok(None);
        };
        Ok(Some((
            self.file_name(series, block),
            Node::sized(len, Arc::new(file)),
        )))
    }

    fn products(&self, series: &Series) -> Option<Node> {
        filterbank::for_one_channel(&self.recording, series)
    }
}

impl NativeRaw {
    fn file_name(&self, series: &Series, block: &RawBlock) -> String {
        let label = match self.block {
            Some(number) => format!("b{number:06}"),
            None => format!("c{}", series.name),
        };
        let source_name = block.source.file_name();
        let stem = RawName::parse(source_name).map_or(source_name, |name| name.stem);
        format!(
            "{}_{label}.0000.raw",
            &stem[..stem.floor_char_boundary(MOST_STEM_BYTES)]
        )
    }
}

/// How the rows of a series are dealt out to blocks.
struct Layout {
    time: SampledTime,
    /// The PKTIDX at which each run starts.
    run_packets: Vec<u64>,
    /// The PKTIDX after the last run.
    end_packet: u64,
    /// The rows in one block.
    ntime: u64,
    row_bytes: u64,
    channels: u64,
    npol: u64,
}

impl Layout {
    /// None if there are no rows, or if they do not lie on one grid.
    fn new(series: &Series, block: &RawBlock, channels: u64) -> Option<Self> {
        let time = match series.axes.last()? {
            Axis::Sampled(time) => time.clone(),
            other => SampledTime::new(SampleInterval::SECOND, [(0, other.len())]),
        };
        let first = time.runs.first()?.start;
        let mut run_packets = Vec::new();
        let mut end_packet = 0;
        // Every block has to lie within one run, and every gap has to be a whole number of blocks.
        let mut common_divisor = 0;
        for run in time.runs.iter() {
            let Ok(packet) = u64::try_from(time.step.whole_steps(first, run.start)?) else {
                return None;
            };
            run_packets.push(packet);
            end_packet = packet.checked_add(run.rows)?;
            common_divisor = gcd(gcd(common_divisor, packet), run.rows);
        }
        let npol = *series.components.shape.first().unwrap_or(&1);
        let row_bytes = block.shape.row_bytes() / block.shape.npol * npol;
        let most_rows = (BLOCK_BYTES / row_bytes / channels).max(1);
        let ntime = block_length(common_divisor, block.shape.hop(), most_rows);
        Some(Self {
            time,
            run_packets,
            end_packet,
            ntime,
            row_bytes,
            channels,
            npol,
        })
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    greatest_common_divisor(a.into(), b.into()) as u64
}

/// All blocks have one length, which must divide `rows`. It is the source's if that does, and else a large one.
fn block_length(rows: u64, in_source: u64, most: u64) -> u64 {
    if rows.is_multiple_of(in_source) {
        return in_source;
    }
    let fewest_blocks = rows.div_ceil(most);
    match (fewest_blocks..fewest_blocks + COUNTS_TRIED).find(|count| rows.is_multiple_of(*count)) {
        Some(count) => rows / count,
        None => rows,
    }
}

fn real(value: f64) -> String {
    format!("{value:?}").to_uppercase()
}

fn describe_shape(cards: &mut Cards, block: &RawBlock, layout: &Layout) {
    let shape = block.shape;
    for key in ["SYNCTIME", "SCHAN", "NCHAN", "NPKT", "NDROP"] {
        cards.remove(key);
    }
    if shape.time_first || shape.parkes_vdif {
        cards.set("PKTFMT", "'1SFA    '");
    }
    // NPOL=2 is disputed, and other readers get 2 and 4 bits wrong.
    cards.set(
        "NPOL",
        if layout.npol == 2 && shape.complex {
            4
        } else {
            layout.npol
        },
    );
    cards.set("NBITS", 8 * shape.dtype().size());
    cards.set(
        "NANTS",
        if layout.channels == shape.channels {
            shape.nants
        } else {
            1
        },
    );
    cards.set("OBSNCHAN", layout.channels);
    cards.set("OVERLAP", 0);
    cards.set("DIRECTIO", 0);
}

fn describe_band(cards: &mut Cards, series: &Series) {
    let (
        SkyBand {
            centre,
            width: channel_width,
        },
        channels,
    ) = match (&series.kind, &series.axes[0]) {
        (SeriesKind::Baseband(baseband), _) => match baseband.band {
            Some(band) => (band, 1),
            None => return,
        },
        (_, Axis::Grid(grid)) => (
            SkyBand {
                centre: grid.value(0).midpoint(grid.value(grid.len - 1)),
                width: grid.step,
            },
            grid.len,
        ),
        _ => return,
    };
    cards.set("OBSFREQ", real(centre / 1e6));
    cards.set("OBSBW", real(channel_width * channels as f64 / 1e6));
    cards.set("CHAN_BW", real(channel_width / 1e6));
}

fn describe_time(cards: &mut Cards, block: &RawBlock, layout: &Layout) {
    cards.set(
        "BLOCSIZE",
        layout.ntime * layout.channels * layout.row_bytes,
    );
    cards.set("PKTSIZE", layout.channels * layout.row_bytes);
    cards.set("PIPERBLK", layout.ntime);
    cards.set("PKTSTART", 0);
    cards.set("PKTSTOP", layout.end_packet);
    cards.set("PKTIDX", 0);
    if block.time_cards.origin.is_some() && block.shape.tbin.is_some() {
        let step = layout.time.step;
        let (day, nanos) = step.time(layout.time.runs[0].start).mjd();
        cards.set("STT_IMJD", day);
        cards.set("STT_SMJD", nanos / NANOS);
        cards.set("STT_OFFS", format_args!("0.{:09}", nanos % NANOS));
        cards.set("SCANLEN", real(layout.end_packet as f64 * step.seconds()));
    }
}

/// A polarisation's floats as the numbers that they came from.
fn as_stored(series: &Series, stored: Dtype) -> Arc<dyn Samples> {
    if !stored.is_integer() {
        return series.samples.clone();
    }
    let size = stored.size() as usize;
    derived(
        &series.samples,
        Dtype::F32.size(),
        stored.size(),
        move |input, out| {
            for (out, value) in out.chunks_exact_mut(size).zip(Dtype::F32.to_f64s(input)) {
                out.copy_from_slice(&(value as i16).to_le_bytes()[..size]);
            }
        },
    )
}

struct NativeBlocks {
    cards: Cards,
    header_len: u64,
    layout: Layout,
    samples: Arc<dyn Samples>,
}

impl NativeBlocks {
    fn block_len(&self) -> u64 {
        self.header_len + self.layout.channels * self.layout.ntime * self.layout.row_bytes
    }

    fn header(&self, first_row: u64) -> Vec<u8> {
        let Layout {
            time, run_packets, ..
        } = &self.layout;
        let run = time.runs.len() - time.runs_from(first_row).len();
        let mut cards = self.cards.clone();
        cards.set(
            "PKTIDX",
            run_packets[run] + first_row - time.runs[run].first_row,
        );
        cards.encode()
    }
}

impl Samples for NativeBlocks {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let Layout {
            ref time,
            ntime,
            row_bytes,
            ..
        } = self.layout;
        for_strides(self.block_len(), offset, out, |block, offset, out| {
            let first_row = block * ntime;
            let (head, data) =
                out.split_at_mut((self.header_len.saturating_sub(offset) as usize).min(out.len()));
            if !head.is_empty() {
                head.copy_from_slice(&self.header(first_row)[offset as usize..][..head.len()]);
            }
            for_strides(
                ntime * row_bytes,
                offset.saturating_sub(self.header_len),
                data,
                |channel, offset, out| {
                    self.samples
                        .read((channel * time.len() + first_row) * row_bytes + offset, out)
                },
            )
        })
    }
}
