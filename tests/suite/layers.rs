//! The rules of docs/architecture.md that the compiler does not hold.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// The names that lead from src/ to a module or an item. The first is the folder of a crate.
type ItemPath = Vec<String>;

/// The code of each file, without its comments and tests, by the path of its module.
fn modules() -> BTreeMap<ItemPath, String> {
    fn add(path: &Path, module: ItemPath, found: &mut BTreeMap<ItemPath, String>) {
        if path.extension().is_some_and(|extension| extension != "rs") {
            return;
        }
        if path.is_file() {
            let text = fs::read_to_string(path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let lines = code
                .lines()
                .filter(|line| !line.trim_start().starts_with("//"));
            found.insert(module, Vec::from_iter(lines).join("\n"));
            return;
        }
        for entry in fs::read_dir(path).unwrap() {
            let path = entry.unwrap().path();
            match path.file_stem().unwrap().to_str().unwrap() {
                "mod" | "lib" => add(&path, module.clone(), found),
                name if name.ends_with("tests") => {}
                name => add(&path, [&module[..], &[name.into()]].concat(), found),
            }
        }
    }
    let mut found = BTreeMap::new();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    add(&source, Vec::new(), &mut found);
    found
}

/// Each path in the code that begins with one of `roots`, with the braces of a `use` spelt out.
fn paths_in(code: &str, roots: &[&str]) -> Vec<ItemPath> {
    let spaced = code.replace("::", " :: ");
    let is_in_word = |c: char| c.is_alphanumeric() || c == '_' || c == ':';
    let mut tokens = Vec::new();
    for piece in spaced.split_inclusive(|c| !is_in_word(c)) {
        let (word, mark) = piece.split_at(piece.trim_end_matches(|c| !is_in_word(c)).len());
        tokens.extend(
            [word, mark.trim()]
                .into_iter()
                .filter(|token| !token.is_empty()),
        );
    }
    fn read(tokens: &mut &[&str], mut path: ItemPath, found: &mut Vec<ItemPath>) {
        if let ["{", rest @ ..] = tokens {
            *tokens = rest;
            while tokens[0] != "}" {
                read(tokens, path.clone(), found);
                *tokens = &tokens[tokens
                    .iter()
                    .position(|token| [",", "}"].contains(token))
                    .unwrap()..];
                *tokens = tokens.strip_prefix(&[","]).unwrap_or(tokens);
            }
            *tokens = &tokens[1..];
            return;
        }
        path.push(tokens[0].into());
        *tokens = &tokens[1..];
        match tokens.strip_prefix(&["::"]) {
            Some(rest) => {
                *tokens = rest;
                read(tokens, path, found);
            }
            None => found.push(path),
        }
    }
    let mut found = Vec::new();
    let mut rest = &tokens[..];
    while let Some(start) = rest
        .windows(2)
        .position(|pair| roots.contains(&pair[0]) && pair[1] == "::")
    {
        rest = &rest[start..];
        read(&mut rest, Vec::new(), &mut found);
    }
    found
}

/// The files of its own crate that each file takes items from. An item that a mod.rs hands on counts as that of the file that has it.
fn imports() -> BTreeMap<ItemPath, BTreeSet<ItemPath>> {
    let modules = modules();
    let home_of = |mut path: ItemPath| loop {
        let len = (0..=path.len())
            .rfind(|len| modules.contains_key(&path[..*len]))
            .unwrap();
        let (module, item) = (&path[..len], path.get(len));
        let children = modules
            .keys()
            .filter(|other| other.len() == len + 1 && other.starts_with(module));
        let children = Vec::from_iter(children.map(|child| child[len].as_str()));
        let statements = modules[module].split_inclusive(';');
        let uses = String::from_iter(statements.filter(|own| own.contains("use ")));
        let handed_on = paths_in(&uses, &children)
            .into_iter()
            .find(|own| own.last() == item);
        match handed_on {
            Some(own) if own.len() > 1 => path = [module, &own].concat(),
            _ => return module.to_vec(),
        }
    };
    let mut imports = BTreeMap::new();
    for (module, code) in &modules {
        let is_in_member = module.first().is_some_and(|folder| {
            let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
            source.join(folder).join("Cargo.toml").exists()
        });
        let crate_root = &module[..usize::from(is_in_member)];
        let absolute =
            |path: ItemPath| match path.iter().take_while(|name| *name == "super").count() {
                0 => [crate_root, &path[1..]].concat(),
                up => [&module[..module.len() - up], &path[up..]].concat(),
            };
        let used = paths_in(code, &["crate", "super"])
            .into_iter()
            .map(absolute);
        imports.insert(module.clone(), BTreeSet::from_iter(used.map(home_of)));
    }
    imports
}

/// A folder's mod.rs and the files in that folder are one whole, and may use each other.
#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut left = imports();
    assert!(left.values().map(BTreeSet::len).sum::<usize>() > 500);
    for (module, used) in &mut left {
        used.retain(|other| !other.starts_with(module) && !module.starts_with(other));
    }
    loop {
        let before = left.clone();
        let is_used = |module| {
            before
                .values()
                .any(|used: &BTreeSet<_>| used.contains(&module))
        };
        left.retain(|module, used| {
            is_used(module.clone()) && used.iter().any(|other| before.contains_key(other))
        });
        if left.len() == before.len() {
            break;
        }
    }
    assert!(left.is_empty(), "there is a circle among {:?}", left.keys());
}

#[test]
fn only_the_storage_touches_source_files() {
    let calls = [
        "std::fs",
        "rustix::fs",
        ".canonicalize(",
        ".metadata()",
        ".exists()",
        ".is_dir()",
    ];
    for (module, code) in modules() {
        let crates = ["model", "slice", "view", "dataset", "format", "tree"];
        if module
            .first()
            .is_some_and(|folder| crates.contains(&folder.as_str()))
        {
            for call in calls {
                assert!(!code.contains(call), "{module:?} uses {call}");
            }
        }
    }
}
