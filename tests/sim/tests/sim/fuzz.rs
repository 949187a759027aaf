// SPDX-License-Identifier: GPL-2.0
//! Seeded fuzzing of all that the engine parses. Checksums are made valid, so that absurd contents
//! reach the code behind them. Anything may be refused, but nothing may panic, hang or ask for a
//! huge allocation. `ECRAID_FUZZ_SEEDS=FIRST..END` runs other seeds than the quick ones.

use crate::rig::{Rig, MIB};
use ecraid_base::{take_largest_list_bytes, xxh64};
use ecraid_engine::code::{Code, CodeRequest, Family};
use ecraid_engine::format::{End, Entry, Header, MapKind, Roster, Seal, Shape, Trailer};
use ecraid_engine::host::{DiskId, RequestKind, PAGE_BYTES};
use ecraid_engine::wire::{Reader, Writer};
use ecraid_sim::{content, table_line, Random, World};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

/// The largest list that an array on such small members has a reason for.
const MAX_LIST_BYTES: usize = 16 << 20;
const EDGES: [u64; 14] = [
    0,
    1,
    2,
    63,
    64,
    255,
    4096,
    1 << 29,
    1 << 31,
    0xffff_ffff,
    1 << 47,
    (1 << 62) - 1,
    1 << 63,
    !0,
];

