//! Going through a file structure by structure: one frame's contents, or the index of a file without a TOC.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;

use super::container::{Container, HEADER_LEN, StructureHead};
use super::index::{ChannelList, ChannelLocation, Frame, FrameIndex};
use super::layout::CHANNELS;
use super::layout::Structure::{self, *};
use super::record::{Pointer, Record, Value};
use crate::base::error::{Problems, Result};
use crate::base::limits;
use crate::storage::{Cursor, Source};

const READ_SIZE: u64 = 2048;

/// A structure in a frame.
pub struct FrameItem {
    pub structure: Structure,
    pub head: StructureHead,
    pub name: String,
    /// The vectors, tables and history that hang on it: the field that leads there, and the item's number.
    pub attached: Vec<(Arc<str>, usize)>,
    /// Whether it hangs on another item.
    pub owned: bool,
    /// False if a pointer to its samples leads nowhere.
    pub whole: bool,
}

/// One frame, and whatever follows it up to the next.
#[derive(Default)]
pub struct FrameListing {
    pub header: Option<Record>,
    pub end_of_frame: Option<Record>,
    pub items: Vec<FrameItem>,
    pub problems: Problems,
}

/// A pointer whose target has not come yet.
struct PendingPointer {
    from: usize,
    field: Arc<str>,
    /// The head of the chain that `from` is in, and its field.
    owner: (usize, Arc<str>),
}

pub struct StructureWalk<'a> {
    pub container: Cow<'a, Container>,
    cursor: Cursor<'a>,
    offset: u64,
    pub end_of_file: Option<Record>,
    /// A structure header was unusable, so nothing after it can be found.
    pub lost: bool,
}

impl<'a> StructureWalk<'a> {
    pub fn new(container: Cow<'a, Container>, source: &'a Source, offset: u64) -> Self {
        Self {
            cursor: container.cursor(source, READ_SIZE),
            container,
            offset,
            end_of_file: None,
            lost: false,
        }
    }

    pub fn is_over(&self) -> bool {
        self.lost || self.end_of_file.is_some() || self.offset >= self.cursor.source.len()
    }

    /// Reads up to the FrameH after the next. `seen` is shown every structure, dictionary entries included.
    pub fn next_frame(
        &mut self,
        seen: &mut dyn FnMut(&Container, &StructureHead) -> Result<()>,
    ) -> Result<FrameListing> {
        let mut contents = FrameListing::default();
        let mut pending = HashMap::new();
        let mut started = false;
        while !self.is_over() {
            let Some(head) = contents.problems.absorb(self.container.head(&mut self.cursor, self.offset))?
            else {
                self.lost = true;
                break;
            };
            let structure = self.container.structure(&head);
            if structure == Some(FrameH) && std::mem::replace(&mut started, true) {
                break;
            }
            self.offset = head.end();
            contents.problems.absorb(seen(&self.container, &head))?;
            let record = match structure {
                Some(FrToc) => continue,
                Some(structure) => self.container.record(&mut self.cursor, &head, structure),
                // A kind of structure that is newer than gwfs, or the end of a file that was opened by its TOC.
                None if self.container.is_declared(&head) || matches!(self.container, Cow::Borrowed(_)) => {
                    continue;
                }
                None => Err(self
                    .container
                    .damaged(&head, format_args!("no FrSH describes class {}", head.id.class))),
            };
            let Some(record) = contents.problems.absorb(record)? else { continue };
            match record.structure {
                FrSH | FrSE => {
                    if let Cow::Owned(container) = &mut self.container {
                        container.learn(&record);
                    }
                }
                FrEndOfFile => self.end_of_file = Some(record),
                FrEndOfFrame => {
                    contents.report_dangling(&self.container, &mut pending, true);
                    contents.end_of_frame = Some(record);
                }
                _ => contents.add(record, &mut pending),
            }
        }
        // Where the file is cut, the cut is the one thing to report.
        contents.report_dangling(&self.container, &mut pending, false);
        if let (Some(header), None, false) = (&contents.header, &contents.end_of_frame, self.lost) {
            contents.problems.push(header.damaged("the frame has no FrEndOfFrame"));
        }
        Ok(contents)
    }
}

impl FrameListing {
    fn add(&mut self, record: Record, pending: &mut HashMap<Pointer, PendingPointer>) {
        let number = self.items.len();
        let hangs = matches!(record.structure, FrVect | FrTable | FrHistory);
        let owner = pending.remove(&record.head.id).filter(|_| hangs).map(|pointer| pointer.owner);
        // frameCPP can write a channel's second vector with nothing pointing to it.
        let stray = || {
            let last = self.items.iter().rev().take(8).position(|item| item.structure != FrVect)?;
            CHANNELS
                .contains(&self.items[number - 1 - last].structure)
                .then(|| (number - 1 - last, "none".into()))
        };
        let owner = owner.or_else(|| (record.structure == FrVect).then(stray)?);
        if let Some((owner, field)) = &owner {
            self.items[*owner].attached.push((field.clone(), number));
        }
        for (field, value) in record.fields() {
            // FrStatData's detector is the one pointer that leads backward.
            if let (Value::Pointer(Some(target)), false) = (value, &*field.name == "detector") {
                let chained = owner.clone().filter(|_| &*field.name == "next");
                let owner = chained.unwrap_or((number, field.name.clone()));
                pending.insert(*target, PendingPointer { from: number, field: field.name.clone(), owner });
            }
        }
        let (structure, head, name) = (record.structure, record.head, record.name().to_owned());
        self.items.push(FrameItem {
            structure,
            head,
            name,
            attached: Vec::new(),
            owned: owner.is_some(),
            whole: true,
        });
        if structure == FrameH {
            self.header = Some(record);
        }
    }

