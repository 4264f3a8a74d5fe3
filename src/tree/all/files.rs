//! The files behind the members of all data sets: which version each is now, and what has been read of it.
//!
//! All of it is kept by file, so work on a file that has not changed is not done again when another one arrives.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::member::Member;
use crate::freshness::{FreshnessCutoff, Observed};
use crate::mirror::Mirror;
use gwfs_base::error::{Error, ErrorKind, Result, catch_damage};
use gwfs_base::gauge::Charge;
use gwfs_dataset::{AnyValue, Priority, ValueKey};
use gwfs_format::{FORMATS, FormatCaches};
use gwfs_memory::{BoundedCache, LoadingLru, Weighed};
use gwfs_storage::{FileVersion, Source};

/// The number of files that stay open whatever they weigh, so that a read that crosses from one file to the next has
/// both.
const MIN_OPEN: usize = 4;
const MOST_OPEN: usize = 32_768;
const MOST_SUMMARIES: usize = 4 * MOST_OPEN;
/// What the survey of one channel in one file takes, roughly.
const SUMMARY_BYTES: u64 = 2560;
/// The bytes that a stat result takes with its key, and below what all may take together.
pub const STAT_BYTES: u64 = 192;
const ALL_STATS_BYTES: u64 = 8 << 20;
/// What the cache takes for a value, besides what the value charges for itself.
const ENTRY_BYTES: usize = 192;
/// What an open [`Source`] takes.
const SOURCE_BYTES: usize = 1536;
/// A file that is cut short, and has not been written to for this long, is damaged.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// What has been read of a deleted file is kept this long, for the reads that had begun by then.
const GRACE_PERIOD: Duration = Duration::from_secs(10);

/// What was at a member's path.
#[derive(Clone)]
pub struct MemberStat {
    pub observed: Observed,
    pub asked: Instant,
    /// Or why the file cannot be used.
    usable: Result<Usable>,
}

#[derive(Clone)]
struct Usable {
    source_id: u64,
    /// Where it really lies, if a link leads there.
    link_target: Option<Arc<PathBuf>>,
}

impl MemberStat {
    /// The version of the file. None if the file cannot be used.
    pub fn version(&self) -> Option<FileVersion> {
        match (self.observed, &self.usable) {
            (Observed::Present(version), Ok(_)) => Some(version),
            _ => None,
        }
    }

    /// Fails with the reason if the file cannot be used.
    pub fn source_id(&self) -> Result<u64> {
        Ok(self.usable.as_ref().map_err(Error::clone)?.source_id)
    }
}

/// A value that has been made of one version of a file.
#[derive(Clone)]
struct CachedValue {
    /// The member whose departure ends the value.
    member_id: u64,
    /// Damage is cached too, so that a broken file is not read over and over.
    contents: Result<AnyValue>,
    _charge: Arc<Charge>,
}

/// Whether a newest file lacks its end.
struct EndCheck {
    is_cut_short: bool,
    /// The source is held so that the file stays open for the join that follows.
    _source: Arc<Source>,
    _charge: Charge,
}

/// The values of one [`Priority`], by the id of the file's version and the value's key.
type Values = LoadingLru<(u64, ValueKey), CachedValue>;

pub struct MemberFiles {
    pub mirror: Arc<Mirror>,
    pub format_caches: Arc<FormatCaches>,
    /// The latest stat of each file, by the member's id.
    stats: BoundedCache<u64, MemberStat>,
    parsed_files: Values,
    summaries: Values,
    /// The ids of the members that have left, with the time at which each batch did.
    departed: Mutex<VecDeque<(Instant, HashSet<u64>)>>,
}

impl MemberFiles {
    pub fn new(mirror: &Arc<Mirror>, format_caches: &Arc<FormatCaches>) -> Arc<Self> {
        Arc::new(Self {
            mirror: mirror.clone(),
            format_caches: format_caches.clone(),
            stats: BoundedCache::new(ALL_STATS_BYTES),

            parsed_files: LoadingLru::new(),
            summaries: LoadingLru::new(),
            departed: Mutex::default(),
        })
    }

