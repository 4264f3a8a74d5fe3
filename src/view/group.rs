//! The directory of several channels side by side. A slice or a step in it is taken on each.

use std::sync::Arc;

use super::frame_files::FrameFiles;
use super::h5;
use super::help;
use super::info::series_info;
use super::read_ahead::ReadAhead;
use super::registry::{GroupViews, VIEWS};
use super::series::{link_to_last, step_on};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_model::{
    ChannelGroup, FixedDirectory, Json, Node, NodePath, Segment, Series, object, put_span,
};
use gwfs_runtime::Runtime;
use gwfs_slice::Name;
use gwfs_step::{Stage, as_columns, companions_of_group, slice_of_group, unknown_word};

const OF_COLUMNS: [&str; 3] = ["data.txt", "data.npy", "segments.txt"];

pub fn directory(
    runtime: &Arc<Runtime>,
    group: &Arc<ChannelGroup>,
    path: &NodePath,
) -> Result<FixedDirectory> {
    for channel in &group.channels {
        channel.check_limits()?;
    }
    let with_read_ahead = |series| ReadAhead::with(runtime, series);
    let channels = group.channels.iter().map(with_read_ahead).collect();
    let views = Arc::new(GroupViews {
        // `absence` tells why there are none.
        columns: as_columns(runtime, group)
            .ok()
            .map(|all| Arc::new(ReadAhead::with(runtime, &all))),
        group: Arc::new(ChannelGroup { channels }),
        path: path.clone(),
    });
    let mut entries = FixedDirectory::default();
    entries.add(
        "info.json",
        Node::json_from(&views, |views| Ok(info(views))),
    );
    if let Some(columns) = views
        .columns
        .as_ref()
        .filter(|all| all.time_axis().is_some())
    {
        let segments = Node::text_from(columns, |all| Ok(Segment::text(&all.segments())));
        entries.add("segments.txt", segments);
    }
    for view in VIEWS {
        view.add_to(&mut entries, runtime, (view.for_group)(runtime, &views));
    }
    for companion in group.channels[0].companions() {
        if let Some(of_each) = companions_of_group(group, companion.entry_name) {
            let mut all = group
                .channels
                .iter()
                .flat_map(|channel| channel.companions());
            let is_listed = all.any(|own| own.entry_name == companion.entry_name && own.is_listed);
            entries.add_listed_if(is_listed, companion.entry_name, of_each.into());
        }
    }
    entries.add_entry(help::NAME, help::file(runtime, &Node::Group(group.clone())));
    let (runtime, group, listed) = (runtime.clone(), group.clone(), entries.names());
    let path = path.clone();
    entries.resolve_with(move |text| match Name::parse(text)? {
        Name::Slice(slice) => slice_of_group(&group, &slice).map(Node::from),
        Name::Last(last) => {
            let ends_first = group
                .channels
                .iter()
                .min_by_key(|own| own.span().map(|span| span.end));
            link_to_last(last, ends_first)
        }
        _ if let Some(files) = FrameFiles::named(text)? => {
            files.directory(&runtime, ChannelGroup::clone(&group), &path.join(text))
        }
        name => match Stage::parse(&name)? {
            Some(stage) => step_on(&runtime, stage, ChannelGroup::clone(&group)),
            None => {
                Err(absence(text, &runtime, &group).unwrap_or_else(|| unknown_word(text, &listed)))
            }
        },
    });
    Ok(entries)
}

/// Why the group lacks an entry that one of its channels would have.
fn absence(name: &str, runtime: &Arc<Runtime>, group: &ChannelGroup) -> Option<Error> {
    if name == h5::NAME {
        return group.channels.iter().find_map(h5::objection);
    }
    if OF_COLUMNS.contains(&name) {
        let refusal = as_columns(runtime, group).err()?;
        return Some(refusal.of_entry(&group.name(), name));
    }
    let has_it = |channel: &&Series| {
        channel
            .companions()
            .iter()
            .any(|own| own.entry_name == name)
    };
    group.channels.iter().find(has_it)?;
    let lacking = group.channels.iter().find(|channel| !has_it(channel))?;
    let cause = format_args!("{name}: {} has none; take it before with=", lacking.name());
    Some(Error::new(ErrorKind::NotFound, cause))
}

fn info(views: &GroupViews) -> Json {
    let group = &views.group;
    let mut json = object!("name": group.name());
    match (&views.columns, group.span()) {
        (Some(columns), _) => json = series_info(columns),
        (None, Some(span)) => {
            put_span(&mut json, &span);
            let is_contiguous = group.channels.iter().all(|own| own.segments().len() <= 1);
            json.insert("contiguous".into(), is_contiguous.into());
        }
        (None, None) => {}
    }
    json.extend(group.channels[0].omissions().to_json());
    let channels = Vec::from_iter(group.channels.iter().map(series_info));
    json.insert("channels".into(), channels.into());
    json
}
