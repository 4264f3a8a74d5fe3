//! Computed samples that several results of joins use together, so that they share what is cached of them.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::dependencies::Dependencies;
use crate::freshness::FreshnessCutoff;
use gwfs_base::error::Result;
use gwfs_base::ids::digest;
use gwfs_base::weak_map::WeakMap;
use gwfs_model::{ReadKind, Samples};

#[derive(Default)]
pub struct SharedSamples(Mutex<WeakMap<u64, Shared>>);

struct Shared {
    samples: Arc<dyn Samples>,
    /// The record of the result that has made the samples. They read their files through its pins.
    owner: Arc<Dependencies>,
}

impl SharedSamples {
    /// See [`Lookup::share`](gwfs_step::Lookup::share).
    pub fn share(
        &self,
        dependencies: &Arc<Dependencies>,
        cutoff: FreshnessCutoff,
        key: u64,
        samples: Arc<dyn Samples>,
    ) -> Result<Arc<dyn Samples>> {
        let key = digest((dependencies.summary().version, key));
        let known = self.0.lock().get(&key);
        if let Some(known) = known
            && dependencies.reuse(&known.owner, cutoff)?
        {
            return Ok(known);
        }
        let own = Arc::new(Shared {
            samples,
            owner: dependencies.clone(),
        });
        self.0.lock().insert(key, &own);
        Ok(own)
    }
}

impl Samples for Shared {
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
