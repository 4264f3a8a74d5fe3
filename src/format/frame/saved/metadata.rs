//! A channel in one file, as far as a join lays it out: its times, its type, and all that tells it from its neighbours.
//!
//! Where its vectors lie and how they are compressed differs from file to file. That is found out when they are read.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::file::{SavedFile, start_of};
use crate::frame::directories::channel::ChannelPieces;
use crate::frame::directories::file::FrameFile;
use crate::frame::read::container::Container;
use crate::frame::read::index::Frame;
use crate::frame::read::piece::{Adc, Heterodyne, Piece};
use crate::frame::read::record::{Pointer, StructureHead};
use crate::frame::read::vector::{Data, Dimension, Vector};
use gwfs_base::error::{Result, catch_damage};
use gwfs_base::ids::digest;
use gwfs_base::once::OnceResult;
use gwfs_memory::BlockKey;
use gwfs_model::{Dtype, GpsTime, ReadKind, SampleInterval, Samples};
use gwfs_runtime::{Threads, Verify};
use gwfs_saved::encode;

#[derive(Clone, Serialize, Deserialize)]
pub struct ChannelMetadata {
    /// The true one.
    pub name: String,
    /// `adc`, `proc`, `sim` or `ser`.
    pub kind: String,
    pub pieces: Vec<PieceMetadata>,
}

/// The fields of a [`Piece`] and of its [`Vector`].
#[derive(Clone, Serialize, Deserialize)]
pub struct PieceMetadata {
    frame: (i64, f64),
    start: i64,
    rows: Range<u64>,
    /// The sample interval in seconds, as a fraction.
    interval: Option<(u64, u64)>,
    f_shift: f64,
    /// Slope, bias and dataValid.
    adc: Option<(f64, f64, i64)>,
    calibrated_unit: String,
    /// Frequency and phase.
    heterodyne: (f64, f64),
    has_aux: bool,
    dtype: String,
    unit: String,
    /// Length, step, start and unit.
    dimensions: Vec<(u64, f64, f64, String)>,
    half_complex: bool,
    is_checksummed: bool,
}

impl ChannelMetadata {
    /// `pieces` are those that a join uses.
    pub fn new(found: &ChannelPieces, pieces: &[Piece], file_start: GpsTime) -> Self {
        let metadata = |piece| PieceMetadata::new(piece, file_start);
        Self {
            name: found.name.clone(),
            kind: found.kind.into(),
            pieces: pieces.iter().map(metadata).collect(),
        }
    }

    fn topic(entry: &str) -> String {
        format!("channel {entry}")
    }

    pub fn save(
        file: &FrameFile,
        entry: &str,
        found: &ChannelPieces,
        pieces: &[Piece],
    ) -> Result<()> {
        if found.problems.is_empty() && SavedFile::takes(file)? {
            let metadata = Self::new(found, pieces, start_of(&file.confirmed_frames()?.frames));
            file.index
                .container
                .source
                .save(&Self::topic(entry), &metadata);
        }
        Ok(())
    }

    /// The metadata that a survey has saved of this one channel.
    pub fn find(file: &SavedFile, entry: &str) -> Option<Self> {
        file.source().saved(&Self::topic(entry))
    }

    /// Whether the channel may have a version 9 validity mask. The saved metadata hold none, so only the file can tell
    /// of it.
    pub fn may_have_mask(&self, file: &SavedFile) -> bool {
        file.container.version >= 9 && self.pieces.iter().any(|piece| piece.has_aux)
    }

    /// Pieces that open the file when they are read. None if one is not as any file has it.
    pub fn stand_ins(&self, file: &SavedFile, entry: &str) -> Option<(Vec<Piece>, Arc<Originals>)> {
        let originals = Arc::new(Originals {
            container: file.container.clone(),
            entry: entry.into(),
            digest: digest(encode(self)),
            pieces: OnceResult::default(),
        });
        let mut pieces = Vec::with_capacity(self.pieces.len());
        for (number, metadata) in self.pieces.iter().enumerate() {
            let samples = DeferredSamples {
                originals: originals.clone(),
                number,
                is_verified: metadata.is_checksummed && file.container.verify() != Verify::Never,
            };
            pieces.push(metadata.piece(&file.container, file.start, Arc::new(samples))?);
        }
        Some((pieces, originals))
    }
}

impl PieceMetadata {
    fn new(piece: &Piece, file_start: GpsTime) -> Self {
        let vector = &piece.vector;
        let dimensions = vector.dimensions.iter();
        Self {
            frame: (piece.frame.start.0 - file_start.0, piece.frame.dt),
            start: piece.start.0.saturating_sub(file_start.0),
            rows: piece.rows.clone(),
            interval: piece.interval.map(SampleInterval::fraction),
            f_shift: piece.f_shift,
            adc: piece.adc.map(|adc| (adc.slope, adc.bias, adc.data_valid)),
            calibrated_unit: piece.calibrated_unit.to_string(),
            heterodyne: (piece.heterodyne.frequency, piece.heterodyne.phase),
            has_aux: piece.has_aux,
            dtype: vector.dtype().map_or("", Dtype::name).into(),
            unit: vector.unit.clone(),
            dimensions: dimensions
                .map(|own| (own.len, own.dx, own.start, own.unit.clone()))
                .collect(),
            half_complex: vector.half_complex,
            is_checksummed: vector.head.checksummed,
        }
    }

