//! Params, Times and Comments as JSON.
//!
//! Nothing is dropped: text that is not of its stated type is shown as it is written.

use hashbrown::HashMap;
use serde_json::{Value, json};

use super::element::{Element, Tag};
use super::types::{self, Type};
use gwfs_model::{Dtype, GpsTime, Json, json_real, object};

/// GPS seconds will not have more digits than this for thousands of years.
const LONGEST_SECONDS: usize = 12;

fn typed(text: &str, type_name: Option<&str>) -> Value {
    let is_named = |name: &str| type_name.is_some_and(|own| own.eq_ignore_ascii_case(name));
    let value = match Type::named(type_name) {
        _ if is_named("none") => Some(Value::Null),
        _ if is_named("boolean") => boolean(text),
        _ if is_named("byte") => None,
        Type::Number(_) if text.is_empty() => Some(Value::Null),
        Type::Number(dtype) if dtype.is_integer() => integer(text),
        Type::Number(dtype) => float(text, dtype),
        _ => None,
    };
    value.unwrap_or_else(|| text.into())
}

fn boolean(text: &str) -> Option<Value> {
    match text.to_ascii_lowercase().as_str() {
        "true" => Some(true.into()),
        "false" => Some(false.into()),
        _ => None,
    }
}

fn integer(text: &str) -> Option<Value> {
    let Ok(value) = text.parse() else { return None };
    serde_json::Number::from_i128(value).map(Value::Number)
}

/// A float as written, and not as the nearest float32.
fn float(text: &str, dtype: Dtype) -> Option<Value> {
    let wide = if dtype.is_complex() {
        Dtype::C128
    } else {
        Dtype::F64
    };
    let mut bytes = Vec::new();
    types::number(wide, text.as_bytes(), &mut bytes)?;
    match wide.to_f64s(&bytes)[..] {
        [re, im] => Some(json!({ "re": json_real(re), "im": json_real(im) })),
        [value] => Some(json_real(value)),
        _ => None,
    }
}

fn param(param: &Element) -> Value {
    let text = param.text.trim();
    let type_name = param.attribute("Type");
    let is_list = matches!(
        param.attribute_or_empty("Dim").trim().parse::<u64>(),
        Ok(2..)
    );
    if !is_list {
        return typed(text, type_name);
    }
    let is_boolean = type_name.is_some_and(|name| name.eq_ignore_ascii_case("boolean"));
    if Type::named(type_name) == Type::Text && !is_boolean {
        return text
            .split(['\t', '\n'])
            .map(str::trim)
            .filter(|part| !part.is_empty())
            .collect();
    }
    text.split_ascii_whitespace()
        .map(|part| typed(part, type_name))
        .collect()
}

/// The time in a Time element. None if the text is no time of the element's type.
pub fn time(element: &Element) -> Option<GpsTime> {
    let text = element.text.trim();
    let kind = element.attribute_or_empty("Type").to_ascii_lowercase();
    match kind.as_str() {
        // T000067 prescribes nanoseconds, and real files hold seconds.
        "gps" if text.len() > LONGEST_SECONDS && text.bytes().all(|byte| byte.is_ascii_digit()) => {
            let Ok(nanos) = text.parse() else { return None };
            Some(GpsTime(nanos))
        }
        "gps" => seconds(text),
        "unix" => {
            seconds(text).map(|unix| GpsTime::from_unix(unix.seconds()).plus_nanos(unix.nanos()))
        }
        _ => GpsTime::from_attos(GpsTime::parse_utc(text)?),
    }
}

/// A plain decimal is read exactly, and one with an exponent as a float.
fn seconds(text: &str) -> Option<GpsTime> {
    GpsTime::parse(text).or_else(|| match text.parse::<f64>() {
        Ok(seconds) if seconds.abs() < 9e9 => Some(GpsTime(0).plus(seconds)),
        _ => None,
    })
}

fn time_json(element: &Element) -> Value {
    match time(element) {
        Some(time) => json!({ "gps": time.to_string(), "utc": time.utc() }),
        None => json!({ "text": element.text.trim() }),
    }
}

pub fn comments(element: &Element) -> Vec<&str> {
    element
        .all(Tag::Comment)
        .map(|comment| comment.text.trim())
        .collect()
}

/// The children of one kind that have a `value`, by name. Repeats get `~2`, `~3`, as entries do.
fn by_name(element: &Element, tag: Tag, value: impl Fn(&Element) -> Option<Value>) -> Json {
    let mut json = Json::new();
    let mut counts: HashMap<&str, u64> = HashMap::new();
    for child in element.all(tag) {
        let count = counts.entry(child.name()).or_default();
        let key = loop {
            *count += 1;
            let key = if *count == 1 {
                child.name().to_owned()
            } else {
                format!("{}~{count}", child.name())
            };
            if !json.contains_key(&key) {
                break key;
            }
        };
        if let Some(value) = value(child) {
            json.insert(key, value);
        }
    }
    json
}

pub fn params(element: &Element) -> Json {
    by_name(element, Tag::Param, |element| Some(param(element)))
}

/// The keys of an element's header.json.
pub fn describe(element: &Element) -> Json {
    let mut json = object!(
        "name": element.attribute("Name"),
        "type": element.attribute("Type"),
        "params": params(element),
        "times": by_name(element, Tag::Time, |time| Some(time_json(time))),
        "comments": comments(element),
    );
    let units = by_name(element, Tag::Param, |param| {
        param.attribute("Unit").map(Value::from)
    });
    if !units.is_empty() {
        json.insert("param_units".into(), units.into());
    }
    let notes = by_name(element, Tag::Param, |param| {
        Some(comments(param))
            .filter(|found| !found.is_empty())
            .map(Value::from)
    });
    if !notes.is_empty() {
        json.insert("param_comments".into(), notes.into());
    }
    for name in ["StartTime", "DeltaT"] {
        if let Some(value) = element.attribute(name) {
            json.insert(name.into(), value.into());
        }
    }
    json
}
