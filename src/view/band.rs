//! The pictures of a whole band, beside the entries that its format has made.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::registry::VIEWS;
use crate::base::error::Result;
use crate::model::{Folder, Group, Node, Visitor};
use crate::runtime::Runtime;

struct WithPictures {
    own: Arc<dyn Group>,
    own_count: usize,
    pictures: Folder,
}

/// The group itself, unless it has a band.
pub fn with_pictures(runtime: &Arc<Runtime>, group: &Arc<dyn Group>) -> Result<Arc<dyn Group>> {
    let Some(band) = group.band() else {
        return Ok(group.clone());
    };
    let mut pictures = Folder::default();
    for view in VIEWS {
        view.add_to(&mut pictures, runtime, (view.for_bands)(runtime, &band));
    }
    let own = group.clone();
    pictures.resolve_with(move |name| own.child(name));
    let mut own_count = 0;
    group.list(0, &mut |_, _| {
        own_count += 1;
        ControlFlow::Continue(())
    })?;
    Ok(Arc::new(WithPictures {
        own: group.clone(),
        own_count,
        pictures,
    }))
}

impl Group for WithPictures {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        let mut flow = ControlFlow::Continue(());
        self.own.list(from, &mut |name, kind| {
            flow = visit(name, kind);
            flow
        })?;
        if flow.is_break() {
            return Ok(());
        }
        self.pictures
            .list(from.saturating_sub(self.own_count), visit)
    }

    fn child(&self, name: &str) -> Result<Node> {
        self.pictures.child(name)
    }

    fn footprint(&self) -> usize {
        self.own.footprint() + self.pictures.footprint()
    }
}
