//! An open file, which decodes straight into Python's memory.

use pyo3::buffer::PyBuffer;
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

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