    fn report_dangling(
        &mut self,
        container: &Container,
        pending: &mut HashMap<Pointer, PendingPointer>,
        report: bool,
    ) {
        let mut dangling: Vec<PendingPointer> = pending.drain().map(|(_, pointer)| pointer).collect();
        dangling.sort_by(|a, b| (a.from, &a.field).cmp(&(b.from, &b.field)));
        for PendingPointer { from, field, .. } in dangling {
            let item = &mut self.items[from];
            item.whole &= !matches!(&*field, "data" | "serial");
            if report {
                let cause = "leads to no later structure of its frame: it dangles or closes a cycle";
                self.problems
                    .push_with(|| container.damaged(&item.head, format_args!("its pointer {field} {cause}")));
            }
        }
    }

    pub fn of_kind(&self, structure: Structure) -> impl Iterator<Item = &FrameItem> + Clone {
        self.items.iter().filter(move |item| item.structure == structure)
    }

    pub fn attached<'a>(
        &'a self,
        item: &'a FrameItem,
        structure: Structure,
    ) -> impl Iterator<Item = (&'a str, &'a FrameItem)> {
        let all = item.attached.iter().map(|(field, number)| (&**field, &self.items[*number]));
        all.filter(move |(_, item)| item.structure == structure)
    }
}

/// Builds the index without the TOC. `inspect` is shown each frame, and `seen` each structure.
pub fn scan(
    container: &Container,
    seen: &mut dyn FnMut(&Container, &StructureHead) -> Result<()>,
    inspect: &mut dyn FnMut(&Container, &FrameListing) -> Result<()>,
) -> Result<(FrameIndex, Option<Record>)> {
    let source = &container.source;
    let mut walk = StructureWalk::new(Cow::Owned(container.clone()), source, HEADER_LEN);
    let (mut frames, mut problems) = (Vec::new(), Problems::default());
    // A name can repeat within a frame; each repeat is a channel of its own.
    let mut channels: BTreeMap<(Structure, String), Vec<Vec<ChannelLocation>>> = BTreeMap::new();
    while !walk.is_over() {
        let contents = walk.next_frame(seen)?;
        problems.extend(&contents.problems);
        problems.absorb(inspect(&walk.container, &contents))?;
        let Some(frame) = problems.absorb(contents.header.as_ref().map(Frame::of).transpose())?.flatten()
        else {
            continue;
        };
        if frames.len() == limits::BLOCKS {
            return Err(source.damaged(
                "FrameH",
                frame.offset,
                format_args!("the limit is {} frames", limits::BLOCKS),
            ));
        }
        for item in contents.items.into_iter().filter(|item| item.whole && CHANNELS.contains(&item.structure))
        {
            let location = ChannelLocation { frame: frames.len(), offset: item.head.offset };
            let repeats = channels.entry((item.structure, item.name)).or_default();
            let free = repeats.partition_point(|locations| {
                locations.last().is_some_and(|last| last.frame == location.frame)
            });
            if let Some(locations) = repeats.get_mut(free) {
                locations.push(location)
            } else {
                repeats.push(vec![location])
            }
        }
        frames.push(frame);
    }
    match &walk.end_of_file {
        Some(end) => problems.absorb(check_end(&walk.container, end, frames.len())).map(drop)?,
        None if walk.lost => {}
        None => problems.push(source.damaged(
            "end of file",
            source.len(),
            "there is no FrEndOfFile: the file is cut short",
        )),
    }
    let mut list = ChannelList::default();
    for ((structure, name), repeats) in channels {
        repeats.into_iter().for_each(|locations| list.push(structure, &name, locations.into_iter()));
    }
    Ok((FrameIndex::new(walk.container.into_owned(), frames, list, problems), walk.end_of_file))
}

fn check_end(container: &Container, end: &Record, frames: usize) -> Result<()> {
    let (len, claimed) = (container.source.len(), end.unsigned("nBytes")?);
    container.compare_header_checksum(end)?;
    if end.head.end() < len {
        return Err(
            end.damaged(format_args!("{} more bytes follow it, and are not shown", len - end.head.end()))
        );
    }
    if claimed != 0 && claimed != len {
        return Err(end.damaged(format_args!("it gives the file {claimed} bytes, but the file has {len}")));
    }
    match end.unsigned("nFrames")? {
        count if count == frames as u64 => Ok(()),
        count => Err(end.damaged(format_args!("it counts {count} frames, but {frames} were found"))),
    }
}
