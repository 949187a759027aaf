//! The codes and the planner, against real bytes and against the papers.

mod round_trip;
mod support;
