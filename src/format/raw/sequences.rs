//! Sorting the files of one name into observations, and those of one observation into nodes.
//!
//! A *sequence* is the files of one stem in one folder. Its first header stands for all of it.

use std::collections::BTreeMap;

use super::RawName;
use super::cards::Cards;
use super::observation::Observation;
use super::saved::first_cards;
use super::walk::band;
use crate::Division;
use gwfs_base::error::Result;
use gwfs_dataset::{Members, catch_unusable};
use gwfs_model::SkyBand;

struct Sequence {
    stem: String,
    members: Vec<usize>,
    /// What the sequence observed. None if no file has a header that can be read. The join then tells why.
    observation: Option<Observation>,
    band: Option<SkyBand>,
}

/// The sequences that one node recorded, as one: it may be spread over folders, or have copies.
pub struct NodeFiles {
    pub stem: String,
    pub members: Vec<usize>,
    band: Option<SkyBand>,
}

pub fn sort_by_number(members: &dyn Members, own: &mut [usize]) {
    own.sort_by_cached_key(|member| {
        let number = RawName::parse(&members.file_name(*member)).and_then(|name| name.number);
        (number, *member)
    });
}

/// The sequences of the files, in the order of their stems, and then of their paths. If there is only one, no file is
/// read.
fn sequences(members: &dyn Members) -> Result<Vec<Sequence>> {
    let mut by_place: BTreeMap<_, Vec<usize>> = BTreeMap::new();
    for member in 0..members.len() {
        let name = members.file_name(member);
        let stem = RawName::parse(&name).map_or(&*name, |name| name.stem);
        let place = (stem.to_owned(), members.folder(member));
        by_place.entry(place).or_default().push(member);
    }
    let is_alone = by_place.len() == 1;
    let mut found: Vec<_> = by_place.into_iter().collect();
    found.sort_by_key(|((stem, _), own)| (stem.clone(), own[0]));
    members.runtime().map_io(found, |((stem, _), mut own)| {
        sort_by_number(members, &mut own);
        let cards = if is_alone {
            None
        } else {
            first_header(members, &own)?
        };
        Ok(Sequence {
            stem,
            members: own,
            observation: cards.as_ref().map(Observation::from_cards),
            // The join reads the header again, and tells of its faults.
            band: cards.and_then(|cards| band(&cards, &mut Vec::new())),
        })
    })
}

fn first_header(members: &dyn Members, own: &[usize]) -> Result<Option<Cards>> {
    for &member in own {
        let source = members.source(member);
        if let Ok(cards) = catch_unusable(source.and_then(|source| first_cards(&source)))? {
            return Ok(Some(cards));
        }
    }
    Ok(None)
}

/// The files of each observation. A sequence that cannot be read could be of any, and so is in all.
pub fn by_observation(members: &dyn Members) -> Result<Vec<Division>> {
    let mut groups: Vec<(Vec<Observation>, Vec<usize>)> = Vec::new();
    let mut unreadable = Vec::new();
    for sequence in sequences(members)? {
        let Some(own) = sequence.observation else {
            unreadable.extend(sequence.members);
            continue;
        };
        // One that lacks a card must not tie two together that differ in it.
        let agrees = |others: &[Observation]| {
            others
                .iter()
                .all(|other| own.difference_from(other).is_none())
        };
        match groups.iter_mut().find(|(others, _)| agrees(others)) {
            Some((observations, files)) => {
                observations.push(own);
                files.extend(sequence.members);
            }
            None => groups.push((vec![own], sequence.members)),
        }
    }
    let beam_of = |observations: &[Observation]| observations.iter().find_map(|one| one.beam);
    let first_beam = groups.first().and_then(|(first, _)| beam_of(first));
    let beams_differ = groups.iter().any(|(own, _)| beam_of(own) != first_beam);
    let mut divisions = Vec::new();
    for (observations, mut files) in groups {
        files.extend(&unreadable);
        files.sort_unstable();
        let beam = beam_of(&observations).filter(|_| beams_differ);
        divisions.push(Division {
            suffix: beam.map_or(String::new(), |beam| format!("_beam{beam}")),
            members: files,
        });
    }
    Ok(divisions)
}

/// The files of each node, in the order of their stems. Sequences of one stem are of one node unless their bands
/// differ.
pub fn by_node(members: &dyn Members) -> Result<Vec<NodeFiles>> {
    let mut nodes: Vec<NodeFiles> = Vec::new();
    for sequence in sequences(members)? {
        let mut of_stem = nodes
            .iter_mut()
            .rev()
            .take_while(|node| node.stem == sequence.stem);
        let has_band =
            |node: &&mut NodeFiles| node.band.zip(sequence.band).is_none_or(|(a, b)| a == b);
        match of_stem.find(has_band) {
            Some(node) => {
                node.members.extend(sequence.members);
                node.band = node.band.or(sequence.band);
            }
            None => nodes.push(NodeFiles {
                stem: sequence.stem,
                members: sequence.members,
                band: sequence.band,
            }),
        }
    }
    Ok(nodes)
}
