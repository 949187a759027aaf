// SPDX-License-Identifier: GPL-2.0
//! Every loop that this CPU can run, the scalar one too, against XOR done word by word.

use ecraid_xor::user::Supported;
use ecraid_xor::{for_each_pass, BadSteps, Machine, Path, Prefetch, Reader};
use ecraid_xor::{PAGE_BYTES, PASS_SOURCES, SECTION_PAGES};
use std::cell::{Cell, RefCell};

const PAGES: u32 = 48;

type Step = (u32, Vec<u32>);

struct Random(u64);

impl Random {
    fn below(&mut self, bound: u32) -> u32 {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.0 >> 33) as u32 % bound
    }
}

#[derive(Clone, PartialEq)]
#[repr(align(64))]
struct Memory([u8; PAGES as usize * PAGE_BYTES]);

impl Memory {
    fn random() -> Box<Self> {
        let mut random = Random(1);
        let mut memory = Box::new(Self([0; PAGES as usize * PAGE_BYTES]));
        memory.0.fill_with(|| random.below(256) as u8);
        memory
    }

    fn page(&mut self, page: u32) -> &mut [u8] {
        &mut self.0[page as usize * PAGE_BYTES..][..PAGE_BYTES]
    }

    fn after(mut self: Box<Self>, steps: &[Step]) -> Box<Self> {
        for (target, sources) in steps {
            let mut sums = [0; PAGE_BYTES / 8];
            for &source in sources {
                for (sum, word) in sums.iter_mut().zip(self.page(source).chunks(8)) {
                    *sum ^= u64::from_le_bytes(word.try_into().unwrap());
                }
            }
            self.page(*target).copy_from_slice(sums.map(u64::to_le_bytes).as_flattened());
        }
        self
    }
}

fn words(steps: &[Step]) -> Vec<u32> {
    let step = |(target, sources): &Step| [&[*target, sources.len() as u32], &sources[..]].concat();
    steps.iter().flat_map(step).collect()
}

/// Checks the targets, and that no other page changed.
fn check(steps: &[Step]) {
    let before = Memory::random();
    let expected = before.clone().after(steps);
    for path in Supported::all() {
        for reader in [Reader::Cpu, Reader::Disk] {
            let mut memory = before.clone();
            path.run(&mut memory.0, &words(steps), reader).unwrap();
            assert!(memory == expected, "{} is wrong for {reader:?} on {steps:?}", path.name());
        }
    }
}

#[test]
fn any_number_of_sources() {
    for count in 0..=40 {
        let step = (1, (3..3 + count).collect());
        check(std::slice::from_ref(&step));
        // Long enough to stream.
        check(&vec![step; 50]);
    }
}

#[test]
fn target_as_first_source() {
    (1..=40).for_each(|count| check(&[(1, (1..=count).collect())]));
}

#[test]
fn random_lists_with_repeats_and_results_as_sources() {
    let mut random = Random(2);
    for _ in 0..150 {
        // Pages from here on are never sources, so they can stream.
        let readable = 2 + random.below(PAGES - 2);
        let steps = (0..random.below(40)).map(|_| {
            let target = random.below(PAGES);
            let first = (random.below(4) == 0).then_some(target);
            let most = 4 << random.below(4);
            let others = (0..random.below(most)).map(|_| random.below(readable));
            (target, first.into_iter().chain(others.filter(|&page| page != target)).collect())
        });
        check(&steps.collect::<Vec<_>>());
    }
}

#[test]
fn bad_lists_and_memory_are_refused() {
    let before = Memory::random();
    for path in Supported::all() {
        let mut memory = before.clone();
        for list in [&[1][..], &[1, 2, 3], &[1, u32::MAX], &[PAGES, 0], &[1, 2, 3, PAGES]] {
            assert_eq!(path.run(&mut memory.0, list, Reader::Disk), Err(BadSteps), "{list:?}");
        }
        assert_eq!(path.run(&mut memory.0[8..], &[1, 0], Reader::Cpu), Err(BadSteps));
        assert!(memory == before);
    }
}

#[test]
fn a_long_list_runs_up_to_its_bad_step() {
    let steps: Vec<_> = (0..30).map(|page| (page, vec![page + 1, page + 2])).collect();
    let expected = Memory::random().after(&steps);
    for path in Supported::all() {
        for bad in [&[40][..], &[40, 2, 41], &[40, u32::MAX], &[u32::MAX, 0], &[40, 1, PAGES]] {
            for reader in [Reader::Cpu, Reader::Disk] {
                let (mut memory, list) = (Memory::random(), [&words(&steps), bad].concat());
                assert_eq!(path.run(&mut memory.0, &list, reader), Err(BadSteps), "{bad:?}");
                assert!(memory == expected, "{} is wrong before {bad:?}", path.name());
            }
        }
    }
}

