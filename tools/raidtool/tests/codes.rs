// SPDX-License-Identifier: GPL-2.0
//! `raidtool code`, run as a user runs it.

use serde_json::{json, Value};
use std::process::Command;

const SINGLE_PARITY: &str = r#"{"name": "single-parity", "rows": 1, "disks": 3,
 "equations": [{"parity": [0, 2], "sources": [[0, 0], [0, 1]]}]}
"#;

/// What the command printed, or its complaint if it refused.
fn code(arguments: &[&str]) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_raidtool"));
    let output = command.arg("code").args(arguments).output().unwrap();
    match output.status.code() {
        Some(0) => Ok(String::from_utf8(output.stdout).unwrap()),
        Some(1) if output.stdout.is_empty() => Err(String::from_utf8(output.stderr).unwrap()),
        _ => panic!("{output:?}"),
    }
}

fn parsed(text: String) -> Value {
    serde_json::from_str(&text).unwrap()
}

fn check(content: impl AsRef<[u8]>) -> Result<Value, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    code(&["check", file.path().to_str().unwrap(), "--json"]).map(parsed)
}

fn assert_refused<T: std::fmt::Debug>(result: Result<T, String>, reason: &str) {
    let message = result.unwrap_err();
    assert!(message.contains(reason), "'{message}' lacks '{reason}'");
}

#[test]
fn check_gives_the_file_back_with_its_tolerance_and_rebuild_reads() {
    let checked = check(SINGLE_PARITY).unwrap();
    for (key, value) in parsed(SINGLE_PARITY.into()).as_object().unwrap() {
        assert_eq!(&checked[key], value);
    }
    assert_eq!((&checked["tolerance"], &checked["rebuild_reads"]), (&json!(1), &json!([2, 2, 2])));
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let expected = check(SINGLE_PARITY);
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}{}", SINGLE_PARITY.replace('\n', "\r\n"));
        let forms: [Vec<u8>; 5] = [
            text.clone().into(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
            text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
        ];
        forms.into_iter().for_each(|form| assert_eq!(check(form), expected));
    }
    assert_eq!(check(SINGLE_PARITY.replace("3,", "3.0,")), expected);
}

