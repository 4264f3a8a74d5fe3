//! A series as a RAW file of its own: channel first, 8 bits or more, no overlap, no padding.
//!
//! A packet is one time sample, so that PKTIDX gives the right time by every reader's formula.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::cards::Cards;
use super::losses::Losses;
use super::recording::Recording;
use super::shape::BlockShape;
use super::unpack::SamplePacking;
use super::walk::RawBlock;
use super::{filterbank, shortened};
use gwfs_base::error::Result;
use gwfs_model::{
    Axis, Dtype, Json, NANOS, NativeFormat, Node, NodePath, SampleInterval, SampledTime, Samples,
    Segment, Series, SeriesKind, SkyBand, derived, for_strides, greatest_common_divisor, object,
};

/// Readers load a block whole.
const BLOCK_BYTES: u64 = 128 << 20;
/// rawspec holds BLOCSIZE in a signed 32-bit number.
const MOST_BLOCK_BYTES: u64 = (1 << 31) - 1;
/// How many counts of blocks are tried for one that divides the rows.
const COUNTS_TRIED: u64 = 4096;

pub struct NativeRaw {
    pub recording: Arc<Recording>,
    pub part: Part,
}

/// What a series is of its recording.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Channel,
    /// One polarisation of a channel, after a step. Its values are written as float32.
    Computed,
    Block(usize),
}

/// What goes into a file, besides its samples.
pub struct Contents<'a> {
    pub block: &'a RawBlock,
    pub cards: Cards,
    pub shape: BlockShape,
    /// The number of channels of all antennas together.
    pub channels: u64,
    /// The band of the channels. None to leave the cards as they are.
    pub band: Option<SkyBand>,
    pub losses: Losses,
}

impl NativeRaw {
    /// The start of the native file's name: the recording's stem, and which part of it the series is.
    fn stem_and_part(&self, series: &Series) -> String {
        match self.part {
            Part::Block(number) => stem_and_label(
                self.recording.blocks[number].stem(),
                &format!("b{number:06}"),
            ),
            Part::Channel | Part::Computed => stem_and_label(
                self.recording.template.stem(),
                &format!("c{}", series.name()),
            ),
        }
    }
}

impl NativeFormat for NativeRaw {
    fn former_file_name(&self, series: &Series) -> Option<String> {
        Some(former_file_name(&self.stem_and_part(series)))
    }

    fn native_file(&self, series: &Series, _path: &NodePath) -> Result<Option<(String, Node)>> {
        let mut contents = match self.part {
            Part::Block(number) => Contents::of_block(&self.recording.blocks[number], series)?,
            Part::Channel | Part::Computed => Contents::of_channel(&self.recording, series),
        };
        let samples = if self.part == Part::Computed {
            contents.shape.packing = SamplePacking::Float32;
            contents.cards.set("DATATYPE", "'FLOAT   '");
            let time = series
                .sampled()
                .expect("a step has an evenly sampled result");
            contents.cards.set("TBIN", real(time.interval.seconds()));
            as_float32(series)
        } else if series.components().shape.is_empty() {
            as_stored(series, contents.shape.dtype())
        } else {
            series.samples().clone()
        };
        let name = file_name(&self.stem_and_part(series), series);
        Ok(contents.into_file(series, samples).map(|file| (name, file)))
    }

    fn for_new_values(&self, is_signal: bool) -> Option<Arc<dyn NativeFormat>> {
        let native = Self {
            recording: self.recording.clone(),
            part: Part::Computed,
        };
        is_signal.then(|| Arc::new(native) as Arc<dyn NativeFormat>)
    }

    fn describe(&self, series: &Series) -> Json {
        let dropped = match self.part {
            Part::Block(number) => self.recording.blocks[number].dropped_packets,
            _ => self
                .recording
                .dropped_packets(Segment::overall_span(&series.segments()).as_ref()),
        };
        dropped.map_or(Json::new(), |count| object!("dropped_packets": count))
    }

    fn products(&self, series: &Series) -> Option<Node> {
        filterbank::for_one_channel(&self.recording, series)
    }
}

pub fn stem_and_label(stem: &str, label: &str) -> String {
    format!("{}_{label}", shortened(stem))
}

/// The name has the GPS start and the number of samples, so that a copy never overwrites that of other times.
pub fn file_name(stem_and_label: &str, series: &Series) -> String {
    let (Some(axis), Some(span)) = (series.time_axis(), series.span()) else {
        return former_file_name(stem_and_label);
    };
    format!(
        "{stem_and_label}_{}_n{}.0000.raw",
        span.start.short(),
        series.axes()[axis].len()
    )
}

/// The name that earlier releases listed. It still resolves.
pub fn former_file_name(stem_and_label: &str) -> String {
    format!("{stem_and_label}.0000.raw")
}

