// SPDX-License-Identifier: GPL-2.0
//! Codes as bytes.

use crate::support::*;
use ecraid_engine::code::{Code, Family, MAX_ENCODED_BYTES};
use ecraid_engine::plan::{Decoder, Planner};
use ecraid_engine::wire::{Reader, Writer};

fn bytes(code: &Code) -> Vec<u8> {
    let mut buffer = vec![0; MAX_ENCODED_BYTES];
    let mut out = Writer::new(&mut buffer);
    code.encode(&mut out);
    let len = out.position();
    buffer[..len].to_vec()
}

fn decode(bytes: &[u8]) -> ecraid_engine::error::Result<Code> {
    Code::decode(&mut Reader::new(bytes))
}

#[test]
fn every_code_comes_back_as_it_was() {
    let mut codes = sample_codes();
    codes.extend(array_codes(61).filter(|code| code.columns() == 48));
    codes.extend([with_parity(Family::Crs, 48, 6), with_parity(Family::Rbec, 48, 4)]);
    for code in codes {
        let stored = bytes(&code);
        let mut input = Reader::new(&stored);
        for copy in [Code::decode(&mut input).unwrap(), code.try_clone().unwrap()] {
            assert!(copy.same_equations(&code) && bytes(&copy) == stored, "{code:?}");
            let facts = |c: &Code| {
                (c.family(), c.name().to_owned(), c.prime(), c.max_disks(), c.tolerance())
            };
            assert_eq!(facts(&copy), facts(&code));
        }
        assert!(input.is_empty());
    }
}

/// The bytes of a three-disk code with a single parity.
const SINGLE_PARITY: [u8; 18] =
    [12, 0, 1, 3, 3, 1, 1, b'x', 0, 1, 2, 1, 0, 2, 0, 0xff, 0xff, 0b011];

#[test]
fn the_format_stays_as_it_is() {
    let code = decode(&SINGLE_PARITY).unwrap();
    assert_eq!((code.family(), code.name(), code.support(2)), (Family::Custom, "x", &[0, 1][..]));
    assert_eq!(bytes(&code), SINGLE_PARITY);
    let numbers = Family::BUILT_IN.map(|family| family as u8);
    assert_eq!(numbers, [11, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10]);
}

#[test]
fn nonsense_is_refused() {
    let damage = [
        (0, 13, "code"),
        (2, 0, "rows is 0"),
        (4, 2, "width"),
        (5, 0, "tolerance"),
        (5, 2, "tolerance"),
        (7, b' ', "name"),
        (9, 0, "width"),
        (13, 3, "off the grid"),
        (17, 0b111, "cycle"),
        (17, 0b1011, "off the grid"),
        (17, 0b001, "unprotected"),
    ];
    for (offset, value, reason) in damage {
        let mut damaged = SINGLE_PARITY;
        damaged[offset] = value;
        let message = decode(&damaged).unwrap_err().to_string();
        assert!(message.contains(reason), "'{message}' lacks '{reason}'");
    }
    assert!((0..SINGLE_PARITY.len()).all(|len| decode(&SINGLE_PARITY[..len]).is_err()));
}

#[test]
fn a_false_claim_to_a_family_does_not_survive_the_proof() {
    let mut forged = bytes(&plain(Family::Hcode, 6));
    forged[0] = Family::Rdp as u8;
    assert_eq!(decode(&forged).unwrap().proved().unwrap().family(), Family::Custom);
}

#[test]
fn damaged_bytes_never_panic() {
    let (mut random, mut accepted) = (Random(8), 0);
    for stored in sample_codes().iter().map(bytes) {
        for _ in 0..40 {
            let mut damaged = stored.clone();
            let span = if random.below(2) == 0 { 8 } else { stored.len() };
            damaged[random.below(span)] ^= 1 << random.below(8);
            let Ok(code) = decode(&damaged) else { continue };
            accepted += 1;
            let mut planner = Planner::new(&code).unwrap();
            let decoder = solved(&code, &mut planner, &columns(&code, &[0]));
            assert_eq!(planner.verify(&code, &decoder).is_ok(), decoder.undecodable().is_empty());
            if code.rows() < 6 {
                let rebuild = Decoder::for_rebuild(&code, 0).unwrap();
                assert_eq!(rebuild.undecodable().is_empty(), decoder.undecodable().is_empty());
            }
            drop(code.resized(code.columns() + 1, None, 0));
            drop(code.proved());
        }
    }
    assert!(accepted > 100);
}

/// A reshape pairs an array's stored equations with newly built ones, so these may never change.
#[test]
fn the_constructions_stay_as_they_are() {
    let matrices = [16, 32, 48].map(|disks| with_parity(Family::Crs, disks, 6));
    let codes = array_codes(7).chain(array_codes(17)).chain(matrices);
    let stored: Vec<u8> = codes.flat_map(|code| bytes(&code)).collect();
    assert_eq!(ecraid_base::xxh64(&stored, 0), 0x59bc_ebb7_51d5_b858);
}
