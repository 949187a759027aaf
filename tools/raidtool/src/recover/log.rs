// SPDX-License-Identifier: GPL-2.0
//! Seats by the log: a record's checksum is seeded with the seat of the member that it is on.

use super::remains::{Body, Remains};
use ecraid_engine::bits::bit;
use ecraid_engine::format::Trailer;
use ecraid_engine::host::PAGE_BYTES;

const CHUNK_PAGES: u32 = 256;

/// The seat that each of `devices` had when the array last wrote to its log, where that shows.
pub fn seats(devices: &[&Remains], body: &Body) -> Vec<Option<usize>> {
    let records: Vec<_> = devices.iter().map(|device| records(device, body)).collect();
    let all = records.iter().flatten().map(|(trailer, _)| trailer);
    // A crash may have kept the very last batch from some members.
    let last_batch = all.clone().map(|trailer| trailer.batch).max();
    let may_lack = |trailer: &Trailer| body.roster.dirty && Some(trailer.batch) == last_batch;
    let seat = |records: &Vec<(Trailer, usize)>| {
        let &(own, seat) = records.iter().max_by_key(|(trailer, _)| trailer.batch)?;
        let has_missed = |other: &Trailer| {
            other.batch > own.batch && other.seats & bit(seat) != 0 && !may_lack(other)
        };
        (!all.clone().any(has_missed)).then_some(seat)
    };
    records.iter().map(seat).collect()
}

/// The trailers of the last run on `device`, each with the seat that it was written for.
fn records(device: &Remains, body: &Body) -> Vec<(Trailer, usize)> {
    let (frame, roster) = (body.shape.frame, &body.roster);
    let mut records = Vec::new();
    for first in (0..frame.log_pages).step_by(CHUNK_PAGES as usize) {
        let (at, count) = (frame.area_pages + first, CHUNK_PAGES.min(frame.log_pages - first));
        let pages = device.disk.read_pages(at.into(), count.into()).unwrap_or_default();
        for (log_page, page) in (first..).zip(pages.chunks(PAGE_BYTES)) {
            records.extend(roster.members().find_map(|(seat, _)| {
                let seed = Trailer::seed(roster.log_key, seat, log_page);
                Some((Trailer::decode(page, seed)?.0, seat))
            }));
        }
    }
    records
}
