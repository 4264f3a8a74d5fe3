//! The grammar of step names.

use std::sync::Arc;

use super::Step;
use super::bit::Test;
use super::design::PassBand;
use super::filter::FilterStep;
use super::finite::Finite;
use super::segments::{Criterion, Keeping, Known, Padding, Segments};
use super::spectra::{Average, Cross, Quantity, Spectrum};
use super::trend::TrendStep;
use super::whiten::Whiten;
use super::with::With;
use gwfs_base::error::{Error, ErrorKind};
use gwfs_dsp::Window;
use gwfs_model::{ATTOS_PER_NANO, Dtype, EntryNames, NANOS, NearestName};
use gwfs_slice::{NameHelp, ValueBounds, parse_band, parse_duration, parse_frequency};

/// A bin or a padding is shorter than this, which is 1e9 seconds.
const LONGEST_NANOS: i128 = (NANOS as i128).pow(2);

/// A step, or what is wrong with its name.
type Parsed = Result<Arc<dyn Step>, String>;

/// How one kind of step is written. A parser gets the text after `=`.
enum Spelling {
    Word(fn() -> Arc<dyn Step>),
    Pair(fn(&str) -> Parsed),
    /// A pair that names another channel or a flag, which only the tree can find.
    Reference(fn(&str) -> Parsed),
}

struct StepKind {
    spelling: Spelling,
    /// The plain form of the step, and then any further forms.
    forms: &'static [NameHelp],
}

