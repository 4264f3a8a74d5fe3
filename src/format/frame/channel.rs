//! A channel over any number of frames, as a series.

use std::sync::Arc;

use serde_json::{Value, json};

use super::container::Container;
use super::index::{Channel, Frame};
use super::native::NativeFrame;
use super::piece::{Adc, FrameChecksumCheck, Piece};
use super::record::Record;
use super::vector::Data;
use crate::base::error::{Error, Problems, Result};
use crate::memory::Charge;
use crate::model::{
    Axis, ConcatenatedSamples, Dtype, Folder, GpsTime, Json, Node, PiecewiseSeries, RowTimes, SampledTime,
    Samples, Series, computed, escape_text, object, put_time, read_f64s, window,
};

const READ_SIZE: u64 = 512;
const PIECE_WEIGHT: usize = 200;

/// What was found of a channel.
#[derive(Default)]
pub struct ChannelPieces {
    pub name: String,
    /// The first readable channel structure, or the structure that owns a loose vector.
    pub record: Option<Record>,
    /// In time order.
    pub pieces: Vec<Piece>,
    pub problems: Problems,
    pub info: Json,
    pub extras: Vec<(&'static str, Node)>,
}

impl ChannelPieces {
    /// Reads the structures of a channel, and none of its samples.
    pub fn read(
        container: &Arc<Container>,
        frames: &[Frame],
        channel: &Channel,
        guard: &dyn Fn(usize) -> Option<FrameChecksumCheck>,
    ) -> Result<Self> {
        let mut found = Self { name: channel.name.into(), ..Self::default() };
        found.info = object!("kind": channel.structure.kind());
        let mut cursor = container.cursor(&container.source, READ_SIZE);
        let mut failures = Vec::new();
        for location in channel.locations {
            let frame = frames[location.frame];
            match Piece::read(
                container,
                &mut cursor,
                frame,
                location.offset,
                (channel.structure, channel.name),
            ) {
                Ok((record, piece)) => {
                    found.record.get_or_insert(record);
                    let Some(mut piece) = piece else { continue };
                    piece.guard = guard(location.frame);
                    if let Some(previous) = found.pieces.last()
                        && previous.is_like(&piece)
                    {
                        piece.record = previous.record.clone();
                    }
                    found.pieces.push(piece);
                }
                Err(error) => failures.push((frame, error.into_damage()?)),
            }
        }
        found.verify_differing_pieces(&mut failures)?;
        for (frame, failure) in failures {
            found.problems.push(failure.clone());
            found.pieces.extend(found.pieces.first().map(|model| model.standing_in(frame, failure)));
        }
        found.pieces.sort_by_key(|piece| piece.start);
        Ok(found)
    }

    /// A vector's checksum waits for a reader, but one that differs from its neighbour would reshape the
    /// whole channel. It has to prove first that the difference is meant.
    fn verify_differing_pieces(&mut self, failures: &mut Vec<(Frame, Error)>) -> Result<()> {
        let differ = |a: &Piece, b: &Piece| {
            !a.is_like(b) || a.vector.dimensions[0].start != b.vector.dimensions[0].start
        };
        let mut suspect = vec![false; self.pieces.len()];
        for (index, pair) in self.pieces.windows(2).enumerate() {
            if differ(&pair[0], &pair[1]) {
                suspect[index..index + 2].fill(true);
            }
        }
        for (piece, suspect) in std::mem::take(&mut self.pieces).into_iter().zip(suspect) {
            match suspect.then(|| piece.vector.compare_checksum()) {
                Some(Err(error)) => failures.push((piece.frame, error.into_damage()?)),
                _ => self.pieces.push(piece),
            }
        }
        Ok(())
    }