#[test]
fn a_name_becomes_one_word() {
    let name = |given: &str| check(SINGLE_PARITY.replace(r#""name": "single-parity","#, given));
    assert_eq!(name(r#""name": " My code (v2) ","#).unwrap()["name"], "My-code-v2");
    assert_eq!(name("").unwrap()["name"], "custom");
    assert_refused(name(&format!(r#""name": "{}","#, "x".repeat(33))), "1 to 32");
}

#[test]
fn a_bad_file_is_refused_with_the_place_and_the_reason() {
    let edits = [
        ("[0, 1]]", "[0, 3]]", "off the grid: equations[0] has the source [0, 3]"),
        ("[0, 1]]", "[0, 2]]", "cycle: equations[0]"),
        (", [0, 1]]", "]", "unprotected: no parity depends on [0, 1]"),
        ("]}]", r#"]}, {"parity": [0, 2], "sources": []}]"#, "equations[1] both define [0, 2]"),
        ("[0, 1]]", "[0, -1]]", "expected a whole number from 0, found -1 at line 2"),
        ("[0, 1]]", "[0, 1.5]]", "found 1.5 at line 2"),
        ("[0, 2]", "[0, 2, 1]", "expected a cell as [row, column], found [0,2,1] at line 2"),
        ("sources", "source", "missing field `sources` at line 2"),
        ("\"rows\": 1", "\"rows\": 1, \"rows\": 2", "duplicate field `rows` at line 1"),
        ("\"rows\": 1", "\"rows\": 65", "rows is 65, and must be 1 to 64"),
        ("\"disks\": 3", "\"disks\": 4000000000", "must be 2 to 48"),
        ("]}]", "]},]", "not valid JSON: trailing comma at line 2"),
    ];
    for (good, bad, reason) in edits {
        assert_refused(check(SINGLE_PARITY.replace(good, bad)), reason);
    }
    assert_refused(check(""), "the file is empty");
    assert_refused(check(b"{\n\"name\": \"caf\xe9\"}"), "line 2 is not UTF-8");
    assert_refused(check(b"\xff\xfe{\0}"), "UTF-16 but ends within a character");
    assert_refused(check(format!("{{\"rows\": {}", "[".repeat(100_000))), "recursion limit");
    assert_refused(code(&["check", "/dev/zero"]), "at most 16 MiB");
    assert_refused(code(&["check", "/no/such.json"]), "/no/such.json: No such file");
}

#[test]
fn what_show_prints_is_a_code_file_of_the_same_code() {
    let listed =
        ["7", "6"].map(|disks| parsed(code(&["list", "--disks", disks, "--json"]).unwrap()));
    let entries: Vec<_> = listed.iter().flat_map(|list| list.as_array().unwrap()).collect();
    assert_eq!(entries.len(), 10 + 11);
    for entry in entries {
        let (name, disks) = (entry["name"].as_str().unwrap(), entry["disks"].to_string());
        let shown = code(&["show", name, "--disks", &disks, "--json"]).unwrap();
        let (checked, shown) = (check(&shown).unwrap(), parsed(shown));
        for key in ["name", "rows", "disks", "equations", "tolerance"] {
            assert_eq!(checked[key], shown[key], "{name} {key}");
        }
        assert_eq!(shown["rebuild_reads"], entry["rebuild_reads"]);
    }
}

#[test]
fn show_gives_the_reads_of_rdor() {
    let shown = parsed(code(&["show", "RDP", "--disks", "8", "--json"]).unwrap());
    assert_eq!(shown["rebuild_reads"], json!([27, 27, 27, 27, 27, 27, 27, 36]));
}

#[test]
fn show_draws_each_set_of_chains() {
    let diagonals = "
       d0  d1  d2  d3  d4  d5
  0 |   0   1   2   3   . [0]
  1 |   1   2   3   .   0 [1]
  2 |   2   3   .   0   1 [2]
  3 |   3   .   0   1   2 [3]
";
    let shown = code(&["show", "rdp", "--disks", "6"]).unwrap();
    assert!(
        shown.contains(diagonals) && shown.contains("  1 |   1   1   1   1 [1]   .\n"),
        "{shown}"
    );
    for (name, disks) in [("xcode", "7"), ("hdp", "6"), ("gxcode", "7"), ("evenodd", "7")] {
        assert_eq!(code(&["show", name, "--disks", disks]).unwrap().matches(" d0 ").count(), 2);
    }
}

#[test]
fn list_compares_the_codes_that_fit_and_names_the_others() {
    let listed = code(&["list"]).unwrap();
    let row = listed.lines().find(|line| line.starts_with("  hcode")).unwrap();
    let row: Vec<_> = row.split_whitespace().collect();
    assert_eq!(
        [row[1], row[2], row[3], row[5], row[6], row[7]],
        ["75.0%", "2", "6.00", "4.69", "6.0", "-"]
    );
    assert!(listed.contains("xcode takes 7 or 11 disks") && listed.contains("blaumroth*"));
    let three = parsed(code(&["list", "--parity", "3", "--json"]).unwrap());
    let facts = |entry: &Value| json!([entry["name"], entry["tolerance"]]);
    let facts: Value = three.as_array().unwrap().iter().map(facts).collect();
    assert_eq!(facts, json!([["crs", 3], ["rbec", 2]]));
}

#[test]
fn an_impossible_shape_is_refused() {
    assert_refused(code(&["list", "--disks", "49"]), "at most 48 disks");
    assert_refused(code(&["show", "hdp", "--disks", "8"]), "takes 6 or 10 disks");
    assert_refused(code(&["show", "raid6", "--disks", "8"]), "none of blaumroth, rdp");
}

#[test]
fn a_code_is_known_by_its_usual_spellings() {
    for (spelling, name) in [("H-Code", "hcode"), ("Cauchy RS", "crs"), ("Blaum-Roth", "blaumroth")]
    {
        assert_eq!(
            parsed(code(&["show", spelling, "--disks", "6", "--json"]).unwrap())["name"],
            name
        );
    }
}

#[test]
fn fuzzed_files_are_refused_or_give_a_code_that_checks_again() {
    let pieces = [
        "0",
        "7",
        "47",
        "-1",
        "4294967295",
        "1e99",
        "[",
        "]",
        "{",
        "}",
        ",",
        "\"",
        "null",
        "[0, 1],",
        "\0",
        "\u{feff}",
    ];
    let mut accepted = 0;
    for seed in 0..400u64 {
        let mut state = seed;
        let mut below = |bound: usize| {
            state = ecraid_base::xxh64(&state.to_le_bytes(), seed);
            state as usize % bound
        };
        let mut text: Vec<String> = SINGLE_PARITY.chars().map(String::from).collect();
        let digits: Vec<_> = (0..text.len()).filter(|&at| text[at].parse::<u8>().is_ok()).collect();
        for _ in 0..=below(2) {
            match below(3) {
                0 => text[below(SINGLE_PARITY.len())] = pieces[below(pieces.len())].into(),
                1 => text[digits[below(digits.len())]] = pieces[below(pieces.len())].into(),
                _ => text[digits[below(digits.len())]] = below(4).to_string(),
            }
        }
        let mut bytes: Vec<u8> = match below(4) {
            0 => text.concat().encode_utf16().flat_map(u16::to_be_bytes).collect(),
            1 => text.concat().chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
            _ => text.concat().into(),
        };
        if below(4) == 0 {
            let at = below(bytes.len());
            bytes.splice(at..at + below(2), [below(256) as u8]);
        }
        // `check` panics on any end but a result or a refusal.
        if let Ok(checked) = check(bytes) {
            assert_eq!(check(checked.to_string()).as_ref(), Ok(&checked), "seed {seed}");
            accepted += 1;
        }
    }
    assert!((10..390).contains(&accepted), "{accepted} were accepted");
}