impl<'a> Contents<'a> {
    fn of_channel(recording: &'a Recording, series: &Series) -> Self {
        let band = match series.kind() {
            SeriesKind::Baseband(baseband) => baseband.band,
            _ => None,
        };
        let shape = BlockShape {
            nants: 1,
            ..*recording.shape()
        };
        let mut losses = Losses::default();
        if let Some(span) = series.span() {
            losses.add(recording, &span, 1.0);
        }
        Self {
            block: &recording.template,
            cards: recording.cards.clone(),
            shape,
            channels: 1,
            band,
            losses,
        }
    }

    fn of_block(block: &'a RawBlock, series: &Series) -> Result<Self> {
        let band = match &series.axes()[0] {
            Axis::Grid(grid) => Some(SkyBand {
                centre: grid.value(0).midpoint(grid.value(grid.len - 1)),
                width: grid.step * grid.len as f64,
            }),
            _ => None,
        };
        Ok(Self {
            block,
            cards: block.cards()?,
            shape: block.shape,
            channels: series.axes()[0].len(),
            band,
            losses: Losses::of_block(block, series),
        })
    }

    /// `series` gives the times and the polarisations, and `samples` are channel after channel.
    pub fn into_file(mut self, series: &Series, samples: Arc<dyn Samples>) -> Option<Node> {
        let layout = BlockLayout::new(series, &self.shape, self.channels)?;
        describe_shape(&mut self.cards, &self.shape, &layout);
        if let Some(band) = self.band {
            self.cards.set("OBSFREQ", real(band.centre / 1e6));
            self.cards.set("OBSBW", real(band.width / 1e6));
            self.cards.set(
                "CHAN_BW",
                real(band.width / (self.channels / self.shape.nants) as f64 / 1e6),
            );
        }
        describe_time(&mut self.cards, self.block, &layout);
        describe_losses(&mut self.cards, self.block, &self.losses);
        let file = NativeBlocks {
            header_len: self.cards.encode().len() as u64,
            cards: self.cards,
            losses: self.losses,
            layout,
            samples,
        };
        let BlockLayout { time, ntime, .. } = &file.layout;
        let headers = time.len().div_ceil(*ntime).checked_mul(file.header_len)?;
        let len = headers.checked_add(time.len().checked_mul(file.layout.sample_bytes())?)?;
        Some(Node::sized(len, Arc::new(file)))
    }
}

/// How the rows of a series are dealt out to blocks.
struct BlockLayout {
    time: SampledTime,
    /// The PKTIDX at which each run starts.
    run_packets: Vec<u64>,
    /// The PKTIDX after the last run.
    end_packet: u64,
    /// The rows in one block. The last may have fewer.
    ntime: u64,
    row_bytes: u64,
    channels: u64,
    npol: u64,
}

