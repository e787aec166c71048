//! Whole nodes in this process, on loopback and real files.

#![cfg(feature = "node")]

mod admin;
mod bad_input;
mod changes;
mod directory;
mod network;
mod running;
mod sealing;
mod support;
