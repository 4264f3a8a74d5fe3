//! `gwfs check` on a frame file: every structure, checksum and payload, and the TOC against a scan.

use std::sync::Arc;

use super::checksum::Checksum;
use super::container::{Container, StructureHead, matching};
use super::index::FrameIndex;
use super::layout::Structure::*;
use super::record::Record;
use super::toc;
use super::vector::{Data, Vector};
use super::walk::{FrameListing, scan};
use crate::base::error::{Problems, Result};
use crate::base::parallel;
use crate::format::Report;
use crate::model::Samples;
use crate::storage::Source;

pub fn check(source: &Arc<Source>, report: &mut Report) -> Result<()> {
    let container = Container::open(source)?;
    let (mut payloads, mut old_checksums) = (Problems::default(), Problems::default());
    // The scan compares the checksums of all that it parses. These it does not.
    let mut seen = |container: &Container, head: &StructureHead| match container.structure(head) {
        Some(FrToc) | None => container.compare_checksum(&mut container.cursor(source, 4), head, FrToc),
        _ => Ok(()),
    };
    let mut inspect = |container: &Container, contents: &FrameListing| {
        let container = Arc::new(container.clone());
        for result in parallel::map(contents.of_kind(FrVect), |item| Ok(decode(&container, &item.head)))? {
            payloads.absorb(result)?;
        }
        if let (Some(header), Some(end)) = (&contents.header, &contents.end_of_frame) {
            old_checksums.absorb(container.compare_frame_checksum(header.head.offset, end))?;
        }
        Ok(())
    };
    let (index, end) = scan(&container, &mut seen, &mut inspect)?;
    report.errors.extend(&index.problems);
    report.errors.extend(&payloads);
    old_checksums.absorb(end.map_or(Ok(()), |end| compare_file_checksum(&container, &end)))?;
    if container.has_unreliable_checksums() {
        report
            .warnings
            .extend(old_checksums.lines().map(|line| line + " (FrameL before 6.06 followed no known rule)"));
    } else {
        report.errors.extend(&old_checksums);
    }

    let mut of_toc = Problems::default();
    of_toc
        .absorb(toc::read(&container).and_then(|toc| toc.map_or(Ok(()), |toc| compare_toc(&toc, &index))))?;
    if container.version == 4 {
        report
            .warnings
            .extend(of_toc.lines().map(|line| line + " (version 4 writers differ; a scan is used)"));
    } else if index.problems.is_empty() {
        report.errors.extend(&of_toc);
    }
    Ok(())
}

fn decode(container: &Arc<Container>, head: &StructureHead) -> Result<()> {
    let vector = Vector::read(container, &mut container.cursor(&container.source, 512), head)?;
    let samples = if let Data::Numbers(_, payload) = &vector.data { Some(payload) } else { None };
    if samples.is_none_or(|payload| payload.len == 0) {
        vector.compare_checksum()?;
        vector.strings()?;
    }
    // The last byte cannot be had without all before it being checked and decoded.
    samples
        .into_iter()
        .chain(&vector.mask)
        .filter(|payload| payload.len > 0)
        .try_for_each(|p| p.read(p.len - 1, &mut [0]))
}

fn compare_file_checksum(container: &Container, end: &Record) -> Result<()> {
    let (source, len) = (&container.source, end.head.end());
    let field = if container.version >= 8 { "chkSumFile" } else { "chkSum" };
    let present =
        if container.version >= 8 { container.header[39] == 1 } else { end.integer("chkType") == 1 };
    if !present {
        return Ok(());
    }
    let stored = end.unsigned(field)? as u32;
    let computed = match container.version {
        8.. => Checksum::over(source, 0..len - 4)?.finish(),
        6 | 7 => {
            Checksum::over(source, 0..len - 12)?.with(&[0; 4]).with(&source.read_vec(len - 8..len)?).finish()
        }
        // chkFlag and chkSum are left out. frameCPP takes the CRC, and FrameL a sum of shifted signed bytes.
        _ => {
            let gap = end.head.offset + 16;
            let crc = Checksum::over(source, 0..gap)?.with(&source.read_vec(gap + 8..len)?).finish();
            let (mut sum, mut offset) = (0u32, 0u64);
            source.stream(0..len, |bytes| {
                for &mut byte in bytes {
                    if !(gap..gap + 8).contains(&offset) {
                        sum = sum.wrapping_add((byte as i8 as u32) << (8 * (offset % 4)));
                    }
                    offset += 1;
                }
            })?;
            if sum == stored { sum } else { crc }
        }
    };
    matching(stored, computed).map_err(|cause| end.damaged(format_args!("the whole file's {cause}")))
}

/// Every entry of the TOC must lead to what it names, and every channel must be in it.
fn compare_toc(toc: &FrameIndex, scanned: &FrameIndex) -> Result<()> {
    let container = &toc.container;
    let mut cursor = container.cursor(&container.source, 256);
    let wrong = |cause: String| container.source.damaged("FrTOC", toc.offset, cause);
    for (number, (listed, found)) in toc.frames.iter().zip(&scanned.frames).enumerate() {
        let offset = container.head_after_dictionary(&mut cursor, listed.offset).map(|head| head.offset);
        if offset.ok() != Some(found.offset) || listed.start != found.start {
            return Err(wrong(format!("its position or time for frame {number} is not that of the frame")));
        }
    }
    let mut listed = hashbrown::HashSet::new();
    for channel in (0..toc.names.len()).map(|number| toc.channel(number)) {
        for location in channel.locations {
            let record = container.record_at(&mut cursor, location.offset, channel.structure);
            if !record.is_ok_and(|record| record.name() == channel.name) {
                return Err(wrong(format!(
                    "it puts {} at byte {}, where it is not",
                    channel.name, location.offset
                )));
            }
            listed.insert((channel.structure, channel.name, location.frame));
        }
    }
    for channel in (0..scanned.names.len()).map(|number| scanned.channel(number)) {
        if let Some(location) = channel
            .locations
            .iter()
            .find(|location| !listed.contains(&(channel.structure, channel.name, location.frame)))
        {
            return Err(wrong(format!("it leaves out {} in frame {}", channel.name, location.frame)));
        }
    }
    Ok(())
}
