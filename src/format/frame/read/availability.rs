//! FrameL's mask of missing samples.
//!
//! When FrameL merges frames, it writes zeros for the times that had no data. It then chains a vector after
//! the samples, whose name starts with `Available_data` and which is 0 for those times. gwfs shows them as a gap.

use std::ops::Range;
use std::sync::Arc;

use super::container::Container;
use super::layout::Structure;
use super::record::{Pointer, StructureHead};
use super::vector::Vector;
use gwfs_base::error::Result;
use gwfs_base::limits;
use gwfs_base::parallel::chunks;
use gwfs_model::{SampleInterval, read_f64s};
use gwfs_storage::Cursor;

const MASK_PREFIX: &str = "Available_data";
/// Values of a mask that are read at a time.
const BATCH: u64 = 1 << 16;
/// The fraction of a step by which two times may differ through rounding alone.
const ROUNDING: f64 = 1e-6;

/// The rows of `data` that were recorded, in order. None if it has no mask, and so all were.
pub fn recorded_rows(
    cursor: &mut Cursor,
    data: &Vector,
    interval: SampleInterval,
) -> Result<Option<Vec<Range<u64>>>> {
    let Some(mask) = find_mask(cursor, data)? else {
        return Ok(None);
    };
    let damaged = |cause: &str| mask.damaged(format_args!("{}: {cause}", mask.name));
    let (dtype, values) = match mask.numbers() {
        Some((dtype, values)) if dtype.is_integer() => (dtype, values),
        _ => return Err(damaged("the mask holds no integers")),
    };
    let rows = data.dimensions[0].len;
    let rows_per_value = mask.dimensions[0].si_step() / interval.seconds();
    let covered_rows = rows_per_value * mask.count as f64;
    // The first value belongs to the first sample. The last of either may be a partial one.
    let covers_the_samples = (covered_rows - rows as f64).abs() < rows_per_value.max(1.0);
    if !covers_the_samples {
        return Err(damaged(
            "the mask does not cover the same time as its samples",
        ));
    }
    // A sample belongs to the value in whose time it starts.
    let first_row_of =
        |value: u64| ((value as f64 * rows_per_value - ROUNDING).ceil() as u64).min(rows);

    let mut recorded: Vec<Range<u64>> = Vec::new();
    for batch in chunks(0..mask.count, BATCH) {
        for (number, value) in batch.clone().zip(read_f64s(&*values, dtype, batch)?) {
            let own_rows = first_row_of(number)..first_row_of(number + 1);
            if value == 0.0 || own_rows.is_empty() {
                continue;
            }
            match recorded.last_mut() {
                Some(last) if last.end == own_rows.start => last.end = own_rows.end,
                _ => recorded.push(own_rows),
            }
        }
        if recorded.len() as u64 > limits::STRUCTURE_VALUES {
            return Err(damaged(&format!(
                "the mask passes the limit of {} gaps",
                limits::STRUCTURE_VALUES
            )));
        }
    }
    Ok(Some(recorded))
}

fn find_mask(cursor: &mut Cursor, data: &Vector) -> Result<Option<Vector>> {
    let container = &data.container;
    let mut previous = data.head;
    let mut next = data.next;
    while let Some(pointer) = next {
        // A flipped bit in a mask's name or number must not turn its gaps into zeros. So whatever could
        // have been the mask has to pass its checksum.
        let Some(vector) = vector_after(container, cursor, &previous, pointer)? else {
            let neighbour = container.head_after_dictionary(cursor, previous.end())?;
            container.verify_structure(&neighbour)?;
            return Ok(None);
        };
        if vector.name.starts_with(MASK_PREFIX) {
            return Ok(Some(vector));
        }
        if vector.dtype().is_some_and(|dtype| dtype.size() == 1) {
            vector.compare_checksum()?;
        }
        previous = vector.head;
        next = vector.next;
    }
    Ok(None)
}

/// The vector that `pointer` names, which lies later in the frame than `owner`. None if there is no such vector.
pub fn vector_after(
    container: &Arc<Container>,
    cursor: &mut Cursor,
    owner: &StructureHead,
    pointer: Pointer,
) -> Result<Option<Vector>> {
    let mut head = *owner;
    loop {
        head = container.head(cursor, head.end())?;
        match container.structure(&head) {
            Some(Structure::FrVect) if head.id == pointer => {
                return Vector::read(container, cursor, &head).map(Some);
            }
            Some(Structure::FrEndOfFrame | Structure::FrameH) => return Ok(None),
            _ => {}
        }
    }
}
