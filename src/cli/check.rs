//! `gwfs check`: every checksum and rule of every data file below some paths.
//!
//! Whatever could not be read counts as damaged, so an exit status of 0 means that everything was checked.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashSet;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use super::outcome::{CommandFailure, Outcome};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::limits;
use gwfs_base::text::{printable, printable_json};
use gwfs_format::{Format, FormatCaches, Report};
use gwfs_http::Router;
use gwfs_runtime::{Runtime, Sink, Verify};
use gwfs_storage::url::shown;
use gwfs_storage::{FileIdentity, Source, Storage, path_of_argument};
use gwfs_tree::{
    Mirror, Options, RemoteEntries, SourceEntry, list_problems, read_list,
    require_few_remote_folders,
};

/// The memory that checking one file is taken to need, which bounds how many are checked at once on slow storage.
const JOB_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum ReportStyle {
    Text,
    Json,
}

struct DataFile {
    format: &'static dyn Format,
    source: Arc<Source>,
}

struct CheckTask {
    path: String,
    /// Or the reason why the path could not be looked into.
    file: Result<DataFile>,
}

struct Finder {
    runtime: Arc<Runtime>,
    storage: Arc<dyn Storage>,
    jobs: Vec<CheckTask>,
    /// A file that several paths lead to is checked once.
    seen: HashSet<FileIdentity>,
    folder_count: usize,
}

impl Finder {
    fn add_argument(&mut self, argument: &Path) -> Result<()> {
        let as_usage = |error: Error| {
            if error.kind() == ErrorKind::NotFound {
                Error::usage(error)
            } else {
                error
            }
        };
        let path = &path_of_argument(&*self.storage, argument).map_err(as_usage)?;
        let mut mirror =
            Mirror::new(&self.runtime, self.storage.clone(), path).map_err(as_usage)?;
        mirror.label = shown(path);
        let root = mirror.root().map_err(as_usage)?;
        if root.is_directory || !matches!(identify(&mirror.source(&root)), Ok(None)) {
            self.add_entry(&mirror, root);
            return Ok(());
        }
        // A file that is no data file has to be a list.
        let list = read_list(&mirror, &root)?;
        for line in list_problems(&mirror, &root, &list, RemoteEntries::Ask)?.lines() {
            self.jobs.push(CheckTask {
                path: shown(path).display().to_string(),
                file: Err(Error::damaged(line)),
            });
        }
        self.add_folder(&mirror, &Arc::new(root.as_list(list, Path::new(""))));
        Ok(())
    }

    fn add_entry(&mut self, mirror: &Mirror, entry: SourceEntry) {
        if !self.seen.insert(entry.file_identity) {
            return;
        }
        if entry.is_directory {
            self.add_folder(mirror, &Arc::new(entry));
        } else if let Some(file) = identify(&mirror.source(&entry)).transpose() {
            self.jobs.push(CheckTask {
                path: entry.name(),
                file,
            });
        }
    }

    fn add_folder(&mut self, mirror: &Mirror, folder: &Arc<SourceEntry>) {
        self.folder_count += 1;
        let within_limits = require_few_remote_folders(folder, self.folder_count)
            .and_then(|()| require_shallow(folder));
        let children = within_limits
            .and_then(|()| mirror.entries(folder))
            .and_then(|entries| {
                self.runtime.map_lookups(entries, |entry| {
                    Ok((mirror.child(folder, &entry.name), entry))
                })
            });
        let children = match children {
            Ok(children) => children,
            Err(error) => {
                self.jobs.push(CheckTask {
                    path: folder.name(),
                    file: Err(error),
                });
                return;
            }
        };
        for (lookup, entry) in children {
            match lookup {
                Ok(child) => self.add_entry(mirror, child),
                Err(error) => {
                    // A link that leads nowhere matters if it stands for data. A list tells of its own missing files.
                    let is_named_as_data =
                        gwfs_format::by_name(&entry.name.to_string_lossy()).is_some();
                    if !error.is_absence() || (is_named_as_data && folder.list.is_none()) {
                        let path = folder.label.join(&entry.name).to_string_lossy().into();
                        self.jobs.push(CheckTask {
                            path,
                            file: Err(error),
                        });
                    }
                }
            }
        }
    }
}

