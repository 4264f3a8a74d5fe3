//! What a frame says of itself in header.json: its detectors, its history, and the name of its raw data.

use hashbrown::{HashMap, HashSet};
use serde_json::Value;

use crate::frame::read::container::Container;
use crate::frame::read::index::Frame;
use crate::frame::read::layout::Structure::{self, *};
use crate::frame::read::record::{Pointer, Record};
use gwfs_base::error::Result;
use gwfs_model::{Json, object};

/// The fields of FrameH that lead to the detectors of simulated data and to those of processed data.
const DETECTOR_LISTS: [&str; 2] = ["detectSim", "detectProc"];

#[derive(Default)]
pub struct FrameDescription {
    pub header: Option<Record>,
    /// Structures of the kinds in [`Self::STRUCTURES`], in the order of the file.
    pub records: Vec<Record>,
}

impl FrameDescription {
    pub const STRUCTURES: [Structure; 3] = [FrDetector, FrHistory, FrRawData];

    /// Follows the frame's lists, and stops when they end: as a rule, before the first channel.
    pub fn read(&mut self, container: &Container, frame: &Frame) -> Result<()> {
        let mut cursor = container.cursor(2048);
        let header = self
            .header
            .insert(container.record_at(&mut cursor, frame.offset, FrameH)?);
        let lists = DETECTOR_LISTS.into_iter().chain(["history", "rawData"]);
        let mut wanted: HashSet<Pointer> =
            lists.filter_map(|field| header.pointer(field)).collect();
        let mut head = header.head;
        while !wanted.is_empty() && container.structure(&head) != Some(FrEndOfFrame) {
            head = container.head(&mut cursor, head.end())?;
            if wanted.remove(&head.id)
                && let Some(structure) = container.structure(&head)
                && Self::STRUCTURES.contains(&structure)
            {
                let record = container.record(&mut cursor, &head, structure)?;
                wanted.extend(record.pointer("next"));
                self.records.push(record);
            }
        }
        Ok(())
    }

    pub fn to_json(&self) -> Json {
        let raw_data = self
            .records
            .iter()
            .find(|record| record.structure == FrRawData);
        object!(
            "detectors": self.detectors(),
            "history": records_as_json(&self.records, FrHistory),
            "raw_data": raw_data.map(Record::to_json),
        )
    }

    /// Each detector, with the list of FrameH that it is in as `reached_by`.
    fn detectors(&self) -> Vec<Json> {
        // Pointers lead forward, so a detector's list is known by the time that the detector comes.
        let mut lists: HashMap<Pointer, &str> = HashMap::new();
        for list in DETECTOR_LISTS {
            let first = self.header.as_ref().and_then(|header| header.pointer(list));
            lists.extend(first.map(|first| (first, list)));
        }
        let mut detectors = Vec::new();
        for record in self
            .records
            .iter()
            .filter(|record| record.structure == FrDetector)
        {
            let list = lists.get(&record.head.id).copied();
            lists.extend(record.pointer("next").zip(list));
            let mut json = record.to_json();
            json.insert("reached_by".into(), list.into());
            detectors.push(json);
        }
        detectors
    }
}

/// The records that are of one kind.
pub fn records_as_json(records: &[Record], structure: Structure) -> Value {
    let wanted = records
        .iter()
        .filter(|record| record.structure == structure);
    wanted
        .map(|record| Value::Object(record.to_json()))
        .collect()
}
