// SPDX-License-Identifier: GPL-2.0
//! The engine's top-level modules use only those below them, so they form no cycle.

use std::fs;
use std::path::{Path, PathBuf};

/// From the bottom up.
const ORDER: &[&str] = &[
    "list", "text", "bits", "error", "wire", "keyword", "role", "host", "ids", "sync", "pages",
    "code", "plan", "layout", "format", "control", "reshape", "assemble", "array",
];

fn rank(module: &str) -> Option<usize> {
    ORDER.iter().position(|&known| known == module)
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

fn first_name(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The first name of a path, or of each path in a `{…}` group.
fn heads(path: &str) -> Vec<&str> {
    if !path.starts_with('{') {
        return vec![first_name(path)];
    }
    let (mut names, mut depth) = (Vec::new(), 0);
    for (at, byte) in path.bytes().enumerate() {
        depth += i32::from(byte == b'{') - i32::from(byte == b'}');
        match (depth, byte) {
            (0, _) => break,
            (1, b'{' | b',') => names.push(first_name(&path[at + 1..])),
            _ => {}
        }
    }
    names
}

/// The modules above `module` that `source` names. It lies `depth` modules below the crate's root.
fn upward_uses(module: &str, depth: usize, source: &str) -> Vec<String> {
    let code: Vec<_> = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let code = code.join("\n").replace(&"super::".repeat(depth), "crate::");
    let used = code.split("crate::").skip(1).flat_map(heads);
    used.filter(|used| rank(used) > rank(module)).map(String::from).collect()
}

#[test]
fn modules_use_only_those_below() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut faults = Vec::new();
    for file in files_under(&root).iter().filter(|file| file.extension() == Some("rs".as_ref())) {
        let path = file.strip_prefix(&root).unwrap().to_str().unwrap();
        let module = first_name(path);
        if module == "lib" {
            continue;
        }
        assert!(rank(module).is_some(), "give the module {module} a place in ORDER");
        let depth = path.trim_end_matches("/mod.rs").split('/').count();
        let uses = upward_uses(module, depth, &fs::read_to_string(file).unwrap());
        faults.extend(uses.iter().map(|used| format!("{path} uses {used}")));
    }
    assert!(faults.is_empty(), "modules use those above them: {faults:#?}");
}

#[test]
fn every_form_of_path_is_seen() {
    let source = "//! [`crate::array`]\nuse crate::{code::{plan, array}, format::Role};\n\
                  use super::super::control;\nfn f() { crate::reshape::plan() }";
    assert_eq!(upward_uses("layout", 2, source), ["format", "control", "reshape"]);
}
