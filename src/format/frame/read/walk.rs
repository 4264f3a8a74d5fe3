//! Going through a file structure by structure: one frame's contents, or the index of a file without a TOC.
//!
//! A walk notes damage and goes on with the next structure. It ends early only if a structure's length is
//! unusable, since nothing after that can be found.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use super::container::{Container, HEADER_LEN};
use super::index::{ChannelLocation, ChannelPositions, Frame, FrameIndex, ScannedChannel};
use super::layout::CHANNELS;
use super::layout::Structure::{self, *};
use super::record::{Pointer, Record, StructureHead, Value};
use super::shared_names::NamesBuilder;
use gwfs_base::error::{Problems, Result};
use gwfs_base::limits;
use gwfs_storage::Cursor;

const READ_SIZE: u64 = 2048;
/// Stands for the pointer to a vector that none leads to.
pub const NO_FIELD: &str = "none";

/// Is shown all that a walk passes. Damage that it reports is noted with the walk's own.
pub trait Inspector {
    /// Dictionary entries are shown too.
    fn structure(&mut self, _container: &Container, _head: &StructureHead) -> Result<()> {
        Ok(())
    }

    fn frame(&mut self, _container: &Container, _listing: &FrameListing) -> Result<()> {
        Ok(())
    }
}

pub struct NoInspector;

impl Inspector for NoInspector {}

/// A structure in a frame.
pub struct FrameItem {
    pub structure: Structure,
    pub head: StructureHead,
    pub name: String,
    /// The vectors, tables and history that hang on it.
    attached: Vec<Link>,
    /// Whether it hangs on another item.
    pub owned: bool,
    /// Whether the item is complete. False if a pointer to its samples leads nowhere.
    is_whole: bool,
}

impl FrameItem {
    pub fn is_whole_channel(&self) -> bool {
        self.is_whole && CHANNELS.contains(&self.structure)
    }
}

/// A pointer field, and the number of the item at one of its ends.
#[derive(Clone)]
struct Link {
    item: usize,
    field: Arc<str>,
}

/// A pointer whose target has not come yet.
struct PendingPointer {
    from: Link,
    /// The head of the chain that it is in.
    owner: Link,
}

type PendingPointers = HashMap<Pointer, PendingPointer>;

/// One frame, and whatever follows it up to the next.
#[derive(Default)]
pub struct FrameListing {
    pub header: Option<Record>,
    pub end_of_frame: Option<Record>,
    pub items: Vec<FrameItem>,
    pub problems: Problems,
}

pub struct StructureWalk<'a> {
    /// The file that is walked. It is owned if the walk learns the dictionary as it goes.
    container: Cow<'a, Container>,
    cursor: Cursor<'a>,
    offset: u64,
    end_of_file: Option<Record>,
    /// A structure header was unusable, so nothing after it can be found.
    is_lost: bool,
}

impl<'a> StructureWalk<'a> {
    pub fn with_known_dictionary(container: &'a Container, offset: u64) -> Self {
        let cursor = container.cursor(READ_SIZE);
        Self {
            container: Cow::Borrowed(container),
            cursor,
            offset,
            end_of_file: None,
            is_lost: false,
        }
    }

    fn from_the_start(container: &'a Container) -> Self {
        Self {
            container: Cow::Owned(container.clone()),
            ..Self::with_known_dictionary(container, HEADER_LEN)
        }
    }

    fn is_over(&self) -> bool {
        self.is_lost || self.end_of_file.is_some() || self.offset >= self.cursor.source.len()
    }

    /// Reads up to the FrameH after the next.
    pub fn next_frame(&mut self, inspector: &mut dyn Inspector) -> Result<FrameListing> {
        let mut listing = FrameListing::default();
        let mut pending = PendingPointers::new();
        let mut has_started = false;
        while !self.is_over() {
            let Some(head) = listing
                .problems
                .absorb(self.container.head(&mut self.cursor, self.offset))?
            else {
                self.is_lost = true;
                break;
            };
            if self.container.structure(&head) == Some(FrameH) {
                if has_started {
                    break;
                }
                has_started = true;
            }
            self.offset = head.end();
            listing
                .problems
                .absorb(inspector.structure(&self.container, &head))?;
            if let Some(Some(record)) = listing.problems.absorb(self.parse(&head))? {
                self.take_in(record, &mut listing, &mut pending);
            }
        }
        // Where the file is cut, the cut is the one thing to report.
        listing.mark_dangling(&mut pending);
        if let Some(header) = &listing.header
            && listing.end_of_frame.is_none()
            && !self.is_lost
        {
            listing
                .problems
                .push(header.damaged("the frame has no FrEndOfFrame"));
        }
        Ok(listing)
    }

