//! What a source says of a series, beyond its numbers and axes. Each fact knows how long it holds.

use std::sync::{Arc, LazyLock};

use serde_json::Value;

use super::{GpsTime, Json};

/// What a fact is about. Each scope outlasts those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// The values as they are stored: their slope, their compression.
    Stored,
    /// The signal, also once it is calibrated or filtered: the frequency that it was mixed down from.
    Signal,
    /// The channel, also in a trend or a bit of it: its antenna, the file that describes it.
    Channel,
}

/// Keys of info.json, in order. Copies share each fact, since a group has several copies of each of its thousand series.
#[derive(Clone, Default)]
pub struct Facts(Arc<Vec<Arc<Fact>>>);

struct Fact {
    key: String,
    scope: Scope,
    value: LazyLock<Value, Box<dyn FnOnce() -> Value + Send>>,
}

impl Facts {
    pub fn new(scope: Scope, json: Json) -> Self {
        let mut facts = Self::default();
        facts.add(scope, json);
        facts
    }

    pub fn add(&mut self, scope: Scope, json: Json) {
        for (key, value) in json {
            self.set(scope, &key, value);
        }
    }

    /// A key that is there already keeps its place.
    pub fn set(&mut self, scope: Scope, key: &str, value: impl Into<Value>) {
        let value = value.into();
        self.set_lazily(scope, key, move || value);
    }

    /// Sets a large fact, whose value is made only if it is shown.
    pub fn set_lazily(
        &mut self,
        scope: Scope,
        key: &str,
        make: impl FnOnce() -> Value + Send + 'static,
    ) {
        let fact = Arc::new(Fact {
            key: key.to_owned(),
            scope,
            value: LazyLock::new(Box::new(make)),
        });
        let facts = Arc::make_mut(&mut self.0);
        match facts.iter_mut().find(|known| known.key == key) {
            Some(known) => *known = fact,
            None => facts.push(fact),
        }
    }

    pub fn remove(&mut self, key: &str) {
        Arc::make_mut(&mut self.0).retain(|known| known.key != key);
    }

    pub fn get(&self, key: &str) -> Option<&Value> {
        let fact = self.0.iter().find(|known| known.key == key)?;
        Some(&fact.value)
    }

    /// The facts of this scope or a longer one.
    pub fn lasting(&self, least: Scope) -> Self {
        let lasting = self.0.iter().filter(|fact| fact.scope >= least);
        Self(Arc::new(lasting.cloned().collect()))
    }

    /// The bytes of memory that the facts take. Copies of a series share them.
    pub fn footprint(&self) -> usize {
        json_footprint(self.0.capacity())
    }

    pub fn to_json(&self) -> Json {
        let pair = |fact: &Arc<Fact>| (fact.key.clone(), fact.value.clone());
        self.0.iter().map(pair).collect()
    }
}

/// What a series is of.
#[derive(Clone)]
pub struct Description {
    pub name: String,
    /// When a series without a time axis was taken.
    pub epoch: Option<GpsTime>,
    pub facts: Facts,
}

impl Description {
    pub fn new(name: impl Into<String>, facts: Facts) -> Self {
        Self {
            name: name.into(),
            epoch: None,
            facts,
        }
    }

    pub fn at(self, epoch: Option<GpsTime>) -> Self {
        Self { epoch, ..self }
    }
}

/// The bytes of memory that a JSON object with so many keys takes, roughly.
pub fn json_footprint(keys: usize) -> usize {
    keys * (size_of::<(String, Value, u64)>() + 64)
}
