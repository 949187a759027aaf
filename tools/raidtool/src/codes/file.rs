// SPDX-License-Identifier: GPL-2.0
//! Code files: a grid and its equations, as JSON.

use super::Figures;
use crate::terminal::note;
use anyhow::{anyhow, ensure, Context, Result};
use ecraid_engine::code::{Code, Draft};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::Read;
use std::path::Path;

/// Room for the largest code, indented and in UTF-16.
const MAX_FILE_MIB: u64 = 16;
const UNNAMED: &str = "custom";

/// Other keys are ignored, so that what `code show --json` prints is a code file.
#[derive(Deserialize)]
#[serde(expecting = "an object with rows, disks and equations")]
struct CodeFile {
    name: Option<String>,
    rows: Size,
    disks: Size,
    equations: Vec<Equation>,
}

#[derive(Deserialize, Serialize)]
#[serde(expecting = "an equation, with a parity and sources")]
struct Equation {
    parity: Place,
    sources: Vec<Place>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "serde_json::Value")]
struct Size(usize);

impl TryFrom<serde_json::Value> for Size {
    type Error = String;

    /// JSON has one kind of number, so 3.0 is as good as 3.
    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        let in_range = |number: &f64| (0.0..=f64::from(u32::MAX)).contains(number);
        let whole = value.as_f64().filter(in_range).filter(|number| number.fract() == 0.0);
        let complaint =
            || format!("expected a whole number from 0, found {:.40}", value.to_string());
        whole.map(|number| Size(number as usize)).ok_or_else(complaint)
    }
}

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(try_from = "serde_json::Value")]
struct Place((usize, usize));

impl TryFrom<serde_json::Value> for Place {
    type Error = String;

    fn try_from(value: serde_json::Value) -> Result<Self, String> {
        let Some([row, column]) = value.as_array().map(Vec::as_slice) else {
            return Err(format!(
                "expected a cell as [row, column], found {:.40}",
                value.to_string()
            ));
        };
        Ok(Place((Size::try_from(row.clone())?.0, Size::try_from(column.clone())?.0)))
    }
}

/// The code in the file at `path`, with its tolerance proved.
pub fn read_code_file(path: &Path) -> Result<Code> {
    read(path).and_then(|bytes| parse(&text(&bytes)?)).with_context(|| path.display().to_string())
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let (mut bytes, limit) = (Vec::new(), MAX_FILE_MIB << 20);
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= limit, "a code file is at most {MAX_FILE_MIB} MiB");
    Ok(bytes)
}

/// JSON starts with an ASCII character, so its zero bytes tell the encoding where no mark does.
fn text(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let before = &bytes[..error.utf8_error().valid_up_to()];
            let line = before.split(|&byte| byte == b'\n').count();
            anyhow!("line {line} is not UTF-8; save the file as UTF-8 or UTF-16")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn units<const N: usize>(bytes: &[u8]) -> Result<impl Iterator<Item = [u8; N]> + '_> {
    ensure!(bytes.len() % N == 0, "it starts as UTF-{} but ends within a character", 8 * N);
    Ok(bytes.chunks_exact(N).filter_map(|unit| unit.try_into().ok()))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let text: Result<_, _> = char::decode_utf16(units(bytes)?.map(unit)).collect();
    text.context("it is not valid UTF-16")
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String> {
    let text: Option<_> = units(bytes)?.map(unit).map(char::from_u32).collect();
    text.context("it is not valid UTF-32")
}

fn parse(text: &str) -> Result<Code> {
    ensure!(!text.trim().is_empty(), "the file is empty");
    let file: CodeFile = serde_json::from_str(text).map_err(|error| match error.is_data() {
        true => anyhow!(error),
        false => anyhow!(error).context("it is not valid JSON"),
    })?;
    let mut draft = Draft::new(file.rows.0, file.disks.0)?;
    for Equation { parity, sources } in &file.equations {
        draft.add(parity.0, sources.iter().map(|source| source.0))?;
    }
    let given = file.name.as_deref().unwrap_or(UNNAMED).trim();
    let code = draft.prove(&one_word(given))?;
    if code.name() != given {
        note!("the code's name must be one plain word, so it goes by {}", code.name());
    }
    Ok(code)
}

/// `name` with a hyphen for each run of characters that a table line could not carry.
fn one_word(name: &str) -> String {
    let parts = name.split(|character| !Draft::allows_in_name(character));
    let parts: Vec<_> = parts.filter(|part| !part.is_empty()).collect();
    if parts.is_empty() {
        return UNNAMED.into();
    }
    parts.join("-")
}

/// `code` as a code file with `figures` added, a line to a key or an equation.
pub fn to_json(code: &Code, figures: &Figures) -> Result<String> {
    let mut lines = vec![
        format!("\"name\": {}", serde_json::to_string(code.name())?),
        format!("\"rows\": {}", code.rows()),
        format!("\"disks\": {}", code.columns()),
    ];
    let figures: serde_json::Map<_, _> = serde_json::from_value(serde_json::to_value(figures)?)?;
    lines.extend(figures.iter().map(|(key, value)| format!("\"{key}\": {value}")));
    let place = |cell| Place(code.place(cell));
    let equations = code.equations().map(|(parity, sources)| {
        serde_json::to_string(&Equation {
            parity: place(parity),
            sources: sources.map(place).collect(),
        })
    });
    let equations = equations.collect::<Result<Vec<_>, _>>()?.join(",\n    ");
    Ok(format!("{{\n  {},\n  \"equations\": [\n    {equations}\n  ]\n}}", lines.join(",\n  ")))
}
