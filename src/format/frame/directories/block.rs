//! One frame as a directory, with everything that it holds.
//!
//! Unlike a file's `channels/`, it shows every structure, also those that no index names.

use std::sync::Arc;

use super::channel::ChannelPieces;
use super::description::{FrameDescription, records_as_json};
use super::file::{FrameContents, FrameFile};
use crate::frame::read::container::Container;
use crate::frame::read::index::{Channel, ChannelLocation, Frame};
use crate::frame::read::layout::CHANNELS;
use crate::frame::read::layout::Structure::{self, *};
use crate::frame::read::piece::{LONGEST_OFFSET, Piece};
use crate::frame::read::record::{Record, StructureHead};
use crate::frame::read::vector::{Data, Dimension, Vector};
use crate::frame::read::walk::{FrameItem, FrameListing, NO_FIELD};
use gwfs_base::error::Result;
use gwfs_model::{
    Dtype, EntryNames, Facts, FixedDirectory, Json, LazyDirectories, Node, SampleInterval, Scope,
    object, put_span,
};

/// The structures that are shown as directories of vectors.
const HOLDERS: [(&str, Structure); 4] = [
    ("static", FrStatData),
    ("summaries", FrSummary),
    ("events", FrEvent),
    ("sim_events", FrSimEvent),
];

/// What a further vector's time axis counts from.
#[derive(Clone, Copy, PartialEq)]
enum TimeOrigin {
    FrameStart,
    Unknown,
}

/// A frame whose structures have been listed.
#[derive(Clone)]
pub struct FrameBlock {
    file: Arc<FrameFile>,
    container: Arc<Container>,
    pub number: usize,
    frame: Frame,
    contents: Arc<FrameContents>,
}

impl FrameBlock {
    pub fn open(file: &Arc<FrameFile>, number: usize) -> Result<Self> {
        let confirmed = file.confirmed_frames()?;
        let Some(&frame) = confirmed.frames.get(number) else {
            return Err(
                file.toc_damage(format_args!("it lists frame {number}, which is not there"))
            );
        };
        let container = confirmed.index.container.clone();
        Ok(Self {
            file: file.clone(),
            container,
            number,
            frame,
            contents: file.contents(number)?,
        })
    }

    pub fn listing(&self) -> &FrameListing {
        &self.contents.listing
    }

    pub fn record(&self, item: &FrameItem) -> Result<Record> {
        self.container.record(
            &mut self.container.small_cursor(),
            &item.head,
            item.structure,
        )
    }

    pub fn vector(&self, head: &StructureHead) -> Result<Vector> {
        Vector::read(&self.container, &mut self.container.small_cursor(), head)
    }

    pub fn directory(self, tables: FixedDirectory) -> Node {
        let mut entries = FixedDirectory::default();
        entries.add(
            "header.json",
            Node::json_from(&Arc::new(self.clone()), Self::header),
        );
        entries.add("channels", self.channels());
        entries.add_unless_empty("tables", tables);
        for (name, structure) in HOLDERS {
            let mut holders = FixedDirectory::default();
            self.add_holders(structure, &mut holders);
            entries.add_unless_empty(name, holders);
        }
        entries.add_unless_empty("aux", self.own_vectors());
        entries.add_problems(&self.listing().problems);
        entries.into()
    }

    fn header(&self) -> Result<Json> {
        let mut json = object!("block": self.number, "offset": self.frame.offset);
        put_span(&mut json, &self.frame.span());
        if let Some(header) = &self.listing().header {
            json.extend(header.to_json());
        }
        let items = self.listing().items.iter();
        let about = FrameDescription {
            header: self.listing().header.clone(),
            records: self.records(
                items.filter(|item| FrameDescription::STRUCTURES.contains(&item.structure)),
            )?,
        };
        json.extend(about.to_json());
        Ok(json)
    }

