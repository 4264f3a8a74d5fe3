//! `gwfs index`: filling the saved index ahead of its use.

use std::io::Write;
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};

use super::outcome::{CommandFailure, Outcome, tell};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::gauge::Counter;
use gwfs_http::Router;
use gwfs_runtime::{Runtime, Sink, Verify};
use gwfs_saved::SavedIndex;
use gwfs_storage::path_of_argument;
use gwfs_tree::{Indexed, IndexingWatcher, Mirror, Namespace, Options};

struct Tally<'a> {
    index: &'a SavedIndex,
    /// The progress bar. It draws only on a terminal.
    bar: ProgressBar,
    read: Counter,
    unchanged: Counter,
    damaged: Counter,
    offline: Counter,
    failed: Counter,
}

impl IndexingWatcher for Tally<'_> {
    fn expect_files(&self, count: usize) {
        self.bar.inc_length(count as u64);
    }

    fn file_done(&self, outcome: Indexed) -> Result<()> {
        let (counter, message) = match outcome {
            Indexed::Now => (&self.read, None),
            Indexed::Before => (&self.unchanged, None),
            Indexed::Damaged(cause) => (&self.damaged, cause.map(|own| format!("warning: {own}"))),
            Indexed::Offline => (&self.offline, None),
            Indexed::Failed(cause) => (&self.failed, Some(cause.to_string())),
        };
        counter.add(1);
        if let Some(message) = message {
            self.bar.suspend(|| tell(message));
        }
        self.bar.inc(1);
        require_all_saved(self.index)
    }
}

/// The cause has been given as a warning.
fn require_all_saved(index: &SavedIndex) -> Result<()> {
    match index.has_lost_edits() {
        true => Err(Error::new(ErrorKind::Io, "the index could not be filled")),
        false => Ok(()),
    }
}

pub fn index(source: &Path, mut options: Options, out: &mut dyn Write) -> Outcome {
    let Some(folder) = &mut options.settings.index else {
        return Err(Error::usage("name the index with --index DIR, or in GWFS_INDEX").into());
    };
    folder.is_from_environment = false;
    // Nothing is saved of a frame file without its checksums.
    options.settings.verify = Verify::Auto;
    let runtime = Runtime::new(options.settings.clone());
    runtime.log.direct_to(Sink::Warnings);
    let storage = Router::shared(&runtime);
    let source = path_of_argument(&*storage, source)?;
    let mirror = Mirror::new(&runtime, storage, &source)?;
    mirror.keep_index_outside()?;
    let namespace = Namespace::new(mirror, options)?;
    if let Some(warning) = &namespace.list_warning {
        runtime.warn(warning);
    }

    let style =
        ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} files, {eta} left");
    let tally = Tally {
        index: runtime.index().expect("it has been named"),
        bar: ProgressBar::new(0).with_style(style.expect("the template is well formed")),
        read: Counter::default(),
        unchanged: Counter::default(),
        damaged: Counter::default(),
        offline: Counter::default(),
        failed: Counter::default(),
    };
    tally.bar.tick();
    let outcome = namespace.fill_index(&tally);
    tally.bar.finish_and_clear();
    runtime.close_index();
    outcome.and(require_all_saved(tally.index))?;
    writeln!(
        out,
        "{} indexed, {} unchanged, {} damaged, {} offline, {} failed",
        tally.read.get(),
        tally.unchanged.get(),
        tally.damaged.get(),
        tally.offline.get(),
        tally.failed.get()
    )?;
    match tally.failed.get() {
        0 => Ok(()),
        _ => Err(CommandFailure::Reported),
    }
}
