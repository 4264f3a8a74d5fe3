//! The summaries of a frame file: header.json, channels.txt and channels.tsv.

use std::sync::Arc;

use super::description::FrameDescription;
use super::file::FrameFile;
use crate::frame::read::piece::Piece;
use crate::frame::read::time::negative_time_assumption;
use gwfs_base::error::{Result, catch_damage};
use gwfs_base::text::{path_field, printable};
use gwfs_model::{Json, Node, SizedBytes, computed, object, put_span};

/// The widths in a row of channels.txt of all between the name and the unit, and of the unit.
const FACTS_WIDTH: usize = 45;
const UNIT_WIDTH: usize = 32;

pub fn file_header(file: &FrameFile) -> Result<Json> {
    let confirmed = file.confirmed_frames()?;
    let container = &confirmed.index.container;
    let mut json = object!(
        "format": "frame",
        "version": container.version,
        "byte_order": container.order.name(),
        "library": container.library(),
        "library_minor_version": container.minor_version(),
    );
    match confirmed.span() {
        Some(span) => put_span(&mut json, &span),
        None => json.extend(object!("gps_start": null, "gps_end": null)),
    }
    let mut about = FrameDescription::default();
    if let Some(first) = confirmed.frames.first() {
        // What came before any damage is shown, and the frame's own errors.txt tells of the damage.
        catch_damage(about.read(container, first))?.ok();
    }
    json.extend(object!(
        "blocks": confirmed.frames.len(),
        "channels": file.index.names.len(),
        "indexed_by": if file.is_indexed_by_toc { "toc" } else { "scan" },
    ));
    json.extend(about.to_json());
    let earliest = confirmed.span().map(|span| span.start);
    if let Some(assumption) = earliest.and_then(negative_time_assumption) {
        json.insert("assumptions".into(), [assumption].into());
    }
    Ok(json)
}

/// An aligned row for each channel. A row is made only when it is read, since it costs a visit to the channel.
pub fn channels_txt(file: &Arc<FrameFile>) -> Node {
    let file = file.clone();
    Node::measured(move || {
        let names = &file.index.names;
        let name_width = (0..names.len())
            .map(|index| names.get(index).len())
            .fold(0, usize::max);
        let width = name_width + FACTS_WIDTH + UNIT_WIDTH + 1;
        let len = (names.len() * width) as u64;
        let file = file.clone();
        let rows = computed(width as u64, move |first, out| {
            for (row, number) in out.chunks_exact_mut(width).zip(first as usize..) {
                write_row(&file, number, name_width, row)?;
            }
            Ok(())
        });
        Ok(SizedBytes::new(len, rows))
    })
}

fn write_row(
    file: &Arc<FrameFile>,
    number: usize,
    name_width: usize,
    row: &mut [u8],
) -> Result<()> {
    let name = file.index.names.get(number);
    let padding = " ".repeat(name_width - name.len());
    let ChannelSummary {
        kind,
        dtype,
        rate,
        samples,
        unit,
    } = ChannelSummary::read(file, number, rate_text)?;
    let [dtype, rate, unit] =
        [dtype, rate, unit].map(|text| text.map_or("-".into(), |text| printable(&text)));
    let mut text = format!("{name}{padding}  {kind:4} {dtype:10} {rate:>12} {samples:>12}  {unit}");
    // channels.tsv has the whole of a long unit.
    if text.len() >= row.len() {
        text.truncate(text.floor_char_boundary(row.len() - 4));
        text += "...";
    }
    row.fill(b' ');
    row[..text.len()].copy_from_slice(text.as_bytes());
    row[row.len() - 1] = b'\n';
    Ok(())
}

/// The file channels.tsv: as channels.txt, with nothing cut short. Its size is known only once every channel has been
/// visited.
pub fn channels_tsv(file: &Arc<FrameFile>) -> Node {
    let file = file.clone();
    Node::text(move || {
        let runtime = &file.index.container.source.runtime;
        let rows = runtime.map_io(0..file.index.names.len(), |number| {
            let ChannelSummary {
                kind,
                dtype,
                rate,
                samples,
                unit,
            } = ChannelSummary::read(&file, number, |rate| rate.to_string())?;
            // What a channel lacks is an empty field, as a null is in data.tsv.
            let [dtype, rate, unit] =
                [dtype, rate, unit].map(|text| path_field(&text.unwrap_or_default()));
            Ok(format!(
                "{}\t{kind}\t{dtype}\t{rate}\t{samples}\t{unit}\n",
                path_field(file.index.names.get(number))
            ))
        })?;
        Ok(["name\tkind\tdtype\trate\tsamples\tunit\n", &rows.concat()]
            .concat()
            .into_bytes())
    })
}

struct ChannelSummary {
    kind: &'static str,
    dtype: Option<String>,
    rate: Option<String>,
    samples: u64,
    unit: Option<String>,
}

impl ChannelSummary {
    fn read(file: &Arc<FrameFile>, number: usize, write_rate: fn(f64) -> String) -> Result<Self> {
        let pieces = match catch_damage(file.channel(number))? {
            Ok(found) => found.pieces,
            // The row then says nothing, and the channel's own directory tells of the damage.
            Err(_) => Vec::new(),
        };
        Ok(Self {
            kind: file.index.channel(number).structure.kind(),
            dtype: common_text(&pieces, |piece| {
                Some(
                    piece
                        .vector
                        .dtype()
                        .map_or("str", |dtype| dtype.name())
                        .into(),
                )
            }),
            rate: common_text(&pieces, |piece| Some(write_rate(piece.interval?.rate()))),
            samples: pieces
                .iter()
                .map(|piece| piece.row_count() * piece.values_per_row())
                .fold(0, u64::saturating_add),
            unit: common_text(&pieces, |piece| {
                Some(piece.vector.unit.clone()).filter(|unit| !unit.is_empty())
            }),
        })
    }
}

/// What `describe` says of every piece.
fn common_text(pieces: &[Piece], describe: impl Fn(&Piece) -> Option<String>) -> Option<String> {
    let first = pieces.first().and_then(&describe);
    if pieces.iter().any(|piece| describe(piece) != first) {
        Some("varies".into())
    } else {
        first
    }
}

fn rate_text(rate: f64) -> String {
    let text = rate.to_string();
    if text.len() <= 12 {
        text
    } else {
        format!("{rate:.6e}")
    }
}
