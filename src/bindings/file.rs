//! An open file, which decodes straight into Python's memory.

use pyo3::buffer::PyBuffer;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use super::axis::{coordinates, series_of};
use super::calls::interruptibly;
use super::per_process::PerProcess;
use gwfs_tree::File;

#[pyclass(frozen, module = "gwfs._native")]
pub struct NativeReader(pub PerProcess<File>);

#[pymethods]
impl NativeReader {
    fn size(&self) -> PyResult<u64> {
        Ok(self.0.get()?.len())
    }

    /// What the reader should be told of rows or samples that steps have left out.
    fn warning(&self) -> PyResult<Option<String>> {
        Ok(self.0.get()?.warning())
    }

    /// The number of gaps in the evenly sampled series that the file is a view of. It is 0 for any other file.
    fn gaps(&self) -> PyResult<usize> {
        let series = self.0.get()?.subject().and_then(series_of);
        let time = series.and_then(|series| series.sampled());
        Ok(time.map_or(0, |time| time.segments().len().saturating_sub(1)))
    }

    /// An axis of the series that the file is a view of. None if there is no such axis.
    fn axis<'py>(&self, python: Python<'py>, number: usize) -> PyResult<Option<Bound<'py, PyAny>>> {
        let series = self.0.get()?.subject().and_then(series_of);
        let axis = series.and_then(|series| series.axes().get(number));
        axis.map(|axis| coordinates(python, axis)).transpose()
    }

    fn read<'py>(
        &self,
        python: Python<'py>,
        offset: u64,
        most: u64,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let file = self.0.get()?;
        let len = file.len().saturating_sub(offset).min(most);
        PyBytes::new_with(python, len as usize, |out| {
            interruptibly(python, || file.read_at(offset, out).map(drop))
        })
    }

    fn read_into(&self, python: Python<'_>, offset: u64, buffer: PyBuffer<u8>) -> PyResult<usize> {
        let file = self.0.get()?;
        if buffer.readonly() || !buffer.is_c_contiguous() {
            return Err(PyTypeError::new_err(
                "the buffer must be writable and contiguous",
            ));
        }
        if buffer.len_bytes() == 0 {
            return Ok(0);
        }
        // SAFETY: the buffer is writable, in one piece, and cannot be freed or resized while we hold it. As with any
        // `readinto`, it is for the caller to keep other threads away from it.
        let out =
            unsafe { std::slice::from_raw_parts_mut(buffer.buf_ptr().cast(), buffer.len_bytes()) };
        interruptibly(python, || file.read_at(offset, out))
    }
}
