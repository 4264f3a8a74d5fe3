//! One frame as a directory, with everything that it holds.

use std::sync::Arc;

use super::channel::ChannelPieces;
use super::container::Container;
use super::file::{FrameContents, FrameFile};
use super::header::listed;
use super::index::{Channel, ChannelLocation, Frame};
use super::layout::CHANNELS;
use super::layout::Structure::{self, *};
use super::piece::Piece;
use super::record::Record;
use super::tables;
use super::vector::{Data, Dimension, Vector};
use super::walk::{FrameItem, FrameListing};
use crate::base::error::Result;
use crate::model::{
    Dtype, EntryNames, Folder, Json, LazyDirectories, Node, SampleInterval, object, put_time,
};

/// The structures that are shown as directories of vectors.
pub const HOLDERS: [(&str, Structure); 4] =
    [("static", FrStatData), ("summaries", FrSummary), ("events", FrEvent), ("sim_events", FrSimEvent)];

/// A frame whose structures have been listed.
#[derive(Clone)]
pub struct FrameBlock {
    file: Arc<FrameFile>,
    pub container: Arc<Container>,
    pub number: usize,
    frame: Frame,
    listing: Arc<FrameContents>,
}

impl FrameBlock {
    pub fn open(file: &Arc<FrameFile>, number: usize) -> Result<Self> {
        let layout = file.layout()?;
        let missing = || {
            file.source().damaged(
                "FrTOC",
                file.index.offset,
                format_args!("it lists frame {number}, which is not there"),
            )
        };
        let (frame, container) =
            (*layout.frames.get(number).ok_or_else(missing)?, layout.index.container.clone());
        Ok(Self { file: file.clone(), container, number, frame, listing: file.contents(number)? })
    }

    pub fn contents(&self) -> &FrameListing {
        &self.listing.contents
    }

    pub fn record(&self, item: &FrameItem) -> Result<Record> {
        self.container.record(
            &mut self.container.cursor(&self.container.source, 512),
            &item.head,
            item.structure,
        )
    }

    pub fn vector(&self, item: &FrameItem) -> Result<Vector> {
        Vector::read(&self.container, &mut self.container.cursor(&self.container.source, 512), &item.head)
    }

    pub fn directory(self) -> Result<Node> {
        let mut folder = Folder::default();
        let block = self.clone();
        folder.add("header.json", Node::json(move || block.header()));
        folder.add("channels", self.channels());
        folder.add_unless_empty("tables", tables::of(std::slice::from_ref(&self)));
        for (name, structure) in HOLDERS {
            folder.add_unless_empty(name, self.holders(structure).collect());
        }
        // Vectors of the frame itself, of its detectors, or of nothing.
        let contents = self.contents();
        let owners =
            contents.items.iter().filter(|item| matches!(item.structure, FrameH | FrRawData | FrDetector));
        let strays = contents.of_kind(FrVect).filter(|item| !item.owned);
        let chained = owners.chain(strays.clone()).flat_map(|item| contents.attached(item, FrVect));
        folder.add_unless_empty("aux", self.vectors(chained.chain(strays.map(|item| ("none", item))), false));
        folder.add_problems(&contents.problems);
        Ok(folder.into())
    }

    fn header(&self) -> Result<Json> {
        let mut json = object!("block": self.number, "offset": self.frame.offset);
        put_time(&mut json, "start", self.frame.start);
        put_time(&mut json, "end", self.frame.end());
        json.extend(self.contents().header.iter().flat_map(Record::to_json));
        let wanted =
            self.contents().items.iter().filter(|item| matches!(item.structure, FrDetector | FrHistory));
        let records = wanted.map(|item| self.record(item)).collect::<Result<Vec<_>>>()?;
        json.extend(
            object!("detectors": listed(&records, FrDetector), "history": listed(&records, FrHistory)),
        );
        Ok(json)
    }

    fn channels(&self) -> Node {
        let items = &self.contents().items;
        let mut order: Vec<usize> =
            (0..items.len()).filter(|&n| items[n].whole && CHANNELS.contains(&items[n].structure)).collect();
        order.sort_by_key(|&number| (items[number].structure, &items[number].name));
        let mut names = EntryNames::default();
        for &number in &order {
            names.push(&items[number].name);
        }
        let (block, charge) = (self.clone(), self.container.source.runtime.cache.charge(names.footprint()));
        LazyDirectories::named(Arc::new(names), move |index| {
            let _held = &charge;
            block.channel(&block.contents().items[order[index]])
        })
    }

    fn channel(&self, item: &FrameItem) -> Result<Node> {
        let locations = [ChannelLocation { frame: self.number, offset: item.head.offset }];
        let channel = Channel { structure: item.structure, name: &item.name, locations: &locations };
        let layout = self.file.layout()?;
        let mut found = self.file.read_channel(&layout.index, &layout.frames, &channel)?;
        self.attach(item, &mut found)?;
        found.into_node()
    }

