//! The files of one data set at one moment, in time order.
//!
//! A timeline never changes. It is cut into chunks, and the next one shares all those that no file has come to or left.
//! So taking a new file, like finding those of a slice, costs next to nothing however long the archive is.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashSet;

use super::member::Member;
use gwfs_base::gauge::Charge;
use gwfs_dataset::{NEARBY_SECONDS, Which, first_and_copies};
use gwfs_memory::Memory;
use gwfs_model::{GpsTime, Span, widened};

const CHUNK_FILES: usize = 512;

/// A run of successive members. It is never empty.
struct Chunk {
    members: Vec<Arc<Member>>,
    latest_end: GpsTime,
    highest_id: u64,
    _charge: Charge,
}

#[derive(Default)]
pub struct Timeline {
    chunks: Vec<Arc<Chunk>>,
    /// The latest end in each chunk and all before it. Unlike the ends themselves, these can be bisected.
    latest_ends: Vec<GpsTime>,
    len: usize,
}

#[derive(Default)]
pub struct Changes {
    pub added: Vec<Arc<Member>>,
    pub removed: Vec<Arc<Member>>,
}

impl Chunk {
    fn new(memory: &Memory, members: &[Arc<Member>]) -> Arc<Self> {
        let ends = members.iter().map(|member| member.end());
        Arc::new(Self {
            latest_end: ends.fold(GpsTime::MIN, GpsTime::max),
            highest_id: members.iter().map(|member| member.id).fold(0, u64::max),
            _charge: memory.charge(size_of_val(members)),
            members: members.into(),
        })
    }

    fn last(&self) -> &Member {
        &self.members[self.members.len() - 1]
    }
}

impl Timeline {
    /// A removed member that it does not have is passed over.
    pub fn with(&self, memory: &Memory, changes: Changes) -> Self {
        let mut by_chunk: BTreeMap<usize, Changes> = BTreeMap::new();
        for member in changes.added {
            by_chunk
                .entry(self.chunk_of(&member))
                .or_default()
                .added
                .push(member);
        }
        for member in changes.removed {
            by_chunk
                .entry(self.chunk_of(&member))
                .or_default()
                .removed
                .push(member);
        }
        let mut next = Self::default();
        for index in 0..self.chunks.len().max(1) {
            let chunk = self.chunks.get(index);
            let Some(Changes { added, removed }) = by_chunk.remove(&index) else {
                next.extend(chunk.cloned());
                continue;
            };
            let removed: HashSet<u64> = removed.iter().map(|member| member.id).collect();
            let mut members = chunk.map_or(Vec::new(), |chunk| chunk.members.clone());
            members.retain(|member| !removed.contains(&member.id));
            members.extend(added);
            members.sort_by(|a, b| a.time_order(b));
            // The pieces are of one size, or files that arrive in the middle would each split off a tiny one.
            let pieces = members.len().div_ceil(CHUNK_FILES).max(1);
            let piece_len = members.len().div_ceil(pieces).max(1);
            next.extend(
                members
                    .chunks(piece_len)
                    .map(|piece| Chunk::new(memory, piece)),
            );
        }
        next
    }

    fn extend(&mut self, chunks: impl IntoIterator<Item = Arc<Chunk>>) {
        for chunk in chunks {
            self.latest_ends.push(self.end().max(chunk.latest_end));
            self.len += chunk.members.len();
            self.chunks.push(chunk);
        }
    }

    /// The number of the chunk that has the member, or would have it.
    fn chunk_of(&self, member: &Member) -> usize {
        let starts_no_later = |chunk: &Arc<Chunk>| chunk.members[0].time_order(member).is_le();
        self.chunks
            .partition_point(starts_no_later)
            .saturating_sub(1)
    }