impl BlockLayout {
    /// Lays the rows of a series out in blocks. None if there are no rows, or if they do not lie on one grid.
    fn new(series: &Series, shape: &BlockShape, channels: u64) -> Option<Self> {
        let time = match series.axes().last()? {
            Axis::Sampled(time) => time.clone(),
            other => SampledTime::new(SampleInterval::SECOND, [(0, other.len())]),
        };
        let first = time.runs.first()?.start;
        let mut run_packets = Vec::new();
        let mut end_packet = 0;
        // Every block has to lie within one run, and every gap has to be a whole number of blocks.
        let mut common_divisor = 0;
        for run in time.runs.iter() {
            let Ok(packet) = u64::try_from(time.interval.whole_steps(first, run.start)?) else {
                return None;
            };
            run_packets.push(packet);
            end_packet = packet.checked_add(run.rows)?;
            common_divisor = gcd(gcd(common_divisor, packet), run.rows);
        }
        let npol = *series.components().shape.first().unwrap_or(&1);
        let row_bytes = shape.row_bytes() / shape.npol * npol;
        let rows_in = |bytes: u64| (bytes / row_bytes / channels).max(1);
        let lengths = rows_in(BLOCK_BYTES)..=rows_in(MOST_BLOCK_BYTES);
        let ntime = match even_block_length(common_divisor, shape.hop(), &lengths) {
            Some(ntime) => ntime,
            None if time.runs.len() == 1 => *lengths.start(),
            None => return None,
        };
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

    /// The bytes of one row of all channels.
    fn sample_bytes(&self) -> u64 {
        self.channels * self.row_bytes
    }

    fn rows_in_block_from(&self, first_row: u64) -> u64 {
        self.ntime.min(self.time.len() - first_row)
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    greatest_common_divisor(a.into(), b.into()) as u64
}

/// A length of block that divides `rows`: the source's, or else a large one. `lengths` go from the preferred to the
/// greatest.
fn even_block_length(rows: u64, in_source: u64, lengths: &RangeInclusive<u64>) -> Option<u64> {
    if rows.is_multiple_of(in_source) && in_source <= *lengths.end() {
        return Some(in_source);
    }
    let fewest_blocks = rows.div_ceil(*lengths.start());
    let more_blocks = fewest_blocks..fewest_blocks + COUNTS_TRIED;
    let fewer_blocks = (rows.div_ceil(*lengths.end())..fewest_blocks).take(COUNTS_TRIED as usize);
    let mut counts = more_blocks.chain(fewer_blocks);
    Some(rows / counts.find(|count| rows.is_multiple_of(*count))?)
}

/// blimpy takes a value without a decimal point for an integer.
fn real(value: f64) -> String {
    let text = format!("{value:?}").to_uppercase();
    match text.contains('.') {
        true => text,
        false => text.replace('E', ".0E"),
    }
}

fn describe_shape(cards: &mut Cards, shape: &BlockShape, layout: &BlockLayout) {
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
    cards.set("NANTS", shape.nants);
    cards.set("OBSNCHAN", layout.channels);
    cards.set("OVERLAP", 0);
    cards.set("DIRECTIO", 0);
}

fn describe_time(cards: &mut Cards, block: &RawBlock, layout: &BlockLayout) {
    cards.set("BLOCSIZE", layout.ntime * layout.sample_bytes());
    cards.set("PKTSIZE", layout.sample_bytes());
    cards.set("PIPERBLK", layout.ntime);
    cards.set("PKTSTART", 0);
    cards.set("PKTSTOP", layout.end_packet);
    cards.set("PKTIDX", 0);
    if block.time_cards.origin.is_some() && block.shape.tbin.is_some() {
        let interval = layout.time.interval;
        let (day, nanos) = interval.time(layout.time.runs[0].start).mjd();
        cards.set("STT_IMJD", day);
        cards.set("STT_SMJD", nanos / NANOS);
        cards.set("STT_OFFS", format_args!("0.{:09}", nanos % NANOS));
        cards.set(
            "SCANLEN",
            real(layout.end_packet as f64 * interval.seconds()),
        );
    }
}

/// The cards are those of one source block, and what they say of its losses does not hold for the others.
fn describe_losses(cards: &mut Cards, block: &RawBlock, losses: &Losses) {
    let has_lost = block
        .dropped_fraction
        .is_some_and(|fraction| fraction > 0.0);
    if has_lost || !losses.is_empty() {
        cards.set("DROPBLK", real(0.0));
        // These sum up all the blocks before, most of which a native file lacks.
        cards.remove("DROPAVG");
        cards.remove("DROPTOT");
    }
}

/// A polarisation's floats as the numbers that they came from.
fn as_stored(series: &Series, stored: Dtype) -> Arc<dyn Samples> {
    if !stored.is_integer() {
        return series.samples().clone();
    }
    let size = stored.size() as usize;
    derived(
        series.samples(),
        Dtype::F32.size(),
        stored.size(),
        move |input, out| {
            for (out, value) in out.chunks_exact_mut(size).zip(Dtype::F32.to_f64s(input)) {
                out.copy_from_slice(&(value as i16).to_le_bytes()[..size]);
            }
        },
    )
}

fn as_float32(series: &Series) -> Arc<dyn Samples> {
    derived(
        series.samples(),
        Dtype::F64.size(),
        Dtype::F32.size(),
        |input, out| {
            for (out, value) in out
                .as_chunks_mut()
                .0
                .iter_mut()
                .zip(Dtype::F64.to_f64s(input))
            {
                *out = (value as f32).to_le_bytes();
            }
        },
    )
}

struct NativeBlocks {
    cards: Cards,
    losses: Losses,
    header_len: u64,
    layout: BlockLayout,
    samples: Arc<dyn Samples>,
}

impl NativeBlocks {
    fn block_len(&self) -> u64 {
        self.header_len + self.layout.ntime * self.layout.sample_bytes()
    }

    fn header(&self, first_row: u64) -> Vec<u8> {
        let BlockLayout {
            time, run_packets, ..
        } = &self.layout;
        let run = time.runs.len() - time.runs_from(first_row).len();
        let mut cards = self.cards.clone();
        let rows = self.layout.rows_in_block_from(first_row);
        if rows < self.layout.ntime {
            cards.set("BLOCSIZE", rows * self.layout.sample_bytes());
        }
        if !self.losses.is_empty() {
            let lost = self
                .losses
                .fraction_of(&time.span_of(first_row..first_row + rows));
            cards.set("DROPBLK", real(lost));
        }
        cards.set(
            "PKTIDX",
            run_packets[run] + first_row - time.runs[run].first_row,
        );
        cards.encode()
    }
}

impl Samples for NativeBlocks {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let BlockLayout {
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
                self.layout.rows_in_block_from(first_row) * row_bytes,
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
