//! One version of a file on a server, read by ranges.
//!
//! Each reply is held to the version before any of its bytes is kept. So what is in the pages needs no confirming.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use reqwest::header::RANGE;
use reqwest::{Method, StatusCode};
use url::Origin;

use super::Shared;
use super::client::pelican::is_pelican;
use super::failure::{Attempt, Failure};
use super::pages::PAGE;
use super::reply::Reply;
use super::stat_cache::{FileFacts, Found};
use super::transport::{Request, Target};
use gwfs_base::ids::digest;
use gwfs_base::limits;
use gwfs_base::parallel::chunks;
use gwfs_memory::{MemoryNeed, PartialCopy};
use gwfs_saved::IndexKey;
use gwfs_storage::url::site_of;
use gwfs_storage::{FileVersion, OpenFile};

/// The most that one request asks for. Longer ranges are fetched in pieces, side by side.
const REQUEST_BYTES: u64 = 1 << 20;
/// The most that is fetched at a time, and so ahead of a reader who has said that it goes on.
const FETCH_BYTES: u64 = 8 << 20;
const MOST_STREAMS: usize = 16;
/// A walk over small structures would wait once for every page, so it is given ever more at a time, up to this.
const WALK_BYTES: u64 = 128 << 10;
/// A file that comes whole is kept in memory up to this size.
const SMALL_FILE: u64 = 2 << 20;

pub struct RemoteFile {
    shared: Arc<Shared>,
    path: PathBuf,
    facts: FileFacts,
    key: u64,
    /// The file's key in the saved index, if its pages may be kept there.
    index_key: Option<IndexKey>,
    /// The ranges that are being read from end to end, oldest first.
    streams: Mutex<VecDeque<Range<u64>>>,
    /// The bytes that the latest fetches covered with no jump between them.
    walked: Mutex<Range<u64>>,
    /// What each of Pelican's caches first said of the file.
    facts_by_cache: Mutex<Vec<(Origin, FileFacts)>>,
}

enum Fetched {
    Bytes { offset: u64, bytes: Vec<u8> },
    WholeOnDisk(PartialCopy),
}

#[derive(Clone, Copy)]
enum Keep {
    InMemory,
    OnDisk,
}

impl RemoteFile {
    pub fn new(shared: &Arc<Shared>, path: &Path, version: &FileVersion) -> Self {
        let is_saved = shared.runtime.index().is_some() && version.settles_in(path).is_zero();
        Self {
            index_key: shared.index_key(path, version).filter(|_| is_saved),
            shared: shared.clone(),
            path: path.into(),
            facts: FileFacts::in_version(version),
            key: digest((path, version)),
            streams: Mutex::default(),
            walked: Mutex::default(),
            facts_by_cache: Mutex::default(),
        }
    }

    /// Fills as much of the start of `out` as is in memory, in a temporary file or in the saved index.
    fn read_at_hand(&self, offset: u64, out: &mut [u8]) -> Attempt<usize> {
        let Shared { runtime, pages, .. } = &*self.shared;
        let len = pages.read(self.key, offset, out)?;
        if len == 0
            && let Some((index, index_key)) = runtime.index().zip(self.index_key)
            && let Some((start, bytes)) = index.page_at(&index_key, offset)
        {
            pages.keep_in_memory(self.key, start, &bytes);
            let wanted = &bytes[(offset - start) as usize..];
            let len = wanted.len().min(out.len());
            out[..len].copy_from_slice(&wanted[..len]);
            return Ok(len);
        }
        Ok(len)
    }

    /// `bytes` start at a page, and end at a page or with the file.
    fn save_pages(&self, offset: u64, bytes: &[u8]) {
        if let Some((index, index_key)) = self.shared.runtime.index().zip(self.index_key) {
            index.keep_pages(&index_key, offset, bytes);
        }
    }

    fn save_copy(&self, whole: &PartialCopy) -> Attempt<()> {
        let fits = self.facts.len <= self.shared.runtime.settings.index_size;
        if self.index_key.is_some() && fits {
            for piece in chunks(0..self.facts.len, REQUEST_BYTES) {
                let mut bytes = vec![0; (piece.end - piece.start) as usize];
                let len = whole.read_at(piece.start, &mut bytes)?;
                self.save_pages(piece.start, &bytes[..len]);
            }
        }
        Ok(())
    }