    /// A stat result that is no older than the cutoff. An `earlier` one can spare following the path anew.
    pub fn stat(
        &self,
        member: &Member,
        cutoff: FreshnessCutoff,
        earlier: Option<&MemberStat>,
    ) -> Result<MemberStat> {
        let cached = self.stats.get(&member.id);
        if let Some(cached) = cached.as_ref().filter(|stat| cutoff.trusts(stat.asked)) {
            return Ok(cached.clone());
        }
        let stat = self.stat_anew(member, cutoff, cached.as_ref().or(earlier))?;
        self.remember(member, &stat);
        Ok(stat)
    }

    /// The stat result of a file that is about to be read. The first time, the file is opened and not looked up, and so
    /// comes with its source.
    pub fn stat_by_opening(
        &self,
        member: &Member,
        cutoff: FreshnessCutoff,
    ) -> Result<(MemberStat, Option<Arc<Source>>)> {
        let asked = Instant::now();
        if !self.stats.has_or_loads(&member.id)
            && let Some(source) = self
                .mirror
                .open_plain_file(&member.home.folder(), &member.name)
        {
            let stat = MemberStat {
                observed: Observed::Present(source.version),
                asked,
                usable: Ok(Usable {
                    source_id: source.id,
                    link_target: None,
                }),
            };
            self.remember(member, &stat);
            return Ok((stat, Some(source)));
        }
        Ok((self.stat(member, cutoff, None)?, None))
    }

    fn remember(&self, member: &Member, stat: &MemberStat) {
        let entry = Weighed {
            value: stat.clone(),
            bytes: STAT_BYTES,
        };
        self.stats.put(member.id, entry);
    }

    fn stat_anew(
        &self,
        member: &Member,
        cutoff: FreshnessCutoff,
        earlier: Option<&MemberStat>,
    ) -> Result<MemberStat> {
        let mirror = &self.mirror;
        let mut asked = Instant::now();
        if mirror.runtime.settings.allow_other {
            match member.home.open_as_of(mirror, cutoff)? {
                Some(as_of) => asked = asked.min(as_of),
                None => return Ok(unusable(member, Observed::Closed, asked)),
            }
        } else if let Some(earlier) = earlier.filter(|earlier| self.is_unchanged(member, earlier)) {
            return Ok(MemberStat {
                asked,
                ..earlier.clone()
            });
        }
        let lookup = member.look_up(mirror);
        let observed = mirror.observe(&lookup)?;
        let usable = match lookup {
            // A missing member is a fault of the data set, and must not look like a missing entry of it.
            Err(error) if error.is_absence() => Err(Error::damaged(error)),
            Err(denial) => Err(denial),
            Ok(entry) if entry.is_directory => {
                return Ok(unusable(member, Observed::Absent, asked));
            }
            Ok(entry) if !mirror.is_public(&entry) => return Ok(unusable(member, observed, asked)),
            Ok(entry) => Ok(Usable {
                source_id: Source::id_of(&entry.real, &entry.name(), &entry.version),
                link_target: (entry.real != member.path()).then(|| Arc::new(entry.real)),
            }),
        };
        Ok(MemberStat {
            observed,
            asked,
            usable,
        })
    }

    /// Following a path from a list takes a call for each of its names, and this takes one.
    fn is_unchanged(&self, member: &Member, earlier: &MemberStat) -> bool {
        if member.listed_path.is_none() || member.is_remote() || earlier.version().is_none() {
            return false;
        }
        // A failure is met again by the look-up that follows.
        let stat = self.mirror.storage.stat(&member.path());
        stat.is_ok_and(|stat| Some(stat.version) == earlier.version())
    }

    /// The version that was looked at. It touches nothing. Fails with the reason if the file is unusable.
    pub fn source(&self, member: &Member, stat: &MemberStat) -> Result<Arc<Source>> {
        let Usable {
            source_id,
            link_target,
        } = stat.usable.clone()?;
        if let Some(source) = self.mirror.living_source(source_id) {
            return Ok(source);
        }
        let real = link_target.map_or_else(|| member.path(), |target| target.to_path_buf());
        let label = member.label().to_string_lossy().into();
        let version = stat
            .version()
            .expect("a file that has a path has a version");
        Ok(self.mirror.source_at(real, label, version))
    }

