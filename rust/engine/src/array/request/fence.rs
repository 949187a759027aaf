// SPDX-License-Identifier: GPL-2.0
//! Holds requests back and waits for those in flight, so that the holder of the control lock can
//! change where data lies.

use super::absorb::rest_of;
use super::admission::{Fence, DIRECT};
use super::{ControlGuard, Requests};
use crate::array::state::view::LayoutView;
use crate::array::DESTAGER;
use crate::bits::{bit, ones};
use crate::host::{DiskId, Host, Queue};
use crate::ids::{Id, Role};
use crate::sync::{until, Task};
use ecraid_base::Shared;

impl<H: Host> Requests<H> {
    /// Waits for every request that is in flight now.
    pub async fn drain(&self, task: Task<'_, H>, _control: &ControlGuard<'_, H>) {
        let mut old = 0u64;
        self.admission.each(|shard| {
            old |= bit(shard.pass.0);
            shard.pass.0 ^= 1;
        });
        let waiter = u64::from(task.id) + 1;
        self.admission.drainer.add(waiter);
        let is_idle = |pass: usize| {
            self.admission.is_idle(pass)
                && (self.admission.is_idle(pass + usize::from(DIRECT)) || self.is_recalling())
        };
        until(|| ones(old).all(is_idle).then_some(())).await;
        self.admission.drainer.set(0);
    }

    /// Puts up `fence`, and waits for the requests that got in before it.
    pub async fn fence(&self, task: Task<'_, H>, control: &ControlGuard<'_, H>, fence: Fence) {
        self.admission.each(|shard| shard.fence = fence.clone());
        self.drain(task, control).await;
    }

    /// Shows `visit` each request that waits at the fence, unless the write cache has any of it.
    pub fn visit_parked(&self, visit: impl Fn(&mut H::Request)) {
        for shard in self.admission.shards.iter() {
            let mut parked = shard.with(|shard| core::mem::take(&mut shard.parked));
            while let Some(mut request) = parked.pop() {
                if !self.cache.overlaps(&rest_of(&request)) {
                    visit(&mut request);
                }
                shard.with(|shard| shard.parked.push(request));
            }
        }
    }

    /// Takes the fence down, with the shards' cursor where the progress has it.
    pub fn lift_fence(&self, _control: &ControlGuard<'_, H>) {
        let cursor = self.progress.reshape();
        // Once a write passes one shard at its new place, no other may still read the old one.
        self.admission.each(|shard| shard.cursor = cursor);
        let mut ready = H::Queue::default();
        self.admission.each(|shard| {
            shard.fence = Fence::None;
            core::iter::from_fn(|| shard.parked.pop()).for_each(|request| ready.push(request));
        });
        self.host.wake(DESTAGER);
        core::iter::from_fn(|| ready.pop()).for_each(|request| self.route(request));
    }

    /// Gives every shard `view`. All requests must be fenced out.
    pub fn set_view(&self, _control: &ControlGuard<'_, H>, view: &Shared<LayoutView>) {
        let old = self.replace_view(view);
        self.admission.each(|shard| shard.view = view.clone());
        // Held until here, so that no shard drops the last reference under its lock.
        drop(old);
    }

    /// Tells the shards which device each role is read from.
    pub fn publish_roles(&self, _control: &ControlGuard<'_, H>) {
        let access = self.access();
        let disks: [DiskId; 64] =
            core::array::from_fn(|role| access.reader(Role::at(role)).unwrap_or(DiskId::MAX));
        disks.iter().enumerate().for_each(|(role, &disk)| self.note_role(disk, Role::at(role)));
        self.admission.each(|shard| shard.disks = disks);
    }
}
