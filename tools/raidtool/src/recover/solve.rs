// SPDX-License-Identifier: GPL-2.0
//! The orders under which some stripes have the right parity.
//!
//! There is one unknown bit for each role and device: whether that device has that role. A cell is
//! the sum, over the devices, of this bit times what the device holds, so every parity equation is
//! linear in the unknowns. A search then picks the solutions that give each role a device of its own.

use super::linear::System;
use super::samples::{Order, Sample};
use ecraid_engine::bits::{bit, ones};
use ecraid_engine::format::Role;

/// More orders than this are not listed.
const MOST_ORDERS: usize = 100;
const MOST_SEARCH_STEPS: usize = 20_000;
/// After so many stripes with data that taught nothing new, the rest are not tried.
const PATIENCE: usize = 24;

/// Which of `devices` have `roles`? All other roles are either `known` or absent.
pub struct Question<'a> {
    pub known: &'a Order,
    pub roles: Vec<Role>,
    pub devices: &'a [usize],
}

/// Orders that may be right.
#[derive(Default)]
pub struct Answer {
    pub orders: Vec<Order>,
    /// Whether there may be others.
    pub is_partial: bool,
}

impl Question<'_> {
    /// Narrows the orders down with one stripe after another, until one is left or a stripe allows
    /// none. So every order that fits all of `samples` is in the answer, unless that is partial.
    pub fn answer<'s>(&self, samples: impl IntoIterator<Item = &'s Sample<'s>>) -> Answer {
        let mut system = System::new(self.roles.len() * self.devices.len());
        for role in 0..self.roles.len() {
            let choices = (0..self.devices.len()).map(|device| self.unknown(role, device));
            system.add(system.equation(choices.chain([system.one()])));
        }
        let (mut answer, mut idle) = (None, 0);
        for sample in samples {
            let rank = system.rank();
            let Some(has_data) = self.learn(&mut system, sample) else {
                return Answer { is_partial: false, ..answer.unwrap_or_default() };
            };
            if system.rank() == rank {
                idle += usize::from(has_data);
            } else {
                let next = self.search(&mut system);
                if !next.is_partial && next.orders.is_empty() {
                    return Answer { is_partial: false, ..answer.unwrap_or_default() };
                }
                (answer, idle) = (Some(next), 0);
            }
            let is_unique =
                answer.as_ref().is_some_and(|it| !it.is_partial && it.orders.len() == 1);
            if is_unique || idle == PATIENCE {
                break;
            }
        }
        answer.unwrap_or_else(|| self.search(&mut system))
    }

    fn unknown(&self, role: usize, device: usize) -> usize {
        role * self.devices.len() + device
    }

    /// Adds the equations of `sample`, unless they contradict. Tells whether it had any.
    fn learn(&self, system: &mut System, sample: &Sample) -> Option<bool> {
        let is_there = |role| self.known.contains_key(&role) || self.roles.contains(&role);
        let mut has_data = false;
        for check in sample.checks(is_there).iter() {
            let mut factors = vec![0; system.one() + 1];
            for &(column, row) in check {
                let role = sample.role(column);
                match self.roles.iter().position(|&other| other == role) {
                    None => factors[system.one()] ^= sample.cell(self.known[&role], column, row),
                    Some(role) => {
                        for (index, &device) in self.devices.iter().enumerate() {
                            factors[self.unknown(role, index)] ^= sample.cell(device, column, row);
                        }
                    }
                }
            }
            for position in ones(factors.iter().fold(0, |any, factor| any | factor)) {
                let terms = (0..factors.len()).filter(|&at| factors[at] & bit(position) != 0);
                system.add(system.equation(terms)).then_some(())?;
                has_data = true;
            }
        }
        Some(has_data)
    }

    fn search(&self, system: &mut System) -> Answer {
        let mut answer = Answer::default();
        self.descend(system, &mut Vec::new(), &mut answer, &mut 0);
        answer
    }

    /// Tries each device for the role after those that have `chosen` one.
    fn descend(
        &self,
        system: &mut System,
        chosen: &mut Vec<usize>,
        answer: &mut Answer,
        steps: &mut usize,
    ) {
        let (role, devices) = (chosen.len(), 0..self.devices.len());
        if role == self.roles.len() {
            let found = self.roles.iter().zip(chosen).map(|(&role, at)| (role, self.devices[*at]));
            return answer.orders.push(self.known.clone().into_iter().chain(found).collect());
        }
        for device in devices.clone() {
            *steps += 1;
            answer.is_partial |= *steps > MOST_SEARCH_STEPS || answer.orders.len() > MOST_ORDERS;
            if answer.is_partial || chosen.contains(&device) {
                continue;
            }
            let rank = system.rank();
            let others = devices.clone().filter(|&other| other != device);
            let others = others.map(|other| self.unknown(role, other));
            let later = (role + 1..self.roles.len()).map(|later| self.unknown(later, device));
            if system.add(system.equation([self.unknown(role, device), system.one()]))
                && others.chain(later).all(|unknown| system.add(system.equation([unknown])))
            {
                chosen.push(device);
                self.descend(system, chosen, answer, steps);
                chosen.pop();
            }
            system.go_back(rank);
        }
    }
}