    /// Parses one structure. None for a structure that is passed over.
    fn parse(&mut self, head: &StructureHead) -> Result<Option<Record>> {
        let container = &self.container;
        match container.structure(head) {
            Some(FrToc) => Ok(None),
            Some(structure) => container
                .record(&mut self.cursor, head, structure)
                .map(Some),
            // A kind of structure that is newer than gwfs, or the end of a file that was opened by its TOC.
            None if container.is_declared(head) || matches!(container, Cow::Borrowed(_)) => {
                Ok(None)
            }
            None => Err(container.damaged(
                head,
                format_args!("no FrSH describes class {}", head.id.class),
            )),
        }
    }

    fn take_in(
        &mut self,
        record: Record,
        listing: &mut FrameListing,
        pending: &mut PendingPointers,
    ) {
        match record.structure {
            FrSH => {
                if let Cow::Owned(container) = &mut self.container {
                    container.declare(record.integer("class") as u16, record.name());
                }
            }
            FrSE => {}
            FrEndOfFile => self.end_of_file = Some(record),
            FrEndOfFrame => {
                for Link { item, field } in listing.mark_dangling(pending) {
                    let head = &listing.items[item].head;
                    let cause =
                        "leads to no later structure of its frame: it dangles or closes a cycle";
                    listing.problems.push_with(|| {
                        self.container
                            .damaged(head, format_args!("its pointer {field} {cause}"))
                    });
                }
                listing.end_of_frame = Some(record);
            }
            _ => listing.add(record, pending),
        }
    }
}

impl FrameListing {
    fn add(&mut self, record: Record, pending: &mut PendingPointers) {
        let number = self.items.len();
        let can_hang = matches!(record.structure, FrVect | FrTable | FrHistory);
        let owner = match pending.remove(&record.head.id) {
            Some(pointer) if can_hang => Some(pointer.owner),
            None if record.structure == FrVect => self.owner_of_stray_vector(),
            _ => None,
        };
        if let Some(owner) = &owner {
            self.items[owner.item].attached.push(Link {
                item: number,
                field: owner.field.clone(),
            });
        }
        for (field, value) in record.fields() {
            // FrStatData's detector is the one pointer that leads backward.
            if let Value::Pointer(Some(target)) = value
                && &*field.name != "detector"
            {
                let from = Link {
                    item: number,
                    field: field.name.clone(),
                };
                let owner = match &owner {
                    Some(owner) if &*field.name == "next" => owner.clone(),
                    _ => from.clone(),
                };
                pending.insert(*target, PendingPointer { from, owner });
            }
        }
        self.items.push(FrameItem {
            structure: record.structure,
            head: record.head,
            name: record.name().to_owned(),
            attached: Vec::new(),
            owned: owner.is_some(),
            is_whole: true,
        });
        if record.structure == FrameH {
            self.header = Some(record);
        }
    }

    /// frameCPP can write a channel's second vector with nothing pointing to it.
    fn owner_of_stray_vector(&self) -> Option<Link> {
        let mut recent = self.items.iter().enumerate().rev().take(8);
        let (item, last_other) = recent.find(|(_, item)| item.structure != FrVect)?;
        CHANNELS.contains(&last_other.structure).then(|| Link {
            item,
            field: NO_FIELD.into(),
        })
    }

    /// Gives the pointers that are still pending, in order, and marks the items that have lost their samples.
    fn mark_dangling(&mut self, pending: &mut PendingPointers) -> Vec<Link> {
        let mut dangling: Vec<Link> = pending.drain().map(|(_, pointer)| pointer.from).collect();
        dangling.sort_by(|a, b| (a.item, &a.field).cmp(&(b.item, &b.field)));
        for link in &dangling {
            if matches!(&*link.field, "data" | "serial") {
                self.items[link.item].is_whole = false;
            }
        }
        dangling
    }

    pub fn has(&self, structure: Structure) -> bool {
        self.of_kind(structure).next().is_some()
    }