/// The one table of steps. Messages and the help come from it, and so does the list of steps that the tests hold to
/// each promise.
const STEPS: &[StepKind] = &[
    StepKind {
        spelling: Spelling::Pair(highpass),
        forms: &[NameHelp {
            form: "highpass=F",
            meaning: "what lies above F Hz",
            example: "$STRAIN/highpass=20/1400000013..+4/plot.png",
        }],
    },
    StepKind {
        spelling: Spelling::Pair(lowpass),
        forms: &[NameHelp {
            form: "lowpass=F",
            meaning: "what lies below F Hz",
            example: "$STRAIN/lowpass=300/1400000013..+4/data.npy",
        }],
    },
    StepKind {
        spelling: Spelling::Pair(band),
        forms: &[NameHelp {
            form: "bandpass=LOW..HIGH",
            meaning: "what lies between the two",
            example: "$STRAIN/bandpass=35..350/1400000013..+4/audio.wav",
        }],
    },
    StepKind {
        spelling: Spelling::Pair(notches),
        forms: &[NameHelp {
            form: "notch=F,F,...",
            meaning: "all but these lines",
            example: "$STRAIN/notch=60,120/1400000008..+8/asd.png",
        }],
    },
    StepKind {
        spelling: Spelling::Pair(|text| Ok(Arc::new(FilterStep::Resample(rate(text)?)))),
        forms: &[NameHelp {
            form: "resample=RATE",
            meaning: "the same signal at another rate",
            example: "$STRAIN/resample=512/1400000013..+4/data.h5",
        }],
    },
    StepKind {
        spelling: Spelling::Pair(bin_length),
        forms: &[NameHelp {
            form: "trend=SECONDS",
            meaning: "mean/, min/, max/, rms/ and n/ of each bin",
            example: "$STRAIN/trend=1/rms/data.txt",
        }],
    },
    StepKind {
        spelling: Spelling::Pair(|text| Ok(Arc::new(bit_number(text)?))),
        forms: &[NameHelp {
            form: "bit=N",
            meaning: "1 where that bit is set and else 0, and those times in on.txt",
            example: "@channels/X1:LOCKED/bit=0/on.txt",
        }],
    },
    StepKind {
        spelling: Spelling::Pair(|text| Ok(Arc::new(values(text)?))),
        forms: &[NameHelp {
            form: "value=V",
            meaning: "likewise where the value is V, or in LOW..HIGH",
            example: "@channels/X1:LOCKED/value=1/on.txt",
        }],
    },
    StepKind {
        spelling: Spelling::Word(|| Arc::new(Whiten)),
        forms: &[NameHelp {
            form: "whiten",
            meaning: "divided by its own noise",
            example: "$STRAIN/whiten/1400000013..+4/spectrogram.png",
        }],
    },
    StepKind {
        spelling: Spelling::Word(|| Arc::new(Finite)),
        forms: &[NameHelp {
            form: "finite",
            meaning: "with each stretch of NaN as a gap",
            example: "$STRAIN/finite/segments.txt",
        }],
    },
    StepKind {
        spelling: Spelling::Reference(|text| segments(Keeping::During, text)),
        forms: &[
            NameHelp {
                form: "during=X",
                meaning: "only the times at which X holds: CHANNEL=V, CHANNEL=LOW..HIGH, CHANNEL=bit<N>, or a flag",
                example: "$STRAIN/1400000000..+24/during=X1:LOCKED=1/plot.png",
            },
            NameHelp {
                form: "during=FLAG@PATH",
                meaning: "by the flag in that document; PATH counts from the top of the mount, with %2F for a slash",
                example: "$STRAIN/during=X1:WINDY:1@segments%2Fvetoes.xml/spans.txt",
            },
            NameHelp {
                form: "during=@PATH",
                meaning: "by a text file of segments, in two columns or segwizard's four",
                example: "$STRAIN/during=@segments%2Fscience.txt/spans.txt",
            },
            NameHelp {
                form: "during=FLAG=active",
                meaning: "by the active times of the flag alone, so that no time is unknown",
                example: "$STRAIN/during=X1:WINDY:1@segments%2Fvetoes.xml=active/spans.txt",
            },
            NameHelp {
                form: "during=X,pad=A..B",
                meaning: "with A seconds added to the start of each segment, and B to its end",
                example: "$STRAIN/during=@segments%2Fscience.txt,pad=-1..+2/spans.txt",
            },
        ],
    },
    StepKind {
        spelling: Spelling::Reference(|text| segments(Keeping::Outside, text)),
        forms: &[NameHelp {
            form: "outside=X",
            meaning: "only the times at which X is known and does not hold; X has the same forms",
            example: "$STRAIN/outside=X1:LOCKED=bit0/spans.txt",
        }],
    },
    StepKind {
        spelling: Spelling::Reference(|text| Ok(Arc::new(With(vec![channel(text)?])))),
        forms: &[NameHelp {
            form: "with=CHANNEL",
            meaning: "that channel too, over the times that all share; it may have *",
            example: "$STRAIN/1400000000..+24/with=X1:SEISMIC_Z/plot.png",
        }],
    },
    StepKind {
        spelling: Spelling::Pair(asd),
        forms: &[
            NameHelp {
                form: "asd=SECONDS",
                meaning: "the median ASD of segments that long; asd=SECONDS,mean is the mean",
                example: "$STRAIN/1400000000..+24/asd=4/data.txt",
            },
            NameHelp {
                form: "asd=SECONDS,tukey=A",
                meaning: "with a Tukey window that tapers this share of a segment; ,mean may follow",
                example: "$STRAIN/1400000000..+24/asd=4,tukey=0.1/data.txt",
            },
        ],
    },
    StepKind {
        spelling: Spelling::Pair(|text| cross(Cross::Coherence, text)),
        forms: &[NameHelp {
            form: "coherence=SECONDS",
            meaning: "the squared coherence of two channels",
            example: "$STRAIN/with=X1:SEISMIC_Z/coherence=2/plot.png",
        }],
    },
    StepKind {
        spelling: Spelling::Pair(|text| cross(Cross::Transfer, text)),
        forms: &[NameHelp {
            form: "transfer=SECONDS",
            meaning: "the second of two channels over the first",
            example: "$STRAIN/with=X1:SEISMIC_Z/transfer=2/data.txt",
        }],
    },
];

impl StepKind {
    fn with_key(key: &str) -> Option<&'static Self> {
        let has_key = |kind: &&Self| {
            key.trim()
                .eq_ignore_ascii_case(kind.start().trim_end_matches('='))
        };
        STEPS.iter().find(has_key)
    }

    /// The start of the step's name: its word, and the `=` if it takes a value.
    fn start(&self) -> &'static str {
        let mut parts = self.forms[0].form.split_inclusive('=');
        parts.next().expect("no form is empty")
    }
}

