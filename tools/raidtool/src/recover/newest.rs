// SPDX-License-Identifier: GPL-2.0
//! Which of the bodies that are left is the true one.

use super::maps;
use super::remains::{Body, Remains};
use crate::terminal::listed;
use anyhow::{bail, ensure, Context, Result};
use ecraid_engine::format::SeatState;

/// The newest body of the array called `name`, or else of the one that most devices belong to.
pub fn choose<'a>(devices: &'a [Remains], name: Option<&str>) -> Result<&'a Body> {
    let holders = |body: &'a Body| devices.iter().filter(move |device| device.holds(body));
    let is_vouched = |body| holders(body).any(|device| device.header_for(body).is_some());
    // With no checksum to go by, a second copy must show that a body has not rotted.
    let areas = devices.iter().flat_map(|device| &device.areas);
    let is_sound =
        |body| is_vouched(body) || areas.clone().filter(|area| area.body == *body).count() > 1;
    let mut bodies: Vec<&Body> = Vec::new();
    for area in areas.clone() {
        if !bodies.contains(&&area.body) {
            bodies.push(&area.body);
        }
    }

    let weight = |body: &Body| {
        let kin = devices.iter().filter(|device| device.is_akin(body));
        (Some(body.roster.name(&body.shape)) == name, kin.count())
    };
    let chosen = *bodies.iter().max_by_key(|body| weight(body)).context("no metadata is left")?;
    ensure!(
        bodies.iter().all(|body| body.is_akin(chosen) || weight(body) < weight(chosen)),
        "the devices belong to different arrays; give the members of one"
    );
    bodies.retain(|body| body.is_akin(chosen));

    let all_vouched = bodies.iter().all(|body| is_vouched(body));
    let age = |body: &'a Body| {
        let headers = holders(body).filter_map(|device| device.header_for(body));
        let generation = headers.map(|header| (header.floor, header.generation)).max();
        if all_vouched {
            return (0, 0, generation, 0);
        }
        // Whatever was written without a member gave some map a version that it lacks.
        let version = holders(body).map(|device| maps::last_version(device, body)).max();
        // A commit has reached every member once one has it at both ends.
        let is_settled =
            holders(body).any(|device| device.areas.iter().all(|area| area.body == *body));
        let departures = body.roster.members().map(|(_, seat)| seat.absence.left);
        let departure = departures.max().filter(|_| is_settled && is_sound(body));
        (version.unwrap_or(0), departure.unwrap_or(0), generation, holders(body).count())
    };
    let newest = bodies.iter().copied().max_by_key(|body| age(body)).unwrap_or(chosen);
    let names = |body| listed(holders(body).map(Remains::name));
    ensure!(
        is_sound(newest),
        "only {} has the newest metadata, and nothing confirms it; give more members",
        names(newest)
    );
    if let Some(rival) = bodies.iter().find(|body| is_sound(body) && ran_apart(body, newest)) {
        bail!(
            "two halves of the array were written apart; give only one of them: {}, or {}",
            names(newest),
            names(rival)
        );
    }
    Ok(newest)
}

/// Whether each has given up on a member that the other uses, and they use none in common.
fn ran_apart(first: &Body, second: &Body) -> bool {
    let uses = |one: &Body, other: &Body, state_in_other| {
        let mut used = one.roster.members().filter(|(_, seat)| seat.state == SeatState::Active);
        used.any(|(_, seat)| {
            other.roster.find(seat.member).is_some_and(|(_, seat)| seat.state == state_in_other)
        })
    };
    !uses(first, second, SeatState::Active)
        && uses(first, second, SeatState::Failed)
        && uses(second, first, SeatState::Failed)
}
