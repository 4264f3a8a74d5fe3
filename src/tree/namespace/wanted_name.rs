//! The name of a channel or a flag as a path gives it: `NAME`, `NAME@DATASET`, `NAME,s-trend` or `NAME,m-trend`.

use gwfs_base::error::Result;
use gwfs_base::text::strip_suffix_in_any_case;
use gwfs_dataset::{NamedChannels, Search};
use gwfs_model::EntryNames;

/// The suffixes by which NDS names trends, each with the samples in a second.
const TRENDS: [(&str, f64); 2] = [(",s-trend", 1.0), (",m-trend", 1.0 / 60.0)];
/// The endings of the channels in trend frames.
const STATISTICS: [&str; 5] = [".mean", ".min", ".max", ".rms", ".n"];

/// A name or a pattern, and the data set or the rate that it asks for.
#[derive(Clone, Copy)]
pub struct WantedName<'a> {
    pub name: &'a str,
    pub dataset: Option<&'a str>,
    /// The samples in a second.
    pub rate: Option<f64>,
}

impl<'a> WantedName<'a> {
    /// Takes all of the text for the name.
    pub fn literally(name: &'a str) -> Self {
        Self {
            name,
            dataset: None,
            rate: None,
        }
    }

    /// Splits off `@DATASET`.
    pub fn parse(text: &'a str) -> Self {
        match text.rsplit_once('@') {
            Some((name, dataset)) => Self {
                dataset: Some(dataset),
                ..Self::literally(name)
            },
            None => Self::literally(text),
        }
    }

    /// The name with its suffix `,s-trend` or `,m-trend` turned into a rate. None if it has neither suffix.
    pub fn as_trend(self) -> Option<Self> {
        TRENDS.into_iter().find_map(|(suffix, rate)| {
            Some(Self {
                name: strip_suffix_in_any_case(self.name, suffix)?,
                rate: Some(rate),
                ..self
            })
        })
    }

    /// The ways to read the name, in the order in which they are tried. A channel's own name may end as that of a trend does.
    pub fn readings(self) -> impl Iterator<Item = Self> {
        self.as_trend().into_iter().chain([self])
    }

    pub fn is_pattern(self) -> bool {
        self.name.contains('*')
    }

    pub fn allows_dataset(self, name: &str) -> bool {
        self.dataset.is_none_or(|wanted| wanted == name)
    }

    pub fn allows_rate(self, rate: f64) -> bool {
        self.rate
            .is_none_or(|wanted| (rate / wanted - 1.0).abs() < 1e-9)
    }

    /// Whether the search finds the channel `name` in a data set, at a rate that is allowed.
    pub fn finds_at_rate(
        self,
        channels: &dyn NamedChannels,
        name: &str,
        search: &Search,
    ) -> Result<bool> {
        let sighting = channels.sighting(name, search)?;
        Ok(sighting.is_some_and(|own| self.allows_rate(own.rate)))
    }

    pub fn matches(self, name: &str) -> bool {
        self.pattern().matches(name)
    }

    fn pattern(self) -> wildmatch::WildMatchPattern<'*', '\0'> {
        wildmatch::WildMatchPattern::new(self.name)
    }

    pub fn matches_in(self, names: &EntryNames) -> Vec<String> {
        if !self.is_pattern() {
            return Vec::from_iter(names.position(self.name).map(|_| self.name.into()));
        }
        let pattern = self.pattern();
        let all = (0..names.len()).map(|number| names.get(number));
        all.filter(|name| pattern.matches(name))
            .map(String::from)
            .collect()
    }
}

/// Whether a channel is named as one statistic of a trend. Second and minute trends have the same such names.
pub fn is_trend_statistic(name: &str) -> bool {
    STATISTICS.iter().any(|ending| name.ends_with(ending))
}