    /// The value that `make` gives, made once for this key and this version. It is dropped soon after `member` has left,
    /// or when memory is short.
    pub fn cached_value(
        &self,
        version_id: u64,
        key: ValueKey,
        member: &Member,
        make: &dyn Fn() -> Result<AnyValue>,
    ) -> Result<AnyValue> {
        let cache = match key.priority {
            Priority::Low => &self.parsed_files,
            Priority::High => &self.summaries,
        };
        let mut is_new = false;
        let cached = cache.get_or_load(&(version_id, key), || {
            is_new = true;
            let value = CachedValue {
                member_id: member.id,
                contents: catch_damage(make())?,
                _charge: Arc::new(self.mirror.runtime.memory.charge(ENTRY_BYTES)),
            };
            Ok(Weighed { value, bytes: 0 })
        })?;
        if is_new {
            self.trim();
        }
        cached.contents
    }

    pub fn trim(&self) {
        let memory = &self.mirror.runtime.memory;
        // Surveys outlast whole files only up to their share, or old ones would keep every file out for good.
        let share = (memory.index_budget() / 2 / SUMMARY_BYTES) as usize;
        self.summaries
            .trim(|usage| usage.entries > share && memory.indexes_are_too_heavy());
        for (cache, most) in [
            (&self.parsed_files, MOST_OPEN),
            (&self.summaries, MOST_SUMMARIES),
        ] {
            cache.trim(|usage| {
                usage.entries > most || (usage.entries > MIN_OPEN && memory.indexes_are_too_heavy())
            });
        }
    }

    /// Frees what is cached of members that have left their data sets.
    pub fn let_go(&self, members: &[Arc<Member>]) {
        let mut departed = self.departed.lock();
        if !members.is_empty() {
            let ids = members.iter().map(|member| member.id).collect();
            departed.push_back((Instant::now(), ids));
        }
        let mut long_gone = HashSet::new();
        while let Some((_, ids)) = departed.pop_front_if(|(left, _)| left.elapsed() > GRACE_PERIOD)
        {
            long_gone.extend(ids);
        }
        drop(departed);
        for id in &long_gone {
            self.stats.remove(id);
        }
        if !long_gone.is_empty() {
            for cache in [&self.parsed_files, &self.summaries] {
                cache.remove_if(|cached| long_gone.contains(&cached.member_id));
            }
        }
    }

    /// Whether one of the newest files of a data set is still being written, and when that was asked.
    pub fn is_unfinished(
        &self,
        member: &Member,
        cutoff: FreshnessCutoff,
    ) -> Result<(bool, Instant)> {
        let cached = self.stats.get(&member.id);
        let stat = match cached.as_ref().filter(|stat| cutoff.trusts(stat.asked)) {
            Some(trusted) => trusted.clone(),
            None => self.stat_anew(member, cutoff, cached.as_ref())?,
        };
        // The time is in the future if the file server's clock is ahead.
        let is_recent = |version: FileVersion| {
            !version
                .modified
                .elapsed()
                .is_ok_and(|age| age > LONGEST_PAUSE)
        };
        let is_unfinished =
            stat.version().is_some_and(is_recent) && self.is_cut_short(member, &stat)?;
        // Once the next file has come, nobody asks whether this one is whole. So a part of it must not be remembered.
        match is_unfinished {
            true => self.stats.remove(&member.id),
            false => self.remember(member, &stat),
        }
        Ok((is_unfinished, stat.asked))
    }

    fn is_cut_short(&self, member: &Member, stat: &MemberStat) -> Result<bool> {
        let source = self.source(member, stat)?;
        let check = || {
            let format = FORMATS[member.dataset.format];
            Ok(Arc::new(EndCheck {
                is_cut_short: source.len() == 0
                    || format.is_cut_short(&source, &self.format_caches)?,
                _source: source.clone(),
                _charge: self.mirror.runtime.memory.charge(SOURCE_BYTES),
            }))
        };
        let checked = ValueKey::typed(Priority::High, "", check, |key, make| {
            self.cached_value(source.id, key, member, make)
        });
        match checked {
            Ok(end) => Ok(end.is_cut_short),
            // It is told by whoever reads the file.
            Err(error) if error.is_permanently_denied() => Ok(false),
            // A server cannot give the start of a file that has grown since.
            Err(error) if error.kind() == ErrorKind::Changed && member.is_remote() => Ok(true),
            Err(error) => Err(error),
        }
    }
}

fn unusable(member: &Member, observed: Observed, asked: Instant) -> MemberStat {
    let label = member.label();
    let cause = format_args!(
        "{}: it is no longer a file that everyone may read",
        label.display()
    );
    MemberStat {
        observed,
        asked,
        usable: Err(Error::new(ErrorKind::Denied, cause).into_permanent_denial()),
    }
}
