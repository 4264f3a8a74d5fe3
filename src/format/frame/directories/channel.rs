//! A channel over any number of frames, as a series.
//!
//! The frames may be of one file or of many. Pieces that are alike become one array, and any change of type,
//! rate or unit starts another.

use std::sync::Arc;

use serde_json::{Value, json};

use super::concatenated::{Quantity, concatenate};
use super::validity::validity;
use crate::frame::read::container::Container;
use crate::frame::read::index::{Channel, Frame};
use crate::frame::read::piece::{Adc, FrameChecksumCheck, Piece};
use crate::frame::read::record::Record;
use crate::frame::read::run;
use crate::frame::read::time::negative_time_assumption;
use crate::frame::read::vector::Vector;
use crate::frame::write::native::NativeFrame;
use gwfs_base::error::{Error, Problems, Result, catch_damage};
use gwfs_model::{
    Axis, Companion, Description, Dtype, Facts, FixedDirectory, GpsTime, Node, PiecewiseSeries,
    RowTimes, SampledTime, Scope, Series, Supply, Values, escape_text, json_real, object, put_time,
};
use gwfs_storage::Cursor;

/// What was found of a channel.
#[derive(Default)]
pub struct ChannelPieces {
    pub name: String,
    /// The kind of the channel, such as `adc`. It is empty unless the pieces come from [`Self::read`].
    pub kind: &'static str,
    /// The first readable channel structure, or the structure that owns a vector outside any channel.
    pub record: Option<Arc<Record>>,
    /// The channel's pieces, in time order.
    pub pieces: Vec<Piece>,
    pub problems: Problems,
    pub facts: Facts,
    /// Whether the pieces stand for others that have not been seen, so that their slopes and flags must not be told.
    pub is_sample: bool,
    pub extras: Vec<(&'static str, Node)>,
}

/// A frame in which the channel cannot be read.
struct DamagedFrame {
    frame: Frame,
    damage: Error,
}

/// What becomes of pieces that have no time axis of their own.
#[derive(Clone, Copy, PartialEq)]
enum Stacking {
    /// Each piece is a row along a new time axis.
    RowPerFrame,
    /// There is only one piece, and it is shown as it is.
    Alone,
}

impl ChannelPieces {
    pub fn from_piece(piece: Piece, facts: Facts) -> Self {
        Self {
            name: piece.vector.name.clone(),
            pieces: vec![piece],
            facts,
            ..Self::default()
        }
    }

    /// Reads the structures of a channel, and none of its samples. `guard` is given the number of a frame.
    pub fn read(
        container: &Arc<Container>,
        frames: &[Frame],
        channel: &Channel,
        guard: &dyn Fn(usize) -> Option<FrameChecksumCheck>,
        cursor: &mut Cursor,
    ) -> Result<Self> {
        let mut found = Self {
            name: channel.name.into(),
            kind: channel.structure.kind(),
            pieces: Vec::with_capacity(channel.locations.len()),
            ..Self::default()
        };
        let mut damaged_frames = Vec::new();
        for location in &channel.locations {
            let frame = frames[location.frame];
            let read = channel
                .record_at(container, cursor, location)
                .map(Arc::new)
                .and_then(|record| {
                    let pieces = Piece::read_all(container, cursor, frame, &record)?;
                    Ok((record, pieces))
                });
            match catch_damage(read)? {
                Ok((record, pieces)) => {
                    found.record.get_or_insert(record);
                    for piece in pieces {
                        found.push(Piece {
                            guard: guard(location.frame),
                            ..piece
                        });
                    }
                }
                Err(damage) => damaged_frames.push(DamagedFrame { frame, damage }),
            }
        }
        found.verify_differing_pieces(&mut damaged_frames)?;
        for DamagedFrame { frame, damage } in damaged_frames {
            found.problems.push(damage.clone());
            if let Some(model) = found.pieces.first() {
                found.pieces.push(model.standing_in(frame, damage));
            }
        }
        found.pieces.sort_by_key(|piece| piece.start);
        Ok(found)
    }

    /// Neighbours that are alike share one record, since a channel can have millions of pieces.
    fn push(&mut self, mut piece: Piece) {
        if let Some(previous) = self.pieces.last()
            && previous.is_like(&piece)
        {
            piece.record = previous.record.clone();
        }
        self.pieces.push(piece);
    }