/// The step `key` or `key=value`. Gives None for a word that is no step. The error says what is wrong with the name.
pub fn parse_step(key: &str, value: Option<&str>) -> Result<Option<Arc<dyn Step>>, String> {
    let Some(kind) = StepKind::with_key(key) else {
        return match value {
            Some(_) => Err(what_would_be_understood(
                &format!("{key}="),
                &EntryNames::default(),
            )),
            None => Ok(None),
        };
    };
    match (&kind.spelling, value) {
        (Spelling::Pair(parse) | Spelling::Reference(parse), Some(value)) => parse(value).map(Some),
        (Spelling::Pair(_) | Spelling::Reference(_), None) => {
            Err(format!("the step is written {}", kind.forms[0].form))
        }
        (Spelling::Word(make), None) => Ok(Some(make())),
        (Spelling::Word(_), Some(_)) => Err(format!("{key} takes no value")),
    }
}

pub fn help_on_steps() -> impl Iterator<Item = NameHelp> {
    STEPS.iter().flat_map(|kind| kind.forms).copied()
}

/// How the name of each step begins, such as `highpass=`.
pub fn step_names() -> impl Iterator<Item = &'static str> {
    STEPS.iter().map(StepKind::start)
}

/// Whether it is meant as a step that names another channel or a flag. It may yet be malformed.
pub fn is_reference(name: &str) -> bool {
    let kind = name
        .split_once('=')
        .and_then(|(key, _)| StepKind::with_key(key));
    kind.is_some_and(|kind| matches!(kind.spelling, Spelling::Reference(_)))
}

/// The error for a word that is none of the `entries` of a series, and no step.
pub fn unknown_word(word: &str, entries: &EntryNames) -> Error {
    let advice = what_would_be_understood(word, entries);
    let absence = Error::not_found_with_advice(word, &advice);
    // Programs probe for all sorts of names, so only a likely slip goes to the log.
    match suggestion(word, entries) {
        Some(_) => Error::new(ErrorKind::NotFound, absence),
        None => absence,
    }
}

fn suggestion(word: &str, entries: &EntryNames) -> Option<String> {
    let mut steps = EntryNames::default();
    for kind in STEPS {
        steps.include_entry(kind.start());
    }
    let mut nearest = NearestName::to(word);
    nearest.consider(entries);
    nearest.consider(&steps);
    nearest.question()
}

fn what_would_be_understood(word: &str, entries: &EntryNames) -> String {
    let question = suggestion(word, entries).map_or(String::new(), |question| question + " ");
    let steps = Vec::from_iter(step_names()).join(", ");
    format!(
        "{question}`gwfs help paths` explains slices, such as START..END; the steps are {steps}"
    )
}

fn highpass(text: &str) -> Parsed {
    let low = Some(parse_frequency(text)?);
    Ok(Arc::new(FilterStep::Pass(PassBand {
        low,
        ..PassBand::default()
    })))
}

fn lowpass(text: &str) -> Parsed {
    let high = Some(parse_frequency(text)?);
    Ok(Arc::new(FilterStep::Pass(PassBand {
        high,
        ..PassBand::default()
    })))
}

fn notches(text: &str) -> Parsed {
    let frequencies = text.split(',').map(parse_frequency);
    Ok(Arc::new(FilterStep::Notch(
        frequencies.collect::<Result<_, _>>()?,
    )))
}

fn bit_number(text: &str) -> Result<Test, String> {
    let number = text.trim().parse().map(Test::Bit);
    number.map_err(|_| format!("'{text}' is not the number of a bit, from 0 on"))
}

fn band(text: &str) -> Parsed {
    let (edges, skirt) = match text.split_once(',') {
        Some((edges, skirt)) => (edges, Some(skirt)),
        None => (text, None),
    };
    let edges = parse_band(edges)?;
    Ok(Arc::new(FilterStep::Pass(PassBand {
        low: Some(edges.start),
        high: Some(edges.end),
        skirt: skirt.map(parse_frequency).transpose()?,
    })))
}

/// A name cannot hold a slash, so a rate that no decimal gives is written with a colon: `1:60`.
fn rate(text: &str) -> Result<f64, String> {
    match text.split_once(':') {
        Some((samples, seconds)) => Ok(parse_frequency(samples)? / parse_frequency(seconds)?),
        None => parse_frequency(text),
    }
}

fn bin_length(text: &str) -> Parsed {
    let attos = parse_duration(text)?;
    let nanoseconds = attos / ATTOS_PER_NANO;
    if attos % ATTOS_PER_NANO != 0 || nanoseconds >= LONGEST_NANOS {
        return Err("a bin is a whole number of nanoseconds, and under 1e9 seconds".into());
    }
    Ok(Arc::new(TrendStep {
        nanoseconds: nanoseconds as i64,
    }))
}

