// SPDX-License-Identifier: GPL-2.0
//! Decides what a recovery writes.

use super::maps::{self, Map, Source};
use super::proof::{are_noise, votes};
use super::remains::{self, Body, Remains};
use super::samples::{Order, Sampler};
use super::seating::Seating;
use super::{newest, Recovery, Repair};
use crate::offline::Patch;
use crate::terminal::{count, listed, note};
use anyhow::{ensure, Context, Result};
use ecraid_base::xxh64;
use ecraid_engine::control::Setup;
use ecraid_engine::format::{End, Header, MapKind, Role, Seat};
use ecraid_engine::host::PAGE_BYTES;
use ecraid_engine::layout::Layout;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

/// The stripes that are read to find the order, and to judge one page of a written map.
const ORDER_SAMPLES: usize = 160;
const PAGE_SAMPLES: usize = 16;
/// More generations than an array can have had since the last one that is known.
const GENERATION_GAP: u64 = 1 << 32;

pub fn plan(paths: &[PathBuf], name: Option<&str>, roles: &[Role]) -> Result<Option<Recovery>> {
    let devices = remains::find(paths)?;
    if devices.iter().all(|device| device.has_header) {
        ensure!(roles.is_empty(), "--roles is for members that have lost their headers");
        return Ok(None);
    }
    let body = newest::choose(&devices, name)?;
    Planner { all: &devices, body, paths, roles }.plan().with_context(|| {
        format!(
            "the headers of {}, an array of {}, are damaged at both ends of {}, and cannot be restored",
            shown_name(body),
            count(body.shape.layouts.roles().count_ones(), "member"),
            listed(devices.iter().filter(|device| !device.has_header).map(Remains::name))
        )
    })
}

struct Planner<'a> {
    all: &'a [Remains],
    body: &'a Body,
    paths: &'a [PathBuf],
    roles: &'a [Role],
}

/// A layout, its written map, and its stripes that may hold data.
struct Side<'a> {
    layout: &'a Layout,
    written: Map,
    live: Range<u32>,
}

