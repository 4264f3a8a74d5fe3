//! The outer layer of a frame file: its header, its dictionary, and the header of each structure.
//!
//! A structure is known by its class number, and the file's own dictionary says which kind each number is.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::checksum::Checksum;
use super::layout::Structure;
use super::record::{Pointer, Record, StructureHead};
use crate::FormatCaches;
use gwfs_base::error::{Error, Result, catch_damage};
use gwfs_runtime::Verify;
use gwfs_storage::{ByteOrder, Cursor, Source};

pub const MAGIC: &[u8] = b"IGWD\0";
pub const HEADER_LEN: u64 = 40;
pub const SMALL_READ_BYTES: u64 = 1536;
/// Structures up to this size are checked from the cursor's buffer.
const BUFFERED: u64 = 1 << 20;
/// The kind of structure that each class number stands for. None for a kind that gwfs does not know.
type Dictionary = BTreeMap<u16, Option<Structure>>;

/// The dictionary of the file that was opened last. A join then holds one, and not one for each file.
#[derive(Default)]
pub struct LatestDictionary(Mutex<Arc<Dictionary>>);

#[derive(Clone)]
pub struct Container {
    pub source: Arc<Source>,
    pub caches: Arc<FormatCaches>,
    pub header: [u8; HEADER_LEN as usize],
    pub version: u8,
    pub order: ByteOrder,
    classes: Arc<Dictionary>,
}

impl Container {
    pub fn open(source: &Arc<Source>, caches: &Arc<FormatCaches>) -> Result<Self> {
        let damaged = |byte, cause: &str| source.damaged("file header", byte, cause);
        let mut header = [0; HEADER_LEN as usize];
        if source.len() < HEADER_LEN {
            return Err(damaged(
                0,
                &format!(
                    "the file has {} bytes, and the header alone takes 40",
                    source.len()
                ),
            ));
        }
        source.read_at(0, &mut header)?;
        Self::with_header(source, caches, header)
    }

    pub fn with_header(
        source: &Arc<Source>,
        caches: &Arc<FormatCaches>,
        header: [u8; HEADER_LEN as usize],
    ) -> Result<Self> {
        let damaged = |byte, cause: &str| source.damaged("file header", byte, cause);
        if !header.starts_with(MAGIC) {
            return Err(damaged(
                0,
                "it does not start with IGWD, so this is not a frame file",
            ));
        }
        let version = header[5];
        if !matches!(version, 3 | 4 | 6..=9) {
            return Err(damaged(
                5,
                &format!("version {version} is not supported; 3, 4 and 6 to 9 are"),
            ));
        }
        if header[7..12] != [2, 4, 8, 4, 8] {
            return Err(damaged(
                7,
                "the sizes of the number types are not 2, 4, 8, 4, 8",
            ));
        }
        // The 8-byte probe that follows is wrong in old FrameL files, which are otherwise sound.
        let order = match header[12..18] {
            [0x34, 0x12, 0x78, 0x56, 0x34, 0x12] => ByteOrder::Little,
            [0x12, 0x34, 0x12, 0x34, 0x56, 0x78] => ByteOrder::Big,
            _ => return Err(damaged(12, "the byte order is neither little nor big")),
        };
        let mut container = Self {
            source: source.clone(),
            caches: caches.clone(),
            header,
            version,
            order,
            classes: Arc::default(),
        };
        container.declare(1, "FrSH");
        container.declare(2, "FrSE");
        Ok(container)
    }

