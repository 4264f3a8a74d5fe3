//! A step on a joined channel, of which a stretch is made from the files nearby alone.
//!
//! The step is taken anew on each excerpt of its input, with enough to spare at both ends. No value depends on where
//! the input begins, so that gives what the step on the whole would.

use std::sync::Arc;

use super::input::require_true_gaps;
use super::name::Operation;
use super::reach::Reach;
use super::trend::{self, STATISTICS};
use super::whiten::AsdSource;
use super::{Step, design};
use gwfs_base::error::{Error, ErrorKind, Result};
use gwfs_base::ids::digest;
use gwfs_model::{Excerpts, GpsTime, NANOS, Samples, Series, SeriesKind, Span, widened};
use gwfs_runtime::Runtime;

/// The newest run may be too short for a filter. So its output is looked for ever further back, by these seconds.
const LOOK_BACK: [f64; 4] = [1.0, 64.0, 4096.0, 86_400.0];

/// What `since` gives for the latest stretch before `end` in which it finds any data.
pub fn newest<T>(end: GpsTime, since: impl Fn(&Span) -> Result<T>) -> Result<T> {
    let within = |seconds: f64| since(&(end.plus(-seconds)..GpsTime::MAX));
    let mut newest = within(LOOK_BACK[0]);
    for seconds in &LOOK_BACK[1..] {
        if newest
            .as_ref()
            .is_err_and(|error| error.kind() == ErrorKind::NoData)
        {
            newest = within(*seconds);
        }
    }
    newest
}

/// A step, with what the whole of its input decides for all excerpts.
pub struct ExcerptStep {
    step: Step,
    /// The length of the whole decides this, and not that of an excerpt.
    asd_source: AsdSource,
    /// At the rate that the input starts with.
    pub usual_reach: Reach,
    pub outline: Series,
}

impl ExcerptStep {
    /// `before` is the outline of the input. It fails if the step could not be taken even on a channel without gaps.
    pub fn new(runtime: &Arc<Runtime>, step: Step, before: Series) -> Result<Self> {
        let before = Arc::new(before);
        let asd_source = AsdSource::for_series(&before);
        let outline = match step.operation {
            // It would read the samples, which an outline lacks.
            Operation::Finite => step.check(&before).map(|()| Series::clone(&before))?,
            _ => step.apply(runtime, &before)?,
        };
        Ok(Self {
            usual_reach: reach(&step, asd_source, &before)?,
            step,
            asd_source,
            outline,
        })
    }

    /// The seconds that an excerpt needs at each end besides the usual ones, since it has another rate.
    pub fn further_margin(&self, input: &Series) -> Result<Option<f64>> {
        let margin = reach(&self.step, self.asd_source, input)?.margin;
        Ok((margin > self.usual_reach.margin).then_some(margin))
    }

    /// `input` is the excerpt for the times `wanted`.
    pub fn apply(
        &self,
        runtime: &Arc<Runtime>,
        mut input: Series,
        wanted: &Span,
    ) -> Result<Series> {
        require_true_gaps(&input).map_err(|error| self.failure(&error))?;
        // It reads all that it is given, and a file may be much longer than a slice.
        if self.step.operation == Operation::Finite
            && let Some(time) = input.sampled()
        {
            input = gwfs_slice::rows(&input, time.rows_in(wanted));
        }
        self.step
            .apply_with(runtime, &Arc::new(input), self.asd_source)
    }

    fn failure(&self, error: &Error) -> Error {
        self.step.failure(self.outline.name(), error)
    }
}

pub struct Stepped {
    runtime: Arc<Runtime>,
    input: Arc<dyn Excerpts>,
    own: ExcerptStep,
}

impl Stepped {
    /// Fails if the step could not be taken even on a channel without gaps.
    pub fn new(runtime: &Arc<Runtime>, input: &Arc<dyn Excerpts>, step: Step) -> Result<Self> {
        Ok(Self {
            runtime: runtime.clone(),
            input: input.clone(),
            own: ExcerptStep::new(runtime, step, input.outline()?)?,
        })
    }

    /// With the times that it is the excerpt for.
    fn input_for(&self, span: &Span) -> Result<(Series, Span)> {
        let mut wanted = self.own.usual_reach.input_for(span);
        let mut input = self.input.excerpt(&wanted)?;
        if let Some(margin) = self.own.further_margin(&input)? {
            wanted = widened(&wanted, margin);
            input = self.input.excerpt(&wanted)?;
        }
        Ok((input, wanted))
    }
}

/// For a filter the margin is the whole length and not half, so that no run seems too short only because an excerpt cuts it.
fn reach(step: &Step, asd_source: AsdSource, input: &Series) -> Result<Reach> {
    let interval = step.time_axis(input)?.interval;
    let rate = interval.rate();
    let seconds = match &step.operation {
        Operation::Pass(pass) => design::pass(rate, *pass)?.seconds(rate),
        Operation::Notch(frequencies) => design::notch(rate, frequencies)?.seconds(rate),
        Operation::Resample(wanted) => design::resample(interval, *wanted)?.seconds(rate),
        Operation::Whiten => return Ok(asd_source.reach()),
        Operation::Trend { nanoseconds } => *nanoseconds as f64 / NANOS as f64,
        _ => return Ok(Reach::of(0.0)),
    };
    Ok(Reach::of(seconds + interval.seconds()))
}

impl Excerpts for Stepped {
    fn outline(&self) -> Result<Series> {
        Ok(self.own.outline.clone())
    }

    fn excerpt(&self, span: &Span) -> Result<Series> {
        let (input, wanted) = self
            .input_for(span)
            .map_err(|error| self.own.failure(&error))?;
        let mut series = self.own.apply(&self.runtime, input, &wanted)?;
        // Each statistic of a trend is a directory of its own, and one pass over the input has to serve them all.
        if let Operation::Trend { .. } = self.own.step.operation {
            let purpose = digest(self.own.usual_reach.input_for(span));
            let samples = self.share(purpose, series.samples().clone())?;
            series = trend::with_samples(series, samples);
        }
        Ok(series)
    }

    fn include_files_of(&self, span: &Span) -> Result<()> {
        self.input
            .include_files_of(&self.own.usual_reach.input_for(span))
    }

    fn end(&self) -> Result<GpsTime> {
        let newest = newest(self.input.end()?, |span| self.excerpt(span))?;
        Ok(newest.span().expect("a step gives samples").end)
    }

    fn share(&self, purpose: u64, samples: Arc<dyn Samples>) -> Result<Arc<dyn Samples>> {
        self.input
            .share(digest((purpose, &self.own.step.name)), samples)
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
        let is_trend = matches!(channel.outline()?.kind(), SeriesKind::Trend);
        Ok(is_trend.then(|| Self {
            trend: channel.clone(),
            number,
        }))
    }

    fn picked_from(&self, trend: Series) -> Series {
        trend.companions()[self.number].series.clone()
    }
}

impl Excerpts for Statistic {
    fn outline(&self) -> Result<Series> {
        Ok(self.picked_from(self.trend.outline()?))
    }

    fn excerpt(&self, span: &Span) -> Result<Series> {
        Ok(self.picked_from(self.trend.excerpt(span)?))
    }

    fn include_files_of(&self, span: &Span) -> Result<()> {
        self.trend.include_files_of(span)
    }

    fn end(&self) -> Result<GpsTime> {
        self.trend.end()
    }

    fn share(&self, purpose: u64, samples: Arc<dyn Samples>) -> Result<Arc<dyn Samples>> {
        self.trend.share(digest((purpose, self.number)), samples)
    }
}
