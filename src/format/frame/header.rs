//! header.json of a file and of a frame, and channels.txt.

use std::sync::Arc;

use hashbrown::HashSet;
use serde_json::Value;

use super::container::Container;
use super::file::FrameFile;
use super::index::Frame;
use super::layout::Structure::{self, *};
use super::record::Record;
use crate::base::error::{Problems, Result};
use crate::base::text::printable;
use crate::model::{Json, Node, computed, object, put_time};

pub fn of_file(file: &FrameFile) -> Result<Json> {
    let layout = file.layout()?;
    let (container, frames) = (&layout.index.container, &layout.frames);
    let mut json = object!(
        "format": "frame",
        "version": container.version,
        "byte_order": container.order.name(),
        "library": container.library(),
        "library_minor_version": container.minor_version(),
    );
    match frames.iter().map(|frame| frame.start).min().zip(frames.iter().map(Frame::end).max()) {
        Some((start, end)) => [("start", start), ("end", end)]
            .into_iter()
            .for_each(|(key, time)| put_time(&mut json, key, time)),
        None => json.extend(object!("gps_start": null, "gps_end": null)),
    }
    json.extend(object!(
        "blocks": frames.len(),
        "channels": file.index.names.len(),
        "indexed_by": if file.by_toc { "toc" } else { "scan" },
    ));
    let records = frames.first().map_or(Ok(Vec::new()), |frame| detectors_and_history(container, frame))?;
    json.extend(object!("detectors": listed(&records, FrDetector), "history": listed(&records, FrHistory)));
    Ok(json)
}

/// Follows the first frame's lists, and stops when they end: as a rule, before the first channel.
fn detectors_and_history(container: &Container, frame: &Frame) -> Result<Vec<Record>> {
    let mut cursor = container.cursor(&container.source, 2048);
    let mut records = Vec::new();
    let mut follow = || {
        let header = container.record_at(&mut cursor, frame.offset, FrameH)?;
        let mut wanted: HashSet<_> =
            ["detectSim", "detectProc", "history"].iter().flat_map(|f| header.pointer(f)).collect();
        let mut head = header.head;
        while !wanted.is_empty() && container.structure(&head) != Some(FrEndOfFrame) {
            head = container.head(&mut cursor, head.end())?;
            if let Some(structure @ (FrDetector | FrHistory)) =
                container.structure(&head).filter(|_| wanted.remove(&head.id))
            {
                let record = container.record(&mut cursor, &head, structure)?;
                wanted.extend(record.pointer("next"));
                records.push(record);
            }
        }
        Ok(())
    };
    // The frame's own errors.txt tells of damage here.
    Problems::default().absorb(follow())?;
    Ok(records)
}

pub fn listed(records: &[Record], structure: Structure) -> Value {
    records
        .iter()
        .filter(|record| record.structure == structure)
        .map(|record| Value::Object(record.to_json()))
        .collect()
}

const UNIT_WIDTH: usize = 32;

/// An aligned row per channel. A row is made only when it is read, since it costs a visit to the channel.
pub fn channels_txt(file: &Arc<FrameFile>) -> Node {
    let file = file.clone();
    Node::measured(move || {
        let names = file.index.names.clone();
        let name_width = (0..names.len()).map(|index| names.get(index).len()).max().unwrap_or(0);
        let width = name_width + 45 + UNIT_WIDTH + 1;
        let (file, len) = (file.clone(), (names.len() * width) as u64);
        let rows = computed(width as u64, false, move |first, out| {
            out.fill(b' ');
            for (row, number) in out.chunks_exact_mut(width).zip(first as usize..) {
                let name = names.get(number);
                let text =
                    format!("{name}{}  {}", " ".repeat(name_width - name.len()), summary(&file, number)?);
                // info.json has the whole of a long unit.
                let text = if text.len() < width {
                    text
                } else {
                    format!("{}...", &text[..text.floor_char_boundary(width - 4)])
                };
                row[..text.len()].copy_from_slice(text.as_bytes());
                row[width - 1] = b'\n';
            }
            Ok(())
        });
        Ok((len, rows))
    })
}

fn summary(file: &Arc<FrameFile>, number: usize) -> Result<String> {
    let found = Problems::default().absorb(file.channel(number))?;
    let pieces = found.as_ref().map_or(&[][..], |found| &found.pieces);
    let common = |describe: &dyn Fn(&super::piece::Piece) -> Option<String>| {
        let first = pieces.first().and_then(describe);
        if pieces.iter().all(|piece| describe(piece) == first) {
            first.unwrap_or("-".into())
        } else {
            "varies".into()
        }
    };
    let dtype = common(&|piece| Some(piece.vector.dtype().map_or("str", |dtype| dtype.name()).into()));
    let rate = common(&|piece| {
        let rate = piece.step?.rate();
        Some(Some(rate.to_string()).filter(|text| text.len() <= 12).unwrap_or_else(|| format!("{rate:.6e}")))
    });
    let unit = common(&|piece| Some(printable(&piece.vector.unit)).filter(|unit| !unit.is_empty()));
    let samples = pieces.iter().fold(0u64, |count, piece| count.saturating_add(piece.recorded_count()));
    let kind = file.index.channel(number).structure.kind();
    Ok(format!("{kind:4} {dtype:10} {rate:>12} {samples:>12}  {unit}"))
}
