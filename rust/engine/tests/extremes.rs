// SPDX-License-Identifier: GPL-2.0
//! Numbers from disks and users are refused or handled, however large. An overflow panics here, as
//! it would in the kernel.

use ecraid_base::Shared;
use ecraid_engine::code::{Code, Family, Order};
use ecraid_engine::control::{parse_size, CodeChoice, Strategy};
use ecraid_engine::format::{End, Frame, MapKind, Shape};
use ecraid_engine::layout::{Layout, Layouts, Parts};
use ecraid_engine::reshape::{propose, Goal, Proposal};
use ecraid_engine::text::Text;
use ecraid_engine::wire::Writer;

const ROLES: [u8; 5] = [0, 1, 2, 3, 4];

fn code(disks: usize) -> Code {
    CodeChoice { family: Some(Family::Rdp), ..CodeChoice::default() }.build(disks, 0).unwrap()
}

/// The stored shape of an array that grows from four members to five.
fn growing(strategy: Strategy) -> Vec<u8> {
    let frame = Frame::new(4096, 512);
    let parts = Parts::fresh(code(4), Order::Strip, 1, 16, 4, &ROLES[..4], 0).unwrap();
    let current = Shared::new(Layout::new(parts).unwrap()).unwrap();
    let goal = Goal { code: &code(5), roles: &ROLES, size_pages: None, map_key: 1 };
    let Proposal::Migrate(next) = propose(&current, &frame, &goal, strategy).unwrap() else {
        panic!("growth moves data");
    };
    let layouts = Layouts { current, next: Some(next) };
    let shape = Shape { name: Text::of("a"), frame, layouts };
    let mut bytes = vec![0; shape.encoded_bytes()];
    shape.encode(&mut Writer::new(&mut bytes));
    bytes
}

/// Asks what a running array would of a shape that was accepted.
fn exercise(shape: &Shape) {
    let Shape { frame, layouts, .. } = shape;
    frame.map_page(MapKind::Written(1), End::Back, shape.member_pages());
    for cursor in [0, 1, u32::MAX] {
        layouts.next.as_ref().map(|next| next.old_stripes(&layouts.current, cursor));
        layouts.locate(layouts.capacity_pages().saturating_sub(1), cursor);
    }
    for layout in layouts.iter() {
        for page in [0, layout.runs.pages() - 1] {
            let place = layout.locate(page).unwrap();
            assert_eq!(layout.address(place.stripe, place.position), Some(page));
            let (cell, plane) = layout.cell(place.position).unwrap();
            let (_, member_page) = layout.spot(place.stripe, cell, plane).unwrap();
            assert!(member_page < layout.end_member_page());
            assert!(frame.region(member_page) < frame.regions as usize);
        }
    }
}

#[test]
fn no_field_of_a_stored_shape_overflows() {
    let fields: [&[u8]; 7] =
        [&[0], &[0x80], &[0xff], &[0; 4], &[0xff; 4], &[0xfe, 0xff, 0xff, 0xff], &[0xff; 8]];
    for bytes in [growing(Strategy::Minimal), growing(Strategy::Restripe)] {
        exercise(&Shape::decode(&bytes).unwrap());
        for (at, field) in (0..bytes.len()).flat_map(|at| fields.map(|field| (at, field))) {
            let mut changed = bytes.clone();
            changed[at..].iter_mut().zip(field).for_each(|(byte, new)| *byte = *new);
            Shape::decode(&changed).iter().for_each(exercise);
        }
    }
}

#[test]
fn a_huge_element_is_refused() {
    let parts = Parts::fresh(code(4), Order::Strip, 1 << 31, 16, 4, &ROLES[..4], 0);
    assert!(parts.and_then(Layout::new).is_err());
}

#[test]
fn the_sizes_in_a_header_give_no_page_on_a_smaller_device() {
    assert_eq!(End::Back.body_page(u64::MAX, 0), u64::MAX);
}

#[test]
fn sizes_past_64_bits_are_refused() {
    assert_eq!(parse_size("16383.5P").unwrap(), 32767 << 49);
    for text in ["16384P", "18446744073709551616", "1.00000000000000000001k"] {
        assert!(parse_size(text).is_err(), "{text}");
    }
}