    pub fn into_node(mut self) -> Result<Node> {
        let uniform: Vec<&[Piece]> = self.pieces.chunk_by(Piece::is_like).collect();
        if self.pieces.iter().all(|piece| piece.vector.dtype().is_none()) {
            return Ok(self.without_numbers());
        }
        let stacked = self.pieces.len() > 1;
        let mut parts: Vec<Series> =
            uniform.iter().filter_map(|pieces| self.series(pieces, stacked)).collect();
        if uniform.len() > 1 {
            if parts.len() < uniform.len() {
                self.problems.push(Error::damaged(format_args!(
                    "{}: some frames hold strings; see blocks/",
                    self.name
                )));
            }
            let mut info = object!("name": self.name);
            info.extend(self.info);
            return Ok(Node::Piecewise(Arc::new(PiecewiseSeries { info, parts, problems: self.problems })));
        }
        let mut series = parts.swap_remove(0);
        series.extras = self.extras;
        series
            .extras
            .extend((!self.problems.is_empty()).then(|| ("errors.txt", Folder::errors_txt(&self.problems))));
        Ok(series.into())
    }

    fn described(&self, pieces: &[Piece]) -> Json {
        let mut info = self.info.clone();
        if let Some(adc) = pieces.first().and_then(|piece| piece.adc) {
            let same = pieces
                .iter()
                .flat_map(|piece| piece.adc)
                .all(|other| (other.slope, other.bias) == (adc.slope, adc.bias));
            let constant =
                |value| if same { crate::model::json_real(value) } else { "varies; see blocks/".into() };
            info.extend(object!("slope": constant(adc.slope), "bias": constant(adc.bias)));
        }
        if self.info.contains_key("kind") {
            info.insert("validity".into(), validity(pieces));
        }
        if let Some(Piece { vector, .. }) = pieces.first() {
            let scheme =
                if let Data::Numbers(_, payload) = &vector.data { payload.scheme.name() } else { "raw" };
            let dimension =
                |d: &super::vector::Dimension| json!({ "dx": d.dx, "startX": d.start, "unitX": d.unit });
            let dimensions: Value = vector.dimensions.iter().map(dimension).collect();
            let vector = json!({ "name": vector.name, "compression": scheme, "half_complex": vector.half_complex, "dimensions": dimensions });
            info.insert("FrVect".into(), vector);
        }
        if let Some(record) = self.record_of(pieces) {
            info.insert(record.structure.name().into(), record.to_json().into());
        }
        if let Some(first) = pieces.first()
            && first.step.is_some()
            && let dimension = &first.vector.dimensions[0]
            && !dimension.is_time()
            && !dimension.unit.trim().is_empty()
        {
            let assumption =
                format!("dx is in seconds: unitX, '{}', is no known unit of time", dimension.unit);
            info.insert("assumptions".into(), [assumption].into());
        }
        info
    }

    /// The structure that describes some pieces that are alike.
    fn record_of<'a>(&'a self, pieces: &'a [Piece]) -> Option<&'a Record> {
        let own = pieces.first().and_then(|piece| piece.record.as_deref());
        own.or(self.record.as_ref())
    }

    /// `pieces` are alike. Without a time axis of their own, they are `stacked` along a new one.
    fn series(&self, pieces: &[Piece], stacked: bool) -> Option<Series> {
        let first = &pieces[0];
        let dtype = first.vector.dtype()?;
        let time = match first.step {
            Some(step) => {
                let mut stretches = Vec::new();
                for piece in pieces {
                    for rows in piece.recorded_rows() {
                        let start = step.after(step.instant(piece.start), rows.start.into());
                        stretches.push((start, rows.end - rows.start));
                    }
                }
                Some(Axis::Sampled(SampledTime::new(step, stretches)))
            }
            None => stacked.then(|| {
                let span = GpsTime(0).plus(first.frame.dt.max(0.0)).0;
                Axis::Stamps(RowTimes { times: pieces.iter().map(|piece| piece.start).collect(), span })
            }),
        };
        let axes = time.into_iter().chain(first.other_axes()).collect();
        let mut series = Series::new(&self.name, dtype, axes, chain(pieces, dtype, |_, samples| samples));
        series.unit = first.vector.unit.clone();
        series.epoch = Some(first.start);
        series.info = self.described(pieces);
        let origin = NativeFrame::new(self.record_of(pieces), pieces);

        let adcs = || pieces.iter().flat_map(|piece| piece.adc);
        if !dtype.is_complex()
            && adcs().all(|adc| adc.is_set())
            && adcs().any(|adc| (adc.slope, adc.bias) != (1.0, 0.0))
        {
            let samples = chain(pieces, Dtype::F64, |piece, samples| calibrate(samples, dtype, piece.adc));
            let mut calibrated = Series { dtype: Dtype::F64, samples, ..series.clone() };
            calibrated.unit = first.calibrated_unit().into();
            calibrated.info.retain(|key, _| matches!(key.as_str(), "kind" | "validity"));
            calibrated.origin = Some(Arc::new(origin.as_proc()));
            series.companions.push(("calibrated", calibrated));
        }
        series.origin = Some(Arc::new(origin));
        Some(series)
    }

