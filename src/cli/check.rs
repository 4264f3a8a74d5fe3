//! `gwfs check`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashSet;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use super::{Failure, Outcome};
use crate::context::Context;
use crate::error::{Error, ErrorKind, Result, printable};
use crate::format::{self, Format, Report};
use crate::options::{Options, Verify};
use crate::parallel;
use crate::source::Source;
use crate::tree::{Mirror, Place};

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
    fn argument(&mut self, context: &Arc<Context>, path: &Path) -> Result<()> {
        let wrong =
            |error: Error| if error.kind() == ErrorKind::NotFound { Error::usage(error) } else { error };
        let mirror = Mirror::new(context, path, path, None).map_err(wrong)?;
        let (root, before) = (mirror.root().map_err(wrong)?, (self.jobs.len(), self.seen.len()));
        let is_file = !root.is_directory;
        self.visit(&mirror, root);
        if is_file && (self.jobs.len(), self.seen.len()) == (before.0, before.1 + 1) {
            let list = Arc::new(Place { label: PathBuf::new(), ..mirror.as_list(mirror.root()?)? });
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

    fn visit(&mut self, mirror: &Mirror, place: Place) {
        if !self.seen.insert(place.stamp.identity) {
            return;
        }
        if place.is_directory {
            return self.below(mirror, &Arc::new(place));
        }
        let source = place.source(&mirror.context);
        let format =
            format::by_name(source.file_name()).map(Ok).or_else(|| format::by_content(&source).transpose());
        self.jobs.extend(
            format.map(|format| Job { path: place.name(), work: format.map(|format| (format, source)) }),
        );
    }

    fn below(&mut self, mirror: &Mirror, directory: &Arc<Place>) {
        let failed = |error| Job { path: directory.name(), work: Err(error) };
        for (name, _) in
            mirror.entries(directory).map_err(|error| self.jobs.push(failed(error))).unwrap_or_default()
        {
            match mirror.child(directory, &name) {
                Ok(place) => self.visit(mirror, place),
                Err(error) => self.jobs.extend((error.kind() != ErrorKind::NotFound).then(|| failed(error))),
            }
        }
    }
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
    let (context, mut finder) = (Context::new(options), Finder::default());
    paths.iter().try_for_each(|path| finder.argument(&context, path))?;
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
    if as_json {
        let entry = |(job, report): (&Job, &Report)| {
            let (format, errors) = (
                job.work.as_ref().ok().map(|(format, _)| format.name()),
                report.errors.lines().collect::<Value>(),
            );
            json!({ "path": job.path, "format": format, "ok": report.errors.is_empty(), "errors": errors, "warnings": report.warnings })
        };
        let files: Value = jobs.iter().zip(&reports).map(entry).collect();
        writeln!(out, "{:#}", json!({ "checked": jobs.len(), "damaged": damaged, "files": files }))?;
    } else {
        for report in &reports {
            report.errors.lines().try_for_each(|line| writeln!(out, "{line}"))?;
            report.warnings.iter().try_for_each(|line| writeln!(out, "warning: {}", printable(line)))?;
        }
        writeln!(out, "{} checked, {damaged} damaged", jobs.len())?;
    }
    if damaged > 0 { Err(Failure::Reported) } else { Ok(()) }
}
