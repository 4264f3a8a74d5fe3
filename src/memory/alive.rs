//! The objects that are still held somewhere, whether or not the cache keeps them.

use std::any::Any;
use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::{Object, ObjectKey};
use crate::base::error::Result;

#[derive(Default)]
pub struct Alive(Mutex<State>);

#[derive(Default)]
struct State {
    objects: HashMap<ObjectKey, Weak<dyn Any + Send + Sync>>,
    /// The dead are swept out when there are this many entries.
    sweep_at: usize,
}

impl Alive {
    pub fn get_or_make(&self, key: &ObjectKey, make: impl FnOnce() -> Result<Object>) -> Result<Object> {
        if let Some(object) = self.0.lock().objects.get(key).and_then(Weak::upgrade) {
            return Ok(object);
        }
        let object = make()?;
        let mut state = self.0.lock();
        if state.objects.len() >= state.sweep_at {
            state.objects.retain(|_, object| object.strong_count() > 0);
            state.sweep_at = 2 * state.objects.len() + 1024;
        }
        state.objects.insert(key.clone(), Arc::downgrade(&object));
        Ok(object)
    }
}