    pub fn library(&self) -> &'static str {
        match (self.version, self.header[38]) {
            (8.., 1) => "FrameL",
            (8.., 2) => "frameCPP",
            _ => "unknown",
        }
    }

    /// Whether FrEndOfFile holds checksums of the header and of the whole file. Version 8 and later only.
    pub fn has_file_checksum(&self) -> bool {
        self.version >= 8 && self.header[39] == 1
    }

    pub fn minor_version(&self) -> u8 {
        self.header[6]
    }

    pub fn verify(&self) -> Verify {
        self.source.runtime.settings.verify
    }

    pub fn cursor(&self, read_size: u64) -> Cursor<'_> {
        Cursor::new(&self.source, self.order, read_size)
    }

    /// A cursor for structures that lie far apart. One read takes in a channel's structure and the start of its vector,
    /// or all of a slow channel's.
    pub fn small_cursor(&self) -> Cursor<'_> {
        self.cursor(SMALL_READ_BYTES)
    }

    /// The first declaration of a class number holds.
    pub fn declare(&mut self, class: u16, name: &str) {
        Arc::make_mut(&mut self.classes)
            .entry(class)
            .or_insert(Structure::named(name));
    }

    /// Each class number, with its kind of structure if that is known.
    pub fn classes(&self) -> impl Iterator<Item = (u16, Option<Structure>)> {
        self.classes.iter().map(|(number, kind)| (*number, *kind))
    }

    /// Shares the dictionary, which must be complete, with the file opened last if that file has the same one.
    pub fn shared(mut self) -> Arc<Self> {
        let mut latest = self.caches.latest_dictionary.0.lock();
        match *latest == self.classes {
            true => self.classes = latest.clone(),
            false => *latest = self.classes.clone(),
        }
        drop(latest);
        Arc::new(self)
    }

    pub fn declares(&self, structure: Structure) -> bool {
        self.classes.values().any(|kind| *kind == Some(structure))
    }

    pub fn is_declared(&self, head: &StructureHead) -> bool {
        self.classes.contains_key(&head.id.class)
    }

    pub fn structure(&self, head: &StructureHead) -> Option<Structure> {
        *self.classes.get(&head.id.class)?
    }

    pub fn head_len(&self) -> u64 {
        if self.version < 6 { 8 } else { 14 }
    }

    /// The header at `offset`. The whole structure lies inside the file.
    pub fn head(&self, cursor: &mut Cursor, offset: u64) -> Result<StructureHead> {
        cursor.enter("structure header", offset..self.source.len());
        let length = cursor.unsigned(if self.version < 6 { 4 } else { 8 })?;
        let checksummed = self.version >= 8 && cursor.unsigned(1)? == 1;
        let class = cursor.unsigned(if self.version < 8 { 2 } else { 1 })? as u16;
        let instance = cursor.unsigned(if self.version < 6 { 2 } else { 4 })? as u32;
        let head = StructureHead {
            offset,
            length,
            checksummed,
            id: Pointer { class, instance },
        };
        let left = self.source.len() - offset;
        if length > left {
            return Err(self.damaged(
                &head,
                format!("it announces {length} bytes, but the file ends after {left}"),
            ));
        }
        if length < self.head_len() + 4 {
            return Err(self.damaged(
                &head,
                format!("its length, {length}, is too short for any structure"),
            ));
        }
        Ok(head)
    }

    /// The first structure at or after `offset` that is no dictionary entry.
    pub fn head_after_dictionary(
        &self,
        cursor: &mut Cursor,
        mut offset: u64,
    ) -> Result<StructureHead> {
        loop {
            let head = self.head(cursor, offset)?;
            if !matches!(head.id.class, 1 | 2) {
                return Ok(head);
            }
            offset = head.end();
        }
    }

    pub fn damaged(&self, head: &StructureHead, cause: impl std::fmt::Display) -> Error {
        self.source.damaged(
            self.structure(head).map_or("structure", Structure::name),
            head.offset,
            cause,
        )
    }

    /// Parses a structure. Its checksum is compared first, but for a vector's, which waits for a reader.
    pub fn record(
        &self,
        cursor: &mut Cursor,
        head: &StructureHead,
        structure: Structure,
    ) -> Result<Record> {
        if structure != Structure::FrVect && self.verify() != Verify::Never {
            self.compare_checksum(cursor, head, structure)?;
        }
        let mut parse = |layout| {
            cursor.enter(structure.name(), head.offset..head.end());
            cursor.skip(self.head_len())?;
            Record::parse(&self.source, cursor, structure, *head, layout, self.version)
        };
        if (structure, self.version) == (Structure::FrSerData, 4) {
            let as_specified = catch_damage(parse(structure.layout(4)))?;
            return as_specified.or_else(|_| parse(structure.layout_with_wide_rate(4)));
        }
        parse(structure.layout(self.version))
    }

    /// The structure of this kind at `offset`, where the TOC or a scan has placed it.
    pub fn record_at(
        &self,
        cursor: &mut Cursor,
        offset: u64,
        structure: Structure,
    ) -> Result<Record> {
        let head = self.head_after_dictionary(cursor, offset)?;
        if self.structure(&head) != Some(structure) {
            return Err(self.damaged(
                &head,
                format_args!("{} was expected here", structure.name()),
            ));
        }
        self.record(cursor, &head, structure)
    }

    /// Compares a structure's own checksum, if it has one.
    pub fn compare_checksum(
        &self,
        cursor: &mut Cursor,
        head: &StructureHead,
        structure: Structure,
    ) -> Result<()> {
        if !head.checksummed {
            return Ok(());
        }
        // In FrEndOfFile the file's checksum comes after the structure's.
        let trailing_bytes = if structure == Structure::FrEndOfFile {
            8
        } else {
            4
        };
        let covered: Range<u64> = head.offset..head.end() - trailing_bytes;
        cursor.enter(structure.name(), head.offset..head.end());
        let computed = if head.length <= BUFFERED.max(cursor.read_size) {
            Checksum::compute(cursor.take(covered.end - covered.start)?)
        } else {
            cursor.skip(covered.end - covered.start)?;
            Checksum::over(&self.source, covered)?.finish()
        };
        let stored = cursor.u32()?;
        matching(stored, computed).map_err(|cause| cursor.damaged(cause))
    }

    /// Compares the checksum of a structure that has not been parsed, unless `verify=never`.
    pub fn verify_structure(&self, head: &StructureHead) -> Result<()> {
        if self.verify() == Verify::Never {
            return Ok(());
        }
        // The kind only names the structure in a message, and a damaged class number has none.
        let structure = self.structure(head).unwrap_or(Structure::FrVect);
        self.compare_checksum(&mut self.cursor(4), head, structure)
    }

    /// The header's checksum, which FrEndOfFile holds from version 8 on.
    pub fn compare_header_checksum(&self, end: &Record) -> Result<()> {
        if !self.has_file_checksum() || self.verify() == Verify::Never {
            return Ok(());
        }
        let stored = end.unsigned("chkSumFrHeader")? as u32;
        matching(stored, Checksum::compute(&self.header))
            .map_err(|cause| self.source.damaged("file header", 0, cause))
    }

    /// The checksum of a version 6 or 7 frame: from its FrameH to its FrEndOfFrame, with chkSum taken as zero.
    pub fn compare_frame_checksum(&self, start: u64, end: &Record) -> Result<()> {
        if !matches!(self.version, 6 | 7) || end.integer("chkType") != 1 {
            return Ok(());
        }
        let computed = Checksum::over(&self.source, start..end.head.end() - 4)?
            .with(&[0; 4])
            .finish();
        matching(end.integer("chkSum") as u32, computed)
            .map_err(|cause| self.source.damaged("frame", start, cause))
    }

    /// FrameL before 6.06 stored checksums that follow no known rule.
    pub fn has_unreliable_checksums(&self) -> bool {
        self.version == 6 && self.minor_version() < 6 && self.header[18..26].ends_with(&[0; 4])
    }
}

pub fn matching(stored: u32, computed: u32) -> std::result::Result<(), String> {
    if stored == computed {
        return Ok(());
    }
    Err(format!(
        "checksum mismatch: {stored:#010x} is stored, {computed:#010x} is computed"
    ))
}
