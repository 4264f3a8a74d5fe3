//! Names from files, made safe and distinct as directory entries.
//!
//! A file may call a channel anything, such as `../x`, an escape sequence or the name of another. Every true
//! name gets exactly one entry name, and the same file always gives the same ones.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use gwfs_base::ids::digest;
use gwfs_base::text::{is_layout_control, is_unsafe_to_show};

pub const NAME_MAX: usize = 255;
const NAME_HASH: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_XZ);

/// An ordered set of entry names. They share one buffer, since a frame can have 180,000.
#[derive(Default)]
pub struct EntryNames {
    text: String,
    ends: Vec<usize>,
    /// The first so many names rise, as those of a TOC do, and are found by bisection. The rest are in `table`.
    rising: usize,
    table: HashTable<u32>,
    hasher: DefaultHashBuilder,
    /// The last `~n` given to each repeated name, so that many repeats stay linear.
    repeats: HashMap<usize, u32>,
    /// Bytes kept free for an extension.
    room: usize,
}

impl EntryNames {
    pub fn reserve(&mut self, count: usize, bytes: usize) {
        self.ends.reserve(count);
        self.text.reserve(bytes);
    }

    pub fn leaving_room(room: usize) -> Self {
        Self {
            room,
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn get(&self, index: usize) -> &str {
        nth(&self.text, &self.ends, index)
    }

    /// A name with a bidirectional control is also found by its unencoded spelling.
    pub fn position(&self, name: &str) -> Option<usize> {
        if !name.is_ascii() && name.contains(is_layout_control) {
            return self.position(&percent_encode(name, is_layout_control));
        }

        let mut low = 0;
        let mut high = self.rising;
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle).cmp(name) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Some(middle),
                Ordering::Greater => high = middle,
            }
        }
        let hashed = self.table.find(self.hasher.hash_one(name), |&index| {
            self.get(index as usize) == name
        });
        hashed.map(|&index| index as usize)
    }

    fn rises_to(&self, name: &str) -> bool {
        self.rising == self.len()
            && self
                .len()
                .checked_sub(1)
                .is_none_or(|last| self.get(last) < name)
    }

    /// The same for the same names in the same order.
    pub fn digest(&self) -> u64 {
        digest((&self.text, &self.ends))
    }

    pub fn footprint(&self) -> usize {
        self.text.capacity() + 16 * self.ends.capacity()
    }

    /// Adds a name that is an entry name already, unless it is there.
    pub fn include_entry(&mut self, name: &str) {
        if self.position(name).is_none() {
            self.insert(name);
        }
    }

    pub fn include_all(&mut self, others: &Self) {
        for index in 0..others.len() {
            self.include_entry(others.get(index));
        }
    }

    /// Adds the entry name for a true name, and returns it.
    pub fn push(&mut self, true_name: &str) -> &str {
        let escaped = escape(true_name);
        let mut name = fit(&escaped, "", NAME_MAX - self.room);
        if self.rises_to(&name) {
            self.rising += 1;
        } else if let Some(first) = self.position(&name) {
            while self.position(&name).is_some() {
                let count = self.repeats.entry(first).or_insert(1);
                *count += 1;
                name = fit(&escaped, &format!("~{count}"), NAME_MAX - self.room);
            }
        }
        self.insert(&name)
    }

    fn insert(&mut self, name: &str) -> &str {
        let index = self.ends.len();
        self.text.push_str(name);
        self.ends.push(self.text.len());
        let Self {
            text,
            ends,
            rising,
            table,
            hasher,
            ..
        } = self;
        let hash = |&index: &u32| hasher.hash_one(nth(text, ends, index as usize));
        if index >= *rising {
            table.insert_unique(hash(&(index as u32)), index as u32, hash);
        }
        self.get(index)
    }
}

#[inline]
fn nth<'a>(text: &'a str, ends: &[usize], index: usize) -> &'a str {
    &text[if index == 0 { 0 } else { ends[index - 1] }..ends[index]]
}

fn escape(name: &str) -> Cow<'_, str> {
    match name {
        "" => "unnamed".into(),
        "." | ".." => name.replace('.', "%2E").into(),
        plain if is_plain_ascii(plain) => name.into(),
        _ => percent_encode(name, |c| c == '/' || c == '%' || is_unsafe_to_show(c)).into(),
    }
}

/// Whether a name is ASCII that needs no escaping. It has no branch, so that the compiler vectorises it: a table of
/// contents can hold 180,000 names.
fn is_plain_ascii(name: &str) -> bool {
    let mut is_plain = true;
    for byte in name.bytes() {
        is_plain &= (b' '..0x7f).contains(&byte) & (byte != b'/') & (byte != b'%');
    }
    is_plain
}

fn percent_encode(name: &str, is_encoded: fn(char) -> bool) -> String {
    let mut encoded = String::new();
    for c in name.chars() {
        if is_encoded(c) {
            encoded.extend(
                c.encode_utf8(&mut [0; 4])
                    .bytes()
                    .map(percent_encoding::percent_encode_byte),
            );
        } else {
            encoded.push(c);
        }
    }
    encoded
}

/// `name` and `suffix` in at most `limit` bytes. A name that is cut ends in a hash, and so stays distinct.
#[inline]
fn fit<'a>(name: &'a str, suffix: &str, limit: usize) -> Cow<'a, str> {
    if name.len() + suffix.len() > limit {
        let tail = format!("-{:016x}{suffix}", NAME_HASH.checksum(name.as_bytes()));
        format!(
            "{}{tail}",
            &name[..name.floor_char_boundary(limit - tail.len())]
        )
        .into()
    } else if suffix.is_empty() {
        name.into()
    } else {
        format!("{name}{suffix}").into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entries(true_names: &[&str]) -> Vec<String> {
        let mut names = EntryNames::default();
        true_names
            .iter()
            .map(|name| names.push(name).to_owned())
            .collect()
    }

    #[test]
    fn unsafe_names_are_encoded() {
        assert_eq!(
            entries(&["a/b", "50%", "\x1b[0m\n", ".", "..", "", "é 波", "\u{9b}"]),
            [
                "a%2Fb",
                "50%25",
                "%1B[0m%0A",
                "%2E",
                "%2E%2E",
                "unnamed",
                "é 波",
                "%C2%9B"
            ]
        );
    }

    #[test]
    fn repeats_are_numbered_and_never_collide() {
        assert_eq!(
            entries(&["a", "a~2", "a", "a", "a~3"]),
            ["a", "a~2", "a~3", "a~4", "a~3~2"]
        );
    }

    #[test]
    fn long_names_are_cut_and_stay_distinct() {
        let long = "é".repeat(200);
        let names = entries(&[
            &format!("{long}1"),
            &format!("{long}2"),
            &format!("{long}1"),
        ]);
        assert!(names.iter().all(|name| (250..=255).contains(&name.len())));
        assert!(names[0] != names[1] && names[2].ends_with("~2"));
    }
}