    pub fn of_kind(&self, structure: Structure) -> impl Iterator<Item = &FrameItem> {
        self.items
            .iter()
            .filter(move |item| item.structure == structure)
    }

    /// The items of one kind that hang on `item`, each with the field that leads to it.
    pub fn attached<'a>(
        &'a self,
        item: &'a FrameItem,
        structure: Structure,
    ) -> impl Iterator<Item = (&'a str, &'a FrameItem)> {
        let all = item
            .attached
            .iter()
            .map(|link| (&*link.field, &self.items[link.item]));
        all.filter(move |(_, item)| item.structure == structure)
    }
}

pub struct StructureIndex {
    pub index: FrameIndex,
    pub end_of_file: Option<Record>,
}

/// The channels that a scan has found. A name can repeat within a frame, and each repeat is a channel of its own.
#[derive(Default)]
struct FoundChannels(BTreeMap<(Structure, String), Vec<Vec<ChannelLocation>>>);

impl FoundChannels {
    fn add(&mut self, item: FrameItem, frame: usize) {
        let repeats = self.0.entry((item.structure, item.name)).or_default();
        let first_free = repeats
            .partition_point(|locations| locations.last().is_some_and(|last| last.frame == frame));
        if first_free == repeats.len() {
            repeats.push(Vec::new());
        }
        repeats[first_free].push(ChannelLocation {
            frame,
            offset: item.head.offset,
        });
    }

    fn into_index(
        self,
        container: Container,
        frames: Vec<Frame>,
        problems: Problems,
    ) -> FrameIndex {
        let latest_names = &container.caches.latest_names;
        let mut names = NamesBuilder::like(latest_names);
        let mut channels = Vec::with_capacity(self.0.len());
        for ((structure, name), repeats) in self.0 {
            for locations in repeats {
                names.push(name.as_bytes());
                channels.push(ScannedChannel {
                    structure,
                    locations: locations.into(),
                });
            }
        }
        let names = names.finish(&container.source.runtime.memory, latest_names);
        let positions = ChannelPositions::FromScan(channels);
        FrameIndex::new(container, frames, names, positions, problems)
    }
}

/// Builds the index without the TOC.
pub fn scan(container: &Container, inspector: &mut dyn Inspector) -> Result<StructureIndex> {
    let source = &container.source;
    let mut walk = StructureWalk::from_the_start(container);
    let mut frames = Vec::new();
    let mut problems = Problems::default();
    let mut channels = FoundChannels::default();
    while !walk.is_over() {
        let listing = walk.next_frame(inspector)?;
        problems.extend(&listing.problems);
        problems.absorb(inspector.frame(&walk.container, &listing))?;
        let Some(header) = &listing.header else {
            continue;
        };
        let Some(frame) = problems.absorb(Frame::from_header(header))? else {
            continue;
        };
        if frames.len() == limits::BLOCKS {
            return Err(source.damaged(
                "FrameH",
                frame.offset,
                format_args!("the limit is {} frames", limits::BLOCKS),
            ));
        }
        for item in listing
            .items
            .into_iter()
            .filter(FrameItem::is_whole_channel)
        {
            channels.add(item, frames.len());
        }
        frames.push(frame);
    }
    if let Some(end) = &walk.end_of_file {
        problems.absorb(check_end(&walk.container, end, frames.len()))?;
    } else if !walk.is_lost {
        problems.push(source.damaged(
            "end of file",
            source.len(),
            "there is no FrEndOfFile: the file is cut short",
        ));
    }
    Ok(StructureIndex {
        index: channels.into_index(walk.container.into_owned(), frames, problems),
        end_of_file: walk.end_of_file,
    })
}

fn check_end(container: &Container, end: &Record, frames: usize) -> Result<()> {
    let len = container.source.len();
    let claimed_len = end.unsigned("nBytes")?;
    container.compare_header_checksum(end)?;
    if end.head.end() < len {
        return Err(end.damaged(format_args!(
            "{} more bytes follow it, and are not shown",
            len - end.head.end()
        )));
    }
    if claimed_len != 0 && claimed_len != len {
        return Err(end.damaged(format_args!(
            "it gives the file {claimed_len} bytes, but the file has {len}"
        )));
    }
    let nominal_frames = end.unsigned("nFrames")?;
    if nominal_frames != frames as u64 {
        return Err(end.damaged(format_args!(
            "it counts {nominal_frames} frames, but {frames} were found"
        )));
    }
    Ok(())
}
