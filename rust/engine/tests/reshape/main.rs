// SPDX-License-Identifier: GPL-2.0
//! Reshape plans, carried out on a model of the members.

mod append;
mod chains;
mod figures;
mod model;
mod papers;
mod requests;