impl Planner<'_> {
    fn plan(&self) -> Result<Option<Recovery>> {
        let current = self.current_devices();
        if current.iter().all(|device| device.has_header) {
            return Ok(None);
        }
        let body = self.body;
        let known_id = self.known_id(&current);
        let source = Source { devices: &current, body, id: known_id };
        let mut seating = Seating::by_headers(&current, body)?;
        let mut resealed = Vec::new();
        if known_id.is_none() || seating.is_open() || !self.roles.is_empty() {
            let checkpoint = source.checkpoint()?;
            let mut sides = sides(&source, checkpoint.as_checkpoint()?.reshape);
            self.seat(&mut seating, &current, &sides)?;
            if known_id.is_none() {
                sides.iter_mut().for_each(|side| side.drop_leftovers(&source, &seating.order()));
                resealed.extend(sides.into_iter().map(|side| side.written));
                resealed.extend([MapKind::Intent, MapKind::Changed].map(|it| source.regions(it)));
                resealed.push(checkpoint);
            }
        }
        // Damage comes from the ends inward, and at the front it reaches the maps after the body.
        ensure!(
            current.iter().any(|device| device.has_header || device.holds_at(End::Front, body))
                || !source.written(&body.shape.layouts.current).is_absent(),
            "its map of written stripes is gone too"
        );

        let id = known_id.unwrap_or_else(|| new_id(body));
        let is_kept = |device: &&Remains| device.has_header && device.is_akin(body);
        let recovery = Recovery {
            name: shown_name(body),
            id,
            is_dirty: body.roster.dirty,
            is_total: current.iter().all(|device| !device.has_header),
            repairs: self.repairs(&current, &seating, id, &resealed),
            unharmed: self.all.iter().filter(is_kept).map(|it| it.disk.path.clone()).collect(),
        };
        if recovery.repairs.is_empty() {
            return Ok(None);
        }
        let setup = Setup { id: Some(id), read_only: true, force: true, ..Setup::default() };
        recovery.preview()?.open_array(&setup).context("it would not start with them")?;
        Ok(Some(recovery))
    }

    fn repairs(
        &self,
        current: &[&Remains],
        seating: &Seating,
        id: u128,
        maps: &[Map],
    ) -> Vec<Repair> {
        let (body, frame) = (&self.body.bytes, self.body.shape.frame);
        let sealed: Vec<Arc<[u8]>> = maps.iter().map(|map| map.sealed(id).into()).collect();
        let (floor, generation) = self.generation(current);
        let mut repairs = Vec::new();
        for (device, seat) in current.iter().zip(&seating.seats).filter(|(it, _)| !it.has_header) {
            let Some(Seat { member, role, .. }) = *seat else {
                note!("not restoring {}: nothing shows which member it was", device.name());
                continue;
            };
            let header = Header {
                array: id,
                member,
                generation,
                floor,
                disk_pages: device.pages,
                area_pages: frame.area_pages,
                body_bytes: body.len() as u32,
                body_hash: xxh64(body, 0),
            };
            let maps = maps.iter().zip(&sealed).map(|(map, bytes)| Patch {
                page: frame.map_page(map.kind, End::Back, device.pages),
                bytes: bytes.clone(),
            });
            let body = padded(End::Back.body_page(device.pages, frame.area_pages), body);
            repairs.push(Repair {
                path: device.disk.path.clone(),
                role,
                labels: device.labels.clone(),
                contents: maps.chain([body]).collect(),
                front: device.disk.is_wiped().then(|| padded(0, &[0])),
                header: padded(
                    End::Back.header_page(device.pages),
                    &header.encode_with(self.body.shape.features() | self.body.roster.features()),
                ),
            });
        }
        repairs
    }

    /// The devices that hold the true body and can be used.
    fn current_devices(&self) -> Vec<&Remains> {
        let body = self.body;
        let tail = |device: &Remains| {
            (body.roster.dirty && device.holds(body)).then(|| maps::log_tail(device, body))?
        };
        let tails: Vec<_> = self.all.iter().map(tail).collect();
        // One device alone may have got the checkpoint that a crash cut short.
        let is_shared =
            |tail: &&Option<u64>| tails.iter().filter(|other| other == tail).count() > 1;
        let last_tail = tails.iter().filter(is_shared).max().copied().flatten();
        let mut current = Vec::new();
        for (device, tail) in self.all.iter().zip(&tails) {
            let why_not = if !device.is_akin(body) {
                "it belongs to another array"
            } else if !device.holds(body) {
                "it is stale"
            } else if tail.is_some() && *tail < last_tail && self.roles.is_empty() {
                "it has missed a checkpoint, so it may be an old copy"
            } else if body.shape.check_fits(&device.disk.info).is_err() {
                "it is too small, or its sectors are too large"
            } else {
                current.push(device);
                continue;
            };
            if !device.has_header {
                note!("not restoring {}: {why_not}", device.name());
            }
        }
        current
    }

    /// The id that the maps are sealed with, if any header still has it.
    fn known_id(&self, current: &[&Remains]) -> Option<u128> {
        let seals = |&id: &u128| current.iter().any(|it| maps::is_sealed_by(id, it, self.body));
        let vouching = current.iter().find_map(|device| device.header_for(self.body));
        let mut others = self.all.iter().flat_map(|device| device.arrays.iter().copied());
        // A recovery that was cut short may have replaced copies that were sealed with the old id.
        let is_half_done = || seals(&new_id(self.body));
        vouching
            .map(|header| header.array)
            .or_else(|| others.find(seals).filter(|_| !is_half_done()))
    }

    fn seat(&self, seating: &mut Seating, current: &[&Remains], sides: &[Side]) -> Result<()> {
        let frame = self.body.shape.frame;
        let samplers: Vec<_> =
            sides.iter().map(|it| Sampler::new(it.layout, frame, current)).collect();
        let samples = samplers.iter().zip(sides).flat_map(|(sampler, side)| {
            sampler.take(side.written.ones(side.live.clone()), ORDER_SAMPLES)
        });
        let samples: Vec<_> = samples.collect();
        let samples: Vec<_> = samples.iter().collect();
        if self.roles.is_empty() {
            return seating.prove(&samples, self.paths);
        }
        let stated = self.paths.iter().zip(self.roles);
        let role = |device: &&Remains| stated.clone().find(|(path, _)| **path == device.disk.path);
        let roles: Vec<_> = current.iter().filter_map(role).map(|(_, &role)| role).collect();
        seating.follow(&samples, &roles)
    }

    /// The floor and the generation for the new headers.
    fn generation(&self, current: &[&Remains]) -> (u64, u64) {
        // Spare headers fall behind while an array runs, and are exact once it has stopped.
        let exact = current.iter().filter(|device| device.has_header || !self.body.roster.dirty);
        let exact = exact.filter_map(|device| device.header_for(self.body));
        exact.map(|header| (header.floor, header.generation)).max().unwrap_or_else(|| {
            // An absent member that has kept its headers must not seem newer when it returns.
            let headers = self.all.iter().flat_map(|it| &it.areas).filter_map(|area| area.header);
            let departures = self.body.roster.members().map(|(_, seat)| seat.absence.left);
            let last = headers.map(|header| header.generation).chain(departures).max();
            let generation = last.unwrap_or(0).saturating_add(GENERATION_GAP);
            (generation, generation)
        })
    }
}

