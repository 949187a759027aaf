// SPDX-License-Identifier: GPL-2.0
//! Which member each device is: by a header, by parity, by the log, or by the user's word.

use super::log;
use super::proof::{votes, Outcome, Puzzle};
use super::remains::{Body, Remains};
use super::samples::{Order, Sample};
use crate::terminal::listed;
use anyhow::{bail, ensure, Context, Result};
use ecraid_engine::format::{Role, Seat, SeatState};
use std::path::PathBuf;

/// More orders than this are of no help to the user.
const MOST_SHOWN: usize = 24;

/// The devices that hold the true body, and the seat of each that is known.
pub struct Seating<'a> {
    devices: &'a [&'a Remains],
    body: &'a Body,
    pub seats: Vec<Option<Seat>>,
}

impl<'a> Seating<'a> {
    /// Seats the devices that have a header or a spare one.
    pub fn by_headers(devices: &'a [&'a Remains], body: &'a Body) -> Result<Self> {
        let seat = |device: &&Remains| Some(*body.roster.find(device.header_for(body)?.member)?.1);
        let seats: Vec<_> = devices.iter().map(seat).collect();
        for (index, device) in devices.iter().enumerate().filter(|(_, it)| !it.has_header) {
            let is_twin = |&other: &usize| other != index && seats[other] == seats[index];
            if let Some(twin) = (0..seats.len()).find(is_twin).filter(|_| seats[index].is_some()) {
                let (first, second) = (device.name(), devices[twin].name());
                bail!("{first} and {second} are copies of one member; leave out one of them");
            }
        }
        Ok(Self { devices, body, seats })
    }

    /// Whether some device has no seat although a member in use has no device.
    pub fn is_open(&self) -> bool {
        let is_vacant =
            |seat: &Seat| seat.state == SeatState::Active && !self.seats.contains(&Some(*seat));
        !self.unseated().is_empty() && self.body.roster.members().any(|(_, seat)| is_vacant(seat))
    }

    /// The devices of the active members.
    pub fn order(&self) -> Order {
        let active = |(device, seat): (usize, &Option<Seat>)| {
            Some((seat.filter(|seat| seat.state == SeatState::Active)?.role?, device))
        };
        self.seats.iter().enumerate().filter_map(active).collect()
    }

    /// Seats the devices whose role can be proved, or refuses. `paths` are all that the user gave.
    pub fn prove(&mut self, samples: &[&Sample], paths: &[PathBuf]) -> Result<()> {
        let mut outcome = self.solve(samples);
        if matches!(outcome, Outcome::Open(_)) && self.seat_by_log(samples) {
            if !self.is_open() {
                return Ok(());
            }
            outcome = self.solve(samples);
        }
        match outcome {
            Outcome::Proved(order) => {
                order
                    .into_iter()
                    .for_each(|(role, device)| self.seats[device] = self.seat_of(role));
                Ok(())
            }
            Outcome::Open(orders) => bail!(
                "nothing proves which member is which among {}.\nIf you know, give each device's \
                 role with --roles: its place in the create command, counted from 0. Try it with \
                 raidtool extract first.{}",
                listed(self.unseated().iter().map(|&device| self.devices[device].name())),
                self.suggestions(&orders, paths)
            ),
        }
    }

    /// Seats the devices as the user says, unless something shows that to be wrong.
    pub fn follow(&mut self, samples: &[&Sample], roles: &[Role]) -> Result<()> {
        let outcome = self.solve(samples);
        let logged = log::seats(self.devices, self.body);
        for (index, (&role, device)) in roles.iter().zip(self.devices).enumerate() {
            let logged = logged[index].and_then(|seat| self.body.roster.seats[seat]);
            let known = self.seats[index].or(logged.filter(|_| !self.has_extras()));
            if let Some(known) = known.and_then(|seat| seat.role).filter(|&known| known != role) {
                bail!("{} has role {known}, not {role}", device.name());
            }
            let seat = self.seats[index].or(self.seat_of(role));
            self.seats[index] =
                Some(seat.with_context(|| format!("no member in use has role {role}"))?);
        }
        let order = self.order();
        let (holds, fails) = votes(samples, &order);
        let fits = match outcome {
            Outcome::Proved(proved) => {
                proved.iter().all(|(role, device)| order.get(role) == Some(device))
            }
            Outcome::Open(orders) => fails <= holds || orders.contains(&order),
        };
        ensure!(fits, "the parity on the disks contradicts these roles");
        Ok(())
    }

    fn unseated(&self) -> Vec<usize> {
        (0..self.seats.len()).filter(|&device| self.seats[device].is_none()).collect()
    }

    /// The active member of `role`, or else the one that is being filled.
    fn seat_of(&self, role: Role) -> Option<Seat> {
        let seats = self.body.roster.members().map(|(_, seat)| *seat);
        let seats = seats.filter(|seat| seat.role == Some(role) && seat.state.is_written());
        seats.min_by_key(|seat| seat.state != SeatState::Active)
    }

    fn has_extras(&self) -> bool {
        let is_extra = |state: SeatState| state == SeatState::Spare || state.is_filling();
        self.body.roster.seats_where(|seat| is_extra(seat.state)) != 0
    }

    fn solve(&self, samples: &[&Sample]) -> Outcome {
        let (known, members) = (self.order(), self.body.roster.members().map(|(_, seat)| seat));
        // Parity may take a replacement that is nearly full for the member that it replaces.
        let has_double = |role| {
            members.clone().any(|seat| {
                seat.role == Some(role)
                    && seat.state.is_filling()
                    && !self.seats.contains(&Some(*seat))
            })
        };
        let active = members.clone().filter(|seat| seat.state == SeatState::Active);
        let roles = active.filter_map(|seat| seat.role);
        let roles: Vec<_> =
            roles.filter(|role| !known.contains_key(role) && !has_double(*role)).collect();
        let tolerances = self.body.shape.layouts.iter().map(|layout| layout.code.tolerance());
        let puzzle = Puzzle {
            known: &known,
            roles: &roles,
            devices: &self.unseated(),
            tolerance: tolerances.max().unwrap_or(0),
            has_extras: self.has_extras(),
        };
        puzzle.solve(samples)
    }

    /// Tells whether any device got a seat.
    fn seat_by_log(&mut self, samples: &[&Sample]) -> bool {
        // A device that came back as a spare or to be filled still has its old seat's records.
        if self.has_extras() {
            return false;
        }
        let (logged, before) = (log::seats(self.devices, self.body), self.seats.clone());
        for device in self.unseated() {
            let is_alone = logged.iter().filter(|&&other| other == logged[device]).count() == 1;
            let seat = logged[device].and_then(|seat| self.body.roster.seats[seat]);
            self.seats[device] = seat.filter(|seat| {
                is_alone && seat.state == SeatState::Active && !before.contains(&Some(*seat))
            });
        }
        let (holds, fails) = votes(samples, &self.order());
        if fails > holds {
            self.seats.clone_from(&before);
        }
        self.seats != before
    }

    /// The orders as options, if they are few and give each of `paths` a role.
    fn suggestions(&self, orders: &[Order], paths: &[PathBuf]) -> String {
        let option = |order: &Order| {
            let role = |path: &PathBuf| {
                let found = order.iter().find(|&(_, &it)| self.devices[it].disk.path == *path);
                found.map(|(role, _)| role.to_string())
            };
            let roles: Vec<_> = paths.iter().map(role).collect::<Option<_>>()?;
            Some(format!("\n  --roles {}", roles.join(",")))
        };
        let options = orders.iter().map(option).collect::<Option<String>>();
        let options = options.filter(|_| (1..=MOST_SHOWN).contains(&orders.len()));
        options.map_or(String::new(), |options| format!(" Parity allows these:{options}"))
    }
}
