//! `gwfs check`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashSet;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use super::{Failure, Outcome};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::parallel;
use crate::base::text::printable;
use crate::format::{self, Format, Report};
use crate::runtime::Runtime;
use crate::runtime::options::{Options, Verify};
use crate::storage::Source;
use crate::tree::{Mirror, SourceEntry};

/// A file to check, or the reason why a place could not be looked into.
struct Job {
    path: String,
    work: Result<(&'static dyn Format, Arc<Source>)>,
}

#[derive(Default)]
struct Finder {
    jobs: Vec<Job>,
    seen: HashSet<(u64, u64)>,
}

impl Finder {
    fn argument(&mut self, runtime: &Arc<Runtime>, path: &Path) -> Result<()> {
        let wrong =
            |error: Error| if error.kind() == ErrorKind::NotFound { Error::usage(error) } else { error };
        let mirror = Mirror::new(runtime, path, path, None).map_err(wrong)?;
        let (root, before) = (mirror.root().map_err(wrong)?, (self.jobs.len(), self.seen.len()));
        let is_file = !root.is_directory;
        self.visit(&mirror, root);
        if is_file && (self.jobs.len(), self.seen.len()) == (before.0, before.1 + 1) {
            let mut list = mirror.as_list(mirror.root()?)?;
            list.label = PathBuf::new();
            let list = Arc::new(list);
            let problems = list.list.as_ref().map(|list| list.problems(&mirror)).unwrap_or_default();
            self.jobs.extend(
                problems
                    .lines()
                    .map(|line| Job { path: path.display().to_string(), work: Err(Error::damaged(line)) }),
            );
            self.below(&mirror, &list);
        }
        Ok(())
    }

    fn visit(&mut self, mirror: &Mirror, place: SourceEntry) {
        if !self.seen.insert(place.stamp.identity) {
            return;
        }
        if place.is_directory {
            return self.below(mirror, &Arc::new(place));
        }
        let source = place.source(&mirror.runtime);
        match identify(&source) {
            Ok(None) => {}
            Ok(Some(format)) => self.jobs.push(Job { path: place.name(), work: Ok((format, source)) }),
            Err(error) => self.jobs.push(Job { path: place.name(), work: Err(error) }),
        }
    }

    fn below(&mut self, mirror: &Mirror, directory: &Arc<SourceEntry>) {
        let failed = |error| Job { path: directory.name(), work: Err(error) };
        for (name, _) in
            mirror.entries(directory).map_err(|error| self.jobs.push(failed(error))).unwrap_or_default()
        {
            match mirror.child(directory, &name) {
                Ok(place) => self.visit(mirror, place),
                Err(error) => {
                    let is_absent = matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory);
                    let is_named_as_data = format::by_name(&name.to_string_lossy()).is_some();
                    // A link that leads nowhere matters if it stands for data. A list tells of its own missing files.
                    if !is_absent || (is_named_as_data && directory.list.is_none()) {
                        let path = directory.label.join(&name).to_string_lossy().into();
                        self.jobs.push(Job { path, work: Err(error) });
                    }
                }
            }
        }
    }
}

/// None for a file that is no data. It is an error if that cannot be told.
fn identify(source: &Arc<Source>) -> Result<Option<&'static dyn Format>> {
    if let Some(format) = format::by_name(source.file_name()) {
        return Ok(Some(format));
    }
    if let Some(format) = format::by_content(source)? {
        return Ok(Some(format));
    }
    for format in format::FORMATS {
        format.check_unrecognised(source)?;
    }
    Ok(None)
}

fn run(job: &Job, progress: &ProgressBar) -> Report {
    let mut report = Report::default();
    let result = job.work.clone().and_then(|(format, source)| {
        let result = format.check(&source, &mut report);
        progress.inc(source.len());
        result
    });
    result.unwrap_or_else(|error| report.errors.push(error));
    report
}

pub fn check(paths: &[PathBuf], mut options: Options, as_json: bool, out: &mut dyn Write) -> Outcome {
    options.verify = Verify::Always;
    let (runtime, mut finder) = (Runtime::new(options), Finder::default());
    paths.iter().try_for_each(|path| finder.argument(&runtime, path))?;
    let jobs = finder.jobs;
    // It draws only on a terminal.
    let progress =
        ProgressBar::new(jobs.iter().flat_map(|job| &job.work).map(|(_, source)| source.len()).sum());
    progress.set_style(
        ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left")
            .unwrap_or(ProgressStyle::default_bar()),
    );
    progress.tick();
    let reports = parallel::map(&jobs, |job| Ok(run(job, &progress)))?;
    progress.finish_and_clear();

    let damaged = reports.iter().filter(|report| !report.errors.is_empty()).count();
    let written = write_reports(&jobs, &reports, damaged, as_json, out);
    match written {
        // A reader who stops early, as `head` does, must not turn damage into success.
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ if damaged > 0 => Err(Failure::Reported),
        _ => Ok(()),
    }
}

fn write_reports(
    jobs: &[Job],
    reports: &[Report],
    damaged: usize,
    as_json: bool,
    out: &mut dyn Write,
) -> std::io::Result<()> {
    if as_json {
        let entry = |(job, report): (&Job, &Report)| {
            let (format, errors) = (
                job.work.as_ref().ok().map(|(format, _)| format.name()),
                report.errors.lines().collect::<Value>(),
            );
            json!({ "path": job.path, "format": format, "ok": report.errors.is_empty(), "errors": errors, "warnings": report.warnings })
        };
        let files: Value = jobs.iter().zip(reports).map(entry).collect();
        let report = json!({ "checked": jobs.len(), "damaged": damaged, "files": files });
        writeln!(out, "{}", crate::base::text::printable_json(&report))?;
    } else {
        for report in reports {
            report.errors.lines().try_for_each(|line| writeln!(out, "{line}"))?;
            report.warnings.iter().try_for_each(|line| writeln!(out, "warning: {}", printable(line)))?;
        }
        writeln!(out, "{} checked, {damaged} damaged", jobs.len())?;
    }
    Ok(())
}
