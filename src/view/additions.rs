//! What the views add to a directory that a format has made: the entries that it offers, and the pictures of a band.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::registry::VIEWS;
use gwfs_base::error::Result;
use gwfs_model::{Directory, FixedDirectory, Node, Visitor};
use gwfs_runtime::Runtime;

struct WithViews {
    own: Arc<dyn Directory>,
    own_count: usize,
    added: FixedDirectory,
}

/// The directory itself, if there is nothing to add.
pub fn with_views(
    runtime: &Arc<Runtime>,
    entries: Arc<dyn Directory>,
) -> Result<Arc<dyn Directory>> {
    let mut added = FixedDirectory::default();
    for view in VIEWS
        .iter()
        .filter(|view| runtime.settings.is_listed(view.name))
    {
        for (what, name) in entries.offers() {
            if view.takes_over == Some(*what) {
                added.add_entry(name, entries.child(name)?);
            }
        }
    }
    if let Some(band) = entries.band() {
        for view in VIEWS {
            view.add_to(&mut added, runtime, (view.for_bands)(runtime, &band));
        }
    } else if added.is_empty() {
        return Ok(entries);
    }
    let own = entries.clone();
    added.resolve_with(move |name| own.child(name));
    let mut own_count = 0;
    entries.list(0, &mut |_, _| {
        own_count += 1;
        ControlFlow::Continue(())
    })?;
    Ok(Arc::new(WithViews {
        own: entries,
        own_count,
        added,
    }))
}

impl Directory for WithViews {
    fn list(&self, from: usize, visit: Visitor) -> Result<()> {
        let mut flow = ControlFlow::Continue(());
        self.own.list(from, &mut |name, kind| {
            flow = visit(name, kind);
            flow
        })?;
        if flow.is_break() {
            return Ok(());
        }
        self.added.list(from.saturating_sub(self.own_count), visit)
    }

    fn child(&self, name: &str) -> Result<Node> {
        self.added.child(name)
    }

    fn footprint(&self) -> usize {
        self.own.footprint() + self.added.footprint()
    }
}