    /// The vector that holds an item's own samples.
    fn main_vector<'a>(&'a self, item: &'a FrameItem) -> Option<&'a FrameItem> {
        let mut vectors = self.contents().attached(item, FrVect);
        vectors.find(|(field, _)| matches!(*field, "data" | "serial" | "moments")).map(|(_, vector)| vector)
    }

    /// Adds what hangs on a channel or holder besides its samples.
    fn attach(&self, item: &FrameItem, found: &mut ChannelPieces) -> Result<()> {
        let main = self.main_vector(item).map(|vector| vector.head.offset);
        let others =
            self.contents().attached(item, FrVect).filter(|(_, vector)| Some(vector.head.offset) != main);
        let mut aux = self.vectors(others, CHANNELS.contains(&item.structure));
        if let Some(piece) = found.pieces.first()
            && let Some(mask) = piece.vector.mask.clone()
        {
            let samples_per_value = (piece.vector.count / mask.len) as f64;
            let dx = piece.vector.dimensions[0].dx * samples_per_value;
            let dimensions = vec![Dimension { len: mask.len, dx, ..piece.vector.dimensions[0].clone() }];
            let (count, data) = (mask.len, Data::Numbers(Dtype::U8, mask));
            let vector = Vector {
                name: "dataValid".into(),
                unit: String::new(),
                count,
                dimensions,
                data,
                ..piece.vector.clone()
            };
            let piece = Piece {
                step: piece
                    .step
                    .and_then(|step| SampleInterval::from_seconds(step.seconds() * samples_per_value)),
                start: piece.start,
                ..Piece::loose(vector, self.frame)
            };
            aux.add(
                "dataValid",
                ChannelPieces { name: "dataValid".into(), pieces: vec![piece], ..ChannelPieces::default() }
                    .into_node()?,
            );
        }
        found.extras.extend((!aux.is_empty()).then(|| ("aux", aux.into())));
        let history = self.contents().attached(item, FrHistory).map(|(_, entry)| self.record(entry));
        let history = history.collect::<Result<Vec<_>>>()?;
        found.info.extend((!history.is_empty()).then(|| ("history".into(), listed(&history, FrHistory))));
        let tables: Vec<&str> =
            self.contents().attached(item, FrTable).map(|(_, table)| table.name.as_str()).collect();
        found.info.extend((!tables.is_empty()).then(|| ("tables".into(), tables.into())));
        Ok(())
    }

    /// If `timed`, a vector whose unit is time starts with the frame.
    fn vectors<'a>(&self, vectors: impl Iterator<Item = (&'a str, &'a FrameItem)>, timed: bool) -> Folder {
        let entry = |(field, item): (&str, &'a FrameItem)| {
            let (block, head, field) = (self.clone(), item.head, field.to_owned());
            let open = move || {
                let vector = Vector::read(
                    &block.container,
                    &mut block.container.cursor(&block.container.source, 512),
                    &head,
                )?;
                let (name, first) = (vector.name.clone(), vector.dimensions[0].clone());
                let mut piece = Piece::loose(vector, block.frame);
                if timed && first.is_time() && !first.is_frequency() && first.si_start().abs() < 5e9 {
                    piece.step = SampleInterval::from_seconds(first.si_step());
                    piece.start = piece.start.plus(first.si_start());
                }
                ChannelPieces {
                    name,
                    pieces: vec![piece],
                    info: object!("reached_by": field),
                    ..ChannelPieces::default()
                }
                .into_node()
            };
            (item.name.as_str(), Node::lazy(open))
        };
        vectors.map(entry).collect()
    }

    /// Each structure of this kind as the series of its first vector. Events without one are only rows of a table.
    pub fn holders(&self, structure: Structure) -> impl Iterator<Item = (&str, Node)> {
        let shown = move |item: &FrameItem| {
            matches!(structure, FrStatData | FrSummary) || self.main_vector(item).is_some()
        };
        let items = self.contents().items.iter().enumerate();
        items.filter(move |(_, item)| item.structure == structure && shown(item)).map(|(number, item)| {
            let block = self.clone();
            (item.name.as_str(), Node::lazy(move || block.holder(&block.contents().items[number])))
        })
    }

    fn holder(&self, item: &FrameItem) -> Result<Node> {
        let record = self.record(item)?;
        let frame = Frame { start: record.time().unwrap_or(self.frame.start), ..self.frame };
        let piece = self
            .main_vector(item)
            .map(|vector| self.vector(vector))
            .transpose()?
            .map(|vector| Piece::loose(vector, frame));
        let (name, info) = (item.name.clone(), object!("block": self.number));
        let mut found = ChannelPieces {
            name,
            record: Some(record),
            pieces: piece.into_iter().collect(),
            info,
            ..ChannelPieces::default()
        };
        self.attach(item, &mut found)?;
        found.into_node()
    }
}