/// Notes how many pages are looked up in each section.
struct Watcher {
    memory: *mut u8,
    has_registers: bool,
    open: Cell<Option<usize>>,
    sections: RefCell<Vec<usize>>,
}

impl Watcher {
    fn new(memory: &mut Memory, has_registers: bool) -> Self {
        let memory = memory.0.as_mut_ptr();
        Self { memory, has_registers, open: Cell::new(None), sections: RefCell::default() }
    }
}

// SAFETY: Each test keeps the memory alive and untouched while its watcher runs a list.
unsafe impl Machine for Watcher {
    fn address(&self, page: u32) -> Option<*mut u8> {
        self.open.set(self.open.get().map(|pages| pages + 1));
        (page < PAGES).then(|| self.memory.wrapping_add(page as usize * PAGE_BYTES))
    }

    unsafe fn take_registers(&self) -> bool {
        assert_eq!(self.open.replace(self.has_registers.then_some(0)), None);
        self.has_registers
    }

    unsafe fn release_registers(&self) {
        self.sections.borrow_mut().push(self.open.take().unwrap());
    }
}

#[test]
fn only_unread_results_of_long_lists_for_a_disk_stream() {
    let mut memory = Memory::random();
    let watcher = Watcher::new(&mut memory, true);
    let streamed = |steps: &[Step], reader| {
        let mut pages = Vec::new();
        let outcome = for_each_pass(&watcher, &words(steps), reader, Prefetch::Off, |pass| {
            let page = (pass.target().addr() - watcher.memory.addr()) / PAGE_BYTES;
            pages.extend(pass.streams().then_some(page));
        });
        outcome.map(|()| pages).unwrap()
    };
    let wide = (20..20 + PASS_SOURCES as u32 + 1).collect();
    let mut steps = vec![(0, vec![20, 21]), (1, vec![0, 22]), (2, wide)];
    assert_eq!(streamed(&steps, Reader::Disk), []);
    steps.extend(vec![(3, vec![3, 20]); 30]);
    assert_eq!(streamed(&steps, Reader::Disk), [1]);
    assert_eq!(streamed(&steps, Reader::Cpu), []);
}

#[test]
fn long_lists_fetch_each_page_once_before_its_first_use() {
    let mut memory = Memory::random();
    let watcher = Watcher::new(&mut memory, true);
    let fetched = |steps: &[Step], reader, prefetch| {
        let mut passes: Vec<Vec<_>> = Vec::new();
        let page = |address: *const u8| (address.addr() - watcher.memory.addr()) / PAGE_BYTES;
        let outcome = for_each_pass(&watcher, &words(steps), reader, prefetch, |pass| {
            passes.push(pass.fetched().map(page).collect());
        });
        outcome.unwrap();
        passes.into_iter().take_while(|pages| !pages.is_empty()).collect::<Vec<_>>()
    };
    let mut steps = vec![
        (0, vec![20, 21]),
        (1, vec![0, 20, 22, 23, 24, 25]),
        (2, vec![1, 25, 26]),
        (3, vec![2, 22, 27]),
    ];
    assert!(fetched(&steps, Reader::Cpu, Prefetch::On).is_empty());
    steps.extend(vec![(3, vec![3, 20]); 30]);
    assert!(fetched(&steps, Reader::Cpu, Prefetch::Off).is_empty());
    assert_eq!(fetched(&steps, Reader::Cpu, Prefetch::On), [&[1, 22, 23][..], &[2, 26, 3], &[27]]);
    assert_eq!(fetched(&steps, Reader::Disk, Prefetch::On), [&[22, 23, 24][..], &[26, 27]]);
}

#[cfg(target_arch = "x86_64")]
#[test]
fn sections_are_short_and_closed_and_can_be_refused() {
    assert!(is_x86_feature_detected!("avx2"), "this test needs AVX2");
    let steps = vec![(0, (0..PAGES).cycle().filter(|&page| page > 0).take(500).collect())];
    let list = [words(&steps), vec![1, 1, 2, PAGES, 0]].concat();
    let expected = Memory::random().after(&steps).after(&[(1, vec![2])]);
    for has_registers in [true, false] {
        let mut memory = Memory::random();
        let watcher = Watcher::new(&mut memory, has_registers);
        // SAFETY: The CPU has AVX2, and the watcher is new.
        assert_eq!(unsafe { Path::Avx2.run(&watcher, &list, Reader::Cpu) }, Err(BadSteps));
        assert_eq!(watcher.open.get(), None);
        let sections = watcher.sections.take();
        assert_eq!(sections.len() > 4, has_registers);
        assert!(sections.iter().all(|&pages| pages <= SECTION_PAGES + PASS_SOURCES));
        assert!(memory == expected);
    }
}
