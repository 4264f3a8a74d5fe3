//! help.txt: one screen on a directory's files, on those that it lacks, and on the slices and steps that no listing shows.
//!
//! It is made by asking the directory itself, so each file that it names and each example is there. It decodes no sample.

mod examples;

use std::ops::ControlFlow;
use std::sync::Arc;

use super::registry::{FileHelp, VIEWS};
use examples::{Example, examples_for, first_series};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::text::printable;
use gwfs_model::{Axis, Directory, Kind, Node, NodePath, Series, Span};
use gwfs_runtime::Runtime;
use gwfs_step::step_names;

pub const NAME: &str = "help.txt";
const LINE_LETTERS: usize = 100;
const LONGEST_NAME: usize = 80;
const NATIVE_ENDINGS: [&str; 3] = [".gwf", ".sft", ".raw"];
const ON_FAILURE: &str = "`gwfs help paths` explains every form. If a path fails, @info/errors.txt at the top tells why.\n";

/// The help of a series, a channel that is no single array, a group or a table.
pub fn file(runtime: &Arc<Runtime>, subject: &Node) -> Node {
    let (runtime, subject) = (runtime.clone(), subject.clone());
    Node::text(move || {
        let entries = open(&runtime, subject.clone())?;
        let mut text = format!("{}\n", summary(&subject));
        text += &files_here(&*entries)?;
        text += &missing_files(&*entries, &subject)?;
        text += &ways_on(&runtime, &subject, "")?;
        Ok(text.into_bytes())
    })
}

/// The help of a channel in `@channels`. `sample` is a slice of it, with that slice's name.
pub fn of_named_channel(
    runtime: &Arc<Runtime>,
    name: &str,
    datasets: &[String],
    sample: Option<(&str, &Node)>,
) -> Result<Vec<u8>> {
    let mut text = format!(
        "{} is a channel of {}.\n",
        shown(name),
        shown(&datasets.join(", "))
    );
    text += "Its data and pictures are in slices. Each data set's link here lists the times that it has.\n";
    match sample {
        Some((slice, series)) => text += &ways_on(runtime, series, &format!("{slice}/"))?,
        None => {
            text += &format!("\nName a slice as a directory: START..END/data.txt\n\n{ON_FAILURE}")
        }
    }
    Ok(text.into_bytes())
}

fn open(runtime: &Arc<Runtime>, node: Node) -> Result<Arc<dyn Directory>> {
    Ok(super::directory(runtime, node, &NodePath::default())?.entries)
}

/// Tells an entry that cannot be had from a failure that may pass, which must not change the help.
pub fn catch_refusal<T>(outcome: Result<T>) -> Result<Result<T>> {
    let lasts = |error: &Error| {
        error.is_absence()
            || error.is_damage()
            || error.is_offline()
            || error.is_permanently_denied()
            || error.kind() == ErrorKind::NoData
    };
    match outcome {
        Err(error) if lasts(&error) => Ok(Err(error)),
        other => other.map(Ok),
    }
}

/// Whether a path below a directory leads to a file.
fn leads_to_file(runtime: &Arc<Runtime>, directory: &Node, path: &str) -> Result<bool> {
    let walk = || {
        let mut node = directory.clone();
        for name in path.split('/') {
            node = open(runtime, node)?.child(name)?;
        }
        Ok(node)
    };
    Ok(catch_refusal(walk())?.is_ok_and(|node| node.kind() == Kind::File))
}

fn shown(name: &str) -> String {
    super::plot::shortened(name, LONGEST_NAME)
}

fn summary(subject: &Node) -> String {
    match subject {
        Node::Series(series) => format!("{} has {}.", shown(series.name()), series_summary(series)),
        Node::Group(group) => format!("{} is {} channels side by side.", shown(&group.name()), group.channels.len()),
        Node::Table(table) => {
            let (rows, columns) = (table.rows(), table.columns.len());
            format!("{} is a table of {rows} rows and {columns} columns.", shown(&table.name))
        }
        _ => "This channel is no single array. Its data and pictures are in slices, and one is listed for each run.".into(),
    }
}