    /// Fetches what is missing from `offset` on, and fills the start of `out`. It gives 0 if another thread was first.
    fn fetch_missing(&self, offset: u64, out: &mut [u8]) -> Attempt<usize> {
        let Shared {
            runtime,
            pages,
            fetches,
            ..
        } = &*self.shared;
        let wanted = offset..offset + out.len() as u64;
        let (mut range, keep) = self.plan(&wanted);
        let comes_whole = self
            .shared
            .sites_without_ranges
            .lock()
            .contains(&site_of(&self.path));
        let claimed = match comes_whole {
            true => 0..self.facts.len,
            false => range.clone(),
        };
        let fetch_all = |granted: Range<u64>| {
            range.end = match comes_whole {
                true => range.end.min(range.start + REQUEST_BYTES),
                false => granted.end,
            };
            let is_here = |page: &Range<u64>| pages.has(self.key, page.start);
            if let Some(known) = chunks(range.clone(), PAGE).find(is_here) {
                range.end = known.start;
            }
            runtime.map_io(chunks(range, REQUEST_BYTES), |piece| {
                let _reservation = runtime
                    .memory
                    .reserve(MemoryNeed::Reading(piece.end - piece.start))?;
                Ok(self.fetch(piece, keep, &wanted))
            })
        };
        let Some(parts) = fetches.alone(self.key, claimed, fetch_all)?.transpose()? else {
            return Ok(0);
        };
        let mut done = 0;
        for part in parts {
            let part = part?;
            out[done..done + part.len()].copy_from_slice(&part);
            done += part.len();
        }
        Ok(done)
    }

    /// The whole pages to fetch for a read, and where to keep them.
    fn plan(&self, wanted: &Range<u64>) -> (Range<u64>, Keep) {
        let streams = self.streams.lock();
        let around = streams
            .iter()
            .filter(|stream| stream.start < wanted.end && wanted.start < stream.end);
        let (end, keep) = match around.max_by_key(|stream| stream.end - stream.start) {
            // So much would push its own start out of the cache before the second pass over it.
            Some(stream)
                if stream.end - stream.start > self.shared.runtime.memory.max_block_bytes() =>
            {
                (stream.end, Keep::OnDisk)
            }
            Some(stream) => (stream.end, Keep::InMemory),
            None => (wanted.end, Keep::InMemory),
        };
        let start = wanted.start / PAGE * PAGE;
        let mut walked = self.walked.lock();
        if walked.end != start {
            *walked = start..start;
        }
        let stride = ((walked.end - walked.start) / 2).min(WALK_BYTES);
        let end = end
            .max(wanted.end)
            .max(start + stride)
            .min(start + FETCH_BYTES);
        // XRootD answers a range that passes the end with a length that it cannot send.
        walked.end = end.next_multiple_of(PAGE).min(self.facts.len);
        (start..walked.end, keep)
    }

    /// Fetches `piece` and keeps it. It gives those of its bytes that are `wanted`.
    fn fetch(&self, piece: Range<u64>, keep: Keep, wanted: &Range<u64>) -> Attempt<Vec<u8>> {
        let pages = &self.shared.pages;
        let start = wanted.start.clamp(piece.start, piece.end);
        let mut part = vec![0; (wanted.end.clamp(start, piece.end) - start) as usize];
        match self.get_whole(&piece)? {
            Fetched::Bytes { offset, bytes } => {
                let len = part.len();
                part.copy_from_slice(&bytes[(start - offset) as usize..][..len]);
                self.save_pages(offset, &bytes);
                // Without room on the disk, the bytes are at worst fetched again.
                let is_on_disk = matches!(keep, Keep::OnDisk)
                    && pages.keep_on_disk(self.key, offset, &bytes).is_ok();
                if !is_on_disk {
                    pages.keep_in_memory(self.key, offset, &bytes);
                }
            }
            Fetched::WholeOnDisk(copy) => {
                copy.read_at(start, &mut part)?;
                self.save_copy(&copy)?;
                pages.keep_copy(self.key, copy);
            }
        }
        Ok(part)
    }

    /// A server may send only the start of a range, and is then asked for the rest.
    fn get_whole(&self, piece: &Range<u64>) -> Attempt<Fetched> {
        let mut start_of_piece = Vec::new();
        for _ in 0..limits::REPLIES_FOR_A_RANGE {
            let rest = piece.start + start_of_piece.len() as u64..piece.end;
            let bytes = match self.get_confirmed(&rest)? {
                Fetched::Bytes { offset, bytes }
                    if offset == rest.start && bytes.len() as u64 <= rest.end - offset =>
                {
                    bytes
                }
                whole_file => return Ok(whole_file),
            };
            if start_of_piece.is_empty() {
                start_of_piece = bytes;
            } else {
                start_of_piece.extend(bytes);
            }
            if start_of_piece.len() as u64 == piece.end - piece.start {
                return Ok(Fetched::Bytes {
                    offset: piece.start,
                    bytes: start_of_piece,
                });
            }
        }
        Err(Failure::new(format_args!(
            "one range passes the limit of {} replies",
            limits::REPLIES_FOR_A_RANGE
        )))
    }

    fn get_confirmed(&self, piece: &Range<u64>) -> Attempt<Fetched> {
        let Shared {
            client, stat_cache, ..
        } = &*self.shared;
        let range = format!("bytes={}-{}", piece.start, piece.end - 1);
        let request = Request {
            method: Method::GET,
            header: Some((RANGE, range)),
            target: Target::File,
        };
        let outcome = client.exchange(&self.path, &request, |mut reply| {
            let is_proven = self.compare_version(&reply, piece)?;
            Ok((self.read_body(&mut reply, piece)?, is_proven, reply.url))
        });
        let (body, is_proven, url) = outcome.map_err(|mut failure| {
            stat_cache.forget(&self.path);
            // The range lies inside the version that was opened, so the file has become shorter.
            if failure.status == Some(StatusCode::RANGE_NOT_SATISFIABLE) {
                failure.kind = io::ErrorKind::StaleNetworkFileHandle;
            }
            failure
        })?;
        if !is_proven && stat_cache.find_anew(client, &self.path)? != Found::File(self.facts) {
            return Err(Failure::changed(&url));
        }
        Ok(body)
    }

