//! A step on a joined channel, of which a stretch is made from the files nearby alone.
//!
//! The step is taken anew on each excerpt of its input, with enough to spare at both ends. No value depends on where
//! the input begins, so that gives what the step on the whole would.

use std::sync::Arc;

use super::name::Operation;
use super::reach::Reach;
use super::trend::STATISTICS;
use super::whiten::AsdSource;
use super::{Step, design};
use crate::base::error::{Error, Result};
use crate::memory::{BoundedCache, Weighed};
use crate::model::{Excerpt, Excerpts, MemberSet, NANOS, Series, SeriesKind, Span, widened};
use crate::runtime::Runtime;
use crate::slice;

pub struct Stepped {
    runtime: Arc<Runtime>,
    input: Arc<dyn Excerpts>,
    step: Step,
    /// The length of the whole decides this, and not that of an excerpt.
    asd_source: AsdSource,
    /// At the rate that the input starts with.
    usual_reach: Reach,
    outline: Excerpt,
    /// The last two, by the span of their input. The next slice, or another statistic of a trend, may share one.
    recent: BoundedCache<Span, Excerpt>,
}

impl Stepped {
    /// Fails if the step could not be taken even on a channel without gaps.
    pub fn new(runtime: &Arc<Runtime>, input: &Arc<dyn Excerpts>, step: Step) -> Result<Self> {
        let mut outline = input.outline()?;
        let before = Arc::new(outline.series);
        let asd_source = AsdSource::for_series(&before);
        outline.series = match step.operation {
            // It would read the samples, which an outline lacks.
            Operation::Finite => step.check(&before).map(|()| Series::clone(&before))?,
            _ => step.apply(runtime, &before)?,
        };
        Ok(Self {
            runtime: runtime.clone(),
            input: input.clone(),
            usual_reach: reach(&step, asd_source, &before)?,
            step,
            asd_source,
            outline,
            recent: BoundedCache::new(0),
        })
    }

    fn input_for(&self, span: &Span) -> Result<Excerpt> {
        let mut wanted = self.usual_reach.input_for(span);
        let mut input = self.input.excerpt(&wanted)?;
        let reach = reach(&self.step, self.asd_source, &input.series)?;
        if reach.margin > self.usual_reach.margin {
            wanted = widened(&wanted, reach.margin);
            input = self.input.excerpt(&wanted)?;
        }
        // The time of a file that is out of reach would pass for a gap.
        if let Some(refusal) = &input.series.padding_refusal {
            return Err(Error::damaged(format_args!(
                "slice it first, since {refusal}"
            )));
        }
        // It reads all that it is given, and a file may be much longer than a slice.
        if self.step.operation == Operation::Finite
            && let Some(time) = input.series.sampled()
        {
            input.series = slice::rows(&input.series, time.rows_in(&wanted));
        }
        Ok(input)
    }
}

/// For a filter the margin is the whole length and not half, so that no run seems too short only because an excerpt cuts it.
fn reach(step: &Step, asd_source: AsdSource, input: &Series) -> Result<Reach> {
    let interval = step.time_axis(input)?.step;
    let rate = interval.rate();
    let seconds = match &step.operation {
        Operation::Pass(pass) => design::pass(rate, *pass)?.seconds(rate),
        Operation::Notch(frequencies) => design::notch(rate, frequencies)?.seconds(rate),
        Operation::Resample(wanted) => design::resample(interval, *wanted)?.seconds(rate),
        Operation::Whiten => return Ok(asd_source.reach()),
        Operation::Trend { nanoseconds } => *nanoseconds as f64 / NANOS as f64,
        Operation::Bit(_) | Operation::Finite => return Ok(Reach::of(0.0)),
    };
    Ok(Reach::of(seconds + interval.seconds()))
}

impl Excerpts for Stepped {
    fn outline(&self) -> Result<Excerpt> {
        Ok(self.outline.clone())
    }

    fn excerpt(&self, span: &Span) -> Result<Excerpt> {
        self.recent
            .get_or_load(&self.usual_reach.input_for(span), || {
                let Excerpt { series, files } = self
                    .input_for(span)
                    .map_err(|error| self.step.failure(&self.outline.series.name, &error))?;
                let series =
                    self.step
                        .apply_with(&self.runtime, &Arc::new(series), self.asd_source)?;
                Ok(Weighed {
                    bytes: series.footprint() as u64,
                    value: Excerpt { series, files },
                })
            })
    }

    fn files_near(&self, span: &Span) -> Option<MemberSet> {
        self.input.files_near(&self.usual_reach.input_for(span))
    }
}

/// One statistic of a trend of a joined channel.
pub struct Statistic {
    trend: Arc<dyn Excerpts>,
    /// Its place among the companions of the trend.
    number: usize,
}

impl Statistic {
    /// None unless the channel is a trend, and the name is one of its statistics.
    pub fn named(name: &str, channel: &Arc<dyn Excerpts>) -> Result<Option<Self>> {
        let Some(number) = STATISTICS.iter().position(|own| *own == name) else {
            return Ok(None);
        };
        let is_trend = matches!(channel.outline()?.series.kind, SeriesKind::Trend);
        Ok(is_trend.then(|| Self {
            trend: channel.clone(),
            number,
        }))
    }

    fn picked_from(&self, mut trend: Excerpt) -> Excerpt {
        trend.series = trend.series.companions.swap_remove(self.number).series;
        trend
    }
}

impl Excerpts for Statistic {
    fn outline(&self) -> Result<Excerpt> {
        Ok(self.picked_from(self.trend.outline()?))
    }

    fn excerpt(&self, span: &Span) -> Result<Excerpt> {
        Ok(self.picked_from(self.trend.excerpt(span)?))
    }

    fn files_near(&self, span: &Span) -> Option<MemberSet> {
        self.trend.files_near(span)
    }
}
