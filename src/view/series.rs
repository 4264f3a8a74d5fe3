//! The directory of a series: its description, its views, and any slice or step by name.

use std::sync::Arc;

use super::info::series_info;
use super::read_ahead::ReadAhead;
use super::registry::VIEWS;
use super::{derivation, h5};
use crate::base::error::Result;
use crate::model::{Folder, Node, Segment, Series};
use crate::runtime::Runtime;
use crate::slice::Slice;
use crate::step::Step;

pub fn directory(runtime: &Arc<Runtime>, whole: &Arc<Series>) -> Result<Folder> {
    whole.check_limits()?;
    let series = Arc::new(Series {
        samples: ReadAhead::around(runtime, whole),
        ..Series::clone(whole)
    });
    let mut folder = Folder::default();
    folder.add(
        "info.json",
        Node::json_from(&series, |series| Ok(series_info(series))),
    );
    if series.time_axis().is_some() {
        folder.add(
            "segments.txt",
            Node::text_from(&series, |series| Ok(Segment::text(&series.segments()))),
        );
    }
    for view in VIEWS {
        view.add_to(&mut folder, runtime, (view.for_series)(runtime, &series)?);
    }
    derivation::add_files(&mut folder, runtime, &series);
    for companion in &whole.companions {
        let node = Node::from(companion.series.clone());
        folder.add_listed_if(companion.is_listed, companion.entry_name, node);
    }
    for (name, node) in &whole.extras {
        folder.add(name, node.clone());
    }
    let whole = whole.clone();
    let runtime = runtime.clone();
    folder.resolve_with(move |name| {
        if name == h5::NAME
            && let Some(objection) = h5::objection(&whole)
        {
            return Err(objection);
        }
        if Step::is_attempted_by(name) {
            return Step::parse(name)?.apply(&runtime, &whole).map(Node::from);
        }
        Slice::parse(name)?.apply(&whole).map(Node::from)
    });
    Ok(folder)
}
