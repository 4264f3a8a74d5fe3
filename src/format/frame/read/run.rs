//! Frames in a row as one piece.
//!
//! A long join has millions of frames, and in most of them a channel differs from the frame before in nothing but its
//! samples. Of such a frame only the place of its vector is kept.

use std::ops::Range;
use std::sync::Arc;

use super::payload::Payload;
use super::piece::Piece;
use super::vector::{Data, Vector};
use gwfs_base::error::Result;
use gwfs_model::{Dtype, MOST_HINTED_PIECES, ReadKind, Samples, for_strides};

/// What is kept of each frame of a run.
pub const BYTES_PER_FRAME: usize = size_of::<Range<u64>>();

/// The same rows in as few pieces as can tell them. `pieces` are of one file, and in time order.
pub fn merged(pieces: Vec<Piece>) -> Vec<Piece> {
    if pieces.len() == 1 {
        return pieces;
    }
    let mut all = Vec::new();
    for run in pieces.chunk_by(continues) {
        match as_one_piece(run) {
            Some(one) => all.push(one),
            None => all.extend_from_slice(run),
        }
    }
    all.shrink_to_fit();
    all
}

/// The type and the payload of a piece. None unless the piece is a whole vector of which nothing is told by frame or by
/// time.
fn plain_payload(piece: &Piece) -> Option<(Dtype, &Payload)> {
    let is_plain = piece.rows == (0..piece.vector.dimensions[0].len)
        && piece.vector.count > 0
        && piece.guard.is_none()
        && piece.failure.is_none()
        && piece.suspect.is_none()
        && piece.heterodyne.frequency == 0.0
        && piece.adc.is_none_or(|adc| adc.data_valid == 0);
    match &piece.vector.data {
        Data::Numbers(dtype, payload) if is_plain => Some((*dtype, payload)),
        _ => None,
    }
}

fn continues(before: &Piece, after: &Piece) -> bool {
    let (Some(interval), Some((_, first)), Some((_, second))) =
        (before.interval, plain_payload(before), plain_payload(after))
    else {
        return false;
    };
    before.is_like(after)
        && before.frame.span().end == after.frame.start
        && before.instant(interval, before.rows.end) == after.instant(interval, 0)
        && (before.adc, before.has_aux) == (after.adc, after.has_aux)
        && before.heterodyne.phase == after.heterodyne.phase
        && before.vector.name == after.vector.name
        && before.vector.dimensions == after.vector.dimensions
        && first.differs_only_in_place(second)
}

/// The pieces of a run of frames as one piece. None for a single frame, and if a float cannot hold the length of them
/// all exactly.
fn as_one_piece(run: &[Piece]) -> Option<Piece> {
    let [first, .., last] = run else { return None };
    let (dtype, model) = plain_payload(first)?;
    let mut frame = first.frame;
    frame.dt = last.frame.span().end.since(frame.start);
    if frame.span().end != last.frame.span().end {
        return None;
    }
    let mut stored = Vec::with_capacity(run.len());
    for piece in run {
        stored.push(plain_payload(piece)?.1.stored.clone());
    }
    let samples = FrameRun {
        dtype,
        model: model.clone(),
        stored,
    };
    let mut vector = Vector::clone(&first.vector);
    vector.count *= run.len() as u64;
    vector.dimensions[0].len *= run.len() as u64;
    vector.data = Data::Elsewhere(dtype, Arc::new(samples), Some(model.scheme));
    Some(Piece {
        frame,
        rows: 0..vector.dimensions[0].len,
        vector: Arc::new(vector),
        ..first.clone()
    })
}

struct FrameRun {
    dtype: Dtype,
    model: Payload,
    stored: Vec<Range<u64>>,
}

impl FrameRun {
    fn samples_of(&self, frame: u64) -> Arc<dyn Samples> {
        let stored = self.stored[frame as usize].clone();
        self.model.moved_to(stored).into_samples(self.dtype)
    }
}

impl Samples for FrameRun {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let mut parts = Vec::new();
        for_strides(self.model.len, offset, out, |frame, offset, out| {
            parts.push((frame, offset, out));
            Ok(())
        })?;
        let read = |(frame, offset, out)| self.samples_of(frame).read(offset, out);
        self.model.container.source.runtime.read_parts(parts, read)
    }

    fn prefetch(&self, range: Range<u64>) {
        let frame_bytes = self.model.len;
        let end = range
            .end
            .div_ceil(frame_bytes)
            .min(self.stored.len() as u64);
        for frame in (range.start / frame_bytes..end).take(MOST_HINTED_PIECES) {
            let start = frame * frame_bytes;
            let within = range.start.saturating_sub(start)..frame_bytes.min(range.end - start);
            self.samples_of(frame).prefetch(within);
        }
    }

    fn verified(&self, kind: ReadKind) -> bool {
        self.model.verified(kind)
    }
}
