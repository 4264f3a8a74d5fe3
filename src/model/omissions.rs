//! What steps have left out of a series or a table, so that info.json and a warning can tell of it.

use std::sync::Arc;

use super::{Json, Span, SpanSet, common_span, object};

/// The most spans of one kind that info.json lists.
const LISTED_SPANS: usize = 1000;

#[derive(Clone, Default)]
pub struct Omissions {
    /// The runs of the input that were shorter than a filter or a segment, and so gave nothing.
    pub short_runs: Arc<[Span]>,
    /// The times that `during=` or `outside=` has left out because it is unknown whether the segments hold. None before
    /// such a step.
    pub unknown_times: Option<Arc<SpanSet>>,
    /// The rows of a table that lie in those times, or that have no time.
    pub unknown_rows: Option<u64>,
    /// The channels of `with=` that have a gap, each with the times of the input that were left out for it.
    pub channel_gaps: Vec<(String, Arc<SpanSet>)>,
    /// The matches of a pattern in `with=` that were left out, because several data sets have them.
    pub ambiguous_channels: Arc<[String]>,
}

impl Omissions {
    pub fn add_unknown_times(&mut self, unknown: &SpanSet) {
        let all = self.unknown_times.get_or_insert_default();
        Arc::make_mut(all).extend(unknown.spans());
    }

    /// Whether any of the omissions lies at certain times, and so may lie outside a slice.
    pub fn has_times(&self) -> bool {
        !self.short_runs.is_empty() || self.unknown_times.is_some() || !self.channel_gaps.is_empty()
    }

    /// Forgets what lies outside `span`.
    pub fn keep_within(&mut self, span: &Span) {
        let is_inside = |run: &&Span| !common_span(run, span).is_empty();
        self.short_runs = self.short_runs.iter().filter(is_inside).cloned().collect();
        let span = SpanSet::from_iter([span.clone()]);
        if let Some(unknown) = &mut self.unknown_times {
            *unknown = Arc::new(unknown.within(&span));
        }
        for (_, gaps) in &mut self.channel_gaps {
            *gaps = Arc::new(gaps.within(&span));
        }
        self.channel_gaps
            .retain(|(_, gaps)| gaps.extent().is_some());
    }

    /// The keys of info.json.
    pub fn to_json(&self) -> Json {
        let mut json = Json::new();
        if !self.short_runs.is_empty() {
            json.extend(object!("runs_too_short": summary_of(self.short_runs.to_vec())));
        }
        if let Some(rows) = self.unknown_rows {
            json.extend(object!("unknown_rows": rows));
        }
        if let Some(unknown) = &self.unknown_times {
            json.extend(object!("unknown_times": summary_of(unknown.spans().collect())));
        }
        let mut by_channel = Json::new();
        for (channel, gaps) in &self.channel_gaps {
            by_channel.insert(channel.clone(), summary_of(gaps.spans().collect()).into());
        }
        if !by_channel.is_empty() {
            json.extend(object!("channel_gaps": by_channel));
        }
        if !self.ambiguous_channels.is_empty() {
            json.extend(object!("ambiguous_channels": self.ambiguous_channels.to_vec()));
        }
        json
    }

    /// What a reader must be told of rows or samples that have gone, though the path does not ask for that.
    pub fn warning(&self) -> Option<String> {
        let mut causes = Vec::from_iter(self.warning_of_unknown());
        if let [(channel, gaps), others @ ..] = &self.channel_gaps[..] {
            let others = match others.len() {
                0 => String::new(),
                1 => ", and for a gap in 1 more channel".into(),
                count => format!(", and for gaps in {count} more channels"),
            };
            causes.push(format!(
                "samples are left out because {channel} has no data {}{others}; see channel_gaps in info.json",
                in_words(gaps)
            ));
        }
        (!causes.is_empty()).then(|| causes.join("; "))
    }

    fn warning_of_unknown(&self) -> Option<String> {
        let times = self.unknown_times.as_deref()?;
        let has_times = times.extent().is_some();
        let subject = match self.unknown_rows {
            None if has_times => "samples are".into(),
            None | Some(0) => return None,
            Some(1) => "1 row is".into(),
            Some(rows) => format!("{rows} rows are"),
        };
        Some(match has_times {
            true => format!(
                "{subject} left out because it is unknown whether the segments hold {}; {ADVICE_ON_UNKNOWN_TIMES}",
                in_words(times)
            ),
            false => format!("{subject} left out for having no time"),
        })
    }

    /// The bytes of memory that the omissions take, roughly.
    pub fn footprint(&self) -> usize {
        let gaps = self.channel_gaps.iter().map(|(_, gaps)| gaps);
        let sets = gaps.chain(&self.unknown_times);
        let names = self
            .ambiguous_channels
            .iter()
            .map(|name| size_of::<String>() + name.len());
        sets.map(|set| set.footprint()).chain(names).sum()
    }
}

/// How to keep the times at which a flag is unknown.
pub const ADVICE_ON_UNKNOWN_TIMES: &str = "to go by a flag's active times alone, write FLAG=active";

/// The first span of a set that has one, and the number of the others.
fn in_words(times: &SpanSet) -> String {
    let first = times.spans().next().expect("the set has a span");
    let words = format!("from {} to {}", first.start.short(), first.end.short());
    match times.spans().count() - 1 {
        0 => words,
        1 => format!("{words} and in 1 more span"),
        others => format!("{words} and in {others} more spans"),
    }
}

fn summary_of(mut spans: Vec<Span>) -> Json {
    let seconds = spans
        .iter()
        .fold(0.0, |sum, span| sum + span.end.since(span.start));
    spans.sort_by_key(|span| span.start);
    let listed = spans.iter().take(LISTED_SPANS);
    let listed = Vec::from_iter(listed.map(|span| [span.start.to_string(), span.end.to_string()]));
    object!("count": spans.len(), "seconds": seconds, "spans": listed)
}
