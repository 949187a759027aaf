// SPDX-License-Identifier: GPL-2.0
//! `list`.

use super::stopped::{Scout, Stopped};
use crate::advice;
use crate::report::Report;
use crate::running::Running;
use crate::system::mapper::Mapper;
use crate::terminal::{listed, note, print, print_json, size, table};
use anyhow::{ensure, Result};
use serde::Serialize;

#[derive(Serialize)]
struct Entry {
    #[serde(flatten)]
    array: Stopped,
    state: &'static str,
    running: bool,
    can_start: bool,
    #[serde(skip)]
    remark: String,
}

impl Entry {
    fn running(report: Report) -> Self {
        let job = report.job.as_ref().map(advice::job);
        let remark = listed(advice::troubles(&report).into_iter().chain(job));
        let array = Stopped {
            foreign: report.is_foreign(),
            start_name: report.name.clone(),
            name: report.name,
            id: report.id,
            code: Some(report.code),
            disks: Some(report.disks),
            size_bytes: Some(report.size_bytes),
            devices: report.members.into_iter().filter_map(|member| member.device).collect(),
            needs: None,
        };
        Self { array, state: report.state.word(), running: true, can_start: false, remark }
    }

    fn stopped(array: Stopped) -> Self {
        let remark = array.needs.iter().map(|needs| format!("CANNOT START: {needs}")).collect();
        Self { state: "stopped", running: false, can_start: array.needs.is_none(), remark, array }
    }

    fn row(&self) -> Vec<String> {
        let Stopped { name, code, disks, size_bytes, devices, .. } = &self.array;
        let facts = [size_bytes.map(size), code.clone(), disks.map(|disks| disks.to_string())];
        let mut row = vec![name.clone(), self.state.into()];
        row.extend(facts.map(|fact| fact.unwrap_or("-".into())));
        let remarks =
            [self.remark.as_str(), if self.array.foreign { "from another machine" } else { "" }];
        row.extend([devices.join(" "), listed(remarks.iter().filter(|it| !it.is_empty()))]);
        row
    }
}

pub fn list(json: bool) -> Result<()> {
    let mapper = Mapper::open()?;
    let (mut entries, mut errors) = (Vec::new(), Vec::new());
    for array in Running::all(&mapper)? {
        match array.report() {
            Ok(report) => entries.push(Entry::running(report)),
            Err(error) => errors.push(error),
        }
    }
    match Scout::new(true).look() {
        Ok(stopped) => entries.extend(stopped.iter().cloned().map(Entry::stopped)),
        Err(error) => errors.push(error),
    }
    if json {
        print_json(&entries)?;
    } else if entries.is_empty() {
        print("No array was found.")?;
    } else {
        let heading = ["Name", "State", "Size", "Code", "Disks", "Devices"].map(String::from);
        let rows = [heading.to_vec()].into_iter().chain(entries.iter().map(Entry::row));
        print(table(&rows.collect::<Vec<_>>()))?;
    }
    errors.iter().for_each(|error| note!("{error:#}"));
    ensure!(errors.is_empty(), "the list may be incomplete");
    Ok(())
}
