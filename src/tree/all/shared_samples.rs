//! Computed samples that several results of joins use together, so that they share what is cached of them.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::basis::Basis;
use gwfs_base::error::Result;
use gwfs_base::ids::digest;
use gwfs_base::weak_map::WeakMap;
use gwfs_model::{ReadKind, Samples};

#[derive(Default)]
pub struct SharedSamples(Mutex<WeakMap<u64, Lent>>);

struct Lent {
    samples: Arc<dyn Samples>,
    /// The basis that they read their files through.
    lender: Arc<Basis>,
}

impl SharedSamples {
    /// See [`Excerpts::share`](gwfs_model::Excerpts::share).
    pub fn share(
        &self,
        basis: &Arc<Basis>,
        purpose: u64,
        samples: Arc<dyn Samples>,
    ) -> Result<Arc<dyn Samples>> {
        let key = digest((basis.summary().version, purpose));
        let known = self.0.lock().get(&key);
        if let Some(known) = known
            && basis.borrow_from(&known.lender)?
        {
            return Ok(known);
        }
        let own = Arc::new(Lent {
            samples,
            lender: basis.clone(),
        });
        self.0.lock().insert(key, &own);
        Ok(own)
    }
}

impl Samples for Lent {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.samples.read(offset, out)
    }

    fn prefetch(&self, range: Range<u64>) {
        self.samples.prefetch(range);
    }

    fn verified(&self, kind: ReadKind) -> bool {
        self.samples.verified(kind)
    }
}