fn values(text: &str) -> Result<Test, String> {
    match ValueBounds::split(text).and_then(|bounds| bounds.numbers(Dtype::F64)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(error.to_string()),
        // A range that is backwards is well formed, and fails when the step is taken.
        _ => Ok(Test::Value(text.into())),
    }
}

fn channel(text: &str) -> Result<String, String> {
    match text.trim() {
        "" => Err("a name is missing".into()),
        name => Ok(name.into()),
    }
}

fn segments(keeping: Keeping, text: &str) -> Parsed {
    if text.contains(['*', '<', '>']) {
        return Err(
            "the step takes one CHANNEL=V, CHANNEL=LOW..HIGH, CHANNEL=bit<N>, flag or @PATH".into(),
        );
    }
    let padding = text
        .rsplit_once(',')
        .and_then(|(before, option)| Some((before, value_of("pad", option)?)));
    let (text, padding) = match padding {
        Some((before, offsets)) => (before, parse_padding(offsets)?),
        None => (text, Padding::default()),
    };
    let criterion = criterion(text.trim())?;
    Ok(Arc::new(Segments {
        keeping,
        criterion,
        padding,
    }))
}

/// The value of an option that is written `key=value`. None if the option has another key.
fn value_of<'a>(key: &str, option: &'a str) -> Option<&'a str> {
    let (own_key, value) = option.split_once('=')?;
    own_key.trim().eq_ignore_ascii_case(key).then_some(value)
}

fn criterion(text: &str) -> Result<Criterion, String> {
    let flag = |name, known| Ok(Criterion::Flag(channel(name)?, known));
    let Some((name, test)) = text.rsplit_once('=') else {
        return flag(text, Known::AsStated);
    };
    let test = test.trim().to_ascii_lowercase();
    if test == "active" {
        return flag(name, Known::Always);
    }
    // The name of a text file may have an equals sign.
    if text.starts_with('@') {
        return flag(text, Known::AsStated);
    }
    let test = match test.strip_prefix("bit") {
        Some(number) => bit_number(number)?,
        None => values(&test)?,
    };
    Ok(Criterion::State(channel(name)?, test))
}

fn parse_padding(text: &str) -> Result<Padding, String> {
    let offset = |text: &str| {
        let (sign, length) = match text.trim().strip_prefix('-') {
            Some(length) => (-1, length),
            None => (1, text),
        };
        match parse_duration(length)? / ATTOS_PER_NANO {
            nanoseconds @ ..LONGEST_NANOS => Ok(sign * nanoseconds as i64),
            _ => Err(format!("'{text}' is not under 1e9 seconds")),
        }
    };
    match text.split_once("..") {
        Some((start, end)) if !end.starts_with('.') => Ok(Padding {
            start_nanos: offset(start)?,
            end_nanos: offset(end)?,
        }),
        _ => Err("pad= takes what is added to the start and to the end, as in pad=-1..+2".into()),
    }
}

fn asd(text: &str) -> Parsed {
    let mut words = text.split(',');
    let seconds = words.next().expect("splitting gives at least one word");
    let (mut average, mut window) = (None, None);
    for word in words {
        match (
            word.trim().to_ascii_lowercase().as_str(),
            value_of("tukey", word),
        ) {
            ("median", _) if average.is_none() => average = Some(Average::Median),
            ("mean", _) if average.is_none() => average = Some(Average::Mean),
            (_, Some(alpha)) if window.is_none() => window = Some(tukey(alpha)?),
            _ => {
                return Err(format!(
                    "'{word}' is neither median nor mean nor tukey=ALPHA, or is one too many"
                ));
            }
        }
    }
    Ok(Arc::new(Spectrum {
        attoseconds: parse_duration(seconds)?,
        quantity: Quantity::Asd(
            average.unwrap_or(Average::Median),
            window.unwrap_or(Window::Hann),
        ),
    }))
}

fn tukey(text: &str) -> Result<Window, String> {
    match text.trim().parse() {
        Ok(alpha @ 0.0..=1.0) => Ok(Window::Tukey(alpha)),
        _ => Err(format!(
            "'{text}' is not the tapered share of a segment, from 0 to 1"
        )),
    }
}

fn cross(quantity: Cross, text: &str) -> Parsed {
    Ok(Arc::new(Spectrum {
        attoseconds: parse_duration(text)?,
        quantity: Quantity::Cross(quantity),
    }))
}
