// SPDX-License-Identifier: GPL-2.0
//! The codes and the planner, against real bytes and against the papers.

mod building;
mod papers;
mod planning;
mod rebuild;
mod round_trip;
mod stored;
mod support;
