//! What the saved index keeps of a frame file, so that a survey need not open it.
//!
//! Only what was found without any damage is saved. All the types here are part of the stored format. Their times count
//! from the file's start and they hold no offset of any channel, so files that agree share them.

mod alike;
mod file;
mod metadata;
mod table;

use std::sync::Arc;

use serde::de::DeserializeOwned;

pub use file::{SavedFile, start_of};
pub use metadata::{ChannelMetadata, Originals};
pub use table::{ChannelTable, fill_index};

use super::read::shared_names::ChannelNames;
use gwfs_base::error::Error;
use gwfs_dataset::AnyValue;
use gwfs_memory::{BoundedCache, Weighed};
use gwfs_saved::{SavedIndex, SharedId, decode};

const ALL_VALUES_BYTES: u64 = 4 << 20;
/// A value takes about so many times its stored length once it is decoded.
const GROWTH: u64 = 4;

/// The shared values that were used last, decoded. Names are apart, since one list of them can outweigh all else.
pub struct SharedValues {
    values: BoundedCache<SharedId, AnyValue>,
    names: BoundedCache<SharedId, Arc<ChannelNames>>,
}

impl Default for SharedValues {
    fn default() -> Self {
        Self {
            values: BoundedCache::new(ALL_VALUES_BYTES),
            names: BoundedCache::new(ALL_VALUES_BYTES),
        }
    }
}

impl SharedValues {
    fn get<T: DeserializeOwned + Send + Sync + 'static>(
        &self,
        index: &SavedIndex,
        id: SharedId,
    ) -> Option<Arc<T>> {
        let make = |bytes: &[u8]| Some(Arc::new(decode::<T>(bytes)?) as AnyValue);
        // The same bytes may have been decoded as another type. The caller then reads the file itself.
        load(&self.values, index, id, make)?.downcast().ok()
    }
}

/// A shared value, from the cache or else from the saved index. None if the index lacks the value. That is not
/// remembered, since it is about to be saved.
fn load<T: Clone>(
    cache: &BoundedCache<SharedId, T>,
    index: &SavedIndex,
    id: SharedId,
    make: impl Fn(&[u8]) -> Option<T>,
) -> Option<T> {
    let from_index = || {
        let bytes = index.shared(id)?;
        Some(Weighed {
            value: make(&bytes)?,
            bytes: GROWTH * bytes.len() as u64,
        })
    };
    let missing = || Error::not_found("a shared value");
    // Without it the file itself is read, and a request that has been cancelled stops there.
    cache
        .get_or_load(&id, || from_index().ok_or_else(missing))
        .ok()
}
