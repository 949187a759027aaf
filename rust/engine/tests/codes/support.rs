// SPDX-License-Identifier: GPL-2.0
//! Codes to test, and a stripe of real bytes that runs programs strictly.

use ecraid_engine::bits::Bits;
use ecraid_engine::code::{Code, CodeRequest, Draft, Family, Order};
use ecraid_engine::plan::{Basis, Decoder, Planner, Program, Steps, WriteShape};

pub struct Random(pub u64);

impl Random {
    pub fn word(&mut self) -> u64 {
        self.0 += 1;
        ecraid_base::xxh64(&self.0.to_le_bytes(), 0)
    }

    pub fn below(&mut self, bound: usize) -> usize {
        (self.word() % bound as u64) as usize
    }
}

pub fn with_prime(family: Family, disks: usize, prime: usize) -> Code {
    Code::build(&CodeRequest { prime: Some(prime as u8), ..CodeRequest::new(family, disks) })
        .unwrap()
}

pub fn with_parity(family: Family, disks: usize, parity: u8) -> Code {
    Code::build(&CodeRequest { parity: Some(parity), ..CodeRequest::new(family, disks) }).unwrap()
}

pub fn plain(family: Family, disks: usize) -> Code {
    Code::build(&CodeRequest::new(family, disks)).unwrap()
}

/// Every code that is built on `prime`, at every width.
pub fn array_codes(prime: u8) -> impl Iterator<Item = Code> {
    Family::BUILT_IN.into_iter().flat_map(move |family| {
        let request =
            move |disks| CodeRequest { prime: Some(prime), ..CodeRequest::new(family, disks) };
        (2..=48).filter_map(move |disks| Code::build(&request(disks)).ok())
    })
}

/// A code with random equations, in which parities are sources too and cells cancel.
pub fn tangled_code(random: &mut Random) -> Code {
    loop {
        let (rows, disks) = (1 + random.below(4), 4 + random.below(4));
        let mut cells: Vec<_> = (0..rows * disks).map(|cell| (cell % rows, cell / rows)).collect();
        cells.sort_by_cached_key(|_| random.word());
        let mut draft = Draft::new(rows, disks).unwrap();
        for defined in (rows * (disks - 3)..rows * disks).rev() {
            let sources = cells[..defined].iter().copied().filter(|_| random.below(2) == 0);
            draft.add(cells[defined], sources).unwrap();
        }
        if let Ok(code) = draft.prove("tangled") {
            return code;
        }
    }
}

/// A sample of every family, small enough to try every loss on.
pub fn sample_codes() -> Vec<Code> {
    let mut codes: Vec<_> = array_codes(5).chain(array_codes(7)).collect();
    codes.extend([plain(Family::DEFAULT, 8), plain(Family::Evenodd, 13)]);
    codes.extend((1..=6).map(|parity| with_parity(Family::Crs, 9, parity)));
    codes.extend([with_parity(Family::Crs, 2, 1), with_parity(Family::Crs, 17, 2)]);
    codes.extend((2..=4).map(|parity| with_parity(Family::Rbec, 7, parity)));
    let mut random = Random(7);
    codes.extend((0..20).map(|_| tangled_code(&mut random)));
    codes
}

pub fn set(code: &Code, cells: impl IntoIterator<Item = usize>) -> Bits {
    let mut bits = Bits::new(code.cells()).unwrap();
    cells.into_iter().for_each(|cell| bits.insert(cell));
    bits
}

pub fn columns(code: &Code, columns: &[usize]) -> Bits {
    set(code, columns.iter().flat_map(|column| column * code.rows()..(column + 1) * code.rows()))
}

pub fn data(code: &Code, order: Order) -> Vec<usize> {
    code.data_cells(order).iter().map(|&cell| cell.into()).collect()
}

/// Every way to pick `count` of `total`.
pub fn choices(total: usize, count: usize) -> Vec<Vec<usize>> {
    if count == 0 {
        return vec![vec![]];
    }
    let ending_in =
        |last| choices(last, count - 1).into_iter().map(move |c| [c, vec![last]].concat());
    (0..total).flat_map(ending_in).collect()
}

pub fn solved(code: &Code, planner: &mut Planner, lost: &Bits) -> Decoder {
    let (mut decoder, mut copy) = (Decoder::new(code).unwrap(), Decoder::new(code).unwrap());
    planner.solve(code, lost, &mut copy);
    planner.solve_thoroughly(code, lost, &mut decoder);
    assert!(copy.undecodable() == decoder.undecodable(), "{code:?}");
    copy.copy_from(&decoder);
    copy
}

/// Plans a write of whole cells to a healthy stripe.
pub fn plan_write<'a>(
    code: &Code,
    planner: &'a mut Planner,
    dirty: &Bits,
    basis: Basis,
) -> &'a Program {
    let none = set(code, []);
    let shape = WriteShape { dirty, partial: &none, absent: &none, basis };
    planner.write(code, &Decoder::new(code).unwrap(), &shape).unwrap();
    planner.program()
}

/// Fills in the parity straight from the equations, with no help from the planner.
pub fn encode(code: &Code, stripe: &mut [u64]) {
    for (parity, sources) in code.equations() {
        stripe[usize::from(parity)] = sources.fold(0, |sum, cell| sum ^ stripe[usize::from(cell)]);
    }
}

pub fn random_stripe(code: &Code, random: &mut Random) -> Vec<u64> {
    let mut stripe: Vec<_> = (0..code.cells()).map(|_| random.word()).collect();
    encode(code, &mut stripe);
    stripe
}

/// The buffers of a program. Using one that was not announced or not filled is a failure.
pub struct Buffers<'a> {
    program: &'a Program,
    pub values: Vec<Option<u64>>,
}

impl<'a> Buffers<'a> {
    /// Reads and decodes.
    pub fn fetch(planner: &'a Planner, stripe: &[u64], lost: &Bits) -> Self {
        let program = planner.program();
        assert!(!program.reads().meets(lost), "a lost cell is read");
        let mut buffers = Buffers { program, values: vec![None; planner.buffers()] };
        program.reads().iter().for_each(|cell| buffers.fill(cell, stripe[cell]));
        buffers.run(program.decode());
        buffers
    }

    pub fn fill(&mut self, buffer: usize, value: u64) {
        assert!(self.program.used().has(buffer), "buffer {buffer} has no page");
        assert!(self.values[buffer].replace(value).is_none(), "buffer {buffer} is overwritten");
    }

    pub fn run(&mut self, steps: &Steps) {
        for (target, sources) in steps.iter() {
            let sum = sources.iter().fold(0, |sum, &s| sum ^ self.values[usize::from(s)].unwrap());
            self.fill(target.into(), sum);
        }
    }
}