fn require_shallow(folder: &SourceEntry) -> Result<()> {
    if folder.is_remote() && folder.ancestors().count() > limits::PATH_DEPTH {
        return Err(Error::damaged(format_args!(
            "{}: it passes the limit of {} levels",
            folder.name(),
            limits::PATH_DEPTH
        )));
    }
    Ok(())
}

/// Finds the format of a file. None for a file that is no data. It is an error if that cannot be told.
fn identify(source: &Arc<Source>) -> Result<Option<DataFile>> {
    if let Some(format) = gwfs_format::detect(source)? {
        return Ok(Some(DataFile {
            format,
            source: source.clone(),
        }));
    }
    for format in gwfs_format::FORMATS {
        format.check_unrecognised(source)?;
    }
    Ok(None)
}

impl CheckTask {
    fn run(&self, caches: &Arc<FormatCaches>, progress: &ProgressBar) -> Report {
        let mut report = Report::default();
        match &self.file {
            Err(error) => report.errors.push(error.clone()),
            Ok(file) => {
                if let Err(error) = file.format.check(&file.source, caches, &mut report) {
                    report.errors.push(error);
                }
                progress.inc(file.source.len());
            }
        }
        report
    }

    fn to_json(&self, report: &Report) -> Value {
        let format = match &self.file {
            Ok(file) => Some(file.format.name()),
            Err(_) => None,
        };
        json!({
            "path": self.path,
            "format": format,
            "ok": report.errors.is_empty(),
            "errors": report.errors.lines(),
            "warnings": report.warnings,
        })
    }
}

pub fn check(
    paths: &[PathBuf],
    mut options: Options,
    style: ReportStyle,
    out: &mut dyn Write,
) -> Outcome {
    options.settings.verify = Verify::Always;
    // Every byte is to be read from the source itself.
    options.settings.index = None;
    let runtime = Runtime::new(options.settings);
    runtime.log.direct_to(Sink::Warnings);
    let caches = FormatCaches::new(&runtime);
    let mut finder = Finder {
        storage: Router::shared(&runtime),
        runtime,
        jobs: Vec::new(),
        seen: HashSet::new(),
        folder_count: 0,
    };
    for path in paths {
        finder.add_argument(path)?;
    }
    let jobs = finder.jobs;
    let progress = progress_bar(&jobs);
    let reports = finder
        .runtime
        .map_computing(JOB_BYTES, &jobs, |job| Ok(job.run(&caches, &progress)))?;
    progress.finish_and_clear();

    let damaged = reports
        .iter()
        .filter(|report| !report.errors.is_empty())
        .count();
    let written = match style {
        ReportStyle::Text => write_text(&reports, damaged, out),
        ReportStyle::Json => {
            let files: Value = jobs
                .iter()
                .zip(&reports)
                .map(|(job, report)| job.to_json(report))
                .collect();
            let summary = json!({ "checked": jobs.len(), "damaged": damaged, "files": files });
            writeln!(out, "{}", printable_json(&summary))
        }
    };
    // A reader who stops early, as `head` does, must not turn damage into success.
    if let Err(error) = written
        && error.kind() != io::ErrorKind::BrokenPipe
    {
        return Err(error.into());
    }
    if damaged > 0 {
        Err(CommandFailure::Reported)
    } else {
        Ok(())
    }
}

/// A progress bar over all the tasks. It draws only on a terminal.
fn progress_bar(jobs: &[CheckTask]) -> ProgressBar {
    let total_bytes = jobs
        .iter()
        .flat_map(|job| &job.file)
        .map(|file| file.source.len())
        .sum();
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left");
    let progress =
        ProgressBar::new(total_bytes).with_style(style.expect("the template is well formed"));
    progress.tick();
    progress
}

fn write_text(reports: &[Report], damaged: usize, out: &mut dyn Write) -> io::Result<()> {
    for report in reports {
        for line in report.errors.lines() {
            writeln!(out, "{line}")?;
        }
        for line in &report.warnings {
            writeln!(out, "warning: {}", printable(line))?;
        }
    }
    writeln!(out, "{} checked, {damaged} damaged", reports.len())
}
