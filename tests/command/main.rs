//! The `overplane` command as users run it, with unmodified programs for clients.

mod bench;
#[path = "../common/board/mod.rs"]
mod board;
mod boards;
mod cards;
mod check_board;
mod clips;
mod commands;
mod debian;
mod gate;
mod gpus;
mod harness;
mod input;
#[expect(dead_code, reason = "other tests use the rest")]
#[path = "../common/kernel.rs"]
mod kernel;
mod kiosk;
mod lab;
mod layer;
mod nested;
mod never_dark;
mod programs;
mod session;
mod settings;
mod supervision;
mod systemd;
mod television;
mod vnc;
mod x11_clients;
