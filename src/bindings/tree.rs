//! The library's tree, for one process.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use pyo3::prelude::*;

use super::calls::{interruptibly, os_error};
use super::columns::{NamedColumns, TableCells};
use super::file::NativeReader;
use super::per_process::PerProcess;
use gwfs_base::text::printable;
use gwfs_model::Kind;
use gwfs_tree::{Options, Setting, Tree};

#[pyclass(frozen, module = "gwfs._native")]
pub struct NativeTree(PerProcess<Tree>);

#[pymethods]
impl NativeTree {
    #[new]
    fn open(
        python: Python<'_>,
        source: PathBuf,
        settings: Vec<(String, Option<String>)>,
    ) -> PyResult<Self> {
        let mut options = Options::default();
        for (key, value) in &settings {
            let value = value.as_deref();
            options.set(Setting { key, value }).map_err(os_error)?;
        }
        let tree = interruptibly(python, || Tree::open(source, options))?;
        Ok(Self(PerProcess::new(tree)))
    }

    /// What the commands would print about the settings and the list.
    fn warnings(&self) -> PyResult<Vec<String>> {
        let namespace = &self.0.get()?.namespace;
        let mut warnings = namespace.options.warnings.clone();
        warnings.extend(namespace.list_warning.iter().map(ToString::to_string));
        Ok(warnings)
    }

    fn is_inherited(&self) -> bool {
        self.0.is_inherited()
    }

    /// Writes what is queued for the saved index, and lets go of it until it is next needed.
    fn close_index(&self, python: Python<'_>) {
        // An inherited tree is the parent's to close.
        if let Ok(tree) = self.0.get() {
            python.detach(|| tree.namespace.mirror.runtime.close_index());
        }
    }

    /// Each name, and whether it is a directory.
    fn list(&self, python: Python<'_>, path: PathBuf) -> PyResult<Vec<(OsString, bool)>> {
        let tree = self.0.get()?;
        let entries = interruptibly(python, || tree.list(path))?.into_iter();
        Ok(Vec::from_iter(
            entries.map(|entry| (entry.name, entry.kind == Kind::Directory)),
        ))
    }

    /// The fields of `gwfs.Stat`.
    fn stat(&self, python: Python<'_>, path: PathBuf) -> PyResult<(bool, u64, f64, u32)> {
        let tree = self.0.get()?;
        let found = interruptibly(python, || tree.stat(path))?;
        let modified = match found.modified.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_secs_f64(),
            Err(before) => -before.duration().as_secs_f64(),
        };
        Ok((
            found.kind == Kind::Directory,
            found.len,
            modified,
            found.mode,
        ))
    }

    fn file(&self, python: Python<'_>, path: PathBuf) -> PyResult<NativeReader> {
        let tree = self.0.get()?;
        let file = interruptibly(python, || tree.file(path))?;
        Ok(NativeReader(PerProcess::new(file)))
    }

    /// The name and the values of each column, and any warning about rows that cuts have left out.
    fn columns<'py>(
        &self,
        python: Python<'py>,
        path: PathBuf,
    ) -> PyResult<(NamedColumns<'py>, Option<String>)> {
        let tree = self.0.get()?;
        let cells = interruptibly(python, || TableCells::read(tree, &path))?;
        let warning = cells.table.omissions.warning();
        let warning = warning.map(|cause| printable(&format!("{}: {cause}", path.display())));
        Ok((cells.into_python(python)?, warning))
    }
}