    /// A vector's checksum waits for a reader, but one that differs from its neighbour would reshape the
    /// whole channel. It has to prove first that the difference is meant.
    fn verify_differing_pieces(&mut self, damaged_frames: &mut Vec<DamagedFrame>) -> Result<()> {
        if self.pieces.len() < 2 {
            return Ok(());
        }
        let differ = |a: &Piece, b: &Piece| {
            !a.is_like(b) || a.vector.dimensions[0].start != b.vector.dimensions[0].start
        };
        let all = std::mem::take(&mut self.pieces);
        let by_vector: Vec<&[Piece]> = all
            .chunk_by(|a, b| Arc::ptr_eq(&a.vector, &b.vector))
            .collect();
        for (index, own) in by_vector.iter().enumerate() {
            let neighbours = [by_vector[..index].last(), by_vector.get(index + 1)];
            let is_suspect = neighbours
                .into_iter()
                .flatten()
                .any(|other| differ(&own[0], &other[0]));
            if is_suspect && let Err(damage) = catch_damage(own[0].vector.compare_checksum())? {
                damaged_frames.push(DamagedFrame {
                    frame: own[0].frame,
                    damage,
                });
            } else {
                self.pieces.extend_from_slice(own);
            }
        }
        Ok(())
    }

    /// The pieces that have numbers, with frames in a row as one.
    pub fn for_joining(&self) -> Vec<Piece> {
        let mut pieces = self.pieces.clone();
        pieces.retain(|piece| piece.failure.is_none() && piece.vector.dtype().is_some());
        run::merged(pieces)
    }

    pub fn into_node(mut self) -> Node {
        let is_one_vector = self
            .pieces
            .windows(2)
            .all(|pair| Arc::ptr_eq(&pair[0].vector, &pair[1].vector) && pair[1].failure.is_none());
        let stacking = if is_one_vector {
            Stacking::Alone
        } else {
            Stacking::RowPerFrame
        };
        let uniform: Vec<&[Piece]> = self.pieces.chunk_by(Piece::is_like).collect();
        let uniform_count = uniform.len();
        let mut parts: Vec<Series> = uniform
            .into_iter()
            .filter_map(|pieces| self.series(pieces, stacking))
            .collect();
        if parts.is_empty() {
            return self.without_numbers();
        }
        if uniform_count == 1 {
            let mut series = parts.swap_remove(0);
            for (name, node) in self.extras {
                series.add_extra(name, node);
            }
            series.add_problems(&self.problems);
            return series.into();
        }
        if parts.len() < uniform_count {
            self.problems.push(Error::damaged(format_args!(
                "{}: some frames hold strings; see blocks/",
                self.name
            )));
        }
        let mut info = object!("name": self.name);
        info.extend(self.facts.to_json());
        PiecewiseSeries {
            info,
            parts,
            problems: self.problems,
        }
        .into()
    }

    /// The pieces, which are all alike, with time as the first axis. None if they hold no numbers.
    pub fn stacked_series(&self) -> Option<Series> {
        self.series(&self.pieces, Stacking::RowPerFrame)
    }

    /// The keys of info.json for some pieces that are alike.
    fn describe(&self, pieces: &[Piece]) -> Facts {
        let mut facts = self.facts.clone();
        let adc = pieces.first().and_then(|piece| piece.adc);
        if let Some(adc) = adc.filter(|_| !self.is_sample) {
            let is_constant =
                adcs(pieces).all(|other| (other.slope, other.bias) == (adc.slope, adc.bias));
            for (key, value) in [("slope", adc.slope), ("bias", adc.bias)] {
                match is_constant {
                    true => facts.set(Scope::Stored, key, json_real(value)),
                    false => facts.set(Scope::Stored, key, "varies; see blocks/"),
                }
            }
        }
        if self.facts.get("kind").is_some() && !self.is_sample {
            facts.set(Scope::Channel, "validity", validity(pieces));
        }
        // The saved index does not tell this much of a file that is on tape.
        if let Some(first) = pieces
            .first()
            .filter(|first| first.vector.compression_name().is_some())
        {
            let vector = first.vector.clone();
            facts.set_lazily(Scope::Stored, "FrVect", move || describe_vector(&vector));
        }
        // The record of an ADC has its slope and its flag.
        if let Some(record) = self
            .record_for(pieces)
            .filter(|_| !self.is_sample || adc.is_none())
        {
            let (name, record) = (record.structure.name(), record.clone());
            facts.set_lazily(Scope::Stored, name, move || record.to_json().into());
        }
        let mut assumptions = Vec::new();
        if let Some(first) = pieces.first() {
            assumptions.extend(time_unit_assumption(first));
            assumptions.extend(negative_time_assumption(first.frame.start));
        }
        if !assumptions.is_empty() {
            facts.set(Scope::Channel, "assumptions", assumptions);
        }
        facts
    }

    /// The structure that describes some pieces that are alike.
    fn record_for<'a>(&'a self, pieces: &'a [Piece]) -> Option<&'a Arc<Record>> {
        let own = pieces.first().and_then(|piece| piece.record.as_ref());
        own.or(self.record.as_ref())
    }

