//! Which files count in a joined table.
//!
//! A file gives way only to a copy of itself, or to a sound file whose span is longer and covers its own. Files
//! of one span with different contents are parallel jobs, and all count.

use std::cmp::Reverse;
use std::fmt::Display;
use std::sync::Arc;

use hashbrown::HashMap;
use serde_json::{Value, json};

use super::TablePlace;
use crate::ligolw::join::document::JoinedDocument;
use gwfs_base::error::{Problems, Result};
use gwfs_dataset::{Members, OpenMembers};
use gwfs_model::{Column, Json, Span, Table, common_span, object, put_span};

/// A file that is cut short is compared with no more than this many others of its span.
const ORIGINALS_TRIED: usize = 8;

/// What a join needs to know of one file's table.
pub struct TablePart {
    pub place: TablePlace,
    pub file_id: u64,
    pub span: Span,
    /// The part's columns, without their nulls.
    pub columns: Arc<[Column]>,
    pub nulls: Vec<u64>,
    pub chunk_ends: Vec<u64>,
    /// Whether it surely has all its rows.
    pub is_sound: bool,
    pub problems: Problems,
}

impl TablePart {
    pub fn rows(&self) -> u64 {
        self.chunk_ends.last().copied().unwrap_or(0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Fingerprint {
    len: u64,
    digest: u64,
}

/// Maps each copy to its original: a file of the same span with the same text, or one that it is the start of.
pub fn find_copies(
    files: &OpenMembers<JoinedDocument>,
    usable: &[usize],
) -> Result<HashMap<usize, usize>> {
    let mut by_span: HashMap<Option<Span>, Vec<usize>> = HashMap::new();
    for &member in usable {
        by_span
            .entry(files.members.span(member))
            .or_default()
            .push(member);
    }
    let rivals: Vec<Vec<usize>> = by_span
        .into_values()
        .filter(|members| members.len() > 1)
        .collect();
    let copies = files
        .members
        .runtime()
        .map_computing(Table::WORK_BYTES, &rivals, |members| {
            copies_among(files, members)
        })?;
    Ok(copies.into_iter().flatten().collect())
}

fn copies_among(
    files: &OpenMembers<JoinedDocument>,
    members: &[usize],
) -> Result<Vec<(usize, usize)>> {
    let mut copies = Vec::new();
    let mut first_with = HashMap::new();
    let mut sound = Vec::new();
    let mut damaged = Vec::new();
    for &member in members {
        let file = files.get(member)?;
        let fingerprint = Fingerprint {
            len: file.text_len()?,
            digest: file.text_digest(file.text_len()?)?,
        };
        let first = *first_with.entry(fingerprint).or_insert(member);
        if first != member {
            copies.push((member, first));
        } else if file.is_damaged() {
            damaged.push((member, fingerprint));
        } else {
            sound.push(member);
        }
    }
    for (member, Fingerprint { len, digest }) in damaged {
        for &other in sound.iter().take(ORIGINALS_TRIED) {
            let original = files.get(other)?;
            if original.text_len()? > len && original.text_digest(len)? == digest {
                copies.push((member, other));
                break;
            }
        }
    }
    Ok(copies)
}

/// Keeps the reason for each file that is left out.
pub struct CountedFiles<'a> {
    members: &'a dyn Members,
    left_out: Vec<(usize, String)>,
}

impl<'a> CountedFiles<'a> {
    pub fn new(members: &'a dyn Members) -> Self {
        Self {
            members,
            left_out: Vec::new(),
        }
    }

    pub fn leave_out(&mut self, member: usize, reason: impl Display) {
        self.left_out.push((member, reason.to_string()));
    }

    /// Drops the parts that a longer, sound file covers. The order of the rest stays.
    pub fn without_merged_parts(&mut self, parts: Vec<TablePart>) -> Vec<TablePart> {
        let mut longest_first: Vec<usize> = (0..parts.len()).collect();
        longest_first
            .sort_by_key(|&index| (parts[index].span.start, Reverse(parts[index].span.end)));
        let mut is_kept = vec![true; parts.len()];
        // Of the sound parts so far, the one that ends last.
        let mut cover: Option<&TablePart> = None;
        for index in longest_first {
            let part = &parts[index];
            if let Some(merged) = cover.filter(|merged| covers(&merged.span, &part.span)) {
                let path = self.members.path(merged.place.member);
                self.leave_out(
                    part.place.member,
                    format_args!("it is taken for a part of {path}, which covers its time"),
                );
                is_kept[index] = false;
            } else if part.is_sound && cover.is_none_or(|merged| merged.span.end < part.span.end) {
                cover = Some(part);
            }
        }
        parts
            .into_iter()
            .zip(is_kept)
            .filter(|(_, is_kept)| *is_kept)
            .map(|(part, _)| part)
            .collect()
    }

    /// The files that are left out, in path order, for info.json.
    pub fn left_out(&self) -> Value {
        let mut left_out = self.left_out.clone();
        left_out.sort();
        left_out.dedup();
        left_out
            .iter()
            .map(|(member, reason)| json!({ "file": self.members.path(*member), "reason": reason }))
            .collect()
    }

    /// The entries of info.json for each part that starts before an earlier one has ended. `parts` are in time order.
    pub fn overlaps(&self, parts: &[TablePart]) -> Vec<Json> {
        let mut overlaps = Vec::new();
        let Some(mut latest) = parts.first() else {
            return overlaps;
        };
        for part in &parts[1..] {
            let shared = common_span(&latest.span, &part.span);
            if !shared.is_empty() && latest.place.member != part.place.member {
                let mut overlap = object!("files": [self.members.path(latest.place.member), self.members.path(part.place.member)]);
                put_span(&mut overlap, &shared);
                overlaps.push(overlap);
            }
            if part.span.end > latest.span.end {
                latest = part;
            }
        }
        overlaps
    }
}

fn covers(longer: &Span, part: &Span) -> bool {
    longer != part && longer.contains(&part.start) && part.end <= longer.end
}
