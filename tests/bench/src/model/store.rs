// SPDX-License-Identifier: GPL-2.0
//! What the disks hold, in the guest's memory. Chunks of zeroes take none.

use super::ublk::Data;
use super::{Action, Command};
use anyhow::{ensure, Result};
use std::collections::HashMap;

const CHUNK_BYTES: usize = 64 << 10;
/// Of address space, which is backed by huge pages as it is used.
const ARENA_BYTES: usize = 6 << 30;

pub struct Store {
    /// Its first chunk stays zero.
    arena: Vec<u8>,
    used_bytes: usize,
    /// Where in the arena each disk's chunks start.
    starts: HashMap<(usize, u64), usize>,
}

impl Store {
    pub fn new() -> Self {
        Self { arena: vec![0; ARENA_BYTES], used_bytes: CHUNK_BYTES, starts: HashMap::new() }
    }

    pub fn apply(&mut self, disk: usize, command: Command, data: &Data<'_>) -> Result<()> {
        let mut done = 0;
        while done < command.len {
            let at = command.at + done;
            let (key, within) = ((disk, at / CHUNK_BYTES as u64), at as usize % CHUNK_BYTES);
            let len = (CHUNK_BYTES - within).min((command.len - done) as usize);
            let held = self.starts.get(&key).copied();
            let start =
                held.unwrap_or(if command.action == Action::Read { 0 } else { self.used_bytes });
            ensure!(start < ARENA_BYTES, "more was written than the model holds");
            let piece = &mut self.arena[start + within..][..len];
            match command.action {
                Action::Read => data.give(done, piece)?,
                Action::Write => {
                    data.take(done, piece)?;
                    if held.is_none() && !is_zero(piece) {
                        self.starts.insert(key, start);
                        self.used_bytes += CHUNK_BYTES;
                    }
                }
                Action::Zero | Action::Discard if held.is_some() => piece.fill(0),
                _ => {}
            }
            done += len as u64;
        }
        Ok(())
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    static ZEROES: [u8; CHUNK_BYTES] = [0; CHUNK_BYTES];
    bytes == &ZEROES[..bytes.len()]
}
