// SPDX-License-Identifier: GPL-2.0
//! A fault in a plan stops its operation. No input can cause one, so these make them by hand.

use super::buffers::{Buffers, Xors};
use crate::array::state::member_io::IoList;
use crate::bits::Bits;
use crate::host::{
    DiskId, DiskInfo, DiskMask, Extent, Host, Io, IoFailed, Level, PageId, Queue, Request, TaskId,
    Ticket, Transfer,
};
use crate::ids::Role;
use crate::list::NoMemory;

/// A host that must not be asked for anything.
struct Idle;

#[rustfmt::skip]
mod idle {
    use super::*;

    impl Request for Idle {
        fn extent(&self) -> Extent { unreachable!() }
        fn ticket(&self) -> Ticket { unreachable!() }
        fn set_ticket(&mut self, _: Ticket) { unreachable!() }
    }

    impl Queue<Idle> for () {
        fn push(&mut self, _: Idle) { unreachable!() }
        fn pop(&mut self) -> Option<Idle> { unreachable!() }
        fn is_empty(&self) -> bool { unreachable!() }
    }

    impl Host for Idle {
        type Request = Idle;
        type Queue = ();
        fn disk(&self, _: DiskId) -> DiskInfo { unreachable!() }
        fn submit(&self, _: TaskId, _: Io<'_>) { unreachable!() }
        fn take_failures(&self, _: TaskId) -> Option<DiskMask> { unreachable!() }
        fn wake(&self, _: TaskId) { unreachable!() }
        fn wake_after(&self, _: TaskId, _: u64) { unreachable!() }
        fn now_ms(&self) -> u64 { unreachable!() }
        fn random(&self) -> u64 { unreachable!() }
        fn log(&self, _: Level, _: core::fmt::Arguments<'_>) { unreachable!() }
        fn reserve_pages(&self, _: usize) -> Result<(), NoMemory> { unreachable!() }
        fn store(&self, _: PageId, _: usize, _: &[u8]) { unreachable!() }
        fn load(&self, _: PageId, _: usize, _: &mut [u8]) { unreachable!() }
        fn hash(&self, _: PageId, _: u64) -> u64 { unreachable!() }
        fn is_zero(&self, _: PageId) -> bool { unreachable!() }
        fn xor(&self, _: &[u32]) { unreachable!() }
        fn xor_engine(&self) -> &'static str { unreachable!() }
        fn copy_from_request(&self, _: &Idle, _: Transfer<'_>) { unreachable!() }
        fn copy_to_request(&self, _: &mut Idle, _: Transfer<'_>) { unreachable!() }
        fn complete(&self, _: Idle, _: Result<(), IoFailed>) { unreachable!() }
    }
}

#[test]
#[should_panic(expected = "an XOR names only buffers of its plan")]
fn an_xor_of_a_buffer_that_only_an_earlier_plan_had_is_refused() {
    let (mut buffers, mut used) = (Buffers::new(2, 2).unwrap(), Bits::new(2).unwrap());
    used.insert(0);
    buffers.assign(&used);
    used.clear();
    used.insert(1);
    buffers.assign(&used);
    buffers.pages.push(100).unwrap();
    Xors::new(1).unwrap().add(&Idle, buffers.page(1, 0), [buffers.page(0, 0)].into_iter());
}

#[test]
#[should_panic(expected = "every cell of an operation has a place and memory")]
fn a_write_with_no_role_is_refused() {
    let mut list = IoList::with_capacity(1, 1).unwrap();
    list.add(Role::NONE, 0, [100].into_iter());
    list.check(&Idle);
}

#[test]
#[should_panic(expected = "every cell of an operation has a place and memory")]
fn a_write_with_no_memory_is_refused() {
    let mut list = IoList::with_capacity(1, 1).unwrap();
    list.add(Role::from_stored(0), 0, [].into_iter());
    list.check(&Idle);
}
