//! The channel names of a frame file, kept once for all the files that have the same.
//!
//! The files of an archive mostly list the same channels, up to 180,000 of them. Comparing a name is far cheaper
//! than making an entry name of it, and a join then holds one list and not one for each file.

use std::sync::{Arc, OnceLock, Weak};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::record::before_nul;
use gwfs_base::gauge::Charge;
use gwfs_base::ids::unique_id;
use gwfs_base::text::decode_text;
use gwfs_memory::Memory;
use gwfs_model::EntryNames;
use gwfs_saved::SharedId;
use gwfs_storage::ByteOrder;

pub struct ChannelNames {
    /// No other list has it.
    pub id: u64,
    pub entries: Arc<EntryNames>,
    /// The few true names that differ from their entry names.
    true_names: HashMap<usize, String>,
    /// The id of the names in the saved index, once they have been saved. So they are not hashed again for each file.
    pub saved_id: OnceLock<SharedId>,
    /// The names as the first TOC that had them stores them. One comparison then tells that another TOC has the same.
    stored: OnceLock<(StoredNames, Charge)>,
    _charge: Charge,
}

impl ChannelNames {
    pub fn true_name(&self, number: usize) -> &str {
        match self.true_names.get(&number) {
            Some(name) => name,
            None => self.entries.get(number),
        }
    }
}

/// The names that were made last, for as long as some file holds them.
#[derive(Default)]
pub struct LatestNames(Mutex<Weak<ChannelNames>>);

/// The names of a TOC: STRINGs, end to end.
#[derive(PartialEq)]
pub struct StoredNames {
    order: ByteOrder,
    count: usize,
    bytes: Vec<u8>,
}

impl StoredNames {
    pub fn new(order: ByteOrder) -> Self {
        Self {
            order,
            count: 0,
            bytes: Vec::new(),
        }
    }

    /// `bytes` are exactly `count` STRINGs.
    pub fn extend(&mut self, count: usize, bytes: &[u8]) {
        self.count += count;
        self.bytes.reserve_exact(bytes.len());
        self.bytes.extend_from_slice(bytes);
    }

    pub fn all(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[..];
        std::iter::from_fn(move || {
            let (len, after) = rest.split_at_checked(2)?;
            let name;
            (name, rest) = after.split_at_checked(self.order.unsigned(len) as usize)?;
            Some(before_nul(name))
        })
    }

    pub fn into_shared(self, memory: &Memory, latest: &LatestNames) -> Arc<ChannelNames> {
        let mut builder = NamesBuilder::like(latest);
        let is_stored_alike = |model: &mut Arc<ChannelNames>| {
            model
                .stored
                .get()
                .is_some_and(|(stored, _)| *stored == self)
        };
        if let Some(model) = builder.model.take_if(is_stored_alike) {
            return model;
        }
        if builder.model.is_none() {
            builder.entries.reserve(self.count, self.bytes.len());
        }
        for name in self.all() {
            builder.push(name);
        }
        let names = builder.finish(memory, latest);
        let charge = memory.charge(self.bytes.len());
        names.stored.get_or_init(|| (self, charge));
        names
    }
}

/// Collects the channel names of one file, one by one.
#[derive(Default)]
pub struct NamesBuilder {
    /// Another file's names, while those so far are the first `count` of them.
    model: Option<Arc<ChannelNames>>,
    count: usize,
    entries: EntryNames,
    true_names: HashMap<usize, String>,
}

impl NamesBuilder {
    pub fn like(latest: &LatestNames) -> Self {
        Self {
            model: latest.0.lock().upgrade(),
            ..Self::default()
        }
    }

    /// Adds a name as it is stored in the file.
    pub fn push(&mut self, name: &[u8]) {
        let is_next_of = |model: &Arc<ChannelNames>| {
            self.count < model.entries.len() && model.true_name(self.count).as_bytes() == name
        };
        if !self.model.as_ref().is_some_and(is_next_of) {
            self.part_from_model();
            self.push_own(&decode_text(name));
        }
        self.count += 1;
    }

    fn part_from_model(&mut self) {
        if let Some(model) = self.model.take() {
            for number in 0..self.count {
                self.push_own(model.true_name(number));
            }
        }
    }

    fn push_own(&mut self, name: &str) {
        let number = self.entries.len();
        if self.entries.push(name) != name {
            self.true_names.insert(number, name.to_owned());
        }
    }

    pub fn finish(mut self, memory: &Memory, latest: &LatestNames) -> Arc<ChannelNames> {
        if let Some(model) = self
            .model
            .take_if(|model| model.entries.len() == self.count)
        {
            return model;
        }
        self.part_from_model();
        let names = Arc::new(ChannelNames {
            id: unique_id(),
            _charge: memory.charge(self.entries.footprint()),
            entries: Arc::new(self.entries),
            true_names: self.true_names,
            saved_id: OnceLock::new(),
            stored: OnceLock::new(),
        });
        *latest.0.lock() = Arc::downgrade(&names);
        names
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_very_same_names_are_shared() {
        let memory = Memory::new(1 << 20);
        let cases: [(&[&str], &[&str]); 5] = [
            (&["a", "b/c", "a"], &["a", "b%2Fc", "a~2"]),
            (&["a", "b/c"], &["a", "b%2Fc"]),
            (&["a", "b/c", "a", "a"], &["a", "b%2Fc", "a~2", "a~3"]),
            (&["a", "b%2Fc", "a"], &["a", "b%252Fc", "a~2"]),
            (&[], &[]),
        ];
        for (number, (true_names, expected)) in cases.into_iter().enumerate() {
            let latest = LatestNames::default();
            let build = |names: &[&str]| {
                let mut builder = NamesBuilder::like(&latest);
                for name in names {
                    builder.push(name.as_bytes());
                }
                builder.finish(&memory, &latest)
            };
            let first = build(cases[0].0);
            let second = build(true_names);
            assert_eq!(Arc::ptr_eq(&first, &second), number == 0);
            let numbers = 0..second.entries.len();
            assert_eq!(
                Vec::from_iter(numbers.clone().map(|n| second.entries.get(n))),
                expected
            );
            assert_eq!(
                Vec::from_iter(numbers.map(|n| second.true_name(n))),
                true_names
            );
        }
    }

    #[test]
    fn tocs_share_their_names_only_if_those_read_alike() {
        let memory = Memory::new(1 << 20);
        let first_bytes = b"\x02\0a\0\x02\0b\0";
        let cases: [(ByteOrder, &[u8], [&str; 2]); 4] = [
            (ByteOrder::Little, first_bytes, ["a", "b"]),
            (ByteOrder::Big, b"\0\x02a\0\0\x02b\0", ["a", "b"]),
            (ByteOrder::Little, b"\x03\0a\0x\x01\0b", ["a", "b"]),
            (ByteOrder::Little, b"\x02\0a\0\x02\0c\0", ["a", "c"]),
        ];
        for (order, bytes, expected) in cases {
            let latest = LatestNames::default();
            let read = |order, bytes| {
                let mut stored = StoredNames::new(order);
                stored.extend(2, bytes);
                stored.into_shared(&memory, &latest)
            };
            let first = read(ByteOrder::Little, first_bytes);
            let second = read(order, bytes);
            assert_eq!([second.true_name(0), second.true_name(1)], expected);
            assert_eq!(Arc::ptr_eq(&first, &second), expected == ["a", "b"]);
        }
    }
}
