// SPDX-License-Identifier: GPL-2.0
//! Whether parity proves one order, given that members may be absent and some stripes damaged.

use super::samples::{Order, Parity, Sample};
use super::solve::Question;
use ecraid_engine::format::Role;

/// The most sets of absent members that are tried.
const MOST_QUESTIONS: usize = 2000;
/// A damaged stripe ends an attempt, so there are this many, from different stripes.
const ATTEMPTS: usize = 6;

/// Some of `devices` have some of `roles`.
pub struct Puzzle<'a> {
    pub known: &'a Order,
    pub roles: &'a [Role],
    pub devices: &'a [usize],
    /// The most roles that may have no device.
    pub tolerance: usize,
    /// Whether there may be a device with no role, such as a blank spare.
    pub has_extras: bool,
}

pub enum Outcome {
    Proved(Order),
    /// The orders that fit best, if there are few.
    Open(Vec<Order>),
}

/// How many stripes speak for an order, and how many against it.
pub fn votes(samples: &[&Sample], order: &Order) -> (usize, usize) {
    let verdicts: Vec<_> = samples.iter().map(|sample| sample.judge(order)).collect();
    let count = |wanted| verdicts.iter().filter(|&&verdict| verdict == wanted).count();
    (count(Parity::Holds), count(Parity::Fails))
}

/// Whether parity holds in none of `samples`, and no one member is to blame for that.
pub fn are_noise(samples: &[&Sample], order: &Order) -> bool {
    let (holds, fails) = votes(samples, order);
    holds == 0
        && order.keys().all(|role| {
            let mut others = order.clone();
            others.remove(role);
            2 * votes(samples, &others).1 > fails
        })
}

impl Puzzle<'_> {
    pub fn solve(&self, samples: &[&Sample]) -> Outcome {
        let Some(best) = self.best(samples) else { return Outcome::Open(Vec::new()) };
        let (against, agreeing): (Vec<_>, Vec<_>) =
            samples.iter().partition(|sample| sample.judge(&best) == Parity::Fails);
        let absent = self.roles.len() + self.known.len() - best.len();
        let Some(mut fitting) = self.fitting(&agreeing, absent) else {
            return Outcome::Open(Vec::new());
        };
        // An earlier array on the same disks may have left stripes in an order of its own.
        let is_rival =
            |other: &Order| other.iter().any(|(role, device)| best.get(role) != Some(device));
        fitting.extend(self.best(&against).filter(is_rival));
        // Where some stripes are wrong, one that fits by accident must not decide.
        let is_confirmed = against.is_empty()
            || (0..2).all(|first| {
                let with_data = agreeing.iter().filter(|it| it.judge(&best) == Parity::Holds);
                let half: Vec<_> = with_data.skip(first).step_by(2).copied().collect();
                self.fitting(&half, absent).is_some_and(|orders| orders.len() == 1)
            });
        // A blank spare would pass for an absent member that holds zeroes in these stripes.
        let is_seen = |(role, &device): (&Role, _)| {
            self.known.contains_key(role) || agreeing.iter().any(|it| it.shows(*role, device))
        };
        match fitting.len() == 1 && is_confirmed && (!self.has_extras || best.iter().all(is_seen)) {
            true => Outcome::Proved(best),
            false => Outcome::Open(fitting),
        }
    }

    /// The fullest order that few stripes speak against, or else the one that most speak for.
    fn best(&self, samples: &[&Sample]) -> Option<Order> {
        let mut best: Option<(usize, Order)> = None;
        let least_absent = self.roles.len().saturating_sub(self.devices.len());
        for absent in least_absent..self.roles.len().min(self.tolerance + 1) {
            let mut orders = Vec::new();
            for question in self.questions(absent).unwrap_or_default() {
                for start in (0..samples.len()).step_by(samples.len().div_ceil(ATTEMPTS).max(1)) {
                    let (before, after) = samples.split_at(start);
                    let answer = question.answer(after.iter().chain(before).copied());
                    orders.extend(answer.orders.into_iter().take(2));
                }
            }
            orders.sort();
            orders.dedup();
            let scored = orders.into_iter().map(|order| (votes(samples, &order), order));
            let Some(((holds, fails), order)) =
                scored.max_by_key(|&((holds, fails), _)| (holds, !fails))
            else {
                continue;
            };
            if holds > 3 * fails {
                return Some(order);
            }
            if holds > best.as_ref().map_or(0, |&(holds, _)| holds) {
                best = Some((holds, order));
            }
        }
        best.map(|(_, order)| order)
    }

    /// Every order with `absent` roles left out that all of `samples` allow, unless there are many.
    fn fitting(&self, samples: &[&Sample], absent: usize) -> Option<Vec<Order>> {
        let mut orders = Vec::new();
        for question in self.questions(absent)? {
            let answer = question.answer(samples.iter().copied());
            if answer.is_partial {
                return None;
            }
            orders.extend(answer.orders.into_iter().filter(|order| votes(samples, order).1 == 0));
        }
        Some(orders)
    }

    /// One for each way to leave out `absent` roles, unless there are too many.
    fn questions(&self, absent: usize) -> Option<Vec<Question<'_>>> {
        let mut sets: Vec<Vec<Role>> = vec![Vec::new()];
        for _ in 0..absent {
            let longer = |set: &Vec<Role>| {
                let next = self.roles.iter().filter(|&role| Some(role) > set.last());
                next.map(|&role| [set.as_slice(), &[role]].concat()).collect::<Vec<_>>()
            };
            sets = sets.iter().flat_map(longer).collect();
            if sets.len() > MOST_QUESTIONS {
                return None;
            }
        }
        let question = |set: &Vec<Role>| Question {
            known: self.known,
            roles: self.roles.iter().copied().filter(|role| !set.contains(role)).collect(),
            devices: self.devices,
        };
        Some(sets.iter().map(question).collect())
    }
}
