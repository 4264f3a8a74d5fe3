//! `gwfs check` on a frame file: every structure, checksum and payload, and the TOC against a scan.

use std::sync::Arc;

use hashbrown::HashSet;

use super::read::checksum::Checksum;
use super::read::container::{Container, matching};
use super::read::index::{FrameIndex, overall_span};
use super::read::layout::Structure::*;
use super::read::payload::Payload;
use super::read::record::{Record, StructureHead};
use super::read::toc;
use super::read::vector::{Data, Vector};
use super::read::walk::{FrameListing, Inspector, StructureIndex, scan};
use crate::{FormatCaches, Report};
use gwfs_base::error::{Problems, Result, catch_damage};
use gwfs_base::parallel;
use gwfs_model::{Samples, Span};
use gwfs_storage::Source;

/// Gives the span of the file's frames, if it has any.
pub fn check(
    source: &Arc<Source>,
    caches: &Arc<FormatCaches>,
    report: &mut Report,
) -> Result<Option<Span>> {
    source.expect_stream(0..source.len())?;
    let container = Container::open(source, caches)?;
    let mut findings = Findings::default();
    let StructureIndex { index, end_of_file } = scan(&container, &mut findings)?;
    report.errors.extend(&index.problems);
    report.errors.extend(&findings.payloads);
    if let Some(end) = end_of_file {
        findings
            .outer_checksums
            .absorb(compare_file_checksum(&container, &end))?;
    }
    if container.has_unreliable_checksums() {
        warn(
            report,
            &findings.outer_checksums,
            "FrameL before 6.06 followed no known rule",
        );
    } else {
        report.errors.extend(&findings.outer_checksums);
    }

    let mut toc_problems = Problems::default();
    if let Some(Some(toc)) = toc_problems.absorb(toc::read(&container))? {
        toc_problems.absorb(compare_toc(&toc, &index))?;
    }
    if container.version == 4 {
        warn(
            report,
            &toc_problems,
            "version 4 writers differ; a scan is used",
        );
    } else if index.problems.is_empty() {
        report.errors.extend(&toc_problems);
    }
    Ok(overall_span(&index.frames))
}

fn warn(report: &mut Report, problems: &Problems, excuse: &str) {
    for line in problems.lines() {
        report.warnings.push(format!("{line} ({excuse})"));
    }
}

#[derive(Default)]
struct Findings {
    payloads: Problems,
    /// The failed checksums of whole frames, and of the whole file.
    outer_checksums: Problems,
}

impl Inspector for Findings {
    /// The scan compares the checksums of all that it parses. This does the rest.
    fn structure(&mut self, container: &Container, head: &StructureHead) -> Result<()> {
        match container.structure(head) {
            Some(FrToc) | None => {
                container.compare_checksum(&mut container.small_cursor(), head, FrToc)
            }
            _ => Ok(()),
        }
    }

    fn frame(&mut self, container: &Container, listing: &FrameListing) -> Result<()> {
        let container = Arc::new(container.clone());
        for result in parallel::map(listing.of_kind(FrVect), |item| {
            Ok(decode(&container, &item.head))
        })? {
            self.payloads.absorb(result)?;
        }
        if let (Some(header), Some(end)) = (&listing.header, &listing.end_of_frame) {
            self.outer_checksums
                .absorb(container.compare_frame_checksum(header.head.offset, end))?;
        }
        Ok(())
    }
}

fn decode(container: &Arc<Container>, head: &StructureHead) -> Result<()> {
    let vector = Vector::read(container, &mut container.small_cursor(), head)?;
    match &vector.data {
        Data::Numbers(_, payload) if payload.len > 0 => decode_to_the_end(payload)?,
        _ => {
            vector.compare_checksum()?;
            vector.strings()?;
        }
    }
    match &vector.mask {
        Some(mask) => decode_to_the_end(mask),
        None => Ok(()),
    }
}

/// The last byte cannot be had without all before it being checked and decoded.
fn decode_to_the_end(payload: &Payload) -> Result<()> {
    payload.read(payload.len - 1, &mut [0])
}

fn compare_file_checksum(container: &Container, end: &Record) -> Result<()> {
    let source = &container.source;
    let len = end.head.end();
    let has_checksum = if container.version >= 8 {
        container.has_file_checksum()
    } else {
        end.integer("chkType") == 1
    };
    if !has_checksum {
        return Ok(());
    }
    let stored = end.unsigned(if container.version >= 8 {
        "chkSumFile"
    } else {
        "chkSum"
    })? as u32;
    let computed = match container.version {
        8.. => Checksum::over(source, 0..len - 4)?.finish(),
        6 | 7 => {
            let after_checksum = source.read_vec(len - 8..len)?;
            Checksum::over(source, 0..len - 12)?
                .with(&[0; 4])
                .with(&after_checksum)
                .finish()
        }
        _ => oldest_file_checksum(source, end, stored)?,
    };
    matching(stored, computed)
        .map_err(|cause| end.damaged(format_args!("the whole file's {cause}")))
}

/// Versions 3 and 4 leave chkFlag and chkSum out. frameCPP takes the CRC, and FrameL a sum of shifted signed bytes.
fn oldest_file_checksum(source: &Source, end: &Record, stored: u32) -> Result<u32> {
    let left_out = end.head.offset + 16..end.head.offset + 24;
    let mut sum = 0u32;
    let mut offset = 0u64;
    source.stream(0..end.head.end(), |bytes| {
        for &mut byte in bytes {
            if !left_out.contains(&offset) {
                sum = sum.wrapping_add((byte as i8 as u32) << (8 * (offset % 4)));
            }
            offset += 1;
        }
    })?;
    if sum == stored {
        return Ok(sum);
    }
    let rest = source.read_vec(left_out.end..end.head.end())?;
    Ok(Checksum::over(source, 0..left_out.start)?
        .with(&rest)
        .finish())
}

/// Every entry of the TOC must lead to what it names, and every channel must be in it.
fn compare_toc(toc: &FrameIndex, scanned: &FrameIndex) -> Result<()> {
    let container = &toc.container;
    let mut cursor = container.cursor(256);
    let wrong = |cause: String| container.source.damaged("FrTOC", toc.offset, cause);
    for (number, (listed, found)) in toc.frames.iter().zip(&scanned.frames).enumerate() {
        let head = catch_damage(container.head_after_dictionary(&mut cursor, listed.offset))?;
        if !head.is_ok_and(|head| head.offset == found.offset) || listed.start != found.start {
            return Err(wrong(format!(
                "its position or time for frame {number} is not that of the frame"
            )));
        }
    }
    let mut listed = HashSet::new();
    for channel in toc.channels() {
        for location in &channel.locations {
            if catch_damage(channel.record_at(container, &mut cursor, location))?.is_err() {
                return Err(wrong(format!(
                    "it puts {} at byte {}, where it is not",
                    channel.name, location.offset
                )));
            }
            listed.insert((channel.structure, channel.name, location.frame));
        }
    }
    for channel in scanned.channels() {
        for location in &channel.locations {
            if !listed.contains(&(channel.structure, channel.name, location.frame)) {
                return Err(wrong(format!(
                    "it leaves out {} in frame {}",
                    channel.name, location.frame
                )));
            }
        }
    }
    Ok(())
}
