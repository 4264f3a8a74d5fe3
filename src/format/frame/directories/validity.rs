//! `validity` in a channel's info.json: the times at which the file says that its samples are suspect.

use serde_json::Value;

use crate::frame::read::piece::Piece;
use gwfs_model::{Json, Span, object, put_span};

/// A mask can flag every other sample. So many of the runs that masks flag are listed, and the rest are counted.
const LISTED_MASK_RUNS: usize = 1000;

/// `pieces` are in time order.
pub fn validity(pieces: &[Piece]) -> Value {
    let mut flagged = Vec::new();
    let mut mask_runs = 0;
    for piece in pieces {
        if let Some(adc) = piece.adc.filter(|adc| adc.data_valid != 0) {
            flagged.push(entry(adc.data_valid, &piece.frame.span()));
        }
        for (span, value) in piece.flagged_by_mask() {
            mask_runs += 1;
            if mask_runs <= LISTED_MASK_RUNS {
                flagged.push(entry(value.into(), &span));
            }
        }
    }
    // A mask of missing samples can split one frame into several pieces.
    flagged.dedup();
    // An aux vector may flag samples as bad, but only convention says so. It is shown, and not interpreted.
    let has_aux_vectors = pieces.iter().any(|piece| piece.has_aux);
    let mut json = object!("flagged": flagged, "has_aux_vectors": has_aux_vectors);
    if mask_runs > LISTED_MASK_RUNS {
        json.insert(
            "flagged_and_not_listed".into(),
            (mask_runs - LISTED_MASK_RUNS).into(),
        );
    }
    json.into()
}

fn entry(data_valid: i64, span: &Span) -> Json {
    let mut entry = object!("dataValid": data_valid);
    put_span(&mut entry, span);
    entry
}
