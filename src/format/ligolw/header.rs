//! Params, Times and Comments as JSON.

use serde_json::{Value, json};

use super::element::{Element, Tag};
use super::types::{self, Type};
use crate::model::{Dtype, GpsTime, Json, NANOS, json_real, object};

/// Text that is not of its type is shown as it is written.
fn typed(text: &str, type_name: Option<&str>) -> Value {
    let number = |dtype: Dtype| -> Option<Value> {
        if dtype.is_integer() {
            return text
                .parse::<i64>()
                .map(Value::from)
                .or_else(|_| text.parse::<u64>().map(Value::from))
                .ok();
        }
        // As written, not as the nearest float32.
        let (wide, mut bytes, mut parts) =
            (if dtype.is_complex() { Dtype::C128 } else { Dtype::F64 }, Vec::new(), Vec::new());
        types::number(wide, text.as_bytes(), &mut bytes)?;
        wide.to_f64(&bytes, &mut parts);
        Some(if let [re, im] = parts[..] {
            json!({ "re": json_real(re), "im": json_real(im) })
        } else {
            json_real(parts[0])
        })
    };
    let value = match (type_name.unwrap_or("").to_ascii_lowercase().as_str(), Type::named(type_name)) {
        ("none", _) => Some(Value::Null),
        ("boolean", _) => text.to_ascii_lowercase().parse::<bool>().ok().map(Value::from),
        ("byte", _) => None,
        (_, Type::Number(_)) if text.is_empty() => Some(Value::Null),
        (_, Type::Number(dtype)) => number(dtype),
        _ => None,
    };
    value.unwrap_or_else(|| text.into())
}

fn param(param: &Element) -> Value {
    let (text, type_name) = (param.text.trim(), param.attribute("Type"));
    let is_text = Type::named(type_name) == Type::Text
        && !type_name.is_some_and(|name| name.eq_ignore_ascii_case("boolean"));
    match param.attribute("Dim").and_then(|count| count.trim().parse::<u64>().ok()) {
        Some(2..) if is_text => {
            text.split(['\t', '\n']).map(str::trim).filter(|part| !part.is_empty()).collect()
        }
        Some(2..) => text.split_ascii_whitespace().map(|part| typed(part, type_name)).collect(),
        _ => typed(text, type_name),
    }
}

pub fn time(element: &Element) -> Option<GpsTime> {
    let text = element.text.trim();
    let decimal = || {
        GpsTime::parse(text).or_else(|| {
            text.parse()
                .ok()
                .filter(|seconds: &f64| seconds.abs() < 9e9)
                .map(|seconds| GpsTime(0).plus(seconds))
        })
    };
    match element.attribute("Type").unwrap_or("ISO-8601").to_ascii_lowercase().as_str() {
        // T000067 prescribes nanoseconds, and real files hold seconds.
        "gps" if text.len() > 12 && text.bytes().all(|byte| byte.is_ascii_digit()) => {
            text.parse().ok().map(GpsTime)
        }
        "gps" => decimal(),
        "unix" => {
            decimal().map(|unix| GpsTime::from_unix(unix.seconds()).plus_nanos(unix.0.rem_euclid(NANOS)))
        }
        _ => GpsTime::from_attos(GpsTime::parse_utc(text)?),
    }
}

pub fn comments(element: &Element) -> Vec<&str> {
    element.all(Tag::Comment).map(|comment| comment.text.trim()).collect()
}

/// Children by name. Repeats get `~2`, `~3`, as entries do.
fn by_name(element: &Element, tag: Tag, value: impl Fn(&Element) -> Option<Value>) -> Json {
    let (mut json, mut seen) = (Json::new(), hashbrown::HashMap::<&str, u64>::new());
    for child in element.all(tag) {
        let count = seen.entry(child.name()).or_default();
        let key = std::iter::repeat_with(|| {
            *count += 1;
            if *count == 1 { child.name().to_owned() } else { format!("{}~{count}", child.name()) }
        })
        .find(|key| !json.contains_key(key));
        json.extend(key.zip(value(child)));
    }
    json
}

pub fn params(element: &Element) -> Json {
    by_name(element, Tag::Param, |element| Some(param(element)))
}

pub fn of(element: &Element) -> Json {
    let times = by_name(element, Tag::Time, |element| {
        Some(time(element).map_or_else(
            || json!({ "text": element.text.trim() }),
            |time| json!({ "gps": time.to_string(), "utc": time.utc() }),
        ))
    });
    let mut json = object!(
        "name": element.attribute("Name"),
        "type": element.attribute("Type"),
        "params": params(element),
        "times": times,
        "comments": comments(element),
    );
    let units = by_name(element, Tag::Param, |param| param.attribute("Unit").map(Value::from));
    let notes = by_name(element, Tag::Param, |param| {
        Some(comments(param)).filter(|found| !found.is_empty()).map(Value::from)
    });
    let others = [("param_units", units), ("param_comments", notes)];
    json.extend(
        others
            .into_iter()
            .filter(|(_, found)| !found.is_empty())
            .map(|(key, found)| (key.into(), found.into())),
    );
    json.extend(
        ["StartTime", "DeltaT"]
            .into_iter()
            .filter_map(|name| Some((name.into(), element.attribute(name)?.into()))),
    );
    json
}