    /// Fails if the reply is of another version. False if only another request can tell, as with XRootD.
    fn compare_version(&self, reply: &Reply, piece: &Range<u64>) -> Attempt<bool> {
        let told = FileFacts::in_reply(reply, self.total_length(reply, piece)?);
        let mut expected = self.facts;
        if is_pelican(&self.path) {
            // Each cache has tags and times of its own, so it is held to what it said first.
            let mut by_cache = self.facts_by_cache.lock();
            let first = by_cache
                .iter()
                .find(|(cache, _)| *cache == reply.url.origin());
            expected = FileFacts {
                len: self.facts.len,
                ..first.map_or(told, |(_, facts)| *facts)
            };
            if first.is_none() {
                by_cache.push((reply.url.origin(), told));
            }
        }
        let same_tag = expected.tag.zip(told.tag).map(|(own, other)| own == other);
        let same_time = expected
            .modified
            .zip(told.modified)
            .map(|(own, other)| own == other);
        if told.len != expected.len || same_tag == Some(false) || same_time == Some(false) {
            return Err(Failure::changed(&reply.url));
        }
        Ok(same_tag.is_some() || same_time.is_some() || !expected.has_validator())
    }

    /// The length of the file by this reply. It fails unless the reply holds a start of `piece`, or the whole file.
    fn total_length(&self, reply: &Reply, piece: &Range<u64>) -> Attempt<u64> {
        match (reply.status(), reply.content_range()) {
            (StatusCode::PARTIAL_CONTENT, Some((range, total)))
                if is_start_of(&range, piece) || total != self.facts.len =>
            {
                Ok(total)
            }
            (StatusCode::PARTIAL_CONTENT, _) => Err(reply.fault(format_args!(
                "its Content-Range is not that of the bytes {} to {} that were asked for",
                piece.start,
                piece.end - 1
            ))),
            // A body of no stated length is counted as it arrives.
            (StatusCode::OK, _) => Ok(reply.content_length().unwrap_or(self.facts.len)),
            (status, _) => Err(Failure::from_status(&reply.url, status, None)),
        }
    }

    fn read_body(&self, reply: &mut Reply, piece: &Range<u64>) -> Attempt<Fetched> {
        let len = self.facts.len;
        let sent = match (reply.status(), reply.content_range()) {
            (StatusCode::PARTIAL_CONTENT, Some((range, _))) => range,
            _ => 0..len,
        };
        if is_start_of(&sent, piece) {
            return Ok(Fetched::Bytes {
                offset: sent.start,
                bytes: reply.read_exactly(sent.end - sent.start)?,
            });
        }
        let site = site_of(&self.path);
        // What an API makes for each request says nothing of how the site serves its files.
        let is_telling = !reply.is_from_api() || len > SMALL_FILE;
        if is_telling && self.shared.sites_without_ranges.lock().insert(site.clone()) {
            let warning = format!(
                "{} ignores Range, so each file that is touched is downloaded whole",
                site.display()
            );
            self.shared.runtime.warn(&warning);
        }
        if len <= SMALL_FILE {
            return Ok(Fetched::Bytes {
                offset: 0,
                bytes: reply.read_exactly(len)?,
            });
        }
        if len > limits::COPIED_BYTES {
            let limit = limits::in_bytes(limits::COPIED_BYTES);
            return Err(reply.fault(format_args!(
                "the server ignores Range, and the file passes the limit of {limit}"
            )));
        }
        let copy = self.shared.pages.new_copy()?;
        reply.stream_exactly(len, |offset, bytes| Ok(copy.write_at(offset, bytes)?))?;
        Ok(Fetched::WholeOnDisk(copy))
    }
}

fn is_start_of(part: &Range<u64>, whole: &Range<u64>) -> bool {
    !part.is_empty() && part.start == whole.start && part.end <= whole.end
}

impl OpenFile for RemoteFile {
    fn first_bytes(&self) -> &[u8] {
        &[]
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let mut done = 0;
        while done < out.len() {
            let at = offset + done as u64;
            done += match self.read_at_hand(at, &mut out[done..])? {
                0 => self.fetch_missing(at, &mut out[done..])?,
                len => len,
            };
        }
        Ok(())
    }

    fn confirm(&self) -> io::Result<()> {
        Ok(())
    }

    fn expect_stream(&self, range: Range<u64>) {
        let mut streams = self.streams.lock();
        if !streams
            .iter()
            .any(|known| known.start <= range.start && range.end <= known.end)
        {
            streams.push_back(range);
        }
        if streams.len() > MOST_STREAMS {
            streams.pop_front();
        }
    }
}