    fn series(&self, pieces: &[Piece], stacking: Stacking) -> Option<Series> {
        let first = pieces.first()?;
        let dtype = first.vector.dtype()?;
        let mut axes = first.other_axes();
        if let Some(time) = time_axis(pieces, stacking) {
            axes.insert(0, time);
        }
        let supply = |quantity, dtype| {
            Supply::stored(
                concatenate(pieces, quantity, dtype),
                pieces.iter().map(Piece::footprint).sum(),
            )
        };
        let description = Description::new(&self.name, self.describe(pieces)).at(Some(first.start));
        let values = Values::new(dtype, &first.vector.unit);
        let series = Series::new(description, values, axes, supply(Quantity::Stored, dtype));
        let native = NativeFrame::new(self.record_for(pieces).map(Arc::as_ref), pieces);
        let mut companions = Vec::new();
        if first.adc.is_some() && !dtype.is_complex() && adcs(pieces).all(|adc| adc.is_set()) {
            let values = Values::new(Dtype::F64, &*first.calibrated_unit);
            let calibrated = series.with_values(
                Scope::Signal,
                values,
                supply(Quantity::Calibrated, Dtype::F64),
            );
            companions.push(Companion {
                entry_name: "calibrated",
                is_listed: adcs(pieces).any(|adc| (adc.slope, adc.bias) != (1.0, 0.0)),
                series: calibrated.with_native(Some(Arc::new(native.as_proc()))),
            });
        }
        Some(
            series
                .with_native(Some(Arc::new(native)))
                .with_companions(companions),
        )
    }

    /// The directory of a channel that holds strings, or no samples at all.
    fn without_numbers(self) -> Node {
        let mut info = object!("name": self.name, "dtype": null, "shape": [0]);
        if let Some(first) = self.pieces.first() {
            let count = self
                .pieces
                .iter()
                .map(|piece| piece.vector.count)
                .fold(0, u64::saturating_add);
            info.extend(
                object!("dtype": "str", "shape": [count], "unit": first.vector.unit, "columns": ["value"]),
            );
            put_time(&mut info, "start", first.start);
            if let Some(interval) = first.interval {
                info.insert("sample_rate".into(), interval.rate().into());
            }
        }
        info.extend(self.describe(&self.pieces).to_json());
        let mut entries = FixedDirectory::default();
        entries.add("info.json", Node::fixed_json(info));
        if !self.pieces.is_empty() {
            entries.add(
                "data.txt",
                Node::text(move || strings_as_lines(&self.pieces)),
            );
        }
        for (name, node) in self.extras {
            entries.add(name, node);
        }
        entries.add_problems(&self.problems);
        entries.into()
    }
}

fn adcs(pieces: &[Piece]) -> impl Iterator<Item = Adc> {
    pieces.iter().filter_map(|piece| piece.adc)
}

fn time_axis(pieces: &[Piece], stacking: Stacking) -> Option<Axis> {
    if let Some(interval) = pieces[0].interval {
        let stretches = pieces
            .iter()
            .map(|piece| (piece.instant(interval, piece.rows.start), piece.row_count()));
        return Some(Axis::Sampled(SampledTime::new(interval, stretches)));
    }
    if stacking == Stacking::Alone {
        return None;
    }
    let times = pieces.iter().map(|piece| piece.start).collect();
    let span = GpsTime(0).plus(pieces[0].frame.dt.max(0.0)).0;
    Some(Axis::Stamps(RowTimes { times, span }))
}

fn describe_vector(vector: &Vector) -> Value {
    let dimensions = vector.dimensions.iter();
    let dimensions: Value = dimensions
        .map(|d| json!({ "dx": d.dx, "startX": d.start, "unitX": d.unit }))
        .collect();
    json!({
        "name": vector.name,
        "compression": vector.compression_name(),
        "half_complex": vector.half_complex,
        "dimensions": dimensions,
    })
}

fn time_unit_assumption(piece: &Piece) -> Option<String> {
    let dimension = &piece.vector.dimensions[0];
    let is_unknown =
        piece.interval.is_some() && !dimension.is_time() && !dimension.unit.trim().is_empty();
    is_unknown.then(|| {
        format!(
            "dx is in seconds: unitX, '{}', is no known unit of time",
            dimension.unit
        )
    })
}

fn strings_as_lines(pieces: &[Piece]) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    for piece in pieces {
        if let Some(failure) = &piece.failure {
            return Err(failure.clone());
        }
        if let Some(guard) = &piece.guard {
            guard()?;
        }
        for string in piece.vector.strings()? {
            escape_text(&string, &mut text);
            text.push(b'\n');
        }
    }
    Ok(text)
}
