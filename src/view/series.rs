//! The directory of a series: its description, its views, and any slice or step by name.

use std::sync::Arc;

use super::derivation;
use super::frame_files::FrameFiles;
use super::help;
use super::info::series_info;
use super::read_ahead::ReadAhead;
use super::registry::VIEWS;
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::limits;
use gwfs_model::{
    ChannelGroup, Directory, EntryNames, FixedDirectory, Node, NodePath, Segment, Series,
};
use gwfs_runtime::Runtime;
use gwfs_slice::{Name, Pair, Slice};
use gwfs_step::{Stage, apply_to_loaded, unknown_word};

pub fn directory(
    runtime: &Arc<Runtime>,
    whole: &Arc<Series>,
    path: &NodePath,
) -> Result<FixedDirectory> {
    whole.check_limits()?;
    let series = Arc::new(ReadAhead::with(runtime, whole));
    let mut entries = FixedDirectory::default();
    entries.add(
        "info.json",
        Node::json_from(&series, |series| Ok(series_info(series))),
    );
    if series.time_axis().is_some() {
        entries.add(
            "segments.txt",
            Node::text_from(&series, |series| Ok(Segment::text(&series.segments()))),
        );
    }
    for view in VIEWS {
        view.add_to(
            &mut entries,
            runtime,
            (view.for_series)(runtime, &series, path)?,
        );
    }
    add_former_native_name(&mut entries, &series, path)?;
    derivation::add_files(&mut entries, runtime, &series);
    for companion in whole.companions() {
        let node = Node::from(companion.series.clone());
        entries.add_listed_if(companion.is_listed, companion.entry_name, node);
    }
    for (name, node) in whole.extras() {
        entries.add(name, node.clone());
    }
    entries.add_entry(
        help::NAME,
        help::file(runtime, &Node::Series(whole.clone())),
    );
    let (whole, path) = (whole.clone(), path.clone());
    let (runtime, listed) = (runtime.clone(), entries.names());
    entries.resolve_with(move |text| match Name::parse(text)? {
        Name::Slice(slice) => slice.apply(&whole).map(Node::from),
        Name::Last(last) => link_to_last(last, [&*whole]),
        _ if let Some(files) = FrameFiles::named(text)? => {
            files.directory(&runtime, Series::clone(&whole).into(), &path.join(text))
        }
        name => match Stage::parse(&name)? {
            Some(stage) => step_on(&runtime, stage, Series::clone(&whole).into()),
            None => Err(explain_absence(text, &runtime, &whole)
                .unwrap_or_else(|| unknown_word(text, &listed))),
        },
    });
    Ok(entries)
}

/// The directory of a step that names no other channel. The tree takes the others, since only it can find their names.
pub fn step_on(runtime: &Arc<Runtime>, stage: Stage, input: ChannelGroup) -> Result<Node> {
    apply_to_loaded(runtime, None, &[stage], input).map(Node::from)
}

/// Lets the name resolve that an earlier release gave the native file.
fn add_former_native_name(
    entries: &mut FixedDirectory,
    series: &Series,
    path: &NodePath,
) -> Result<()> {
    if let Some(format) = series.native()
        && let Some(name) = format.former_file_name(series)
        && let Some((_, file)) = format.native_file(series, path)?
    {
        entries.add_unlisted(EntryNames::default().push(&name), file);
    }
    Ok(())
}

/// The error that tells why a series lacks an entry. None unless a series of another shape would have that entry.
fn explain_absence(name: &str, runtime: &Arc<Runtime>, series: &Series) -> Option<Error> {
    let objection = VIEWS.iter().find_map(|view| (view.objection)(name, series));
    if objection.is_some() || series.has_quick_looks() {
        return objection;
    }
    let limit = limits::as_power(limits::QUICK_LOOK_SAMPLES);
    let cause = format!("this series passes the limit of {limit} samples for a quick look");
    absence_of(name, runtime, series, &cause)
}

/// `last=DURATION` in the directory of these parts.
pub fn link_to_last<'a>(last: Pair, parts: impl IntoIterator<Item = &'a Series>) -> Result<Node> {
    let spans = parts.into_iter().filter_map(Series::span);
    let end = spans.map(|span| span.end).max();
    let cause = format_args!("{}={}: the series has no time axis", last.key, last.value);
    last.link_to_last(|| end.ok_or_else(|| Error::new(ErrorKind::NotFound, cause)))
}

/// An error that gives `cause` and advises a slice, if a slice of `series` would have this entry.
pub fn absence_of(
    name: &str,
    runtime: &Arc<Runtime>,
    series: &Series,
    cause: &str,
) -> Option<Error> {
    let points_per_row = (series.stride(0) / series.point_bytes()).max(1);
    let most_rows = limits::QUICK_LOOK_SAMPLES / points_per_row;
    let first_run = series.segments().first().map(Segment::row_range);
    let rows = first_run.filter(|_| most_rows > 0 && series.axes()[0].is_time())?;
    let example = Arc::new(gwfs_slice::rows(series, 0..rows.end.min(most_rows)));
    let slice_has_it = directory(runtime, &example, &NodePath::default())
        .is_ok_and(|slice| slice.child(name).is_ok());
    let span = example.span().filter(|_| slice_has_it)?;
    let example = format!("{}/{name}", Slice::over(&span).name());
    let advice = format_args!("{cause}; take a slice, such as {example}");
    Some(Error::new(ErrorKind::NotFound, advice).of_entry(series.name(), name))
}