    pub fn records<'a>(&self, items: impl Iterator<Item = &'a FrameItem>) -> Result<Vec<Record>> {
        items.map(|item| self.record(item)).collect()
    }

    /// The vectors of the frame itself, of its detectors, or of nothing.
    fn own_vectors(&self) -> FixedDirectory {
        let listing = self.listing();
        let strays: Vec<&FrameItem> = listing.of_kind(FrVect).filter(|item| !item.owned).collect();
        let owners = listing
            .items
            .iter()
            .filter(|item| matches!(item.structure, FrameH | FrRawData | FrDetector));
        let mut entries = FixedDirectory::default();
        for owner in owners.chain(strays.iter().copied()) {
            for (field, vector) in listing.attached(owner, FrVect) {
                entries.add(
                    &vector.name,
                    self.further_vector(field, vector, TimeOrigin::Unknown),
                );
            }
        }
        for stray in strays {
            entries.add(
                &stray.name,
                self.further_vector(NO_FIELD, stray, TimeOrigin::Unknown),
            );
        }
        entries
    }

    fn channels(&self) -> Node {
        let items = &self.listing().items;
        let mut order: Vec<usize> = (0..items.len())
            .filter(|&number| items[number].is_whole_channel())
            .collect();
        order.sort_by_key(|&number| (items[number].structure, &items[number].name));
        let mut names = EntryNames::default();
        for &number in &order {
            names.push(&items[number].name);
        }
        // The frame's listing is charged for these names too.
        let block = self.clone();
        LazyDirectories::named(Arc::new(names), move |index| {
            block.channel(&block.listing().items[order[index]])
        })
    }

    fn channel(&self, item: &FrameItem) -> Result<Node> {
        let locations = vec![ChannelLocation {
            frame: self.number,
            offset: item.head.offset,
        }];
        let channel = Channel {
            structure: item.structure,
            name: &item.name,
            locations,
        };
        let confirmed = self.file.confirmed_frames()?;
        let mut found = self
            .file
            .read_channel(&confirmed.index, &confirmed.frames, &channel)?;
        self.attach(item, &mut found)?;
        Ok(found.into_node())
    }

    /// The vector that holds an item's own samples.
    fn main_vector<'a>(&'a self, item: &'a FrameItem) -> Option<&'a FrameItem> {
        let mut vectors = self.listing().attached(item, FrVect);
        let (_, vector) =
            vectors.find(|(field, _)| matches!(*field, "data" | "serial" | "moments"))?;
        Some(vector)
    }

    /// Adds what hangs on a channel or holder besides its samples.
    fn attach(&self, item: &FrameItem, found: &mut ChannelPieces) -> Result<()> {
        let listing = self.listing();
        let origin = if CHANNELS.contains(&item.structure) {
            TimeOrigin::FrameStart
        } else {
            TimeOrigin::Unknown
        };
        let main_offset = self.main_vector(item).map(|vector| vector.head.offset);
        let mut aux = FixedDirectory::default();
        for (field, vector) in listing.attached(item, FrVect) {
            if Some(vector.head.offset) != main_offset {
                aux.add(&vector.name, self.further_vector(field, vector, origin));
            }
        }
        if let Some(mask) = found.pieces.first().and_then(validity_mask) {
            aux.add(
                "dataValid",
                ChannelPieces::from_piece(mask, Facts::default()).into_node(),
            );
        }
        if !aux.is_empty() {
            found.extras.push(("aux", aux.into()));
        }
        let history = self.records(listing.attached(item, FrHistory).map(|(_, entry)| entry))?;
        if !history.is_empty() {
            found.facts.set(
                Scope::Stored,
                "history",
                records_as_json(&history, FrHistory),
            );
        }
        let tables: Vec<&str> = listing
            .attached(item, FrTable)
            .map(|(_, table)| table.name.as_str())
            .collect();
        if !tables.is_empty() {
            found.facts.set(Scope::Stored, "tables", tables);
        }
        Ok(())
    }

    /// A vector that is no channel's samples. `field` is the pointer that leads to it.
    fn further_vector(&self, field: &str, item: &FrameItem, origin: TimeOrigin) -> Node {
        let block = self.clone();
        let head = item.head;
        let facts = Facts::new(Scope::Stored, object!("reached_by": field));
        Node::lazy(move || {
            let vector = block.vector(&head)?;
            let first = vector.dimensions[0].clone();
            let mut piece = Piece::without_channel(vector, block.frame);
            if origin == TimeOrigin::FrameStart
                && first.is_time()
                && first.si_start().abs() < LONGEST_OFFSET
            {
                piece.interval = SampleInterval::from_seconds(first.si_step());
                piece.start = piece.start.plus(first.si_start());
            }
            Ok(ChannelPieces::from_piece(piece, facts.clone()).into_node())
        })
    }

    /// Adds each structure of this kind as the series of its first vector. An event without one is only a row of a table.
    pub fn add_holders(&self, structure: Structure, entries: &mut FixedDirectory) {
        let needs_vector = matches!(structure, FrEvent | FrSimEvent);
        for (number, item) in self.listing().items.iter().enumerate() {
            if item.structure == structure && (!needs_vector || self.main_vector(item).is_some()) {
                let block = self.clone();
                entries.add(
                    &item.name,
                    Node::lazy(move || block.holder(&block.listing().items[number])),
                );
            }
        }
    }

    fn holder(&self, item: &FrameItem) -> Result<Node> {
        let record = self.record(item)?;
        // Old versions give a summary no time of its own.
        let frame = Frame {
            start: record.time().unwrap_or(self.frame.start),
            ..self.frame
        };
        let mut facts = Facts::new(Scope::Stored, object!("block": self.number));
        if let Some(pointer) = record.pointer("detector") {
            let mut detectors = self.listing().of_kind(FrDetector);
            let detector = detectors.find(|detector| detector.head.id == pointer);
            facts.set(
                Scope::Stored,
                "detector",
                detector.map(|own| own.name.as_str()),
            );
        }
        let mut found = ChannelPieces {
            name: item.name.clone(),
            record: Some(Arc::new(record)),
            facts,
            ..ChannelPieces::default()
        };
        if let Some(vector) = self.main_vector(item) {
            found
                .pieces
                .push(Piece::without_channel(self.vector(&vector.head)?, frame));
        }
        self.attach(item, &mut found)?;
        Ok(found.into_node())
    }
}

/// A version 9 vector's dataValid array, as a piece of its own. Each value stands for some samples.
fn validity_mask(piece: &Piece) -> Option<Piece> {
    let mask = piece.vector.mask.clone()?;
    let samples_per_value = (piece.vector.count / mask.len) as f64;
    let time = &piece.vector.dimensions[0];
    let vector = Vector {
        name: "dataValid".into(),
        unit: String::new(),
        count: mask.len,
        dimensions: vec![Dimension {
            len: mask.len,
            dx: time.dx * samples_per_value,
            ..time.clone()
        }],
        data: Data::Numbers(Dtype::U8, mask),
        ..Vector::clone(&piece.vector)
    };
    let interval = piece
        .interval
        .and_then(|interval| SampleInterval::from_seconds(interval.seconds() * samples_per_value));
    Some(Piece {
        interval,
        start: piece.start,
        ..Piece::without_channel(vector, piece.frame)
    })
}
