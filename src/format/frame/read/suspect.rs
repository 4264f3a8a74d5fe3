//! Version 9's validity mask, which marks some samples of a vector as suspect.
//!
//! Each value of the mask stands for an equal share of the samples, and any value but 0 flags that share. Unlike the
//! samples that FrameL's mask marks as missing, suspect samples are still shown.

use std::ops::Range;
use std::sync::Arc;

use super::vector::Vector;
use gwfs_base::error::Result;
use gwfs_base::limits;
use gwfs_base::parallel::chunks;
use gwfs_model::Samples;

/// Values of a mask that are read at a time.
const BATCH: u64 = 1 << 16;

/// Neighbouring rows of a vector that its mask flags with one value.
#[derive(Clone)]
pub struct SuspectRows {
    pub rows: Range<u64>,
    pub value: u8,
}

/// The flagged rows of a vector, in order. A row of several samples is flagged if any of its samples is.
pub fn suspect_rows(vector: &Vector) -> Result<Option<Arc<[SuspectRows]>>> {
    let Some(mask) = vector.mask.as_ref().filter(|_| vector.count > 0) else {
        return Ok(None);
    };
    let samples_per_value = vector.count / mask.len;
    let samples_per_row = vector.count / vector.dimensions[0].len;
    let mut flagged: Vec<SuspectRows> = Vec::new();
    for batch in chunks(0..mask.len, BATCH) {
        let mut values = vec![0; (batch.end - batch.start) as usize];
        mask.read(batch.start, &mut values)?;
        for (number, value) in batch.zip(values).filter(|(_, value)| *value != 0) {
            let first_free_row = flagged.last().map_or(0, |last| last.rows.end);
            let start = (number * samples_per_value / samples_per_row).max(first_free_row);
            let end = ((number + 1) * samples_per_value).div_ceil(samples_per_row);
            match flagged.last_mut() {
                Some(last) if (last.rows.end, last.value) == (start, value) => last.rows.end = end,
                _ if start < end => flagged.push(SuspectRows {
                    rows: start..end,
                    value,
                }),
                _ => {}
            }
        }
        if flagged.len() as u64 > limits::STRUCTURE_VALUES {
            return Err(vector.damaged(format_args!(
                "its validity mask passes the limit of {} flagged runs",
                limits::STRUCTURE_VALUES
            )));
        }
    }
    Ok((!flagged.is_empty()).then(|| flagged.into()))
}
