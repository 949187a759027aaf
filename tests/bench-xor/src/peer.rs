// SPDX-License-Identifier: GPL-2.0
//! ISA-L and the memory probes, which run in the co-process built from `isal.c`.

use crate::work::{Shape, STRIP_BYTES};
use anyhow::{Context, Result};
use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

/// One way to call the peer.
#[derive(Clone, Copy)]
pub struct Call {
    pub job: &'static str,
    pub bytes: usize,
    /// Space between strips, which keeps them out of each other's cache sets.
    pub gap_bytes: usize,
}

impl Call {
    /// The ways to do `job` that are worth trying.
    pub fn all(job: &'static str) -> impl Iterator<Item = Self> {
        let ways = [(STRIP_BYTES, 0), (STRIP_BYTES, 320), (4096, 0)];
        ways.into_iter().map(move |(bytes, gap_bytes)| Self { job, bytes, gap_bytes })
    }
}

/// The co-process. It ends when its input does.
pub struct Peer {
    requests: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Peer {
    pub fn start(program: &OsStr) -> Result<Self> {
        let child = Command::new(program).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let child = child.with_context(|| format!("cannot run {}", program.to_string_lossy()))?;
        let (requests, answers) = child.stdin.zip(child.stdout).context("the peer has no pipes")?;
        Ok(Self { requests, answers: BufReader::new(answers) })
    }

    /// GB of data a second, over `rounds` rounds of `stripes` stripes.
    pub fn speed(
        &mut self,
        call: Call,
        shape: Shape,
        stripes: usize,
        rounds: usize,
    ) -> Result<f64> {
        let (Call { job, bytes, gap_bytes }, Shape { data, parity }) = (call, shape);
        let line =
            format!("{job} {data} {parity} {STRIP_BYTES} {stripes} {rounds} {bytes} {gap_bytes}\n");
        self.requests.write_all(line.as_bytes()).context("the peer has ended")?;
        let mut answer = String::new();
        self.answers.read_line(&mut answer)?;
        let time_ns: f64 = answer.trim().parse().context("the peer gave no time")?;
        Ok((shape.data_bytes() * stripes * rounds) as f64 / time_ns)
    }
}
