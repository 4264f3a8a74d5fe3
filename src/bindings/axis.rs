//! The coordinates along one axis of a series, as a numpy array.

use pyo3::prelude::*;
use pyo3::types::PyByteArray;

use super::calls::interruptibly;
use gwfs_model::{Axis, Dtype, Node, Series};

/// The series whose axes a series' or a group's data.npy has.
pub fn series_of(subject: &Node) -> Option<&Series> {
    match subject {
        Node::Series(series) => Some(series),
        Node::Group(group) => group.channels.first(),
        _ => None,
    }
}

pub fn coordinates<'py>(python: Python<'py>, axis: &Axis) -> PyResult<Bound<'py, PyAny>> {
    let len = axis.len() * Dtype::F64.size();
    let bytes = PyByteArray::new_with(python, len as usize, |out| {
        interruptibly(python, || {
            match axis {
                Axis::Sampled(time) => write(out, time.times_from(0).map(|own| own.as_seconds())),
                Axis::Stamps(rows) => write(out, rows.times.iter().map(|own| own.as_seconds())),
                Axis::Grid(grid) => write(out, (0..grid.len).map(|index| grid.value(index))),
                Axis::Index(len) => write(out, (0..*len).map(|index| index as f64)),
                Axis::Listed(list) => return list.values.read(0, out),
            }
            Ok(())
        })
    })?;
    python
        .import("numpy")?
        .call_method1("frombuffer", (bytes, Dtype::F64.descr()))
}

fn write(out: &mut [u8], values: impl Iterator<Item = f64>) {
    for (out, value) in out.as_chunks_mut().0.iter_mut().zip(values) {
        *out = value.to_le_bytes();
    }
}
