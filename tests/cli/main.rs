//! The `mvbsde` command and the library's public API, as their users meet them.
//!
//! These tests need an adapter, GNU parallel, and a Python with numpy and safetensors: `make test`
//! installs what is missing. Their solves are tiny, so they check the plumbing and not accuracy.

mod bench;
mod commands;
mod edges;
mod eval;
mod folder;
mod formats;
mod games;
mod grid;
mod library;
mod manual;
mod particles;
mod report;
mod resume;
mod scenarios;
mod solved;
mod support;
mod sweep;
mod traps;
mod verdict;