    /// Strings, or no samples at all.
    fn without_numbers(self) -> Node {
        let mut info = object!("name": self.name, "dtype": null, "shape": [0]);
        let count = self.pieces.iter().fold(0u64, |count, piece| count.saturating_add(piece.vector.count));
        if let Some(first) = self.pieces.first() {
            info.extend(
                object!("dtype": "str", "shape": [count], "unit": first.vector.unit, "columns": ["value"]),
            );
            put_time(&mut info, "start", first.start);
            info.extend(first.step.map(|step| ("sample_rate".into(), step.rate().into())));
        }
        info.extend(self.described(&self.pieces));
        let mut folder = Folder::default();
        folder.add("info.json", Node::json(move || Ok(info.clone())));
        if !self.pieces.is_empty() {
            folder.add("data.txt", Node::text(move || lines(&self.pieces)));
        }
        self.extras.into_iter().for_each(|(name, node)| folder.add(name, node));
        folder.add_problems(&self.problems);
        folder.into()
    }
}

fn lines(pieces: &[Piece]) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    for piece in pieces {
        piece.failure.clone().map_or(Ok(()), Err)?;
        piece.guard.as_ref().map_or(Ok(()), |guard| guard())?;
        for string in piece.vector.strings()? {
            escape_text(&string, &mut text);
            text.push(b'\n');
        }
    }
    Ok(text)
}

fn validity(pieces: &[Piece]) -> Value {
    let flagged = pieces.iter().filter_map(|piece| {
        let flag = piece.adc.map(|adc| adc.data_valid).filter(|flag| *flag != 0)?;
        let mut entry = object!("dataValid": flag);
        put_time(&mut entry, "start", piece.frame.start);
        put_time(&mut entry, "end", piece.frame.end());
        Some(Value::Object(entry))
    });
    // An aux vector may flag samples as bad, but only convention says so; it is shown, not interpreted.
    json!({ "flagged": flagged.collect::<Value>(), "has_aux_vectors": pieces.iter().any(|piece| piece.has_aux) })
}

fn calibrate(stored: Arc<dyn Samples>, dtype: Dtype, adc: Option<Adc>) -> Arc<dyn Samples> {
    let (slope, bias) = adc.map_or((1.0, 0.0), |adc| (adc.slope, adc.bias));
    computed(8, stored.verified(false), move |first, out| {
        let values = read_f64s(&*stored, dtype, first..first + out.len() as u64 / 8)?;
        out.as_chunks_mut()
            .0
            .iter_mut()
            .zip(values)
            .for_each(|(out, value)| *out = (slope * value + bias).to_le_bytes());
        Ok(())
    })
}

/// The pieces end to end, each passed through `convert`, which yields `dtype`.
fn chain(
    pieces: &[Piece],
    dtype: Dtype,
    convert: impl Fn(&Piece, Arc<dyn Samples>) -> Arc<dyn Samples>,
) -> Arc<dyn Samples> {
    let charge: Charge = pieces[0].vector.container.source.runtime.cache.charge(pieces.len() * PIECE_WEIGHT);
    let mut chain = ConcatenatedSamples::charged(charge);
    for piece in pieces {
        let Some((_, samples)) = piece.vector.numbers() else { continue };
        let samples = match (piece.failure.clone(), piece.guard.clone()) {
            (Some(failure), _) => Arc::new(failure),
            (None, Some(guard)) => {
                computed(1, true, move |offset, out| guard().and_then(|()| samples.read(offset, out)))
            }
            (None, None) => samples,
        };
        let samples = convert(piece, samples);
        let row_bytes = piece.row_len() * dtype.size();
        for rows in piece.recorded_rows() {
            chain.push(window(&samples, rows.start * row_bytes), (rows.end - rows.start) * row_bytes);
        }
    }
    Arc::new(chain)
}
