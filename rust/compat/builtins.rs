// SPDX-License-Identifier: GPL-2.0
//! The compiler wants a crate of this name. It is empty, so that code which needs floating point or
//! 128-bit division fails to link.
#![feature(compiler_builtins)]
#![compiler_builtins]
#![no_std]
