// SPDX-License-Identifier: GPL-2.0
//! An array that the kernel runs.

use crate::report::{name_devices, Report};
use crate::system::block::Number;
use crate::system::mapper::{Mapped, Mapper, Table, TARGET, UUID_PREFIX};
use crate::terminal::listed;
use anyhow::{anyhow, bail, ensure, Context, Result};
use ecraid_engine::host::SECTOR_BYTES;
use serde::Deserialize;
use serde_json::Value;
use std::fmt::Display;

/// Device-mapper's UUID for the array `id`. No two devices can have the same.
pub fn uuid(id: u128) -> String {
    format!("{UUID_PREFIX}{id:032x}")
}

/// A writable table that has no length yet. An option may be several words.
pub fn table(code: &str, options: &[String], members: &[impl Display]) -> Table {
    let options = options.join(" ");
    let mut parameters =
        format!("{code} {} {options} {}", options.split(' ').count(), members.len());
    parameters.extend(members.iter().map(|member| format!(" {member}")));
    Table { target: TARGET.into(), sectors: 0, parameters, read_only: false }
}

/// A device whose table is one `ecraid` line.
pub struct Running<'a> {
    pub mapper: &'a Mapper,
    pub name: String,
    pub number: Number,
}

impl<'a> Running<'a> {
    /// The array `name`, which may also be given by any path to its device.
    pub fn open(mapper: &'a Mapper, name: &str) -> Result<Self> {
        let linked = name.contains('/').then(|| Number::at(name.as_ref())?.mapper_name());
        let name = linked.flatten().unwrap_or_else(|| name.into());
        let Some(mapped) = mapper.find(&name)? else {
            let names: Vec<_> = Self::all(mapper)?.into_iter().map(|array| array.name).collect();
            ensure!(names.is_empty(), "no array {name} is running, only {}", listed(names));
            bail!("no array {name} is running; raidtool assemble starts one");
        };
        ensure!(
            mapped.is_array() || mapped.is_unfinished(),
            "{name} is a device-mapper device, but not an ecraid array"
        );
        Ok(Self { mapper, name, number: mapped.number })
    }

    /// Every running array.
    pub fn all(mapper: &'a Mapper) -> Result<Vec<Self>> {
        let mut arrays = Vec::new();
        for name in mapper.names()? {
            if let Some(mapped) = mapper.find(&name)?.filter(Mapped::is_array) {
                arrays.push(Self { mapper, name, number: mapped.number });
            }
        }
        Ok(arrays)
    }

    /// The running array whose identity is `id`.
    pub fn with_id(mapper: &'a Mapper, id: u128) -> Result<Option<Self>> {
        let id = format!("{id:032x}");
        let has_id = |array: &Self| {
            array.table().is_ok_and(|table| table.parameters.split(' ').any(|word| word == id))
        };
        Ok(Self::all(mapper)?.into_iter().find(has_id))
    }

    /// Sends a message, and returns the answer or the engine's refusal.
    pub fn send(&self, message: &str) -> Result<String> {
        let answer = self.mapper.message(&self.name, &format!("try {message}"));
        let refusal = match answer {
            Ok(answer) => match answer.strip_prefix("error: ") {
                Some(refusal) => anyhow!(with_paths(refusal)),
                None => return Ok(answer),
            },
            Err(error) => error,
        };
        let name = &self.name;
        let unfinished = self.mapped()?.is_unfinished();
        ensure!(!unfinished, "the start of {name} has not finished; raidtool stop clears it");
        ensure!(!self.is_suspended(), "{name} is suspended; run dmsetup resume {name}");
        Err(refusal.context(name.clone()))
    }

    /// Sends a message whose answer is JSON.
    pub fn ask(&self, message: &str) -> Result<Value> {
        let mut json = serde_json::from_str(&self.send(message)?).context(MISMATCH)?;
        name_devices(&mut json);
        Ok(json)
    }

    /// The array's state, and the JSON that it was read from.
    pub fn report_with_json(&self) -> Result<(Report, Value)> {
        let mut json = self.ask("report")?;
        let fields = json.as_object_mut().context(MISMATCH)?;
        let stored = fields.insert("name".into(), self.name.clone().into());
        fields.insert("stored_name".into(), stored.unwrap_or("".into()));
        fields.insert("device_bytes".into(), self.number.bytes().into());
        Ok((decode(&json)?, json))
    }

    /// The array's state.
    pub fn report(&self) -> Result<Report> {
        Ok(self.report_with_json()?.0)
    }

    /// Whether I/O is held, as it is for a moment during each reload.
    pub fn is_suspended(&self) -> bool {
        self.mapped().is_ok_and(|mapped| mapped.suspended)
    }

    /// Reloads the table with another length. The caller excludes other runs of raidtool.
    pub fn resize(&self, bytes: u64) -> Result<()> {
        let old = self.table()?;
        let new = Table { sectors: bytes / SECTOR_BYTES as u64, ..old.clone() };
        self.mapper.reload(&self.name, &old, &new)
    }

    /// Gives the device the capacity that a reshape has added, and returns its new size if it grew.
    pub fn take_up_growth(&self) -> Result<Option<u64>> {
        // A shrink holds this from shortening the table until its job shows.
        let _exclusion = self.mapper.exclude_others()?;
        let report = self.report()?;
        // A table that was loaded by hand may be short on purpose.
        let wanted = self.mapped()?.uuid.starts_with(UUID_PREFIX)
            || report.last_job.as_ref().is_some_and(|last| last.kind == "reshape");
        if !wanted || report.job.is_some() || report.size_bytes <= report.device_bytes {
            return Ok(None);
        }
        self.resize(report.size_bytes)?;
        Ok(Some(report.size_bytes))
    }

    /// Stops the array.
    pub fn stop(&self) -> Result<()> {
        self.mapper.remove(&self.name, self.number)
    }

    fn table(&self) -> Result<Table> {
        self.mapped()?.table.with_context(|| format!("{} has no table", self.name))
    }

    fn mapped(&self) -> Result<Mapped> {
        self.mapper.find(&self.name)?.with_context(|| format!("{} was stopped", self.name))
    }
}

const MISMATCH: &str = "cannot read the kernel's answer; raidtool and dm-ecraid must match";

/// Reads an answer of the kernel.
pub fn decode<'a, T: Deserialize<'a>>(json: &'a Value) -> Result<T> {
    T::deserialize(json).context(MISMATCH)
}

/// `text` with a path for each `major:minor`.
fn with_paths(text: &str) -> String {
    let word_with_path = |word: &str| {
        let bare = word.trim_matches(|c: char| !c.is_ascii_alphanumeric());
        Number::parse(bare).map_or(word.into(), |number| word.replacen(bare, &number.path(), 1))
    };
    text.split(' ').map(word_with_path).collect::<Vec<_>>().join(" ")
}