    pub fn has(&self, member: &Arc<Member>) -> bool {
        let chunk = self.chunks.get(self.chunk_of(member));
        chunk.is_some_and(|chunk| chunk.members.iter().any(|own| Arc::ptr_eq(own, member)))
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The latest end of any file's nominal span.
    pub fn end(&self) -> GpsTime {
        self.latest_ends.last().map_or(GpsTime::MIN, |end| *end)
    }

    pub fn members(&self) -> impl DoubleEndedIterator<Item = &Arc<Member>> {
        members_in(&self.chunks)
    }

    /// Whether the nominal spans leave a gap anywhere between this time and their end.
    pub fn has_gap_after(&self, time: GpsTime) -> bool {
        let mut covered_until = time;
        for member in self.overlapping(&(time..GpsTime::MAX)) {
            if member.start() > covered_until {
                return true;
            }
            covered_until = covered_until.max(member.end());
        }
        false
    }

    pub fn with_ids_from(&self, id: u64) -> Vec<Arc<Member>> {
        let chunks = self.chunks.iter().filter(|chunk| chunk.highest_id >= id);
        let members = chunks.flat_map(|chunk| &chunk.members);
        members.filter(|member| member.id >= id).cloned().collect()
    }

    /// The files that may still be being written: those that start last, or the last of those with no nominal span.
    /// There are none if no other file comes before them.
    pub fn newest(&self) -> Vec<&Arc<Member>> {
        let newest = match self.members().next_back() {
            Some(last) if last.span().is_none() => vec![last],
            _ => first_and_copies(self.members().rev(), |member| member.start()),
        };
        if newest.len() == self.len {
            Vec::new()
        } else {
            newest
        }
    }

    /// The files that answer a question, in path order.
    pub fn select(&self, which: &Which) -> Vec<Arc<Member>> {
        let mut selected: Vec<Arc<Member>> = match which {
            Which::All => self.members().cloned().collect(),
            Which::First(count) => self.members().take(*count).cloned().collect(),
            Which::Last(count) => self.members().rev().take(*count).cloned().collect(),
            Which::Spread(count) => self.spread(*count),
            Which::Overlapping(span) => self.overlapping(span).cloned().collect(),
            Which::Around(span) => {
                let nearby = widened(span, NEARBY_SECONDS);
                self.overlapping(&nearby)
                    .chain(self.next_to(span))
                    .cloned()
                    .collect()
            }
        };
        selected.sort_by(|a, b| a.path_order(b));
        selected.dedup_by_key(|member| member.id);
        selected
    }

    /// The step is a power of two, so it changes only when the number of files has doubled.
    fn spread(&self, count: usize) -> Vec<Arc<Member>> {
        let step = self
            .len
            .saturating_sub(1)
            .div_ceil(count - 1)
            .next_power_of_two();
        let mut spread = Vec::new();
        let mut to_skip = 0;
        for chunk in &self.chunks {
            spread.extend(chunk.members.iter().skip(to_skip).step_by(step).cloned());
            to_skip = (to_skip + step - chunk.members.len() % step) % step;
        }
        spread.extend(self.members().next_back().cloned());
        spread
    }

    fn overlapping(&self, span: &Span) -> impl Iterator<Item = &Arc<Member>> {
        let ended = self.latest_ends.partition_point(|end| *end <= span.start);
        let started = self.chunks[ended..].iter();
        started
            .take_while(|chunk| chunk.members[0].start() < span.end)
            .filter(|chunk| chunk.latest_end > span.start)
            .flat_map(|chunk| &chunk.members)
            .filter(|member| member.start() < span.end && member.end() > span.start)
    }

    /// The nearest file on either side of `span`, with its copies.
    fn next_to(&self, span: &Span) -> Vec<&Arc<Member>> {
        let started = self
            .chunks
            .partition_point(|chunk| chunk.members[0].start() < span.start);
        let before = members_in(&self.chunks[..started]).rev();
        let before = before.filter(|member| member.span().is_some() && member.end() <= span.start);
        let passed = self
            .chunks
            .partition_point(|chunk| chunk.last().start() < span.end);
        let after = members_in(&self.chunks[passed..]);
        let after = after.skip_while(|member| member.start() < span.end);
        let after = after.take_while(|member| member.span().is_some());
        let mut nearest = first_and_copies(before, |member| member.start());
        nearest.extend(first_and_copies(after, |member| member.start()));
        nearest
    }
}

fn members_in(chunks: &[Arc<Chunk>]) -> impl DoubleEndedIterator<Item = &Arc<Member>> {
    chunks.iter().flat_map(|chunk| &chunk.members)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::all::member::{DatasetKey, Home};
    use crate::faulty_tree;
    use gwfs_testing::EXAMPLE;

    #[test]
    fn after_any_changes_it_selects_what_a_search_of_all_files_finds() {
        let (tree, _) = faulty_tree(EXAMPLE.as_ref(), "");
        let memory = &tree.namespace.runtime().memory;
        let home = Home::new(&Arc::new(tree.namespace.mirror.root().unwrap()));
        let dataset = Arc::new(DatasetKey {
            is_wider: false,
            name: "X".into(),
            format: 0,
        });
        let mut random = fastrand::Rng::with_seed(1);
        let some_span = |random: &mut fastrand::Rng| {
            let (start, longest) = (random.i64(0..20_000), 1 << random.u32(0..12));
            GpsTime::new(start, 0)..GpsTime::new(start + random.i64(1..=longest), 0)
        };
        let (mut timeline, mut all) = (Timeline::default(), Vec::<Arc<Member>>::new());
        for round in 0..40 {
            let mut changes = Changes::default();
            for _ in 0..random.usize(0..=all.len().min(150)) {
                changes.removed.push(all.remove(random.usize(0..all.len())));
            }
            for number in 0..random.u64(0..400) {
                let id = 1000 * round + number;
                changes.added.push(Arc::new(Member {
                    id,
                    home: home.clone(),
                    name: std::ffi::OsString::from(format!("{id:06}")).into(),
                    listed_path: None,
                    dataset: dataset.clone(),
                    nominal_times: Some(some_span(&mut random)).into(),
                    was_missing: false,
                }));
            }
            all.extend(changes.added.clone());
            timeline = timeline.with(memory, changes);

            let ids_where = |is_wanted: &dyn Fn(&Member) -> bool| {
                Vec::from_iter(
                    all.iter()
                        .filter(|member| is_wanted(member))
                        .map(|member| member.id),
                )
            };
            let selected =
                |which| Vec::from_iter(timeline.select(&which).iter().map(|member| member.id));
            assert_eq!(selected(Which::All), ids_where(&|_| true));
            let in_time_order = Vec::from_iter(timeline.members().map(|member| member.id));
            let step = (in_time_order.len().saturating_sub(1).div_ceil(7)).next_power_of_two();
            let mut spread = Vec::from_iter(
                in_time_order
                    .iter()
                    .step_by(step)
                    .chain(in_time_order.last())
                    .copied(),
            );
            spread.sort_unstable();
            spread.dedup();
            assert!(spread.len() <= 8);
            assert_eq!(selected(Which::Spread(8)), spread);
            for span in [(); 20].map(|()| some_span(&mut random)) {
                let overlaps = |member: &Member, span: &Span| {
                    member.start() < span.end && member.end() > span.start
                };
                let ended = all.iter().filter(|member| member.end() <= span.start);
                let before = ended.map(|member| member.start()).max();
                let after = all
                    .iter()
                    .map(|member| member.start())
                    .filter(|start| *start >= span.end)
                    .min();
                let is_around = |member: &Member| {
                    overlaps(member, &widened(&span, 1.0))
                        || [before, after].contains(&Some(member.start()))
                };
                assert_eq!(selected(Which::Around(span.clone())), ids_where(&is_around));
                assert_eq!(
                    selected(Which::Overlapping(span.clone())),
                    ids_where(&|member| overlaps(member, &span))
                );
            }
        }
        assert!(timeline.chunks.len() > 8);
    }
}
