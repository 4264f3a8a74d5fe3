//! Joining the tables of many files: the rows of each, file after file in time order.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::{Members, dataset};
use crate::base::error::{Error, Problems, Result};
use crate::base::parallel;
use crate::memory::ObjectKey;
use crate::model::{Cell, CellReader, Column, Folder, GpsTime, Node, Table, object};
use crate::runtime::unique_id;

pub fn join_tables(members: &Arc<dyn Members>) -> Result<Node> {
    let (named, all) = (members.clone(), members.clone());
    let mut folder = dataset(members, move |member| Ok(named.span(member)));
    folder.add("tables", Node::lazy(move || tables(&all)));
    Ok(folder.into())
}

/// In time order. Rows cannot be told apart by time, so a file gives way only to one that covers all of it.
fn in_time_order(members: &dyn Members) -> Vec<usize> {
    // Of the files taken so far, those that no other covers: their ends rise with their starts.
    let mut covering: BTreeMap<GpsTime, GpsTime> = BTreeMap::new();
    let mut taken = Vec::new();
    for (member, span) in (0..members.len()).filter_map(|member| Some((member, members.span(member)?))) {
        let covers =
            |(start, end): (&GpsTime, &GpsTime)| *end >= span.end && (*end > span.start || start == end);
        if covering.range(..=span.start).next_back().is_some_and(covers) {
            continue;
        }
        while let Some((&start, _)) = covering.range(span.start..).next().filter(|(_, end)| **end <= span.end)
        {
            covering.remove(&start);
        }
        covering.insert(span.start, span.end);
        taken.push((span.start, member));
    }
    taken.sort_unstable();
    taken.into_iter().map(|(_, member)| member).collect()
}

fn table_in(members: &dyn Members, member: usize, entry: &str) -> Result<Arc<Table>> {
    match members.open(member)?.child("tables")?.child(entry)?.open()? {
        Node::Table(table) => Ok(table),
        _ => Err(Error::not_found(entry)),
    }
}

fn tables(members: &Arc<dyn Members>) -> Result<Node> {
    let order = in_time_order(&**members);
    let headings = |&member: &usize| -> Result<(Vec<(String, String)>, bool)> {
        let file = members.open(member)?;
        let tables = file.child("tables").unwrap_or_else(|_| Folder::default().into());
        let heading = |entry: String| {
            let Node::Unread(table) = tables.child(&entry)? else { return Err(Error::not_found(entry)) };
            Ok((entry, table.heading.clone()))
        };
        Ok((
            tables.names()?.into_iter().map(heading).collect::<Result<_>>()?,
            file.names()?.iter().any(|name| name == "errors.txt"),
        ))
    };
    let (mut groups, mut places, mut problems) =
        (Vec::<(String, Vec<_>)>::new(), BTreeMap::new(), Problems::default());
    for (&member, result) in order.iter().zip(parallel::map(&order, |member| Ok(headings(member)))?) {
        let (found, damaged) = result.unwrap_or_else(|error| {
            problems.push(error);
            (Vec::new(), false)
        });
        if damaged {
            problems.push(Error::damaged(format_args!(
                "{}: only what is whole is joined; see its errors.txt",
                members.path(member)
            )));
        }
        for (entry, heading) in found {
            let name = heading.lines().next().unwrap_or("").to_owned();
            let place = *places.entry(heading).or_insert(groups.len());
            groups.extend((place == groups.len()).then(|| (name, Vec::new())));
            groups[place].1.push((member, entry));
        }
    }
    let mut folder = Folder::default();
    for (name, parts) in groups {
        let (members, problems) = (members.clone(), problems.clone());
        folder.add(&name, Node::lazy(move || join(&members, &parts, problems.clone()).map(Node::from)));
    }
    if folder.is_empty() {
        folder.add_problems(&problems);
    }
    Ok(folder.into())
}

fn join(members: &Arc<dyn Members>, parts: &[(usize, String)], mut problems: Problems) -> Result<Table> {
    let first = table_in(&**members, parts[0].0, &parts[0].1)?;
    let summaries = parallel::map(parts, |(member, entry)| {
        let table = table_in(&**members, *member, entry)?;
        Ok((
            table.chunk_ends.clone(),
            table.columns.iter().map(|column| column.nulls).collect::<Vec<_>>(),
            table.problems.clone(),
        ))
    })?;
    let mut columns: Vec<Column> =
        first.columns.iter().map(|column| Column { nulls: 0, ..column.clone() }).collect();
    let (mut chunk_ends, mut chunks) = (Vec::<u64>::new(), Vec::new());
    for (part, (ends, nulls, found)) in summaries.into_iter().enumerate() {
        let before = chunk_ends.last().copied().unwrap_or(0);
        chunks.extend((0..ends.len()).map(|chunk| (part, chunk)));
        chunk_ends.extend(ends.iter().map(|end| before + end));
        columns.iter_mut().zip(nulls).for_each(|(column, nulls)| column.nulls += nulls);
        problems.extend(&found);
    }
    let cells = Arc::new(Joined { members: members.clone(), parts: parts.to_vec(), chunks, id: unique_id() });
    Ok(Table {
        name: first.name.clone(),
        columns,
        chunk_ends,
        cells,
        info: object!("files": parts.len()),
        problems,
    })
}

/// Holds no member open: there may be thousands, each with a temporary file.
struct Joined {
    members: Arc<dyn Members>,
    parts: Vec<(usize, String)>,
    chunks: Vec<(usize, usize)>,
    id: u64,
}

impl CellReader for Joined {
    fn scan(&self, chunk: usize, columns: Range<usize>, visit: &mut dyn FnMut(usize, Cell)) -> Result<()> {
        let (part, chunk) = self.chunks[chunk];
        let (member, entry) = &self.parts[part];
        let key = ObjectKey::Numbered(self.id, "part", part as u64);
        self.members
            .runtime()
            .cache
            .object(&key, || table_in(&*self.members, *member, entry))?
            .cells
            .scan(chunk, columns, visit)
    }
}