fn series_summary(series: &Series) -> String {
    let shape = Vec::from_iter(series.shape().iter().map(u64::to_string));
    let mut text = format!("{} values of {}", shape.join(" x "), series.dtype().name());
    if let Some(time) = series.sampled() {
        text += &format!(" at {} Hz", time.interval.rate() as f32);
    }
    if let Some(Span { start, end }) = series.span() {
        text += &format!(", from GPS {} to {}", start.short(), end.short());
    }
    if series.axes().iter().any(Axis::is_frequency) {
        text += ", with an axis of frequencies";
    }
    text
}

fn all_file_help() -> impl Iterator<Item = &'static FileHelp> {
    VIEWS.iter().flat_map(|view| view.help)
}

fn line(name: &str, meaning: &str) -> String {
    format!("  {name:<17} {}\n", printable(meaning))
}

fn files_here(entries: &dyn Directory) -> Result<String> {
    let mut text = String::from("\n")
        + &line(
            "info.json",
            "the description: units, times, types and origin",
        );
    for help in all_file_help() {
        if catch_refusal(entries.child(help.name))?.is_ok() {
            text += &line(help.name, help.meaning);
        }
    }
    entries.list(0, &mut |name, _| {
        if let Some(ending) = NATIVE_ENDINGS
            .iter()
            .find(|ending| name.ends_with(**ending))
        {
            text += &line(
                &format!("*{ending}"),
                "these data alone, in the source's own format",
            );
        }
        ControlFlow::Continue(())
    })?;
    Ok(text)
}

fn missing_files(entries: &dyn Directory, subject: &Node) -> Result<String> {
    let mut text = String::new();
    for help in all_file_help() {
        let needs = match subject {
            Node::Table(_) => help.for_table_needs,
            Node::Series(_) | Node::Group(_) => help.for_series_needs,
            _ => "",
        };
        if needs.is_empty() {
            continue;
        }
        let Err(refusal) = catch_refusal(entries.child(help.name))? else {
            continue;
        };
        // A directory that has a cause of its own gives it after the file's name.
        let refusal = refusal.to_string();
        let own_cause = refusal.split_once(&format!("/{}: ", help.name));
        text += &match (own_cause, subject) {
            (Some((_, cause)), _) => line(help.name, cause),
            (None, Node::Group(_)) => line(help.name, "it is in each channel by itself"),
            (None, _) => line(help.name, &format!("it needs {needs}")),
        };
    }
    Ok(if text.is_empty() {
        text
    } else {
        format!("Not here:\n{text}")
    })
}

/// The examples of slices, steps or cuts. `prefix` leads from the help's own directory to `subject`.
fn ways_on(runtime: &Arc<Runtime>, subject: &Node, prefix: &str) -> Result<String> {
    let examples = examples_for(runtime, subject, prefix.is_empty())?;
    let mut text = format!("\n{}\n", introduction(subject, !examples.is_empty()));
    let width = examples
        .iter()
        .map(|example| example.path.len())
        .fold(0, usize::max);
    for Example { path, meaning } in &examples {
        text += &format!("  {prefix}{path:<width$}  {meaning}\n");
    }
    if first_series(subject).is_some_and(|series| series.sampled().is_some()) {
        text += &wrapped("The steps are", step_names());
    }
    Ok(text + ON_FAILURE)
}

/// The sentence before the examples, or in their place.
fn introduction(subject: &Node, has_examples: bool) -> String {
    let kinds = match subject {
        Node::Table(_) => "A cut",
        _ => "A slice or a step",
    };
    let is_listed = |axis: &Axis| matches!(axis, Axis::Listed(_));
    if has_examples {
        format!("{kinds} is a directory that is not listed: just name it. They nest. Try:")
    } else if first_series(subject).is_some_and(|series| series.axes().iter().any(is_listed)) {
        "A band is a directory that is not listed. Name it as LOW..HIGHHz, with frequencies from data.txt.".into()
    } else {
        format!("{kinds} is a directory that is not listed. These data give no example of one.")
    }
}

fn wrapped(start: &str, words: impl Iterator<Item = &'static str>) -> String {
    let mut lines = vec![start.to_owned()];
    for word in words {
        match lines
            .last_mut()
            .filter(|last| last.len() + word.len() < LINE_LETTERS)
        {
            Some(last) => *last += &format!(" {word}"),
            None => lines.push(format!("  {word}")),
        }
    }
    lines.join("\n") + "\n"
}