fn sides<'a>(source: &Source<'a>, cursor: u32) -> Vec<Side<'a>> {
    let layouts = &source.body.shape.layouts;
    let (old, next) = (&*layouts.current, layouts.next.as_ref());
    let unmoved = next.map_or(0..old.stripes(), |next| next.old_stripes(old, cursor));
    let moved = next.map(|next| (&*next.layout, next.stripes(0..cursor)));
    let side = |(layout, live): (&'a Layout, Range<u32>)| {
        let live = live.start..live.end.min(layout.stripes());
        Side { layout, written: source.written(layout), live }
    };
    [(old, unmoved)].into_iter().chain(moved).map(side).collect()
}

impl Side<'_> {
    /// Empties the pages that the layout before last left in this map, which only their checksums
    /// kept from counting. They are older than all others, and no parity holds where they point.
    fn drop_leftovers(&mut self, source: &Source, order: &Order) {
        let sampler = Sampler::new(self.layout, source.body.shape.frame, source.devices);
        let reshaped = source.last_version_beside(self.layout);
        let mut leftovers: Vec<Range<u32>> = Vec::new();
        for (version, page) in self.written.pages_by_age() {
            let stripes = page.start.max(self.live.start)..page.end.min(self.live.end);
            let samples = sampler.take(self.written.ones(stripes), PAGE_SAMPLES);
            let samples: Vec<_> = samples.iter().collect();
            if votes(&samples, order) == (0, 0) {
                continue;
            }
            if version >= reshaped || !are_noise(&samples, order) {
                for page in &leftovers {
                    let stripes = count(self.written.ones(page.clone()).count(), "stripe");
                    note!("taking {stripes} as never written, since no parity holds in them");
                    self.written.clear(page);
                }
                return;
            }
            leftovers.push(page);
        }
    }
}

/// It follows from the body, so that a recovery that is repeated arrives at the same one.
fn new_id(body: &Body) -> u128 {
    (u128::from(xxh64(&body.bytes, 1)) << 64) | u128::from(xxh64(&body.bytes, 2))
}

fn shown_name(body: &Body) -> String {
    body.roster.name(&body.shape).escape_debug().to_string()
}

fn padded(page: u64, bytes: &[u8]) -> Patch {
    let mut bytes = bytes.to_vec();
    bytes.resize(bytes.len().next_multiple_of(PAGE_BYTES), 0);
    Patch { page, bytes: bytes.into() }
}