/// Runs `case` for each seed. It tells whether its input was accepted, as some must be and some not.
fn fuzz(quick_seeds: u64, case: impl Fn(&mut Random) -> bool + Sync) {
    let seeds = std::env::var("ECRAID_FUZZ_SEEDS").map_or(0..quick_seeds, |text| {
        let (first, end) = text.split_once("..").expect("FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let accepted = AtomicU64::new(0);
    let run = |seed| {
        accepted.fetch_add(case(&mut Random::new(seed)).into(), Ordering::Relaxed);
        assert!(take_largest_list_bytes() <= MAX_LIST_BYTES, "a huge allocation");
    };
    let fails = |&seed: &u64| std::thread::scope(|scope| scope.spawn(|| run(seed)).join().is_err());
    assert_eq!(seeds.clone().filter(fails).take(10).collect::<Vec<_>>(), [], "seeds fail");
    let accepted = accepted.into_inner();
    println!("{accepted} of {} accepted", seeds.end - seeds.start);
    assert!(accepted > 0);
}

fn odd_number(random: &mut Random, old: u64) -> u64 {
    match random.below(5) {
        0 => old ^ 1 << random.below(16),
        1 => old.wrapping_add(random.within(0..5)).wrapping_sub(2),
        2 => random.spread(u64::MAX),
        _ => random.pick(&EDGES),
    }
}

/// Changes a few fields of `bytes` that start in `within`.
fn mutate(random: &mut Random, bytes: &mut [u8], within: Range<usize>) {
    for _ in 0..random.pick(&[1, 1, 1, 2, 4]) {
        let start = within.start + random.index(within.len());
        let end = bytes.len().min(start + random.pick(&[1, 1, 2, 4, 4, 8]));
        let mut old = [0; 8];
        old[..end - start].copy_from_slice(&bytes[start..end]);
        let new = odd_number(random, u64::from_le_bytes(old)).to_le_bytes();
        bytes[start..end].copy_from_slice(&new[..end - start]);
    }
}

fn encoded_code(random: &mut Random) -> (Vec<u8>, usize) {
    loop {
        let request = CodeRequest::new(random.pick(&Family::BUILT_IN), 4 + random.index(4));
        let Ok(code) = Code::build(&request) else { continue };
        let mut bytes = vec![0; 4096];
        let mut out = Writer::new(&mut bytes);
        code.encode(&mut out);
        let length = out.position();
        bytes.truncate(length);
        let end = random.pick(&[7, 30.min(length), length]);
        mutate(random, &mut bytes, 0..end);
        return (bytes, code.columns());
    }
}

/// Reads, writes, commands and stops whatever array has started.
fn exercise(rig: &mut Rig, random: &mut Random) {
    let status = rig.status();
    assert!(!format!("{status} {} {}", status.json(), status.table_line()).is_empty());
    let block_sectors = u64::from(status.block_bytes / 512);
    for kind in [RequestKind::Read, RequestKind::Write, RequestKind::Discard].repeat(3) {
        let blocks = rig.size_sectors() / block_sectors;
        let (start, length) = (random.spread(blocks.max(1)) - 1, random.spread(1000));
        let at = start * block_sectors..blocks.min(start + length) * block_sectors;
        let count = if kind == RequestKind::Write { at.end - at.start } else { 0 };
        if !at.is_empty() {
            rig.request(kind, at, &vec![1; count as usize]);
        }
    }
    let new = rig.new_disk();
    let (add, grow) = (format!("add d{new}"), format!("reshape add d{new}"));
    let last = random.pick(&["scrub repair", "fail d1", "locate 5000", &add, &grow]);
    for line in ["throttle auto", "resume", last] {
        let _ = rig.machine.command(line);
    }
    rig.machine.run_until("a job", |machine| {
        machine.is_idle() && machine.status().job.is_none_or(|job| job.blocked.is_some())
    });
    rig.machine.close();
}

fn odd_words(random: &mut Random, line: &str) -> String {
    const WORDS: &str = "- d0 d1 d4 d5 d99 create force id memory name order row element_size \
        consistency bitmap parity prime max_disks equations custom crs rbec X-Code add remove code \
        size max strategy restripe dry_run repair auto 3 4 5 7 13 47 48 61 1.5T 16383p .k 1. 4k 1m \
        0.00000000000000000001 99999999999999999999 -1 +3 ké \u{0} \"";
    let mut words: Vec<_> = line.split_whitespace().map(String::from).collect();
    for _ in 0..random.spread(4) {
        let word = match random.below(8) {
            0 => odd_number(random, 4).to_string(),
            1 => "é7".repeat(random.spread(300) as usize),
            _ => random.pick(&WORDS.split_whitespace().collect::<Vec<_>>()).into(),
        };
        // Later words are mostly values, whose change gets furthest.
        let at = words.len() + 1 - random.spread(words.len() as u64 + 1) as usize;
        match random.below(6) {
            0 if at < words.len() => drop(words.remove(at)),
            2.. if at < words.len() => words[at] = word,
            _ => words.insert(at, word),
        }
    }
    words.join(" ")
}

/// A machine with blank disks.
fn blank(random: &mut Random, disks: u8) -> Rig {
    let mut rig = Rig::new(random.word(), "rdp", "", disks, 8 * MIB);
    rig.machine.close();
    for disk in &mut rig.machine.world().disks {
        End::BOTH.into_iter().for_each(|end| disk.poke(end.header_page(disk.pages), [0; 8]));
    }
    rig
}

#[test]
fn table_lines() {
    let options = ["element_size 8k", "memory 1m", "parity 2", "prime 5", "max_disks 6", "name a"];
    fuzz(500, |random| {
        let mut rig = blank(random, 5);
        let code = random.pick(&["blaumroth", "rdp", "gxcode", "scode", "crs", "rbec"]);
        let option = random.pick(&options);
        let (name, _) = option.split_once(' ').unwrap();
        let number =
            if name.ends_with("size") { 1 << random.below(30) } else { odd_number(random, 6) };
        let line = match random.below(3) {
            0 => odd_words(random, &table_line(code, &format!("create {option}"), rig.all)),
            1 => table_line(code, &format!("create {}", odd_words(random, option)), rig.all),
            _ => table_line(code, &format!("create {name} {number}"), rig.all),
        };
        rig.machine.open(&line).map(|()| exercise(&mut rig, random)).is_ok()
    });
}

#[test]
fn messages() {
    let lines = "report,locate 4k,fail d0,remove d4,add d4 force,replace d1 d5,scrub repair,\
        throttle 1m,consistency bitmap,rebuild_reads auto,reshape add d4 size 9m,\
        reshape add d4 add d5 code crs parity 3,reshape remove d0 size 2m,reshape prime 7,\
        reshape add d5 max_disks 8,reshape dry_run code rbec parity 2,reshape strategy restripe";
    let lines: Vec<_> = lines.split(',').collect();
    fuzz(100, |random| {
        let mut rig = Rig::new(random.word(), "rdp", "", 4, 8 * MIB);
        (0..2).for_each(|_| _ = rig.new_disk());
        rig.write(0..500);
        let mut accepted = false;
        for _ in 0..40 {
            let line = random.pick(&lines);
            accepted |= rig.machine.command(&odd_words(random, line)).is_ok();
        }
        rig.check_range(0..500.min(rig.size_sectors()));
        exercise(&mut rig, random);
        accepted
    });
}

#[test]
fn stored_codes() {
    fuzz(3000, |random| {
        let (bytes, _) = encoded_code(random);
        Code::decode(&mut Reader::new(&bytes)).and_then(Code::proved).is_ok()
    });
}

#[test]
fn a_custom_code_that_is_accepted_keeps_its_promise() {
    fuzz(300, |random| {
        let (bytes, disks) = encoded_code(random);
        let mut rig = blank(random, disks as u8);
        let hex: String = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]).map(digit).collect();
        rig.code = "custom";
        if rig.open_with(&format!("create equations {hex}"), rig.all).is_err() {
            return false;
        }
        rig.write(0..2000);
        let status = rig.status();
        rig.code = status.family.name();
        rig.restart(rig.all >> status.tolerance);
        rig.check_range(0..2000);
        true
    });
}

fn digit(value: u8) -> char {
    char::from_digit(value.into(), 16).unwrap()
}

/// A crashed array, with work in its log and perhaps a job under way.
fn crashed(random: &mut Random) -> Rig {
    let (code, disks) = random.pick(&[("rdp", 4), ("xcode", 5), ("crs", 4), ("pcode", 4)]);
    let mode = random.pick(&["", "", "consistency bitmap"]);
    let mut rig = Rig::new(random.word(), code, mode, disks, 8 * MIB);
    rig.write(0..3000);
    let new = rig.new_disk();
    let job = match random.below(7) {
        0 => format!("reshape add d{new}"),
        5 => format!("reshape add d{new} strategy append"),
        1 => format!("reshape add d{new} strategy restripe"),
        2 => format!("replace d0 d{new}"),
        3 => "scrub".into(),
        4 => "fail d0".into(),
        _ => "resume".into(),
    };
    rig.command("throttle 1m");
    let _ = rig.machine.command(&job);
    rig.steps(random.below(400));
    rig.command("pause");
    (0..3).for_each(|at| rig.write(at * 900..at * 900 + 50));
    rig.all = rig.machine.held_disks();
    rig.machine.crash();
    rig
}

fn metadata(world: &World, disk: DiskId, end: End) -> (Header, Vec<u8>) {
    let pages = world.disks[usize::from(disk)].pages;
    let sector = world.peek_bytes(disk, end.header_page(pages), 1);
    let header = Header::decode(sector[..512].try_into().unwrap()).unwrap();
    let (at, bytes) = (end.body_page(pages, header.area_pages), header.body_bytes as usize);
    (header, world.peek_bytes(disk, at, bytes.div_ceil(PAGE_BYTES))[..bytes].into())
}

/// Both ends of every member, or now and then of only some.
fn targets(rig: &Rig, random: &mut Random) -> Vec<(DiskId, End)> {
    let disks = if random.one_in(4) { rig.all & random.word() } else { rig.all };
    let disks = ecraid_engine::bits::ones(disks);
    disks.flat_map(|disk| End::BOTH.map(|end| (disk as DiskId, end))).collect()
}

fn reopen(mut rig: Rig, random: &mut Random) -> bool {
    let disks = rig.all & !(random.below(3) << 1);
    let line = table_line(rig.code, random.pick(&["memory 1m", "force memory 1m"]), disks);
    rig.machine.begin_open(&line, random.one_in(8));
    rig.machine.await_answer().map(|_| exercise(&mut rig, random)).is_ok()
}

#[test]
fn metadata_bodies() {
    fuzz(800, |random| {
        let rig = crashed(random);
        let (_, mut body) = metadata(&rig.machine.world(), 1, End::Front);
        let (shape_end, length) = (Shape::decode(&body).unwrap().encoded_bytes(), body.len());
        let parts = [0..30, 30..shape_end, 30..shape_end, shape_end..length, length - 80..length];
        let part = parts[random.index(parts.len())].clone();
        mutate(random, &mut body, part);
        for (disk, end) in targets(&rig, random) {
            let mut world = rig.machine.world();
            let (header, _) = metadata(&world, disk, end);
            let header = Header { body_bytes: length as u32, body_hash: xxh64(&body, 0), ..header };
            world.poke_bytes(disk, end.header_page(header.disk_pages), &header.encode());
            world.poke_bytes(disk, end.body_page(header.disk_pages, header.area_pages), &body);
        }
        reopen(rig, random)
    });
}

#[test]
fn headers() {
    fuzz(150, |random| {
        let (rig, change) = (crashed(random), random.word());
        for (disk, end) in targets(&rig, random) {
            let mut world = rig.machine.world();
            let (header, _) = metadata(&world, disk, end);
            let mut sector = header.encode();
            mutate(&mut Random::new(change), &mut sector, 8..80);
            let hash = xxh64(&sector[..504], 0);
            sector[504..].copy_from_slice(&hash.to_le_bytes());
            world.poke_bytes(disk, end.header_page(header.disk_pages), &sector);
        }
        reopen(rig, random)
    });
}

#[test]
fn sealed_sectors() {
    fuzz(300, |random| {
        let rig = crashed(random);
        let (header, body) = metadata(&rig.machine.world(), 1, End::Front);
        let layouts = Shape::decode(&body).unwrap().layouts;
        let written = layouts.iter().map(|one| (MapKind::Written(one.side()), one.map_key));
        let others = [MapKind::Checkpoint, MapKind::Checkpoint, MapKind::Intent, MapKind::Changed];
        let maps: Vec<_> = written.chain(others.map(|map| (map, 0))).collect();
        let (map, key) = random.pick(&maps);
        let seal = Seal::new(header.array, map, key);
        let page = |end| rig.frame.map_page(map, end, header.disk_pages);
        let mut sector = rig.machine.world().peek_bytes(1, page(End::Front), 1);
        mutate(random, &mut sector, 16..100);
        let mut input = Reader::new(&sector[16..]);
        let payload = std::array::from_fn(|_| input.u64().unwrap());
        let sealed = seal.close(0, random.pick(&[1 << 30, (1 << 62) - 1]), &payload);
        for (disk, end) in targets(&rig, random) {
            rig.machine.world().poke_bytes(disk, page(end), &sealed);
        }
        reopen(rig, random)
    });
}

#[test]
fn log_records() {
    fuzz(300, |random| {
        let (rig, change) = (crashed(random), random.word());
        let log = u64::from(rig.frame.area_pages)..rig.frame.data_page();
        for (disk, _) in targets(&rig, random).into_iter().step_by(2) {
            let mut world = rig.machine.world();
            let (header, body) = metadata(&world, disk, End::Front);
            let roster = Roster::decode(&body).unwrap();
            let Some((seat, _)) = roster.find(header.member) else { continue };
            for page in log.clone() {
                let seed = Trailer::seed(roster.log_key, seat, (page - log.start) as u32);
                let mut bytes = world.peek_bytes(disk, page, 1);
                let found = Trailer::decode(&bytes, seed).map(|(one, all)| (one, all.collect()));
                let Some((mut trailer, mut entries)) = found else { continue };
                mutate_record(&mut Random::new(change ^ trailer.batch), &mut trailer, &mut entries);
                let data = entries.iter().filter(|entry| !entry.zero);
                let rows = data.flat_map(|entry| entry.row..entry.row + u64::from(entry.pages));
                let places = page.saturating_sub(trailer.pages.into())..page;
                trailer.data_hash = places.zip(rows).fold(0, |sum: u64, (at, row)| {
                    let checksum = content::checksum(&world.disk(disk).peek(at));
                    sum.wrapping_add(ecraid_base::xxh64(&checksum.to_le_bytes(), row))
                });
                trailer.encode(&entries, seed, &mut bytes);
                world.poke_bytes(disk, page, &bytes);
            }
        }
        reopen(rig, random)
    });
}

fn mutate_record(random: &mut Random, trailer: &mut Trailer, entries: &mut Vec<Entry>) {
    let (row, pages) = (odd_number(random, 9) << 16 >> 16, odd_number(random, 9) as u16 >> 1);
    match random.below(10) {
        0 => trailer.batch = odd_number(random, trailer.batch),
        1 => trailer.seats = odd_number(random, trailer.seats),
        2 => trailer.cursor = odd_number(random, trailer.cursor.into()) as u32,
        3 => entries.iter_mut().for_each(|entry| entry.row = row),
        4 => entries.push(Entry { row, pages, zero: random.one_in(2) }),
        5 => entries.resize(400, Entry { row: 0, pages: pages % 1000, zero: true }),
        _ => {}
    }
    trailer.entries = entries.len() as u16;
    let data = entries.iter().filter(|entry| !entry.zero);
    trailer.pages = data.fold(0, |sum: u16, entry| sum.wrapping_add(entry.pages));
}