    pub fn piece(
        &self,
        container: &Arc<Container>,
        file_start: GpsTime,
        samples: Arc<dyn Samples>,
    ) -> Option<Piece> {
        let interval = match self.interval {
            Some((num, den)) => Some(SampleInterval::from_fraction(num.into(), den.into())?),
            None => None,
        };
        let adc = |(slope, bias, data_valid)| Adc {
            slope,
            bias,
            data_valid,
        };
        let frame = Frame {
            offset: 0,
            start: file_start.plus_nanos(self.frame.0),
            dt: self.frame.1,
        };
        let (frequency, phase) = self.heterodyne;
        Some(Piece {
            rows: self.rows.clone(),
            start: file_start.plus_nanos(self.start),
            interval,
            f_shift: self.f_shift,
            adc: self.adc.map(adc),
            calibrated_unit: self.calibrated_unit.as_str().into(),
            heterodyne: Heterodyne { frequency, phase },
            has_aux: self.has_aux,
            ..Piece::without_channel(self.vector(container, samples)?, frame)
        })
    }

    fn vector(&self, container: &Arc<Container>, samples: Arc<dyn Samples>) -> Option<Vector> {
        let mut dimensions = Vec::with_capacity(self.dimensions.len());
        let mut count = 1u64;
        for (len, dx, start, unit) in self.dimensions.iter().cloned() {
            count = count.checked_mul(len)?;
            dimensions.push(Dimension {
                len,
                dx,
                start,
                unit,
            });
        }
        if self.rows.start > self.rows.end || self.rows.end > dimensions.first()?.len {
            return None;
        }
        let head = StructureHead {
            offset: 0,
            length: 0,
            checksummed: self.is_checksummed,
            id: Pointer {
                class: 0,
                instance: 0,
            },
        };
        Some(Vector {
            container: container.clone(),
            head,
            name: String::new(),
            unit: self.unit.clone(),
            count,
            dimensions,
            half_complex: self.half_complex,
            data: Data::Elsewhere(Dtype::named(&self.dtype)?, samples, None),
            mask: None,
            next: None,
        })
    }
}

/// The pieces that some stand-ins are for. They are read from the file once.
pub struct Originals {
    container: Arc<Container>,
    entry: String,
    /// The digest of the metadata that the true pieces must have.
    digest: u64,
    pieces: OnceResult<Vec<Piece>>,
}

impl Originals {
    pub fn get(&self, number: usize) -> Result<&Piece> {
        Ok(&self.pieces.get_or_make(|| self.read())?[number])
    }

    fn read(&self) -> Result<Vec<Piece>> {
        let Container { source, caches, .. } = &*self.container;
        if let Some(saved) = SavedFile::find(source, caches)
            && let Ok(Some(found)) = catch_damage(saved.read_channel(&self.entry))?
            && let Some(pieces) = self.if_as_saved(&found, saved.start)
        {
            return Ok(pieces);
        }
        let file = FrameFile::open(source, caches)?;
        if let Some(number) = file.index.names.position(&self.entry) {
            let found = file.channel(number)?;
            found.problems.require_none()?;
            let start = start_of(&file.confirmed_frames()?.frames);
            if let Some(pieces) = self.if_as_saved(&found, start) {
                return Ok(pieces);
            }
        }
        file.problems.require_none()?;
        Err(source.unlike_index(&self.entry))
    }

    fn if_as_saved(&self, found: &ChannelPieces, file_start: GpsTime) -> Option<Vec<Piece>> {
        let pieces = found.for_joining();
        let metadata = ChannelMetadata::new(found, &pieces, file_start);
        (found.problems.is_empty() && digest(encode(&metadata)) == self.digest).then_some(pieces)
    }
}

struct DeferredSamples {
    originals: Arc<Originals>,
    number: usize,
    is_verified: bool,
}

impl Samples for DeferredSamples {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.originals.get(self.number)?.samples().read(offset, out)
    }

    fn prefetch(&self, range: Range<u64>) {
        let (originals, number) = (self.originals.clone(), self.number);
        if let Some(pieces) = originals.pieces.peek() {
            return pieces[number].samples().prefetch(range);
        }
        let source = &self.originals.container.source;
        let key = BlockKey::new(digest((source.id, &originals.entry)), number as u64);
        let prepare = move || {
            originals.get(number)?.samples().prefetch(range);
            Ok(())
        };
        let background = &source.runtime.background;
        background.prepare(key, Threads::AsLatencyNeeds, prepare);
    }

    fn verified(&self, _kind: ReadKind) -> bool {
        self.is_verified
    }
}
